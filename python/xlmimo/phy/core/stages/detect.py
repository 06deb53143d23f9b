"""Detection and demapping: from what an estimator has observed in a group to the LLRs of its layers."""

from ...detection import llr as by_name
from ...detection.batch import FEW_USERS
from ...detection.by_subcarrier import chain, front, list_search
from ...detection.by_user.ep import defaults
from ...modulation.constellation import Constellation
from ...modulation.demapping import ERASED, FOR_DECODER, demap_frames, demap_max_log
from ...modulation.transform_precoding import deprecode
from ...simd.jit import inner_kernel, lean_kernel
from ...simd.memory import load, load_complex, store
from ...simd.products import rotation_by
from ...simd.vectors import WIDTH, broadcast, where
from ..arena import Arena, empty
from ..options import AUTO, LINEAR, Options
from ..slot import Group, SlotState, alphabets_of
from .detect_by_name import detect_by_name

# The detectors that the compiled stage runs, for up to FEW_USERS layers. `detect_by_name` runs the others.
_QUICK, _LMMSE, _EP, _LIST, _AUTO, _OTHER = range(6)
_COMPILED = {"lmmse": _LMMSE, "ep": _EP, by_name.LIST: _LIST, AUTO: _AUTO}
_MOST_FOR_LIST, _LISTS = by_name.MOST_USERS_FOR_LIST, list_search.QUICK

# The method; EP's iterations and damping, or zeros for its defaults; the guard; the step; and whether LLRs are wanted.
_Plan = tuple[int, int, float, bool, int, bool]
_QUICKLY = _QUICK, 0, 0.0, True, 1, True


def detect(
    slot: SlotState, options: Options, constellations: tuple[Constellation, ...], step: int, demaps: bool = True
) -> None:
    """With the options' detector. The groups have then taken that `step`."""
    method = _method_of(options)
    tuning = (options.iterations or 0, options.damping or 0.0, options.guard) if method == _EP else (0, 0.0, True)
    _detect(slot, options, constellations, (method, *tuning, step, demaps))


def detect_quickly(slot: SlotState, constellations: tuple[Constellation, ...]) -> None:
    """By LMMSE and max-log demapping."""
    _detect(slot, LINEAR, constellations, _QUICKLY)


@inner_kernel
def has_few_layers(slot: SlotState) -> bool:
    most = 0
    for group in slot.groups:
        most = max(most, len(group.layers))
    return most <= FEW_USERS


@inner_kernel
def detect_few_quickly(slot: SlotState) -> None:
    """`detect_quickly` for a kernel, if the slot `has_few_layers`."""
    _detect_groups(slot, _QUICKLY)


def _detect(slot: SlotState, options: Options, constellations: tuple[Constellation, ...], plan: _Plan) -> None:
    if _detect_groups(slot, plan):
        for group in slot.groups:
            if group.awaits_python:
                detect_by_name(group, LINEAR if group.transform_precoded else options, constellations)
        _finish_groups(slot, plan[-1])


def prepare(options: Options, constellations: tuple[Constellation, ...]) -> None:
    """Compile or load what this stage needs for layers with these constellations."""
    nothing, method = SlotState(arena=Arena()), _method_of(options)
    _detect_groups(nothing, _QUICKLY)
    _finish_groups(nothing, True)
    if method == _OTHER or len(constellations) > (_MOST_FOR_LIST if method == _AUTO else FEW_USERS):
        by_name.prepare(options.detector(constellations))


def _method_of(options: Options) -> int:
    """Whoever turns the guard off under `auto` means the paper's recursion."""
    if callable(options.algorithm) or (options.algorithm == AUTO and not options.guard):
        return _OTHER
    return _COMPILED.get(options.algorithm, _OTHER)


@lean_kernel
def _detect_groups(slot: SlotState, plan: _Plan) -> int:
    """Gives how many groups are left for `detect_by_name`."""
    arena, left, (method, _, _, _, step, demaps) = slot.arena, 0, plan
    for group in slot.groups:
        if not group.active:
            continue
        allocate_outputs(arena, group)
        top, layers, own = arena.top, len(group.layers), method
        # On its subcarriers, a transform-precoded layer has no constellation to tell a detector of.
        if method == _QUICK or group.transform_precoded or (method == _AUTO and layers == 1):
            own = _LMMSE
        elif method == _AUTO:
            own = _LIST if layers <= _MOST_FOR_LIST else _OTHER
        group.step = group.step if group.is_done else step
        is_other = (own == _OTHER or layers > FEW_USERS) and not group.is_equalised
        is_plain = own == _LMMSE and not is_other and (group.transform_precoded or not group.prior.size)
        if group.rotates and not is_plain:
            _write_phase(arena, group)
        if is_other:
            group.awaits_python, left = True, left + 1
            continue
        if not group.is_equalised:
            # The list search starts from EP. With so few layers NCS-IGA's guard would hand it most vectors.
            usual, searches = defaults(layers), own == _LIST and demaps
            tuning = chain.Tuning(0 if own == _LMMSE else plan[1] or usual[0], plan[2] or usual[1], plan[3], searches)
            front.from_grid(arena, group, tuning, alphabets_of(slot, group), None, _LISTS)
        if group.rotates and is_plain:
            _undo_rotation(group)
        if demaps and own != _LIST:
            _demap(slot, group, method == _QUICK)
        arena.top = top
    if not left:
        _finish_groups(slot, demaps)
    return left


@lean_kernel
def _finish_groups(slot: SlotState, demaps: bool) -> None:
    for group in slot.groups:
        if group.awaits_python and demaps:
            _demap(slot, group, False)
        group.awaits_python = False
    slot.arena.top, slot.scratch_start = slot.scratch_start or slot.arena.top, 0


@inner_kernel
def allocate_outputs(arena: Arena, group: Group) -> None:
    """Unless the group has them."""
    if group.symbols.size:
        return
    layers, rows, lanes, width = len(group.layers), len(group.rows), group.y.shape[3], 1
    for layer in group.layers:
        width = max(width, layer.bits_per_symbol)
    group.symbols = empty(arena, (1, layers, rows, 2, lanes))
    group.variance = empty(arena, (1, layers, rows, lanes))
    group.llr = empty(arena, (1, layers, rows, width, lanes))


@inner_kernel
def _write_phase(arena: Arena, group: Group) -> None:
    group.phase = phase = empty(arena, group.variance.shape)
    for index, layer in enumerate(group.layers):
        for place, row in enumerate(group.rows):
            angle = broadcast(layer.cfo * row)
            for lane in range(0, phase.shape[3], WIDTH):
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
def _demap(slot: SlotState, group: Group, is_quick: bool) -> None:
    """With `is_quick`, by max-log: it is a fifth of the work, and costs up to 0.15 dB."""
    if group.transform_precoded:
        _undo_transform_precoding(slot.arena, group)
    for layer in group.layers:
        is_quick = is_quick and layer.is_square_qam
    if is_quick:
        for index, layer in enumerate(group.layers):
            symbols, variance, llr = group.symbols[0, index], group.variance[0, index], group.llr[0, index]
            for row in range(len(symbols)):
                demap_max_log(symbols[row], variance[row], layer.bits_per_symbol, llr[row])
    else:
        top, tables = slot.arena.top, alphabets_of(slot, group)
        demap_frames(slot.arena, group.symbols, group.variance, group.prior, tables, FOR_DECODER, group.llr)
        slot.arena.top = top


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
