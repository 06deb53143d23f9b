"""Decoding transport blocks again and again as their LLRs improve, for any waveform."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from .transport import TransportCode

CERTAIN = 30.0


class Attempts(ABC):
    """The payloads of a batch of frames so far. One that has passed its CRC is kept, so more attempts lose none."""

    def __init__(self, frames: int, users: int) -> None:
        self.ok = np.zeros((frames, users), bool)

    def attempt(
        self, llr: np.ndarray, chosen: np.ndarray, iterations: int | None, feedback: np.ndarray | None = None
    ) -> None:
        """Decode the users who have not passed in the chosen frames of `llr` [F, ...].

        `feedback`, shaped alike, gets what the code adds to their LLRs.
        """
        for kind, code, blocks in self._blocks(chosen, False):
            rows = np.empty((len(blocks), code.coded_bits), np.float32)
            self._move(llr, blocks, kind, rows, True)
            extrinsic = None if feedback is None else np.empty_like(rows)
            self._decode(code, blocks, rows, iterations, extrinsic)
            if feedback is not None and extrinsic is not None:
                self._move(feedback, blocks, kind, extrinsic, False)

    def write_certain(self, feedback: np.ndarray, chosen: np.ndarray) -> None:
        """Put in `feedback` the bits of the users who have passed, as LLRs of the largest magnitude."""
        for kind, code, blocks in self._blocks(chosen, True):
            rows = self._encode(code, blocks) * np.float32(2 * CERTAIN) - np.float32(CERTAIN)
            self._move(feedback, blocks, kind, rows, False)

    @abstractmethod
    def _decode(
        self, code: TransportCode, blocks: np.ndarray, rows: np.ndarray, limit: int | None, extrinsic: np.ndarray | None
    ) -> None:
        """Hold the blocks' bits, and set their `ok`."""

    @abstractmethod
    def _encode(self, code: TransportCode, blocks: np.ndarray) -> np.ndarray:
        """The bits that were sent for the payloads held."""

    @abstractmethod
    def _blocks(self, chosen: np.ndarray, passed: bool) -> Iterator[tuple[int, TransportCode, np.ndarray]]:
        """For each code: a number that `_move` knows it by, and rows of frame and user."""

    @abstractmethod
    def _move(self, llr: np.ndarray, blocks: np.ndarray, kind: int, rows: np.ndarray, to_rows: bool) -> None:
        """Between the frames' LLRs and a descrambled row for each block."""
