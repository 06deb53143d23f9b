"""Decoding each user's transport block, with its earlier transmissions, and feeding back what the code has learnt."""

import numpy as np

from ...coding.agreement import agrees_with_sum, distrust_other_blocks, information_bound, take_as_repeat
from ...coding.decoder import decode_transport, forget_outcomes
from ...coding.encoder import encode_pieces
from ...coding.min_sum import PASSED, STALLED, patience_for
from ...coding.placing import move_bits
from ...coding.segmentation import block_start
from ...coding.transport import DEFAULT_ITERATIONS
from ...modulation.demapping import CLIP
from ...simd.jit import helper, inner_kernel, lean_kernel
from ..arena import Arena, duplicate, empty, zeros
from ..options import FEW_ITERATIONS
from ..slot import Group, SlotState, User, is_wanted
from .report import measure_users

# Of the payload's size. A transmission with less information than this is some 3 dB from decoding by itself.
_TOO_WEAK_ALONE = 0.5


@inner_kernel
def _update_activity(group: Group) -> bool:
    group.active = False
    for user in group.users:
        group.active = group.active or is_wanted(user)
    group.is_done = not group.active
    return group.active


@lean_kernel
def resume(slot: SlotState, includes_done: bool) -> int:
    """Make active each group that has a user left to decode, and perhaps the others too. Gives how many have one."""
    left = 0
    for group in slot.groups:
        left += group.is_decoded and _update_activity(group)
        group.active = not group.is_done or (includes_done and not group.is_final)
    return left


@inner_kernel
def move_block(user: User, grid: np.ndarray, row: np.ndarray, to_row: bool) -> None:
    """Between a group's LLRs [1, N, S, B, P] and those of the user's transport block."""
    own = grid[0][user.first_layer : user.first_layer + len(user.layers)]
    move_bits(user.runs[: user.part_runs[1]], user.scrambling, user.layers[0].bits_per_symbol, own, row, to_row)


@lean_kernel
def decode(slot: SlotState, iterations: int, feeds_back: bool, step_if_slow: int) -> int:
    """Decode the users who have not passed. Gives how many groups still have one, and those stay active.

    With `feeds_back`, what the code adds to their LLRs becomes the group's prior. A group in which a block needs more
    than FEW_ITERATIONS has taken at least `step_if_slow`.
    """
    active = 0
    for group in slot.groups:
        if not group.active:
            continue
        if feeds_back:
            _start_prior(slot.arena, group)
            group.has_feedback = True
        for user in group.users:
            if is_wanted(user):
                _decode_user(slot.arena, group, user, iterations, feeds_back)
                if user.block.iterations > FEW_ITERATIONS:
                    group.step = max(group.step, step_if_slow)
        group.is_decoded = True
        active += _update_activity(group)
    return active


@inner_kernel
def _decode_user(arena: Arena, group: Group, user: User, iterations: int, feeds_back: bool) -> None:
    """A payload that owes anything to earlier transmissions passes only if the LLRs of this one agree with it."""
    block = user.block
    move_block(user, group.llr, block.llr, True)
    if feeds_back and block.held.size and not user.unbiased_llr.size:
        user.unbiased_llr = duplicate(arena, block.llr)
    if block.held.size:
        distrust_other_blocks(arena, block, user.earlier.outcomes)
    top, extrinsic = arena.top, empty(arena, len(block.llr) if feeds_back else 0)
    user.passed = decode_transport(
        arena, block, iterations, 1 if user.hopeless else patience_for(block.code.block_bits), extrinsic
    )
    if user.passed and block.held.size:
        user.passed = agrees_with_sum(arena, block, user.unbiased_llr if user.unbiased_llr.size else block.llr)
        if not user.passed:
            forget_outcomes(block)
            extrinsic[:] = 0
    elif not user.passed and user.earlier.payload.size:
        user.passed = take_as_repeat(arena, block, user.earlier.payload, DEFAULT_ITERATIONS)
    if feeds_back and not user.passed:
        _write_certain(arena, user, extrinsic)
        move_block(user, group.prior, extrinsic, False)
    arena.top = top


