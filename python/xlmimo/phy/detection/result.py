"""What a detector returns."""

from dataclasses import dataclass

import numpy as np

from ..simd.jit import inner_kernel
from ..simd.memory import load
from ..simd.vectors import WIDTH, any_lane, at_least, broadcast, lane_numbers, lane_sum, log, where

_LEAST_VARIANCE, _LEAST_SINR = 1e-20, 1e-12


@dataclass(frozen=True)
class Detection:
    """The users' symbols, each as if it had come alone through Gaussian noise.

    Attributes:
        symbols: [..., S, N] complex64, unbiased. An erasure is 0.
        variance: [..., S, N] float32, of each symbol's error. An erasure has 1e12, which demaps to zero LLRs.
        fell_back: [..., S], true where the guard gave the vector to a direct method.
        iterations: [..., S], the chosen algorithm's iterations on each vector, not counting a fall-back's.
    """

    symbols: np.ndarray
    variance: np.ndarray
    fell_back: np.ndarray
    iterations: np.ndarray

    def sinr_db(self) -> np.ndarray:
        """Each user's effective SINR [N] over all its symbols."""
        return sinr_db(self.variance)


def sinr_db(variance: np.ndarray) -> np.ndarray:
    """For each user of `variance` [..., N], the one SINR that carries the mean of log(1 + SINR).

    A plain mean of the variances would let one erased subcarrier hide all the healthy ones.
    """
    variance = variance.reshape(-1, variance.shape[-1])
    nats = np.einsum("vn->n", np.log1p(1 / np.maximum(variance, _LEAST_VARIANCE))) / max(len(variance), 1)
    return 10 * np.log10(np.maximum(np.expm1(nats), _LEAST_SINR))


def empty_detection(shape: tuple[int, ...]) -> Detection:
    """For symbols of `shape` [..., S, N], with no effort counted yet."""
    effort = np.zeros(shape[:-1], bool), np.zeros(shape[:-1], np.int32)
    return Detection(np.empty(shape, np.complex64), np.empty(shape, np.float32), *effort)


@inner_kernel
def fill_sinr_db(variance: np.ndarray, count: int, out: np.ndarray) -> None:
    """`sinr_db` over the first `count` subcarriers of `variance` [N, S, P]."""
    users, length, _ = variance.shape
    for user in range(users):
        nats = 0.0
        for lane in range(0, count, WIDTH):
            total = own = before = broadcast(0.0)
            for symbol in range(length):
                error = at_least(load(variance, (user, symbol, lane)), _LEAST_VARIANCE)
                if any_lane(~(error == before)):  # A linear detector's is the same throughout a time tile.
                    # Adding 1 would round a small SINR away, and it is its own log(1 + SINR) to 0.002 dB.
                    sinr, before = 1.0 / error, error
                    own = where(sinr < 1e-3, sinr, log(1.0 + sinr))
                total += own
            nats += lane_sum(where(lane_numbers() < count - lane, total, 0.0))
        out[user] = 10 * np.log10(max(np.expm1(nats / max(length * count, 1)), _LEAST_SINR))
