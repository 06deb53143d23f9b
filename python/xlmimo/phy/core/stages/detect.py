"""Detection and demapping: from a group's grid and its estimate to the LLRs of its layers."""

import numpy as np

from ...detection import llr as by_name
from ...detection.batch import FEW_USERS
from ...detection.by_subcarrier import ep, gram, list_search, lmmse, mrc
from ...detection.by_subcarrier.batch import LaneBatch
from ...detection.by_user.ep import defaults
from ...detection.grid import Observation, detect_grid, empty_equalised
from ...estimation.slots.channel import rotation_by, subtract
from ...estimation.slots.tiles import make_tiles
from ...modulation.constellation import STANDARD
from ...modulation.demapping import CLIP, ERASED, demap_frames, demap_max_log
from ...modulation.transform_precoding import deprecode
from ...simd.jit import inner_kernel, lean_kernel
from ...simd.planes import aligned_empty
from ...simd.structs import reshaped
from ...simd.vectors import WIDTH, broadcast, load, load_complex, store, where
from ..arena import Arena, clear, copy, empty, zeros
from ..options import AUTO, LINEAR, Options
from ..slot import Group, SlotState
from .decisions import alphabets_of, decide, write_known

# The detectors that the compiled stage runs, for up to FEW_USERS layers. `detect_grid` runs the others.
_QUICK, _LMMSE, _EP, _LIST, _AUTO, _OTHER = range(6)
_COMPILED = {"lmmse": _LMMSE, "ep": _EP, by_name.LIST: _LIST, AUTO: _AUTO}
_COARSE, _FINE = 0.15, 0.02  # Of the noise: the error that long time tiles may add.
_LEAST_POSTERIOR_VARIANCE = 1e-4  # Keeps a cancelled layer's LLRs finite.
_MOST_FOR_LIST, _LISTS = by_name.MOST_USERS_FOR_LIST, list_search.QUICK
_ONLY = np.arange(1)


def detect_quickly(slot: SlotState) -> None:
    """By LMMSE on long time tiles, and max-log demapping."""
    _detect(slot, LINEAR, _QUICK, _COARSE, 1)


@inner_kernel
def try_to_detect_quickly(slot: SlotState) -> bool:
    """`detect_quickly` for a kernel. It does nothing, and gives False, if a group has too many layers for that."""
    for group in slot.groups:
        if len(group.layers) > FEW_USERS:
            return False
    _detect_groups(slot, _QUICK, 0, 0.0, _COARSE, 1)
    return True


def detect(slot: SlotState, options: Options, step: int) -> None:
    """With the options' detector. The groups have then taken that `step`."""
    method = _COMPILED.get(options.algorithm, _OTHER) if isinstance(options.algorithm, str) else _OTHER
    _detect(slot, options, method, _FINE, step)


def _detect(slot: SlotState, options: Options, method: int, tolerance: float, step: int) -> None:
    if _detect_groups(slot, method, options.iterations or 0, options.damping or 0.0, tolerance, step):
        for group in slot.groups:
            if group.awaits_python:
                _detect_by_name(group, options)
        _finish_groups(slot)


def prepare() -> None:
    """Compile or load what only the detectors of `detect_grid` need of this stage."""
    _finish_groups(SlotState(arena=Arena()))


def _detect_by_name(group: Group, options: Options) -> None:
    layers = group.detected
    constellations = tuple(STANDARD[index] for index in group.constellations[layers].tolist())
    width = max(each.bits_per_symbol for each in constellations)
    phase = group.phase.take(layers, axis=1) if group.phase.size else None
    prior = group.prior.take(layers, axis=1)[:, :, :, :width].copy() if group.prior.size else None
    kept = np.ones((1, len(group.rows)), bool)
    seen = Observation(group.observed[None], group.rows, group.h, group.spans, group.noise_var, kept, group.subcarriers)
    found = empty_equalised(1, len(layers), len(group.rows), group.y.shape[3])
    if group.transform_precoded:
        detect_grid(seen, _ONLY, LINEAR.detector(constellations), found, phase)
    else:
        llr, is_informed = aligned_empty(*found.variance.shape[:3], width, group.y.shape[3]), np.any(prior)
        detect_grid(seen, _ONLY, options.detector(constellations), found, phase, prior if is_informed else None, llr)
        group.llr[:, layers, :, :width] = llr
    group.symbols[:], group.variance[:] = 0, ERASED
    group.symbols[:, layers], group.variance[:, layers] = found.symbols, found.variance


