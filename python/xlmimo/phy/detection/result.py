"""What a detector returns."""

from dataclasses import dataclass

import numpy as np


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
    nats = np.einsum("vn->n", np.log1p(1 / np.maximum(variance, 1e-20))) / max(len(variance), 1)
    return 10 * np.log10(np.maximum(np.expm1(nats), 1e-12))
