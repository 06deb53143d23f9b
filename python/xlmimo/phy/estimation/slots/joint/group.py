"""The joint solution on a group's records, which it leaves as `estimate_group` does."""

import numpy as np

from ....core.arena import copy, empty
from ....core.slot import Group, PortGroup, SlotState
from ....simd.jit import inner_kernel, lean_kernel
from ....simd.planes import from_planes
from ...noise import noise_weights
from ...pdp import false_peak
from ...time_modes import DOPPLERS, MAX_MODES, interpolate_modes, mode_power
from ..channel import subtract
from ..ls import occasions_of
from ..noise import REMOVABLE
from ..statistics import complete_channel
from ..subbands import EARLIEST, subbands_of
from .learning import learn, learn_again
from .model import ChannelStatistics, DmrsModel, TimeModels
from .smoothing import smooth

# In FFT lengths. Some UMa channels have a third of their power after 0.12, and paths left out spoil every layer.
_LATEST = 0.3
_OCC_MARGIN = 0.01  # Short of the delay at which a path looks like the other cover code's earliest.
_LEAST_TAP = 1e-4  # Of a PDP's power: the least that the port groups' smoothers are given for a tap.
# A fit that leaves less than this share of its elements is limited by the other layers, more than by the noise.
_CROWDED = 0.5
# The DM-RS are too few if the layers' errors add up to more than this over the noise.
# With more layers than antennas they must also be this share of the signal, or else the antennas are to blame.
_MOST_ERROR, _MOST_ERROR_SHARE = 2.0, 0.03
_FEWEST_ELEMENTS = 2  # For each layer. With fewer, a layer may not even be seen to be there.


def estimate_jointly(slot: SlotState, group: Group) -> None:
    """From the DM-RS alone."""
    model, y = _model_of(slot, group), _reference_rows(group)
    known = learn(model, y, group.level)
    by_chance = false_peak(np.count_nonzero(group.level), len(model.delays))
    for layer, peak, pdp in zip(group.layers, known.peak, known.pdp, strict=True):
        layer.peak, layer.dtx = peak, peak < by_chance
        pdp *= not layer.dtx
    group.is_crowded = known.freedom < _CROWDED
    _keep(slot, group, model, y, [(slice(None), known)])
    group.is_overloaded = _is_overloaded(group, model)


def _is_overloaded(group: Group, model: DmrsModel) -> bool:
    error, snr = np.sum([(layer.error.mean(), layer.snr) for layer in group.layers], axis=0)
    limit = max(_MOST_ERROR, _MOST_ERROR_SHARE * snr * (len(group.layers) > len(group.level)))
    too_few = any(len(each.rows) < _FEWEST_ELEMENTS * len(each.layers) for each in model.subbands)
    return too_few or (group.is_crowded and error > limit)


def estimate_again(slot: SlotState, group: Group, parts: list[slice], gains: np.ndarray) -> None:
    """On a grid whose antennas have been combined, and have noise of about unit power.

    Each of its `parts` gets PDPs of its own, which start as the layers' last ones times `gains` [part, N].
    """
    model, y, found = _model_of(slot, group), _reference_rows(group), []
    doppler, cfo, peak = np.array([(layer.doppler, layer.cfo, layer.peak) for layer in group.layers]).T
    for part, gain in zip(parts, gains, strict=True):
        known = ChannelStatistics(group.pdp * gain[:, None], doppler, cfo, np.ones(len(y[part])), peak)
        learn_again(model, y[part], group.level[part], known)
        known.pdp *= group.pdp.any(axis=1, keepdims=True)
        found.append((part, known))
    _keep(slot, group, model, y, found)


def _reference_rows(group: Group) -> np.ndarray:
    return from_planes(group.y[:, group.reference_rows], group.subcarriers)


def _model_of(slot: SlotState, group: Group) -> DmrsModel:
    layers, rows, count = group.layers, group.reference_rows.copy(), group.subcarriers
    pilots = from_planes(np.array([layer.dmrs[rows] for layer in layers]), count)
    has_data = np.array([layer.data_mask[rows, :count] > 0 for layer in layers])
    shape = len(layers), len(DOPPLERS), MAX_MODES
    time = TimeModels(np.zeros(shape), np.zeros((*shape, group.y.shape[1])), np.zeros(len(layers)))
    _fill_time_models(slot, group, time)
    latest = min(_LATEST, 0.5 / max(ports.pair_step for ports in group.port_groups) + EARLIEST - _OCC_MARGIN)
    bands = np.array([(layer.first, layer.end) for layer in layers])
    return DmrsModel(pilots, has_data, rows, bands, time, (EARLIEST, latest))


