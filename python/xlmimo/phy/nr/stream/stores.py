"""Memory for the stream's samples, which is used again once no slot lies in it.

A receiver that falls behind holds more samples. If each took fresh pages, their faults would slow it further.
"""

import numpy as np

_USUAL_VALUES = 1 << 19  # Of all antennas: 4 MiB, so that a move to a new store is rare and copies little.


class Stores:
    """Gives arrays [time, antenna]. It keeps as many of the usual length as were ever in use at once."""

    def __init__(self, num_antennas: int) -> None:
        self.usual_length, self._antennas = _USUAL_VALUES // num_antennas, num_antennas
        self._spare: list[np.ndarray] = []

    def take(self, least_length: int) -> np.ndarray:
        if least_length > self.usual_length:
            return np.empty((least_length, self._antennas), np.complex64)
        memory = self._spare.pop() if self._spare else np.empty((self.usual_length, self._antennas), np.complex64)
        return np.asarray(_Loan(memory, self._spare))


class _Loan:
    """NumPy keeps this alive for as long as the array made from it, or any view of that, on any thread."""

    def __init__(self, memory: np.ndarray, spare: list[np.ndarray]) -> None:
        self.__array_interface__, self._memory, self._spare = memory.__array_interface__, memory, spare

    def __del__(self) -> None:
        self._spare.append(self._memory)
