"""What a receiver remembers of a transport block between its transmissions (HARQ)."""

import numpy as np

from ..core.arena import with_arena
from .rate_matching import accumulate
from .segmentation import Segmentation

NOTHING_HELD = np.empty((0, 0, 0), np.float32)


class SoftBuffer:
    """The sum of the LLRs of a transport block's transmissions so far, or of each of a batch of blocks.

    Pass it to `TransportCode.decode` with each transmission, and `clear` it before new data. Transmissions may
    differ in length, modulation and redundancy version, but their LLRs must share one scale.
    """

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._llr = NOTHING_HELD  # [item, code block, codeword bit]
        self._holds = ""
        self._transmissions = 0

    @property
    def transmissions(self) -> int:
        return self._transmissions

    @property
    def nbytes(self) -> int:
        return self._llr.nbytes


def held_by(buffer: SoftBuffer, segmentation: Segmentation, items: int) -> np.ndarray:
    """The buffer's LLRs, which must be those of `items` blocks of this code."""
    if not isinstance(buffer, SoftBuffer):
        raise ValueError(f"soft_buffer must be a SoftBuffer, not {buffer!r:.60}")
    if buffer.transmissions and buffer._holds != _describe(segmentation, items):
        raise ValueError(
            f"the soft buffer holds {buffer._holds}, not {_describe(segmentation, items)}; a retransmission keeps the "
            "first one's payload_bits and rate, and new data needs clear()"
        )
    return buffer._llr


def add(buffer: SoftBuffer, segmentation: Segmentation, rv: int, llr: np.ndarray) -> None:
    """Add a transmission's float32 LLRs [item, G]."""
    if not held_by(buffer, segmentation, len(llr)).size:
        buffer._llr, buffer._holds = zero_llrs(segmentation, len(llr)), _describe(segmentation, len(llr))
    for row, held in zip(llr, buffer._llr, strict=True):
        with_arena(accumulate, segmentation, rv, row, held)
    buffer._transmissions += 1


def zero_llrs(segmentation: Segmentation, items: int) -> np.ndarray:
    return np.zeros(
        (items, segmentation.num_blocks, segmentation.graph.num_columns * segmentation.graph.size), np.float32
    )


def _describe(segmentation: Segmentation, items: int) -> str:
    base_graph = 1 if segmentation.graph.message_columns == 22 else 2
    return f"{items} x {segmentation.payload_bits} bits on base graph {base_graph}"