@lean_kernel
def _fill_time_models(slot: SlotState, group: Group, time: TimeModels) -> None:
    arena, top = slot.arena, slot.arena.top
    for ports in group.port_groups:
        occasions, unseen = occasions_of(arena, group, ports, False), empty(arena, time.shapes.shape[3], np.float64)
        times, mean = occasions.times, occasions.times.mean()
        for layer in ports.layers:
            for doppler, jakes in enumerate(slot.tables.jakes):
                shapes = time.shapes[layer.index, doppler]
                interpolate_modes(arena, jakes, times, occasions.basis, occasions.all_times, shapes, unseen)
                for mode in range(len(times)):
                    time.powers[layer.index, doppler, mode] = mode_power(jakes, times, occasions.basis[mode])
            for each in times:
                time.spreads[layer.index] += (each - mean) ** 2 / len(times)
        arena.top = top


def _keep(
    slot: SlotState, group: Group, model: DmrsModel, y: np.ndarray, found: list[tuple[slice, ChannelStatistics]]
) -> None:
    """Give the group its channels, noise and errors, from what is known of each part of its antennas."""
    layers, counts = group.layers, np.max([model.mode_counts(known) for _, known in found], axis=0)
    modes = [layer.modes[:count] for layer, count in zip(layers, counts, strict=True)]
    for own, (first, end), width in zip(modes, model.bands, model.widths, strict=True):
        own[..., : first if width else end] = own[..., end:] = 0
    _make_room_for_pdps(slot, group, len(model.delays))
    errors, pdp = np.zeros((len(layers), MAX_MODES)), np.zeros(group.pdp.shape)
    for part, known in found:
        own_errors = smooth(model, y[part], known, counts, [own[:, part] for own in modes])
        share = len(known.noise) / len(y)
        group.noise[part], group.error_shares[part] = known.noise, own_errors.sum() + 1e-9
        errors, pdp = errors + share * own_errors, pdp + share * known.pdp
    group.error_shares[:] /= group.error_shares.mean()
    group.pdp[:], group.noise_freedom, group.noise_margin = pdp, min(known.freedom for _, known in found), REMOVABLE
    for layer, snr, doppler, cfo, count in zip(layers, pdp.sum(axis=1), known.doppler, known.cfo, counts, strict=True):
        layer.snr, layer.doppler, layer.cfo, layer.num_modes, layer.num_cleared = snr, round(doppler), cfo, count, count
    _complete(slot, group, errors, model.delays)


@lean_kernel
def _make_room_for_pdps(slot: SlotState, group: Group, taps: int) -> None:
    if not group.pdp.size:
        group.pdp = empty(slot.arena, (len(group.layers), taps), np.float64)


@lean_kernel
def _complete(slot: SlotState, group: Group, errors: np.ndarray, delays: np.ndarray) -> None:
    """Fill in what the later stages need. `errors` [N, mode] are over the noise of an element."""
    arena, top = slot.arena, slot.arena.top
    for ports in group.port_groups:
        occasions, ports.precision = occasions_of(arena, group, ports, False), noise_weights(arena, group.noise)[1]
        copy(group.noise, ports.noise)
        for layer in ports.layers:
            own = errors[layer.index][: layer.num_modes]
            for mode in range(len(own)):
                own[mode] /= occasions.noise_gain
            complete_channel(arena, slot.tables.jakes, occasions, own, 0.0, layer)
        _resample_pdps(group, ports, delays, subbands_of(arena, ports).smoother.delays)
        arena.top = top
    subtract(arena, group, group.residual)


@inner_kernel
def _resample_pdps(group: Group, ports: PortGroup, fine: np.ndarray, coarse: np.ndarray) -> None:
    """To the taps of the port group's smoother, with which decisions refine the channel."""
    ports.first_tap, ports.end_tap = 0, len(coarse)
    for layer in ports.layers:
        layer.first_tap, layer.end_tap = 0, len(coarse)
    for tap, delay in enumerate(coarse):
        for index, layer in enumerate(ports.layers):
            ports.pdp[index, tap] = _LEAST_TAP * layer.snr + 1e-12
        for other in range(len(fine)):
            share = np.sinc((fine[other] - delay) / (coarse[1] - coarse[0])) ** 2
            for index, layer in enumerate(ports.layers):
                ports.pdp[index, tap] += share * group.pdp[layer.index, other]
