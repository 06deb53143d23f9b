"""Whether a layer's own DM-RS is there, for a UE that has not proved it by passing its CRC.

The estimator's first verdict takes the noise to be white. DC, another cell or the wrong sequence is not: it is the same
on many antennas, or lies on few elements, and so it resembles a DM-RS by chance far more often.
"""

import numpy as np

from ...core.arena import Arena, empty, zeros
from ...core.slot import Group, Layer, PortGroup
from ...simd.jit import inner_kernel
from ...simd.memory import load, load_complex, store
from ...simd.products import complex_sum
from ...simd.vectors import WIDTH, broadcast, conj, lane_sum, power
from ..irc import add_covariance, excess_correlation
from ..noise import count_live, noise_weights
from ..pdp import false_peak
from ..time_modes import DOPPLERS
from .ls import correlate, ls_estimate, make_combiner, occasions_of
from .noise import LEAST_FREEDOM
from .statistics import PRESENCE_SIGMAS
from .subbands import subbands_of

# A loud layer's Doppler and echoes put its own sequence on the other combs. A layer may be just that if its SNR is
# under the first figure, and under the loud one's times the leakage that is predicted, with a margin and a limit.
_LEAKAGE_SNR, _LEAKAGE_MARGIN, _MOST_LEAKAGE = 0.5, 4.0, 5e-4
_FEW_SAMPLES = 24  # LS estimates across a band. With more, the PDP's peak is the more sensitive test.
_LEAST_COHERENCE = 0.5  # Of the residual's neighbours. With less, the fit's own ringing round DC counted.
_WHITENING_BIAS = 1.5  # The whitening fits the residual, and so raises the rest. Measured on 64 antennas.
_GAUSSIAN_SIGMAS = 3.0  # By which one antenna's residual must differ from Gaussian noise.
_MOST_ANTENNAS = 64  # Of which the correlations are measured. Their cost grows with the square.
_PREFIX = -0.017, 0.053  # In FFT lengths: the delays that the FFT window allows for.


@inner_kernel
def check_presence(arena: Arena, group: Group) -> None:
    """Find which of the users who have not passed may be only chance or leakage.

    It is done once for each estimate from the DM-RS, before decisions or cancellation change that.
    """
    is_wanted = False
    for user in group.users:
        is_wanted = is_wanted or not (user.passed or user.dtx)
    if is_wanted and not group.is_presence_checked:
        top, leaked = arena.top, _most_leaked(arena, group) if len(group.layers) > 1 else 0.0
        for user in group.users:
            user.may_be_dtx = not user.passed
            for layer in user.layers:
                if user.may_be_dtx and not layer.dtx and layer.snr >= leaked:
                    user.may_be_dtx = not _exceeds_chance(arena, group, group.port_groups[layer.port_group], layer)
        group.is_presence_checked, arena.top = True, top


@inner_kernel
def _most_leaked(arena: Arena, group: Group) -> float:
    """The highest SNR that any layer's inter-carrier interference may show on another comb."""
    most = 0.0
    for ports in group.port_groups:
        delays = subbands_of(arena, ports).smoother.delays
        shows_motion = len(occasions_of(arena, group, ports, False).times) > 1
        for index, layer in enumerate(ports.layers):
            total, outside = 1e-30, 0.0
            for tap, delay in enumerate(delays):
                total += ports.pdp[index, tap]
                outside += ports.pdp[index, tap] * max(_PREFIX[0] - delay, delay - _PREFIX[1], 0.0)
            share = _LEAKAGE_MARGIN * (2 * outside / total + (layer.cfo**2 + DOPPLERS[layer.doppler] ** 2) / 12)
            most = max(most, layer.snr * (min(share, _MOST_LEAKAGE) if shows_motion else _MOST_LEAKAGE))
    return min(most, _LEAKAGE_SNR)