@lean_kernel
def _detect_groups(slot: SlotState, method: int, iterations: int, damping: float, tolerance: float, step: int) -> int:
    """Gives how many groups are left for `detect_grid`."""
    arena, left = slot.arena, 0
    for group in slot.groups:
        if group.active and not group.llr.size:
            _allocate(arena, group)
    slot.scratch_start = arena.top
    for group in slot.groups:
        if not group.active:
            continue
        top, layers, own = arena.top, len(group.layers), method
        # On its subcarriers, a transform-precoded layer has no constellation to tell a detector of.
        if method == _QUICK or group.transform_precoded or (method == _AUTO and layers == 1):
            own = _LMMSE
        elif method == _AUTO:
            own = _LIST if layers <= _MOST_FOR_LIST else _OTHER
        group.step = step
        rotates, is_other = _observe(slot, group, tolerance), own == _OTHER or layers > FEW_USERS
        is_plain = own == _LMMSE and not is_other and (group.transform_precoded or not group.prior.size)
        _write_phase(arena, group, not (rotates or is_plain))
        if is_other:
            group.awaits_python, left = True, left + 1
            continue
        _run_detector(slot, group, own, iterations, damping)
        if is_plain and not rotates:
            _undo_rotation(group)
        if own != _LIST:
            _demap(slot, group, method == _QUICK)
        arena.top = top
    return left


@lean_kernel
def _finish_groups(slot: SlotState) -> None:
    for group in slot.groups:
        if group.awaits_python:
            group.awaits_python = False
            if group.transform_precoded:
                _demap(slot, group, False)
    slot.arena.top = slot.scratch_start


@inner_kernel
def _allocate(arena: Arena, group: Group) -> None:
    layers, rows, lanes, width = len(group.layers), len(group.rows), group.y.shape[3], 1
    for layer in group.layers:
        width = max(width, layer.bits_per_symbol)
    group.symbols = empty(arena, (1, layers, rows, 2, lanes), np.float32)
    group.variance = empty(arena, (1, layers, rows, lanes), np.float32)
    group.llr = empty(arena, (1, layers, rows, width, lanes), np.float32)


@inner_kernel
def _observe(slot: SlotState, group: Group, tolerance: float) -> bool:
    """Set what the detector is given. Gives whether its channels hold the layers' rotation.

    Under transform precoding, LMMSE takes a prior by soft cancellation. After that, each layer's power is its posterior
    variance. Of many layers, those that have passed are subtracted, and the detector is spared them.
    """
    arena, is_soft = slot.arena, group.transform_precoded and group.prior.size > 0
    group.detected, count = empty(arena, len(group.layers), np.int64), 0
    for user in group.users:
        is_known = user.cancelled and not user.control_llr.size  # Control bits are not known from the CRC.
        if not is_known or len(group.layers) <= FEW_USERS:
            for layer in user.layers:
                group.detected[count], count = layer.index, count + 1
    group.detected, cancels = group.detected[:count], is_soft or count < len(group.layers)
    if cancels:
        erased, scratch = empty(arena, group.variance.shape, np.float32), empty(arena, group.variance.shape, np.float32)
        for lane in range(0, erased.size, WIDTH):
            store(erased, (0, 0, 0, lane), broadcast(ERASED))
        group.prior_mean = empty(arena, group.symbols.shape, np.float32)
        decide(slot, group, erased, group.prior_mean, scratch)
        for index in group.detected[: 0 if is_soft else count]:
            clear(group.prior_mean[0, index])
        write_known(arena, group, group.prior_mean)
    else:
        group.known_rows = group.reference_rows
    for layer in group.layers:
        left = layer.posterior_variance.sum() * (layer.end - layer.first) / max(layer.elements, 1) if is_soft else 1.0
        layer.amplitude = np.sqrt(max(left, _LEAST_POSTERIOR_VARIANCE))
        if not cancels:
            layer.known = layer.dmrs
    group.observed = group.y
    if cancels or group.collides:
        group.observed = empty(arena, group.y.shape, np.float32)
        copy(group.y, group.observed)
        subtract(arena, group, group.observed)
    return make_tiles(arena, group, tolerance)


@inner_kernel
def _write_phase(arena: Arena, group: Group, is_needed: bool) -> None:
    _, layers, rows, lanes = group.variance.shape
    group.phase = phase = empty(arena, (int(is_needed), layers, rows, lanes), np.float32)
    for index in range(layers * is_needed):
        for place, row in enumerate(group.rows):
            angle = broadcast(group.layers[index].cfo * row)
            for lane in range(0, lanes, WIDTH):
                store(phase, (0, index, place, lane), angle)


