"""Each layer's channel, offsets and error, and the noise: from reference signals, and then from decisions too."""

import numpy as np

from ...core.arena import Arena, clear, empty, reserve, zeros
from ...core.slot import Group, PortGroup, SlotState
from ...simd.jit import inner_kernel
from ...simd.structs import reshaped
from ...simd.vectors import WIDTH
from ..noise import count_live, noise_weights
from ..pdp import measure_pdp
from ..time_modes import MAX_MODES, mode_power
from ..wiener import smooth_user
from .channel import subtract
from .ls import LsEstimate, Occasions, ls_estimate, make_combiner, occasions_of
from .noise import choose_noise_elements, first_noise, measure_noise
from .sharp_pdp import is_worth_sharpening, sharpen_pdp, shift_delay
from .statistics import complete_channel, excess_over_noise, find_doppler, find_leakage, may_be_false, measure_layers
from .subbands import Subbands, cut, join, subbands_of

_JOINT_ROOM = 2 * MAX_MODES  # Channels of all layers: the modes, and as much again for tiles and grids.
_GUESS_FROM_ONE_OCCASION = 0.03  # Low, as no later mode bounds the noise, and a high guess would hide every layer.
_MOST_PASSES = 8
_SETTLED = 1.3  # Another pass follows while the noise moves by more than this factor.
_PASSES_IF_UNSURE = 3
_NEGLIGIBLE_MODE = 0.1  # Its power over the noise of an occasion, of which under half reaches the mean symbol.
_NEGLIGIBLE_TAP = 0.2  # The same over all of a sub-band, at which a Wiener filter would recover a sixth of it.


@inner_kernel
def start_estimate(arena: Arena, group: Group) -> None:
    """Forget any earlier estimate."""
    if not group.noise.size:
        _allocate(arena, group)
        choose_noise_elements(arena, group)
    use_grid(group, group.y)
    group.is_presence_checked = False
    for layer in group.layers:
        layer.num_modes, layer.cfo, layer.delay_shift, layer.dtx, layer.snr = 0, 0, 0, True, 0


@inner_kernel
def use_grid(group: Group, y: np.ndarray) -> None:
    """Go back to the DM-RS alone, on a grid that has at most the array's antennas. Its arrays keep their memory."""
    if len(y) != len(group.noise):
        antennas, symbols, _, lanes = y.shape
        group.energy, group.residual = reshaped(group.energy, (antennas, symbols)), reshaped(group.residual, y.shape)
        group.level, group.noise = reshaped(group.level, (antennas,)), reshaped(group.noise, (antennas,))
        group.error_shares = reshaped(group.error_shares, (antennas,))
        for ports in group.port_groups:
            ports.noise = reshaped(ports.noise, (antennas,))
        for layer in group.layers:
            layer.modes, layer.num_cleared = reshaped(layer.modes, (MAX_MODES, antennas, 2, lanes + WIDTH)), 0
    group.y, group.known_rows, group.error_shares[:] = y, group.reference_rows, 1
    for layer in group.layers:
        layer.known = layer.dmrs
        clear(layer.posterior_variance)


@inner_kernel
def estimate_group(slot: SlotState, group: Group) -> None:
    """From the DM-RS alone, each port group in turn on what the others leave."""
    for ports in group.port_groups:
        ports.precision = 0
        for antenna, level in enumerate(group.level):
            ports.noise[antenna] = level if level > 0 else np.inf
    residual = group.y
    for done in range(1, _MOST_PASSES + 1):
        for ports in group.port_groups:
            _from_dmrs(slot, group, ports, residual)
            residual = group.residual
            subtract(slot.arena, group, residual)
        moved = measure_noise(group)
        if moved < _SETTLED and not (done < _PASSES_IF_UNSURE and may_be_false(group, moved)):
            break


@inner_kernel
def refine_group(slot: SlotState, group: Group) -> None:
    """One round with the layers' known symbols, which now include decisions on the data."""
    arena, top = slot.arena, slot.arena.top
    weights, before = noise_weights(arena, group.noise)
    subtract(arena, group, group.residual)
    for ports in group.port_groups:
        _from_decisions(slot, group, ports, weights, before)
        subtract(arena, group, group.residual)
    measure_noise(group)
    after, group.error_shares[:] = noise_weights(arena, group.noise)[1], 1
    for layer in group.layers:
        layer.snr *= after / before
    arena.top = top


