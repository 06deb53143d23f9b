"""Going on in fewer dimensions than the array has, with a new estimate there."""

import numpy as np

from ...estimation.irc import mix_antennas
from ...estimation.slots.estimator import use_grid
from ...estimation.slots.joint.group import estimate_again
from ...estimation.slots.presence import check_presence
from ...estimation.slots.subspace import subspace_of
from ...simd.jit import lean_kernel
from ..arena import empty
from ..blas import ONE_BLAS_THREAD
from ..slot import Group, SlotState
from .report import measure_offsets
from .screen import measure_levels

FEWEST_ANTENNAS = 16  # Fewer have no directions to spare.


def narrow(slot: SlotState) -> bool:
    """Narrow each active group that was estimated jointly to its UEs that have yet to pass. Gives whether any was."""
    groups = [group for group in slot.groups if group.active and group.is_joint]
    groups = [group for group in groups if np.count_nonzero(group.level) >= FEWEST_ANTENNAS]
    for group in groups:
        wanted = [layer.index for user in group.users if not (user.passed or user.dtx) for layer in user.layers]
        with ONE_BLAS_THREAD.held():
            subspace, wider = subspace_of(group, wanted), group.y
            _make_room(slot, group, subspace.matrix.shape[1])
            mix_antennas(wider, subspace.matrix, group.y)
            measure_levels(group)
            estimate_again(slot, group, subspace.parts, subspace.gains)
    return bool(groups)


@lean_kernel
def _make_room(slot: SlotState, group: Group, antennas: int) -> None:
    """The UEs' offsets are measured first, as those that have passed may be too faint in the subspace."""
    if not group.whole_y.size:
        check_presence(slot.arena, group)
        measure_offsets(group)
        group.whole_y = group.y
    _, symbols, _, lanes = group.y.shape
    use_grid(group, empty(slot.arena, (antennas, symbols, 2, lanes)))
    group.is_decoded = False
