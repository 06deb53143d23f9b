"""The estimator's work on a batch of frames, in as few calls as it can be. Between them, LMMSE or NumPy has a turn.

A frame's `linear` group is active while its estimate waits for LMMSE.
"""

from ...core.arena import clone, empty, new
from ...core.grid import ResourceGrid
from ...core.slot import Group, SlotState
from ...core.stages.detect import allocate_outputs
from ...simd.jit import inner_kernel, lean_kernel
from ...simd.structs import address_of
from ..irc import may_be_coloured
from .decision_directed import start_from_pilots, take_round
from .decisions import derotate
from .handover import hand_over
from .records import BurstEstimate, BurstTables, FrameBatch, FrameState
from .residual import keep_residual
from .training import from_training, new_estimate


@lean_kernel
def new_batch(slot: SlotState, tables: BurstTables, grid: ResourceGrid) -> int:
    """For a slot with a group for each frame. Gives the FrameBatch's address."""
    arena, batch = slot.arena, new(slot.arena, FrameBatch)
    batch.frames, batch.linear = empty(arena, len(slot.groups), FrameState), clone(arena, slot)
    batch.linear.groups = empty(arena, len(slot.groups), Group)
    for index, group in enumerate(slot.groups):
        batch.frames[index] = frame = new(arena, FrameState)
        group.y = grid.values[index]
        frame.still = new_estimate(slot, tables, group, group.y, grid.energy[index], grid.scale[index])
        use_estimate(batch, index, frame.still)
    return address_of(batch)


@inner_kernel
def use_estimate(batch: FrameBatch, index: int, estimate: BurstEstimate) -> None:
    batch.frames[index].estimate, batch.linear.groups[index] = estimate, estimate.linear


@inner_kernel
def mark_if_coloured(estimate: BurstEstimate) -> bool:
    """Have it await Python if its `noise_vectors` may need IRC."""
    estimate.awaits_python = may_be_coloured(estimate.arena, estimate.noise_vectors, float(estimate.noise_count), 1.0)
    return estimate.awaits_python


@lean_kernel
def estimate_from_training(batch: FrameBatch, rejects_interference: bool) -> int:
    """For the frames that have no estimate. Gives how many await IRC, or -1 if the PDP's tables are incomplete."""
    coloured = 0
    for frame in batch.frames:
        estimate = frame.estimate
        if not estimate.is_trained:
            if not from_training(estimate):
                return -1
            estimate.is_trained, estimate.awaits_python = True, rejects_interference and mark_if_coloured(estimate)
        coloured += estimate.awaits_python
    return coloured


@lean_kernel
def estimate_from_pilots(batch: FrameBatch) -> None:
    """For the frames that have just been equalised."""
    for frame in batch.frames:
        estimate = frame.estimate
        if estimate.linear.active:
            start_from_pilots(estimate)
            estimate.linear.active = False
            for index, user in enumerate(estimate.group.users):
                user.dtx = estimate.absent[index] and not user.passed


@lean_kernel
def observe(batch: FrameBatch, is_quick: bool, for_export: bool) -> int:
    """Gives how many frames await `undo_distortion`. `for_export`, it is for those that have only taken step 1."""
    distorted = 0
    for frame in batch.frames:
        estimate, group = frame.estimate, frame.estimate.group
        if is_quick:  # The estimator has equalised the symbols already, to see the pilots.
            allocate_outputs(estimate.arena, group)
            derotate(estimate, group.subcarriers, group.symbols[0], group.variance[0])
            group.is_equalised = True
        elif group.is_equalised if for_export else group.active:
            hand_over(estimate)
            distorted += estimate.awaits_python
    return distorted


@lean_kernel
def start_rounds(batch: FrameBatch, fresh_only: bool) -> int:
    """On the active frames with a still channel, or only on those with no decisions yet. Gives their number."""
    count = 0
    for frame in batch.frames:
        estimate = frame.estimate
        has_symbols = estimate.linear.kept.sum() > 0 and estimate.absent.sum() < len(estimate.absent)
        is_chosen = estimate.group.active and not (frame.is_tracked or (fresh_only and estimate.is_decided))
        estimate.is_refining = is_chosen and has_symbols
        estimate.linear.active = estimate.is_refining and estimate.is_decided
        count += estimate.is_refining
    return count


@lean_kernel
def take_rounds(batch: FrameBatch, is_last: bool) -> tuple[int, int]:
    """One for each frame that is refining. Gives how many go on, and how many await `cancel_compression`."""
    going = distorted = 0
    for frame in batch.frames:
        estimate = frame.estimate
        if estimate.is_refining:
            take_round(estimate)
            if estimate.awaits_python and not estimate.compression.size:
                estimate.compression = empty(estimate.arena, estimate.sent.shape)
            estimate.linear.active = estimate.is_refining and not is_last
            going, distorted = going + estimate.linear.active, distorted + estimate.awaits_python
    return going, distorted


@lean_kernel
def find_coloured_residuals(batch: FrameBatch) -> int:
    """Of the frames that have just been refined, without the decoder's feedback. Gives how many await IRC."""
    coloured = 0
    for frame in batch.frames:
        estimate = frame.estimate
        if estimate.group.active and estimate.is_decided and not estimate.group.prior.size:
            keep_residual(estimate)
            coloured += mark_if_coloured(estimate)
    return coloured
