"""One drop of a multipath channel, and its frequency response."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Paths:
    """User n reaches antenna m through the sum over p of gains[m, n, p] exp(2j pi (doppler t - delays f))."""

    gains: np.ndarray  # [M, N, P], complex64; over drops, the powers of a user's paths add up to 1 at each antenna
    delays: np.ndarray  # [N, P], seconds, from 0
    doppler: np.ndarray  # [N, P], hertz

    def response(self, frequencies: ArrayLike, time: float = 0.0) -> np.ndarray:
        """[K, M, N] at `frequencies` [K], in hertz from the carrier."""
        turns = self.doppler[:, None] * time - np.reshape(frequencies, (-1, 1)) * self.delays[:, None]
        by_user = phasor_of_turns(turns % 1) @ np.ascontiguousarray(self.gains.transpose(1, 2, 0))
        return np.ascontiguousarray(by_user.transpose(1, 2, 0))

    def of_users(self, users: np.ndarray) -> "Paths":
        return Paths(self.gains[:, users], self.delays[users], self.doppler[users])


def phasor_of_turns(turns: np.ndarray) -> np.ndarray:
    """exp(2j pi turns) in single precision, where the sine and cosine are vectorised and the exponential is not."""
    angle = np.asarray(turns, np.float32) * np.float32(2 * np.pi)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Circular Gaussian values of variance 1, complex64."""
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * np.float32(0.5**0.5)