@inner_kernel
def _write_certain(arena: Arena, user: User, row: np.ndarray) -> None:
    """Put in `row` the bits of the code blocks that have passed, as LLRs of the largest magnitude."""
    block, sent = user.block, empty(arena, 0, np.uint8)
    for index in range(block.code.num_blocks):
        if user.passed or block.outcomes[index] == PASSED:
            if not sent.size:
                sent = empty(arena, len(row), np.uint8)
                encode_pieces(arena, block.code, block.rv, block.bits, sent)
            start, end = block_start(block.code, index), block_start(block.code, index + 1)
            source, target = sent[start:end], row[start:end]
            for bit in range(len(source)):
                target[bit] = np.float32(CLIP) if source[bit] else np.float32(-CLIP)


@helper
def _start_prior(arena: Arena, group: Group) -> None:
    """What is reported of a user owes nothing to its own code, so it is measured first."""
    if not group.has_feedback:
        measure_users(arena, group)
    if not group.prior.size:
        group.prior = zeros(arena, group.llr.shape)


@lean_kernel
def cancel_passed(slot: SlotState, is_due: bool) -> int:
    """Put the users who have newly passed in the prior. Gives how many groups take another turn.

    Those are all the active ones if a turn `is_due`, and otherwise only those with such a user.
    """
    arena, active = slot.arena, 0
    for group in slot.groups:
        if not group.active:
            continue
        group.active = _cancel(arena, group) or is_due
        active += group.active
    return active


@lean_kernel
def cancel_passed_of_joint(slot: SlotState) -> bool:
    """The same for the groups that were estimated jointly, which all stay active. Gives whether any had such a user."""
    is_any = False
    for group in slot.groups:
        if group.active and group.is_joint:
            is_any = _cancel(slot.arena, group) or is_any
    return is_any


@inner_kernel
def _cancel(arena: Arena, group: Group) -> bool:
    _start_prior(arena, group)
    is_any = False
    for user in group.users:
        if user.passed and not user.cancelled:
            top, row = arena.top, empty(arena, len(user.block.llr))
            _write_certain(arena, user, row)
            move_block(user, group.prior, row, False)
            arena.top, user.cancelled, is_any = top, True, True
    return is_any


@lean_kernel
def give_up_hopeless(slot: SlotState) -> int:
    """Take no more steps for the hopeless users on whom the decoder stalled. Gives how many groups stay active."""
    active = 0
    for group in slot.groups:
        if not group.active:
            continue
        for user in group.users:
            if group.is_decoded and is_wanted(user) and user.hopeless:
                user.given_up = True
                for outcome in user.block.outcomes:
                    user.given_up = user.given_up and outcome <= STALLED
        active += _update_activity(group)
    return active


@lean_kernel
def drop_failed_sums(slot: SlotState) -> int:
    """Start again, without their earlier transmissions, on the users who failed with them and might pass alone.

    An earlier transmission may have been spoiled, or have been another block's. Gives how many groups are active again.
    """
    active = 0
    for group in slot.groups:
        group.active = False
        for user in group.users:
            retries = is_wanted(user) and user.block.held.size > 0
            if retries:
                information = max(information_bound(user.block.llr), information_bound(user.unbiased_llr))
                retries = information > _TOO_WEAK_ALONE * user.block.code.payload_bits
            if retries:
                user.kept_llr, user.block.llr = user.block.llr, empty(slot.arena, len(user.block.llr))
                user.block.held, group.active = user.block.held[:0], True
                forget_outcomes(user.block)
        if group.active:
            group.is_estimated, group.has_feedback, group.prior = False, False, group.prior[:0]
            for user in group.users:
                user.cancelled = False
        active += group.active
    return active
