"""Trying a tracker on the frames of a batch whose channels change, in the manner of `batch`."""

from ...core.arena import clone, copy, duplicate, new
from ...core.slot import Group
from ...simd.jit import inner_kernel, lean_kernel
from .batch import mark_if_coloured, use_estimate
from .changes import count_failed, decisions_show_change, has_better_evm, has_spare_antennas, pilots_show_change
from .channel_tracking import repeat_last_passes, start_tracking, take_pass
from .decision_directed import start_from_pilots
from .decisions import BINS, POSTERIOR_VARIANCE, decide
from .gain_steps import level_by_pilots, level_gains
from .records import FrameBatch, Tracker
from .training import new_estimate

_FEW_CORRUPT = 0.15  # Of the symbols. So many stay erased; more are taken to have been a change, not a pulse.
_SURE_OF_GAINS = 0.03  # The posterior variance up to which decisions are not so shrunk as to mimic a step.


@lean_kernel
def find_changes(batch: FrameBatch, is_early: bool, includes_passed: bool) -> int:
    """Put on trial the frames that show a change. Gives their number."""
    found = 0
    for frame in batch.frames:
        still, failed = frame.still, count_failed(frame.still.group)
        if still.tables.tiles.spans.size and not frame.is_tracked and (failed or includes_passed):
            if is_early:
                frame.is_on_trial = pilots_show_change(still)
            else:
                frame.is_on_trial = frame.has_helped or (still.is_decided and decisions_show_change(still, failed > 0))
            found += frame.is_on_trial
    return found


@lean_kernel
def start_trials(batch: FrameBatch) -> None:
    """Leave only those frames active, with an estimate of their own that starts afresh from the grid."""
    for index, frame in enumerate(batch.frames):
        still, arena, group = frame.still, frame.still.arena, frame.still.group
        group.active = frame.is_on_trial
        if not frame.is_on_trial:
            continue
        # An early trial is as good as a new one, unless decisions have since found a pulse or an interferer.
        frame.is_starting = not frame.is_tried or still.owns_y or still.linear.kept.sum() < len(group.rows)
        if frame.is_starting:
            frame.tracker = new(arena, Tracker)
            frame.tracker.estimate = new_estimate(still.slot, still.tables, group, still.y, still.energy, still.scale)
        use_estimate(batch, index, frame.tracker.estimate)
        frame.before, frame.failed_before, frame.is_tried = clone(arena, group), count_failed(group), True
        group.symbols, group.phase = group.symbols[:0], group.phase[:0]


@inner_kernel
def _move_outputs(source: Group, target: Group) -> None:
    """And the inputs that gave them."""
    target.symbols, target.variance, target.llr = source.symbols, source.variance, source.llr
    target.fell_back, target.iterations, target.is_equalised = source.fell_back, source.iterations, source.is_equalised
    target.observed, target.h, target.spans = source.observed, source.h, source.spans
    target.noise_var, target.kept, target.phase = source.noise_var, source.kept, source.phase


@lean_kernel
def level_coarsely(batch: FrameBatch) -> None:
    """Divide out the gain steps that the pilots show."""
    for frame in batch.frames:
        if frame.is_starting:
            estimate, tracker = frame.estimate, frame.tracker
            start_from_pilots(estimate)
            has_repeats = len(estimate.tables.training.repeats) > 0
            tracker.cfo = duplicate(estimate.arena, estimate.repeat_cfo if has_repeats else estimate.cfo)
            estimate.linear.active = level_by_pilots(estimate, tracker.cfo)


@lean_kernel
def level_finely(batch: FrameBatch) -> int:
    """And those that decisions show. Gives how many frames await IRC."""
    coloured = 0
    for frame in batch.frames:
        if not frame.is_starting:
            continue
        estimate = frame.estimate
        if estimate.linear.active:
            start_from_pilots(estimate)
        estimate.noise.distortion[:] = 0  # The pilots' errors are the channel's.
        decide(estimate)
        if estimate.sums[:, POSTERIOR_VARIANCE].sum() < _SURE_OF_GAINS * estimate.sums[:, BINS].sum():
            level_gains(estimate, estimate.sent, 0)
        coloured += has_spare_antennas(estimate) and mark_if_coloured(estimate)
    return coloured


@lean_kernel
def start_passes(batch: FrameBatch) -> int:
    """Of the trackers that are starting, and of those whose groups are active once more. Gives their number."""
    count = 0
    for frame in batch.frames:
        kept = frame.still.linear.kept
        if frame.is_starting:
            if kept.sum() >= (1 - _FEW_CORRUPT) * kept.size:
                copy(kept, frame.estimate.linear.kept)
            start_tracking(frame.tracker)
        elif frame.is_tracked and frame.estimate.group.active:
            repeat_last_passes(frame.tracker)
        frame.is_starting, count = False, count + frame.estimate.linear.active
    return count


@lean_kernel
def take_passes(batch: FrameBatch) -> tuple[int, int]:
    """One for each tracker that has been equalised. Gives how many go on, and how many await `whiten_tiles`."""
    going = loud = 0
    for frame in batch.frames:
        estimate = frame.estimate
        if estimate.linear.active:
            take_pass(frame.tracker)
            estimate.awaits_python = frame.tracker.to_whiten != 0
            going, loud = going + estimate.linear.active, loud + estimate.awaits_python
    return going, loud


@lean_kernel
def end_trials(batch: FrameBatch, is_early: bool) -> None:
    """A frame keeps its tracker if more of its users have passed, or its symbols lie nearer their points.

    After an early trial they must all have passed, as the still channel has not yet done its best.
    """
    for index, frame in enumerate(batch.frames):
        if not frame.is_on_trial:
            continue
        group, failed = frame.still.group, count_failed(frame.still.group)
        frame.has_helped, frame.is_on_trial = frame.has_helped or failed < frame.failed_before, False
        if is_early:
            frame.is_tracked = group.is_final = failed == 0
        else:
            frame.is_tracked = frame.has_helped or has_better_evm(frame.estimate, frame.before)
        if not frame.is_tracked:
            _move_outputs(frame.before, group)
            use_estimate(batch, index, frame.still)
