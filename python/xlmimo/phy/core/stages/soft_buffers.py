"""What a user who has not passed leaves for its next transmission."""

import numpy as np

from ...coding.rate_matching import accumulate
from ...simd.jit import lean_kernel
from ..arena import clear, copy
from ..slot import Earlier, SlotState
from .decode import move_block


def soft_buffer_of(slot: SlotState, index: int) -> Earlier:
    """The sum of all the transmissions of the user with this index, and the code blocks that have passed."""
    blocks, piece_bits, codeword_bits = _sizes(slot, index)
    kept = Earlier(
        llr=np.empty((blocks, codeword_bits), np.float32),
        bits=np.empty(blocks * piece_bits, np.uint8),
        outcomes=np.empty(blocks, np.int64),
    )
    _fill(slot, index, kept)
    return kept


@lean_kernel
def _sizes(slot: SlotState, index: int) -> tuple[int, int, int]:
    code = slot.users[index].block.code
    return code.num_blocks, code.piece_bits, code.graph.num_columns * code.graph.size


@lean_kernel
def _fill(slot: SlotState, index: int, kept: Earlier) -> None:
    user = slot.users[index]
    block = user.block
    if user.given_up:  # The steps that others took may have improved its LLRs.
        move_block(user, slot.groups[user.group].llr, block.llr, True)
    if user.earlier.llr.size:
        copy(user.earlier.llr, kept.llr)
    else:
        clear(kept.llr)
    accumulate(slot.arena, block.code, block.rv, user.kept_llr if user.kept_llr.size else block.llr, kept.llr)
    copy(block.bits, kept.bits)
    copy(block.outcomes, kept.outcomes)