@inner_kernel
def _allocate(arena: Arena, group: Group) -> None:
    antennas, symbols, _, lanes = group.y.shape
    group.residual, group.noise = empty(arena, group.y.shape), empty(arena, antennas, np.float64)
    group.error_shares = empty(arena, antennas, np.float64)
    if group.is_joint:  # An arena that proves too small later would start the slot again, after its dearest part.
        reserve(arena, _JOINT_ROOM * len(group.layers) * group.y[:, 0].nbytes)
    for layer in group.layers:
        layer.modes = empty(arena, (MAX_MODES, antennas, 2, lanes + WIDTH))
        layer.shapes = empty(arena, (MAX_MODES, symbols), np.float64)
        layer.error, layer.posterior_variance = empty(arena, symbols, np.float64), empty(arena, symbols, np.float64)
    for ports in group.port_groups:
        taps = len(subbands_of(arena, ports).smoother.pdp.ringing)
        ports.noise, ports.pdp = empty(arena, antennas, np.float64), empty(arena, (len(ports.layers), taps), np.float64)


@inner_kernel
def _from_dmrs(slot: SlotState, group: Group, ports: PortGroup, residual: np.ndarray) -> None:
    arena, top, count, noise = slot.arena, slot.arena.top, len(ports.layers), ports.noise
    occasions = occasions_of(arena, group, ports, False)
    subbands = subbands_of(arena, ports)
    weights = noise_weights(arena, noise)[0]
    tables, estimates, combs = subbands.smoother.pdp, empty(arena, count, LsEstimate), empty(arena, count, np.int64)
    rows = empty(arena, (count, len(subbands.starts) * len(noise), 2, subbands.lanes))
    alone = zeros(arena, (count, count), np.bool_)  # The layers are orthogonal, so none shares its pilots.
    for index, layer in enumerate(ports.layers):
        estimates[index] = ls_estimate(arena, occasions, layer, residual, weights)
        combs[index] = tables.combs.of_user[layer.comb]
        combiner = make_combiner(arena, occasions, layer, estimates[index].mixing[0], 0, len(occasions.times))
        cut(combiner, layer, residual, subbands, layer.band[:0], rows[index])
        alone[index, index] = True
    scale = occasions.occ_length / occasions.noise_gain
    if ports.precision == 0:
        guess = 1.0 if len(occasions.times) > 1 else _GUESS_FROM_ONE_OCCASION
        first_noise(arena, tables, combs, rows, scale, guess, group.level, noise)
    share = excess_over_noise(occasions, estimates, weights, noise)
    precision, absent = empty(arena, rows.shape[1], np.float64), empty(arena, count, np.bool_)
    peaks = empty(arena, count, np.float64)
    for row in range(len(precision)):
        precision[row] = scale / (share * noise[row % len(noise)])
    ports.precision = noise_weights(arena, noise)[1] / share
    ports.first_tap, ports.end_tap = measure_pdp(arena, tables, combs, rows, precision, alone, ports.pdp, absent, peaks)
    for index, layer in enumerate(ports.layers):
        layer.peak, layer.delay_shift = peaks[index], 0
        layer.first_tap, layer.end_tap = ports.first_tap, ports.end_tap
        if is_worth_sharpening(ports.pdp[index], tables.combs.counts[combs[index]], layer, len(occasions.times)):
            sharpen_pdp(arena, subbands.smoother, combs[index], rows[index], precision, ports.pdp[index], layer)
    measure_layers(slot.tables.jakes, ports, occasions, estimates, count_live(weights), absent)
    _smooth(slot, ports, residual, occasions, subbands, estimates, 1.0, rows[: 0 if occasions.occ_step else count])
    find_leakage(ports, subbands.smoother.wiener.steering)
    arena.top = top


