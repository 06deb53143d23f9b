"""Channel and noise estimation: from the DM-RS, again after whitening, and from decisions on the data."""

from ...estimation.slots.estimator import estimate_group, refine_group, start_estimate, use_grid
from ...estimation.slots.interference import may_have_interference, whiten_if_coloured
from ...estimation.slots.joint.group import estimate_jointly
from ...estimation.slots.presence import check_presence
from ...simd.jit import helper, inner_kernel, lean_kernel
from ..arena import empty
from ..blas import ONE_BLAS_THREAD
from ..slot import Group, SlotState
from .decisions import decide, write_known
from .screen import measure_levels, screen

NO_SUBCARRIER = -1
# Iteration parts so few Gold sequences in a tenth of the time, and to within 5 dB. If a UE then fails, they are solved
# jointly. Low-PAPR sequences correlate too much for iteration.
_MOST_SHARING_BY_ITERATION = 3


def estimate(slot: SlotState, erased: int) -> int:
    """Estimate the groups that have no estimate. Gives how many of their users seem to have sent nothing.

    The carrier's subcarrier `erased` is ignored.
    """
    if not try_to_estimate(slot, erased):
        return 0
    for group in slot.groups:
        if group.awaits_python:
            with ONE_BLAS_THREAD.held():
                estimate_jointly(slot, group)
    return _count_absent(slot)


@lean_kernel
def try_to_estimate(slot: SlotState, erased: int) -> bool:
    """The compiled part of `estimate`. Gives whether a user seems absent, or a group is left to solve jointly."""
    for group in slot.groups:
        if group.is_estimated or not group.active:
            continue
        if group.whole_y.size:
            use_grid(group, group.whole_y)
            group.whole_y = group.whole_y[:0]
        if group.level.size:
            measure_levels(group)
        else:
            group.active = screen(slot.arena, group, erased)
        if group.sharing > (0 if group.transform_precoded else _MOST_SHARING_BY_ITERATION):
            group.is_joint = True
        if group.active:
            start_estimate(slot.arena, group)
        if group.active and not group.is_joint:
            estimate_group(slot, group)
        group.is_estimated, group.is_decoded, group.awaits_python = True, False, group.active and group.is_joint
        _find_absent(group)
    for group in slot.groups:
        for user in group.users:
            if user.dtx or group.awaits_python:
                return True
    return False


@inner_kernel
def _find_absent(group: Group) -> None:
    for user in group.users:
        user.dtx = not user.passed
        for layer in user.layers:
            user.dtx = user.dtx and (layer.dtx or not group.active)


@lean_kernel
def _count_absent(slot: SlotState) -> int:
    absent = 0
    for group in slot.groups:
        if group.awaits_python:
            group.awaits_python = False
            _find_absent(group)
        for user in group.users:
            absent += user.dtx
    return absent


@lean_kernel
def choose_joint(slot: SlotState, absent_only: bool) -> None:
    """Have the next `estimate` solve jointly each active group whose shared DM-RS have only been parted by iteration.

    With `absent_only`, only those in which a user seems absent.
    """
    for group in slot.groups:
        if group.sharing and not group.is_joint and _is_chosen(group, absent_only):
            group.is_joint, group.is_estimated = True, False


@helper
def _is_chosen(group: Group, absent_only: bool) -> bool:
    is_chosen = not absent_only
    for user in group.users:
        is_chosen = is_chosen or user.dtx
    return is_chosen and group.active


def reject_interference(slot: SlotState, absent_only: bool) -> None:
    """Whiten each active group once, if that is worth it, and estimate it again. The eigenvectors are LAPACK's.

    With `absent_only`, it is only for groups in which interference may be hiding a user.
    """
    if _find_suspects(slot, absent_only):
        for group in slot.groups:
            if group.awaits_python:
                group.is_whitened = whiten_if_coloured(group)
                group.awaits_python, group.is_estimated = False, not group.is_whitened
        estimate(slot, NO_SUBCARRIER)


@lean_kernel
def _find_suspects(slot: SlotState, absent_only: bool) -> int:
    count = 0
    for group in slot.groups:
        # What a crowded fit leaves is the UEs' own misfit, and not the noise.
        if _is_chosen(group, absent_only) and not (group.irc_tried or group.is_crowded):
            group.irc_tried, group.awaits_python = True, may_have_interference(slot.arena, group)
            count += group.awaits_python
    return count


@lean_kernel
def refine(slot: SlotState) -> None:
    """One round of decision-directed estimation, with the decoder's feedback where there is any."""
    for group in slot.groups:
        # In a crowd's subspace, wrong decisions fit as well as right ones, and they made the estimates worse.
        if group.active and not (group.is_crowded and group.whole_y.size):
            _refine(slot, group)


@inner_kernel
def _refine(slot: SlotState, group: Group) -> None:
    arena, top = slot.arena, slot.arena.top
    check_presence(arena, group)
    mean, variance = empty(arena, group.symbols.shape), empty(arena, group.variance.shape)
    decide(slot, group, group.variance, mean, variance)
    write_known(arena, group, mean)
    refine_group(slot, group)
    arena.top = top
