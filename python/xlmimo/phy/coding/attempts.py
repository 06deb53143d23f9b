"""Decoding transport blocks again and again as their LLRs improve, for any waveform."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from .transport import TransportCode, decode_live

CERTAIN = 30.0


class Attempts(ABC):
    """The payloads of a batch of frames so far. One that has passed its CRC is kept, so more attempts lose none."""

    def __init__(self, frames: int, users: int, most_bytes: int) -> None:
        self.ok = np.zeros((frames, users), bool)
        self._octets = np.zeros((frames, users, most_bytes), np.uint8)

    def attempt(
        self, llr: np.ndarray, chosen: np.ndarray, iterations: int | None, feedback: np.ndarray | None = None
    ) -> None:
        """Decode the users who have not passed in the chosen frames of `llr` [F, ...].

        `feedback`, shaped alike, gets what the code adds to their LLRs.
        """
        for kind, code, blocks in self._blocks(chosen, ~self.ok[chosen]):
            rows = np.empty((len(blocks), code.coded_bits), np.float32)
            self._move(llr, blocks, kind, rows, True)
            extrinsic = None if feedback is None else np.empty_like(rows)
            frames, users = blocks.T
            bits, self.ok[frames, users] = self._decode(code, blocks, rows, iterations, extrinsic)
            self._octets[frames, users, : -(-code.payload_bits // 8)] = np.packbits(bits, axis=1)
            if feedback is not None and extrinsic is not None:
                self._move(feedback, blocks, kind, extrinsic, False)

    def write_certain(self, feedback: np.ndarray, chosen: np.ndarray) -> None:
        """Put in `feedback` the bits of the users who have passed, as LLRs that leave no doubt."""
        for kind, code, blocks in self._blocks(chosen, self.ok[chosen]):
            bits = np.unpackbits(self._octets[blocks[:, 0], blocks[:, 1]], axis=1, count=code.payload_bits)
            rows = code.encode(bits, self._version(blocks)) * np.float32(2 * CERTAIN) - np.float32(CERTAIN)
            self._move(feedback, blocks, kind, rows, False)

    def _decode(
        self, code: TransportCode, blocks: np.ndarray, rows: np.ndarray, limit: int | None, extrinsic: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        return decode_live(code, rows, limit, extrinsic)

    def _version(self, blocks: np.ndarray) -> int:
        return 0

    @abstractmethod
    def _blocks(self, chosen: np.ndarray, wanted: np.ndarray) -> Iterator[tuple[int, TransportCode, np.ndarray]]:
        """For each code: a number that `_move` knows it by, and rows of frame and user."""

    @abstractmethod
    def _move(self, llr: np.ndarray, blocks: np.ndarray, kind: int, rows: np.ndarray, to_rows: bool) -> None:
        """Between the frames' LLRs and a descrambled row for each block."""
