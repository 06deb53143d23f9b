"""What the modes' powers say of each layer: whether it is there, how fast it fades, and how well it is known."""

import numpy as np

from ...core.arena import Arena
from ...core.slot import Group, Layer, PortGroup
from ...simd.jit import inner_kernel
from ..noise import count_live
from ..time_modes import DOPPLERS, interpolate_modes, mode_power
from .ls import LsEstimate, Occasions

PRESENCE_SIGMAS = 5.0
_BOUND_SIGMAS = 2.0
# A layer this far under another may be no more than its leakage. With orthogonal ports that needs it to be within the
# margin of the leakage that the other's delays and Doppler would give.
_FAR_WEAKER, _LEAKAGE_MARGIN = 0.1, 5.0


@inner_kernel
def excess_over_noise(
    occasions: Occasions, estimates: list[LsEstimate], weights: np.ndarray, noise: np.ndarray
) -> float:
    """Make the modes' powers their excess over the noise. Gives the share of `noise` [M] that is taken to be true.

    The noise that was measured includes what the last pass failed to fit, and would keep the next from fitting it.
    The last mode bounds the true noise.
    """
    modes, expected, last = len(occasions.times), 0.0, 0.0
    for antenna in range(len(noise)):
        if weights[antenna] > 0:
            expected += weights[antenna] * noise[antenna] * occasions.samples * occasions.noise_gain
    margin = 1 + _BOUND_SIGMAS / np.sqrt(occasions.samples * len(estimates) * count_live(weights))
    for ls in estimates:
        last += ls.powers[modes - 1] / len(estimates) * margin
    share = min(max(last / expected, 0.01), 1.0) if modes > 1 else 1.0
    for ls in estimates:
        for mode in range(modes):
            ls.powers[mode] = ls.powers[mode] / (share * expected) - 1
    return share


@inner_kernel
def find_doppler(jakes: np.ndarray, occasions: Occasions, excess: np.ndarray) -> int:
    """The one at which the later modes have the share of the power that they are seen to have."""
    moving, times = 0.0, occasions.times
    for mode in range(1, len(excess)):
        moving += excess[mode]
    for index in range(len(jakes) - 1):
        share = 1 - mode_power(jakes[index], times, occasions.basis[0]) / len(times)
        if not share * max(moving + excess[0], 1e-9) < moving - 1e-12:
            return index
    return len(jakes) - 1


@inner_kernel
def measure_layers(
    jakes: np.ndarray,
    ports: PortGroup,
    occasions: Occasions,
    estimates: list[LsEstimate],
    live: int,
    absent: np.ndarray,
) -> None:
    """Find each layer's DTX, Doppler and SNR, and scale its PDP from the first mode to the whole channel.

    The PDP is then over the noise of an element. `absent` is whether it shows no peak. A narrow band has no peak to
    show, so a layer's power alone may prove that it is there.
    """
    for index, layer in enumerate(ports.layers):
        excess, pdp = estimates[index].powers, ports.pdp[index]
        layer.presence = excess[0] - PRESENCE_SIGMAS / np.sqrt(occasions.samples * live)
        layer.dtx = absent[index] and layer.presence < 0
        layer.doppler = find_doppler(jakes, occasions, excess)
        first_mode = mode_power(jakes[layer.doppler], occasions.times, occasions.basis[0])
        unit = occasions.noise_gain / (occasions.occ_length * first_mode)
        layer.snr = 0 if layer.dtx else max(excess[0], 0) * unit
        for tap in range(len(pdp)):
            pdp[tap] *= unit


@inner_kernel
def complete_channel(
    arena: Arena, jakes: np.ndarray, occasions: Occasions, errors: np.ndarray, cfo: float, layer: Layer
) -> None:
    """From the smoother's `errors` in the modes that it smoothed. A mode that was left out is all error."""
    shapes, error = layer.shapes, layer.error
    layer.num_modes, layer.cfo = len(errors), 0 if layer.dtx else layer.cfo + cfo
    interpolate_modes(arena, jakes[layer.doppler], occasions.times, occasions.basis, occasions.all_times, shapes, error)
    for symbol in range(len(error)):
        error[symbol] *= layer.snr
    for mode in range(len(occasions.times)):
        if mode < len(errors):
            own = occasions.noise_gain * errors[mode]
        else:
            own = layer.snr * mode_power(jakes[layer.doppler], occasions.times, occasions.basis[mode])
        for symbol in range(len(error)):
            error[symbol] += own * shapes[mode, symbol] * shapes[mode, symbol]


@inner_kernel
def find_leakage(ports: PortGroup, steering: np.ndarray) -> None:
    """A cover code is orthogonal only as far as the channel is the same on its subcarriers and in its symbols."""
    for index, layer in enumerate(ports.layers):
        total = lost = 1e-30
        for tap in range(ports.first_tap, ports.end_tap):
            total += ports.pdp[index, tap]
            lost += ports.pdp[index, tap] * (1 - steering[tap, 0, ports.occ_step]) / 2
        layer.leakage = lost / total + (layer.cfo**2 + DOPPLERS[layer.doppler] ** 2) / 4


@inner_kernel
def may_be_false(group: Group, noise_moved: float) -> bool:
    """Whether a layer that seems present may be only another's leakage, or an error in the noise that was assumed."""
    weakest, leaked = np.inf, 0.0
    for layer in group.layers:
        if not layer.dtx:
            if layer.presence < noise_moved - 1:
                return True
            share = min(_LEAKAGE_MARGIN * layer.leakage, _FAR_WEAKER) if len(group.port_groups) == 1 else _FAR_WEAKER
            weakest, leaked = min(weakest, layer.snr), max(leaked, share * layer.snr)
    return weakest < leaked
