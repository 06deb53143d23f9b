"""Channel and noise estimation: from the DM-RS, again after whitening, and from decisions on the data."""

import numpy as np

from ...estimation.slots.estimator import estimate_group, refine_group
from ...estimation.slots.interference import may_be_coloured, whiten_if_coloured
from ...simd.jit import inner_kernel, lean_kernel
from ..arena import empty
from ..slot import Group, SlotState
from .decisions import decide, write_known
from .screen import measure_levels, screen

NO_SUBCARRIER = -1


@lean_kernel
def estimate(slot: SlotState, erased: int) -> int:
    """Estimate the groups that have no estimate. Gives how many of their users seem to have sent nothing.

    The carrier's subcarrier `erased` is ignored.
    """
    absent = 0
    for group in slot.groups:
        if group.is_estimated or not group.active:
            continue
        if group.level.size:
            measure_levels(group)
        else:
            group.active = screen(slot.arena, group, erased)
        if group.active:
            estimate_group(slot, group)
        group.is_estimated, group.is_decoded = True, False
        for user in group.users:
            user.dtx = True
            for layer in user.layers:
                user.dtx = user.dtx and (layer.dtx or not group.active)
            absent += user.dtx
    return absent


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
        is_chosen = not absent_only
        for user in group.users:
            is_chosen = is_chosen or user.dtx
        if is_chosen and group.active and not group.irc_tried:
            group.irc_tried, group.awaits_python = True, may_be_coloured(slot.arena, group)
            count += group.awaits_python
    return count


@lean_kernel
def refine(slot: SlotState) -> None:
    """One round of decision-directed estimation, with the decoder's feedback where there is any."""
    for group in slot.groups:
        if group.active:
            _refine(slot, group)


@inner_kernel
def _refine(slot: SlotState, group: Group) -> None:
    arena, top = slot.arena, slot.arena.top
    mean, variance = empty(arena, group.symbols.shape, np.float32), empty(arena, group.variance.shape, np.float32)
    decide(slot, group, group.variance, mean, variance)
    write_known(arena, group, mean)
    refine_group(slot, group)
    arena.top = top