@inner_kernel
def _exceeds_chance(arena: Arena, group: Group, ports: PortGroup, layer: Layer) -> bool:
    """Whether a peak of its PDP, or its LS estimates, show more than noise like its residual would."""
    taps, live = ports.pdp.shape[1], count_live(group.level)
    # Noise that is the same on all antennas gives the highest peaks. A joint fit takes some of it for paths, too.
    at_worst = false_peak(1, taps) / (max(group.noise_freedom, LEAST_FREEDOM) if group.is_joint else 1.0)
    if layer.peak > at_worst:
        return True
    top = arena.top
    common, variance = _describe_residual(arena, group, layer)
    if group.is_joint:
        is_there = not (common > 0 or group.is_whitened or live == 1)
    else:
        in_white = false_peak(live * len(subbands_of(arena, ports).starts), taps)
        if group.is_whitened:  # What was interference now has the noise's power, but is still not noise.
            common, variance, in_white = max(common, 1 / live), 1.0, _WHITENING_BIAS * in_white
        is_there = layer.peak > (1 - common) * in_white + common * at_worst
        is_there = is_there or _is_coherent(arena, group, ports, layer, variance, common == 0)
    arena.top = top
    return is_there


@inner_kernel
def _is_coherent(arena: Arena, group: Group, ports: PortGroup, layer: Layer, variance: float, is_white: bool) -> bool:
    """Whether its LS estimates agree over the occasions, or over neighbouring subcarriers.

    The first finds a layer whose band is too narrow to show a peak, and the second one whose paths lie outside the PDP.
    `variance` is that of the noise's power on an element.
    """
    occasions, weights = occasions_of(arena, group, ports, False), noise_weights(arena, group.noise)[0]
    ls, count = ls_estimate(arena, occasions, layer, group.residual, weights), len(occasions.times)
    combiner, lag = make_combiner(arena, occasions, layer, ls.mixing[0], 0, count), 4 if ports.pair_step == 2 else 6
    lagged, energy = broadcast(0j), broadcast(1e-30)
    for antenna, weight in enumerate(weights):
        correlate(combiner, layer, group.residual[antenna])
        for lane in range(WIDTH + layer.first_lane, WIDTH + layer.end_lane, WIDTH):
            value = load_complex(combiner.row, (lane,))
            lagged += load_complex(combiner.row, (lane + lag,)) * conj(value) * weight
            energy += power(value) * weight
    by_chance = PRESENCE_SIGMAS * np.sqrt(variance / occasions.samples)
    noise = occasions.samples * occasions.noise_gain * count_live(weights)
    if not is_white or occasions.samples > _FEW_SAMPLES:
        noise *= count  # Two Gold sequences may differ in the same way on every occasion.
    coherence = abs(complex_sum(lagged)) / lane_sum(energy)
    return ls.powers[0] > (1 + by_chance) * noise or coherence > max(by_chance, _LEAST_COHERENCE)


@inner_kernel
def _describe_residual(arena: Arena, group: Group, layer: Layer) -> tuple[float, float]:
    """On the layer's DM-RS: the share of its power that is not white noise, and the variance of an element's power."""
    antennas, rows, first, end = len(group.y), group.reference_rows, layer.first_lane, layer.end_lane
    stride = -(-antennas // _MOST_ANTENNAS)
    some = -(-antennas // stride)
    own, covariance = empty(arena, (some, 1, 2, end)), zeros(arena, (some, some), np.complex128)
    count = total = squares = broadcast(0.0)
    for row in rows:
        for lane in range(first, end, WIDTH):
            mask, element = load(layer.dmrs_mask, (row, lane)), broadcast(0.0)
            for antenna in range(antennas):
                value = load_complex(group.residual, (antenna, row, lane)) * mask
                store(own, (antenna // stride, 0, lane), value)
                element += power(value) * (1 / group.noise[antenna])
            count, total, squares = count + mask, total + element, squares + element * element
        add_covariance(own, 0, first, end, 1.0, covariance)
    elements, live = max(lane_sum(count), 1.0), count_live(group.level)
    correlation = excess_correlation(covariance, max(elements * group.noise_freedom, 1.0))
    common = min(np.sqrt(correlation) / min(live, some), 1.0)
    variance = lane_sum(squares) * elements / (lane_sum(total) ** 2 + 1e-30) - 1
    if live == 1:  # One antenna shows no direction. Gaussian noise gives a variance of 1, within 2 / sqrt(elements).
        common = 1.0 if abs(variance - 1) > _GAUSSIAN_SIGMAS * 2 / np.sqrt(elements) else 0.0
    return common, max(variance, 1 / live + common**2 * (1 - 1 / live))
