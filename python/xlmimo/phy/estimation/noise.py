"""Noise: from the training's repeats, from what decisions leave unexplained, and whitening against interference."""

from typing import NamedTuple

import numpy as np

from ..kernels.jit import kernel
from ..waveforms.burst.frame import Frame

_LEAST_NOISE = 0.05  # Of what the training showed.
_DISTORTED = 1.5  # A user's errors over those that the noise explains.
_DISTORTION_DOUBT = 0.3  # How far off the distortion's share of an antenna's residual may be.
_SEPARATING_PASSES = 3


class Repeats(NamedTuple):
    training: np.ndarray  # [slot, U, M]: the sum of each slot's repeats over the root of their number
    noise: np.ndarray  # [count, M]: vectors of noise alone, from how the repeats differ
    offsets: np.ndarray  # [N]: each user's carrier offset in subcarriers, from how they turn


class RepeatCombiner:
    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self._owner = np.full((frame.num_slots, len(frame.used_indices)), -1)
        for user, values in enumerate(frame.training):
            self._owner[frame.slots[user], values != 0] = user

    def combine(self, symbols: np.ndarray, kept: np.ndarray) -> Repeats:
        """`symbols` [slot * repeat, U, M] at about unit power on each antenna; those not `kept` were lost."""
        frame = self._frame
        shape = frame.num_slots, frame.training_repeats
        return Repeats(
            *_combine(symbols.reshape(*shape, *symbols.shape[1:]), kept.reshape(shape), self._owner, frame.num_users)
        )


