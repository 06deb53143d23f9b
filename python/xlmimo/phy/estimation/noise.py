"""White noise at each antenna, the channel estimate's error, and each user's distortion along its own channel."""

from typing import NamedTuple

import numpy as np

_LEAST_NOISE = 0.05  # Of what the training showed.
_DISTORTED = 1.5  # A user's errors over those that the noise explains; 160 pilots exceed it by chance once in 1e8.
_DISTORTION_SLACK = 0.3  # How far off the distortion's share of an antenna's residual may be.
_SEPARATING_PASSES = 3


class UserErrors(NamedTuple):
    """[F, N], from a round of decisions."""

    posterior_variance: np.ndarray
    squared_error: np.ndarray  # Of the equalised symbols.
    stated: np.ndarray  # The variance that was claimed for them.


class NoiseModel:
    """For a batch of frames. But for `unit`, all is relative to the noise that the training showed at each antenna."""

    def __init__(self, frames: int, antennas: int, spacing: np.ndarray) -> None:
        self._spacing = spacing
        self.unit = np.full((frames, antennas), np.inf)  # In the grid's units; infinite for an antenna left out.
        self._thermal, self.variance = np.ones((2, frames, antennas))  # The latter is what the detector meets.
        self._in_residual, self._in_detector, self._excess = np.ones((3, frames, 1))  # Over the thermal noise.
        self.distortion = np.zeros((frames, len(spacing)))  # Over the user's symbol power.

    def start(self, chosen: np.ndarray, channel_error: np.ndarray) -> None:
        self._thermal[chosen] = self._excess[chosen] = 1
        self._in_residual[chosen] = self._in_detector[chosen] = self.variance[chosen] = 1 + channel_error[:, None]

    def find_distortion(
        self, chosen: np.ndarray, error: np.ndarray, explained: np.ndarray, present: np.ndarray
    ) -> np.ndarray:
        """From each user's squared error, and the part of it that noise explains."""
        self.distortion[chosen] = found = (error - explained) * (present & (error > _DISTORTED * explained))
        return found

    def usual_level(self, chosen: np.ndarray) -> np.ndarray:
        """The median antenna's thermal noise."""
        live = self.unit[chosen] < np.inf
        ordered = np.sort(np.where(live, self._thermal[chosen], np.inf), axis=1)
        return ordered[np.arange(len(chosen)), live.sum(axis=1) // 2]

    def measure(
        self, chosen: np.ndarray, residual: np.ndarray, gains: np.ndarray, users: UserErrors, present: np.ndarray
    ) -> np.ndarray:
        """Take in a round, and give the worth of a data symbol against a training symbol.

        `residual` [chosen, M] and `gains` [chosen, N, M] are powers in the grid's units.
        """
        unit, in_residual = self.unit[chosen], self._in_residual[chosen]
        residual, gains, live = residual / unit, gains / unit[:, None], unit < np.inf
        from_noise = np.maximum(users.stated - self.distortion[chosen], 1e-3 * users.stated)
        expected, wrong = self._thermal[chosen] * in_residual, _through(users.posterior_variance, gains)
        signal = gains.sum(axis=1) + 1e-30
        quality = _sum(signal / self.variance[chosen]) * self._in_detector[chosen] / in_residual
        rise = np.ones_like(quality)
        for _ in range(_SEPARATING_PASSES):
            distortion = self.find_distortion(chosen, users.squared_error, from_noise * rise, present)
            along = _through(distortion, gains)
            # Wrong decisions can move the residual either way. Within that, the training's word stands.
            slack = wrong + _DISTORTION_SLACK * along
            white = np.minimum(np.maximum(expected, residual - along - slack), residual - along + slack)
            white = np.where(live, np.maximum(white, _LEAST_NOISE + 0.1 * along * (white < expected)), 1)
            measured = quality / _sum(signal / white)
            if not (distorted := along.any(axis=1, keepdims=True)).any():
                break
            rise = np.where(distorted, measured, rise)
        self._thermal[chosen] = thermal = white / in_residual
        # What is still unexplained raises all noise, by the measure of the users whose decisions are at risk.
        at_risk = present * (users.squared_error / (users.squared_error + self._spacing / 4)) ** 2 + 1e-30
        unexplained = (users.squared_error - distortion) / (from_noise * measured)
        self._excess[chosen] = np.maximum(_sum(at_risk * unexplained) / _sum(at_risk), 1)
        # Were the users' errors independent this would be under 1. Far over, they are not, and decisions mislead.
        confusion = (wrong / (thermal + along)).sum(axis=1) / live.sum(axis=1)
        return 1 / (1 + confusion) ** 2

    def channel_moved(self, chosen: np.ndarray, channel_error: np.ndarray, trust: np.ndarray) -> None:
        """The channel now fits the data's noise too: the residual shrinks, and wrong decisions look surer."""
        self._in_residual[chosen] = shrunk = np.maximum(1 - trust * channel_error, 0.5)[:, None]
        self._in_detector[chosen] = grown = (1 + channel_error[:, None]) / shrunk
        self.variance[chosen] = self._thermal[chosen] * (grown * self._excess[chosen])


def _sum(values: np.ndarray) -> np.ndarray:
    return values.sum(axis=1, keepdims=True)


def _through(by_user: np.ndarray, gains: np.ndarray) -> np.ndarray:
    return (by_user[..., None] * gains).sum(axis=1)