@inner_kernel
def _from_decisions(slot: SlotState, group: Group, ports: PortGroup, weights: np.ndarray, precision: float) -> None:
    arena, top = slot.arena, slot.arena.top
    occasions, subbands = occasions_of(arena, group, ports, True), subbands_of(arena, ports)
    estimates = empty(arena, len(ports.layers), LsEstimate)
    noise = occasions.samples * occasions.noise_gain * count_live(weights)
    for index, layer in enumerate(ports.layers):
        estimates[index] = ls = ls_estimate(arena, occasions, layer, group.residual, weights)
        for mode in range(len(ls.powers)):
            ls.powers[mode] = ls.powers[mode] / noise - 1
        # Uncertain decisions lean towards the channel that they were made with, so they can only show more change.
        layer.doppler = max(layer.doppler, find_doppler(slot.tables.jakes, occasions, ls.powers))
    rows = empty(arena, (0, len(subbands.starts) * len(weights), 2, subbands.lanes))
    _smooth(slot, ports, group.residual, occasions, subbands, estimates, precision / ports.precision, rows)
    arena.top = top


@inner_kernel
def _smooth(
    slot: SlotState,
    ports: PortGroup,
    residual: np.ndarray,
    occasions: Occasions,
    subbands: Subbands,
    estimates: list[LsEstimate],
    scale: float,
    first_modes: np.ndarray,
) -> None:
    """Renew the port group's channels. `scale` takes the PDP to the noise as it now is.

    `first_modes` [n, sub-band and M, 2, lanes] has the layers' first modes if they are cut already, or else n is 0.
    """
    arena, jakes, tables, count = slot.arena, slot.tables.jakes, subbands.smoother.wiener, 1
    shares = empty(arena, (len(occasions.times), len(estimates)), np.float64)  # Of each mode, over an occasion's noise.
    for mode in range(len(shares)):
        for index, layer in enumerate(ports.layers):
            shares[mode, index] = (
                mode_power(jakes[layer.doppler], occasions.times, occasions.basis[mode]) / occasions.noise_gain
            )
            count = mode + 1 if shares[mode, index] * layer.snr > _NEGLIGIBLE_MODE else count
    taper = subbands.smoother.tapers[int(ports.shares_occ)][: subbands.lanes if occasions.occ_step else 0]
    pilots = occasions.samples * occasions.occ_length / len(subbands.starts)  # In each sub-band.
    rows = empty(arena, (count, first_modes.shape[1], 2, subbands.lanes))
    prior, errors = empty(arena, ports.pdp.shape[1], np.float64), empty(arena, count, np.float64)
    share, energy = (0.0, 1.0) if occasions.from_data else (1.0, 0.0)
    reach = empty(arena, (count, 2), np.int64)
    for mode in range(count):
        reach[mode, 0], reach[mode, 1] = _taps_that_matter(ports, shares[mode], scale * pilots if mode else np.inf)
    for index, layer in enumerate(ports.layers):
        top, comb = arena.top, tables.combs.of_user[layer.comb]
        # Every mode is cut before any is replaced, as each is formed from all that are held.
        for mode in range(1 if len(first_modes) else 0, count):
            combiner = make_combiner(arena, occasions, layer, estimates[index].mixing[mode], 0, len(occasions.times))
            cut(combiner, layer, residual, subbands, taper, rows[mode])
        for mode in range(count):
            first = max(reach[mode, 0], layer.first_tap)
            end = first if layer.dtx else max(min(reach[mode, 1], layer.end_tap), first)
            for tap in range(first, end):
                prior[tap] = ports.pdp[index, tap] * shares[mode, index] * scale
            own = first_modes[index] if mode == 0 and len(first_modes) else rows[mode]
            if layer.delay_shift:
                shift_delay(own, -layer.delay_shift)
            errors[mode], fitted = smooth_user(arena, tables, comb, own, first, prior[first:end], share, energy, own)
            layer.freedom = (layer.freedom if mode else 0) + fitted / len(occasions.symbols)
            if layer.delay_shift:
                shift_delay(own, layer.delay_shift)
            join(own, subbands, layer, mode)
        complete_channel(arena, jakes, occasions, errors, estimates[index].cfo, layer)
        arena.top = top


@inner_kernel
def _taps_that_matter(ports: PortGroup, shares: np.ndarray, gain: float) -> tuple[int, int]:
    """The first, and the one after the last."""
    first, end = ports.end_tap, 0
    for index in range(len(shares)):
        for tap in range(ports.first_tap, ports.end_tap):
            if ports.pdp[index, tap] * shares[index] * gain > _NEGLIGIBLE_TAP:
                first, end = min(first, tap), max(end, tap + 1)
    return min(first, end), end