class NoiseModel:
    """White noise at each antenna, the channel estimate's error, and each user's distortion along its own channel."""

    def __init__(self, live: np.ndarray, present: np.ndarray, spacing: np.ndarray, channel_error: float) -> None:
        self.live, self._present, self._spacing = live, present, spacing
        self._thermal, self._excess = np.ones(len(live)), 1.0
        # What the residual holds, and what the detector meets, over the thermal noise.
        self._in_residual = self._in_detector = 1 + channel_error
        self.variance = self._thermal * self._in_residual  # [M], for the detector
        self.distortion = np.zeros(len(present))  # [N], over the user's symbol power
        self.level = 1.0  # The usual antenna's thermal noise.

    def find_distortion(self, spread: np.ndarray, explained: np.ndarray) -> None:
        """From each user's squared error, and the part of it that noise explains."""
        self.distortion = (spread - explained) * (self._present & (spread > _DISTORTED * explained))

    def measure(
        self, residual: np.ndarray, gains: np.ndarray, doubt: np.ndarray, spread: np.ndarray, stated: np.ndarray
    ) -> float:
        """Take in a round, and return the worth of a data symbol against a training symbol.

        `residual` [M] and `gains` [N, M] are powers. For each user, `doubt` is the decisions' posterior variance,
        `spread` the equalised symbols' squared error, and `stated` the variance that was claimed for them.
        """
        from_noise = np.maximum(stated - self.distortion, 1e-3 * stated)
        expected, wrong = self._thermal * self._in_residual, doubt @ gains
        signal = gains.sum(axis=0) + 1e-30
        quality, rise = signal @ (1 / self.variance), 1.0
        for _ in range(_SEPARATING_PASSES):
            self.find_distortion(spread, from_noise * rise)
            along = self.distortion @ gains
            # Wrong decisions can move the residual either way. Within that, the training's word stands.
            slack = wrong + _DISTORTION_DOUBT * along
            white = np.minimum(np.maximum(expected, residual - along - slack), residual - along + slack)
            white = np.where(self.live, np.maximum(white, _LEAST_NOISE + 0.1 * along * (white < expected)), 1)
            rise = quality / (signal @ (1 / white)) * self._in_detector / self._in_residual
            if not along.any():
                break
        self._thermal = white / self._in_residual
        self.level = np.sort(self._thermal[self.live])[np.count_nonzero(self.live) // 2]
        # What is still unexplained raises all noise, by the measure of the users whose decisions are at risk.
        at_risk = self._present * (spread / (spread + self._spacing / 4)) ** 2 + 1e-30
        self._excess = max(at_risk @ ((spread - self.distortion) / (from_noise * rise)) / at_risk.sum(), 1)
        # Were the users' errors independent this would be under 1. Far over, they are not, and decisions mislead.
        confusion = (wrong / (self._thermal + along)).sum() / np.count_nonzero(self.live)
        return float(1 + confusion) ** -2

    def channel_moved(self, channel_error: float, trust: float) -> None:
        """The channel now fits the data's noise too: the residual shrinks, and wrong decisions look surer."""
        self._in_residual = max(1 - trust * channel_error, 0.5)
        self._in_detector = (1 + channel_error) / self._in_residual
        self.variance = self._thermal * (self._in_detector * self._excess)


def power_by_row(values: np.ndarray) -> np.ndarray:
    """The sum of |values|^2 [A, M] over the middle axis of values [A, B, M], in double precision."""
    return _power_by_row(values.view(np.float32))


def whitening(vectors_covariance: np.ndarray, count: int) -> np.ndarray:
    """W [M, M] such that vectors @ W are white, from the mean of conj(v).T @ v over `count` vectors.

    Eigenvalues that white noise could have given by chance are taken to be equal, so that without interference
    little is lost.
    """
    levels = np.sqrt(vectors_covariance.diagonal().real)
    live = np.flatnonzero(levels > 0)
    matrix = np.zeros(vectors_covariance.shape, np.complex64)
    if len(live):
        scale = 1 / levels[live]
        strengths, vectors = np.linalg.eigh(vectors_covariance[np.ix_(live, live)] * np.outer(scale, scale))
        usual = max(np.median(strengths[-count:]), 1e-6)
        ratio = np.sqrt(len(live) / count)
        by_chance = (strengths < usual * (1 + ratio) ** 2) & ((ratio > 0.7) | (strengths > usual * (1 - ratio) ** 2))
        strengths = np.where(by_chance, usual, np.maximum(strengths, 1e-3 * usual))
        matrix[np.ix_(live, live)] = scale[:, None] * (vectors / np.sqrt(strengths)) @ vectors.conj().T
    return matrix


@kernel
def _power_by_row(parts: np.ndarray) -> np.ndarray:
    total, squares = np.empty((len(parts), parts.shape[2] // 2)), np.empty(parts.shape[2])
    for row in range(len(parts)):
        squares[:] = 0
        for column in range(parts.shape[1]):
            for i in range(len(squares)):
                squares[i] += np.float64(parts[row, column, i]) ** 2
        for m in range(total.shape[1]):
            total[row, m] = squares[2 * m] + squares[2 * m + 1]
    return total


@kernel
def _combine(
    symbols: np.ndarray, kept: np.ndarray, owner: np.ndarray, users: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    slots, repeats, bins, antennas = symbols.shape
    turns = np.full(users, 1e-30, np.complex128)
    for slot in range(slots):
        for r in range(1, repeats):
            for k in range(bins):
                if owner[slot, k] >= 0:
                    product = np.complex64(0)
                    for m in range(antennas):
                        product += symbols[slot, r, k, m] * symbols[slot, r - 1, k, m].conjugate()
                    turns[owner[slot, k]] += product
    offsets, steps = np.empty(users), np.empty(users, np.complex64)
    for n in range(users):
        offsets[n], steps[n] = np.arctan2(turns[n].imag, turns[n].real) / (2 * np.pi), turns[n] / abs(turns[n])

    training = np.zeros((slots, bins, antennas), np.complex64)
    noise, count = np.empty((slots * (repeats - 1) * bins, antennas), np.complex64), 0
    half = np.complex64(0.5**0.5)
    for slot in range(slots):
        whole = 0
        for r in range(repeats):
            whole += kept[slot, r]
        gain = np.complex64(np.sqrt(repeats) / max(whole, 1))
        for r in range(repeats):
            for k in range(bins):
                for m in range(antennas):
                    training[slot, k, m] += symbols[slot, r, k, m] * gain
                if r and kept[slot, r] and kept[slot, r - 1] and owner[slot, k] >= 0:
                    step = steps[owner[slot, k]]
                    for m in range(antennas):
                        noise[count, m] = (symbols[slot, r, k, m] - step * symbols[slot, r - 1, k, m]) * half
                    count += 1
    return training, noise[:count], offsets