@inner_kernel
def _undo_rotation(group: Group) -> None:
    """A linear detector needs no phase: its symbols can be turned back afterwards."""
    symbols = group.symbols[0]
    for index, layer in enumerate(group.layers):
        for place, row in enumerate(group.rows):
            rotation = broadcast(rotation_by(-layer.cfo * row))
            for lane in range(0, symbols.shape[3], WIDTH):
                store(symbols, (index, place, lane), load_complex(symbols, (index, place, lane)) * rotation)


@inner_kernel
def _run_detector(slot: SlotState, group: Group, method: int, iterations: int, damping: float) -> None:
    """As `by_subcarrier.chain` does, but the list search starts from EP alone.

    With so few layers NCS-IGA's guard hands most vectors to EP, and where it does not, EP is no worse and is faster.
    """
    arena, tables, (_, tiles, layers, antennas, _, lanes) = slot.arena, alphabets_of(slot, group), group.h.shape
    rows, phase, prior = group.rows, group.phase, group.prior[: 0 if group.transform_precoded else 1]
    kept, only = empty(arena, (1, len(rows)), np.bool_), zeros(arena, 1, np.int64)
    for place in range(len(rows)):
        kept[0, place] = True
    if layers == 1 and method == _LMMSE:
        y = reshaped(group.observed, (1, antennas, group.y.shape[1], 2, lanes))
        found = phase, group.symbols, group.variance
        mrc.combine_antennas(
            arena, y, rows, group.h, group.spans, group.noise_var, kept, group.subcarriers, only, *found
        )
        return
    grams = empty(arena, (tiles * lanes // WIDTH, layers, layers, 2, WIDTH), np.float32)
    effort = empty(arena, (1, 2, len(rows), lanes), np.float32)
    batch = LaneBatch(grams, group.symbols, group.variance, effort, only, group.spans)
    planes = reshaped(group.observed, (1, antennas * group.y.shape[1], 2, lanes))
    h = reshaped(group.h, (1, tiles, layers * antennas, 2, lanes))
    gram.fill_from_grid(arena, batch, planes, rows, h, group.noise_var)
    gram.screen(arena, batch, kept, group.subcarriers, False, 0)
    linear = batch
    if method == _LIST:
        symbols = empty(arena, group.symbols.shape, np.float32)
        variance = empty(arena, group.variance.shape, np.float32)
        copy(group.symbols, symbols)
        copy(group.variance, variance)
        linear = LaneBatch(grams, symbols, variance, effort, only, group.spans)
    if method != _LMMSE:
        usual = defaults(layers)
        iterations = iterations if method == _EP and iterations else usual[0]
        ep.propagate(
            arena, batch, phase, prior, tables, iterations, damping if method == _EP and damping else usual[1], True
        )
    if method != _EP and prior.size:  # With priors, LMMSE is EP's first iteration.
        ep.propagate(arena, linear, phase, prior, tables, 1, 1.0, False)
    elif method != _EP:
        lmmse.equalise(arena, linear, phase)
    if method == _LIST:
        _demap(slot, group, False)
        list_search.improve(arena, group.llr, linear, phase, prior, tables, _LISTS)


@inner_kernel
def _demap(slot: SlotState, group: Group, is_quick: bool) -> None:
    """With `is_quick`, by max-log: it is a fifth of the work, and costs up to 0.15 dB."""
    if group.transform_precoded:
        _undo_transform_precoding(slot.arena, group)
    for layer in group.layers:
        is_quick = is_quick and layer.bits_per_symbol > 1
    if is_quick:
        for index, layer in enumerate(group.layers):
            symbols, variance, llr = group.symbols[0, index], group.variance[0, index], group.llr[0, index]
            for row in range(len(symbols)):
                demap_max_log(symbols[row], variance[row], layer.bits_per_symbol, llr[row])
    else:
        tables, only = alphabets_of(slot, group), zeros(slot.arena, 1, np.int64)
        demap_frames(
            slot.arena, group.symbols, group.variance, group.prior, tables, only, True, CLIP, 1.0, True, group.llr
        )


@inner_kernel
def _undo_transform_precoding(arena: Arena, group: Group) -> None:
    """And give back what was cancelled."""
    symbols, variance, mean = group.symbols, group.variance, group.prior_mean
    for index, layer in enumerate(group.layers):
        if layer.transform_precoded:
            deprecode(arena, layer, symbols[0, index], variance[0, index])
        for place in range(len(group.rows) if group.prior.size else 0):
            for lane in range(0, variance.shape[3], WIDTH):
                at = (0, index, place, lane)
                store(symbols, at, load_complex(mean, at) + load_complex(symbols, at) * layer.amplitude)
                store(variance, at, load(variance, at) * where(load(variance, at) < ERASED, layer.amplitude**2, 1.0))
