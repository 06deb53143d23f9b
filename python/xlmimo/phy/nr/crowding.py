"""Saying when a slot's UEs fail because there are too many of them for their DM-RS."""

import itertools
import logging

from ..core.slot import SlotState
from ..simd.jit import lean_kernel
from .carrier import SUBCARRIERS_PER_PRB

_MANY_FAILED = 1 / 3  # Of a group's UEs. At 256x48, whose DM-RS are mostly enough, so many fail in one UMa drop in 70.


class CrowdingWarning:
    """Logs a warning for the first such slot that it is shown."""

    def __init__(self) -> None:
        self._shown = itertools.count()  # Threads may take from it at once.

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy in another process has yet to warn there."""
        return CrowdingWarning, ()

    def check(self, slot: SlotState) -> None:
        index, failed = _find_overloaded(slot)
        if failed and not next(self._shown):
            group = slot.groups[index]
            first, prbs = group.first_subcarrier // SUBCARRIERS_PER_PRB, group.subcarriers // SUBCARRIERS_PER_PRB
            logging.getLogger("xlmimo").warning(
                f"too many UEs for the DM-RS: {failed} of the {len(group.users)} on PRBs {first} to {first + prbs - 1} "
                "failed, as their channels cannot be told apart. Grant fewer UEs there, or more PRBs or DM-RS symbols; "
                "assign_dmrs spreads them over the ports"
            )


@lean_kernel
def _find_overloaded(slot: SlotState) -> tuple[int, int]:
    """The first such group, and how many of its UEs failed; or else two zeros."""
    for index, group in enumerate(slot.groups):
        failed = 0
        for user in group.users:
            failed += user.has_block and not user.passed
        if group.is_overloaded and failed >= _MANY_FAILED * len(group.users):
            return index, failed
    return 0, 0
