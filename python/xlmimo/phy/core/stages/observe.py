"""From the estimate of a 5G slot to the detector's inputs."""

import numpy as np

from ...detection.batch import FEW_USERS
from ...estimation.slots.channel import subtract
from ...estimation.slots.presence import check_presence
from ...estimation.slots.tiles import make_tiles
from ...modulation.demapping import ERASED
from ...simd.jit import inner_kernel, lean_kernel
from ..arena import clear, duplicate, empty
from ..slot import Group, SlotState, is_wanted
from .capacity import is_hopeless
from .decisions import decide, write_known
from .detect import allocate_outputs

_COARSE, _FINE = 0.15, 0.02  # Of the noise: the error that long time tiles may add, in step 1 and after it.
_LEAST_POSTERIOR_VARIANCE = 1e-4  # Keeps a cancelled layer's LLRs finite.


@lean_kernel
def observe(slot: SlotState, is_quick: bool) -> None:
    """The inputs last until the detector has run."""
    arena = slot.arena
    for group in slot.groups:
        if group.active:
            allocate_outputs(arena, group)
    slot.scratch_start = arena.top
    for group in slot.groups:
        if not group.active:
            continue
        for user in group.users:
            if is_wanted(user) and not group.is_decoded:
                user.hopeless = is_hopeless(arena, group, user)
                user.block.trusts_scale = not user.hopeless
        _subtract_known(slot, group)
        group.rotates = not make_tiles(arena, group, _COARSE if is_quick else _FINE)
        group.phase = group.phase[:0]


@inner_kernel
def _subtract_known(slot: SlotState, group: Group) -> None:
    """Set what is `observed`, and which layers are `detected`.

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
        check_presence(arena, group)
        erased, scratch = empty(arena, group.variance.shape), empty(arena, group.variance.shape)
        erased[:] = ERASED
        group.prior_mean = empty(arena, group.symbols.shape)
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
        group.observed = duplicate(arena, group.y)
        subtract(arena, group, group.observed)
