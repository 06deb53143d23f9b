"""The channel as taps in the delay domain, each user's with the delay profile that its training shows."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.special

from ..waveforms.burst.frame import Frame
from ..waveforms.burst.ofdm import backoff

_RINGING = 4  # Taps each side of a path, for filters and fractional delays.
_FILTER_TAIL = 0.01  # Of a path, one tap away. Radios roll off at the band's edges, which the window all but hides.
_MAX_TAPS = 640
_FALSE_PRESENCE, _FALSE_PATH = 1e-4, 0.03  # The chance in a frame, for each user and for all.
_LOUD = 4.0  # Training this far over the noise is a user, whatever its profile.
# Unless it is so far under the strongest user of its slot, or of all, that it may be that user's leakage.
_LEAK, _FAINT = 0.03, 1e-3


class Observed(NamedTuple):
    """What the training says, in units of the noise, about the L taps in which anything arrives."""

    reach: slice
    correlation: np.ndarray  # [N, L, M]
    profile: np.ndarray  # [N, L]: the taps' prior variances
    absent: np.ndarray  # [N]


class Taps(NamedTuple):
    values: np.ndarray  # [N, L, M]
    error: float  # The variance of the error on a bin, summed over users.


class _Comb:
    """Users whose training has the same power on the same Q bins."""

    def __init__(self, frame: Frame, users: np.ndarray, steering: np.ndarray) -> None:
        self.users = users
        own = np.flatnonzero(frame.training[users[0]])
        own = own[np.argsort(frame.frequencies[own])]
        self._picks = (frame.slots[users] * len(frame.frequencies) + own[:, None]).ravel()
        self._conjugates = np.exp(-1j * np.angle(frame.training[np.ix_(users, own)])).T.astype(np.complex64)
        self._steering = steering[own] * np.abs(frame.training[users[0], own, None]) * np.sqrt(frame.training_repeats)
        self.gram = self._steering.conj().T @ self._steering
        self.correlator = self._steering.conj().T.astype(np.complex64, order="C")

        # The profile is seen through a window with low sidelobes, which a hole such as the DC bin would raise.
        bins = frame.frequencies[own]
        step = np.median(np.diff(bins))
        even = np.arange(bins[0], bins[-1] + step / 2, step)
        filling = np.array([np.interp(even, bins, unit) for unit in np.eye(len(bins))]).T
        window = np.sin(np.pi * np.arange(1, len(even) + 1) / (len(even) + 1)) ** 2
        windowed = (np.exp(2j * np.pi * np.outer(_delay_grid(frame), even) / frame.fft_size) * window) @ filling
        self.windowed = windowed.astype(np.complex64)
        self.noise_gain = np.mean(np.sum(np.abs(windowed) ** 2, axis=1))
        self.path_gain = np.sum(np.abs(windowed @ self._steering[:, len(windowed) // 2]) ** 2)

    @functools.cached_property
    def outside(self) -> np.ndarray:
        """Orthonormal rows [count, Q] that all but miss the paths of the nearer delays."""
        vectors, strengths, _ = np.linalg.svd(self._steering[:, : 3 * self._steering.shape[1] // 4 + 1])
        return vectors[:, np.count_nonzero(strengths > 1e-3 * strengths[0]) :].conj().T.astype(np.complex64)

    def own(self, training: np.ndarray) -> np.ndarray:
        """[Q, users * M]: the users' own bins of training [slot, U, M], with the known phases taken out."""
        own = training.reshape(-1, training.shape[2]).take(self._picks, axis=0)
        own *= self._conjugates.reshape(-1, 1)
        return own.reshape(len(self._conjugates), -1)


class DelaySmoother:
    """A Wiener filter for each user, which also fills in the bins between the teeth of a comb."""

    def __init__(self, frame: Frame) -> None:
        steering = np.exp(-2j * np.pi * np.outer(frame.frequencies, _delay_grid(frame)) / frame.fft_size)
        self._steering = steering.astype(np.complex64)  # [U, every tap]
        self.adjoint = np.ascontiguousarray(self._steering.conj().T)
        self._band_gram = steering.conj().T @ steering
        _, firsts, kinds = np.unique(np.abs(frame.training).round(4), axis=0, return_index=True, return_inverse=True)
        self._comb_of = kinds.ravel()
        self._combs = [_Comb(frame, np.flatnonzero(self._comb_of == kind), steering) for kind in range(len(firsts))]
        self._grams = np.array([comb.gram for comb in self._combs])
        self._noise_gains = np.array([comb.noise_gain for comb in self._combs])[self._comb_of, None]
        self._path_gains = np.array([comb.path_gain for comb in self._combs])[self._comb_of, None]
        apart = np.abs(np.subtract.outer(*[np.arange(len(self.adjoint))] * 2))
        self._ringing = _FILTER_TAIL / np.maximum(apart, 1.0) ** 2
        self._shares_slot = frame.slots[:, None] == frame.slots

    def unexplained(self, training: np.ndarray) -> np.ndarray:
        """Vectors [count, M] of training [slot, U, M] that no likely channel could give: noise alone."""
        parts = [(comb.outside @ comb.own(training)).reshape(-1, training.shape[2]) for comb in self._combs]
        return np.concatenate(parts)

    def observe(self, training: np.ndarray, live_antennas: int) -> Observed:
        """`training` [slot, U, M] is the sum of the repeats over the root of their number, with unit noise."""
        users, taps, antennas = len(self._comb_of), len(self.adjoint), training.shape[2]
        owns = [comb.own(training) for comb in self._combs]
        power, energy = np.empty((users, taps)), np.empty(users)
        for comb, own in zip(self._combs, owns, strict=True):
            blurred = (comb.windowed @ own).view(np.float32).reshape(taps, -1, 2 * antennas)
            parts = own.view(np.float32).reshape(len(own), -1, 2 * antennas)
            power[comb.users] = np.einsum("lnm,lnm->nl", blurred, blurred)
            energy[comb.users] = np.einsum("qnm,qnm->n", parts, parts) / (live_antennas * len(own))
        power /= live_antennas * self._noise_gains

        peaked = power.max(axis=1) > _by_chance(live_antennas, _FALSE_PRESENCE / taps) * np.maximum(energy, 1)
        loud = (energy > max(_LOUD, _FAINT * energy.max())) & (
            energy > _LEAK * (self._shares_slot * energy).max(axis=1)
        )
        absent = ~(peaked | loud)
        power += np.maximum(power - 1, 0) @ self._ringing
        paths = np.flatnonzero((power[~absent] > _by_chance(live_antennas, _FALSE_PATH / power.size)).any(axis=0))
        reach = slice(max(paths[0] - _RINGING // 2, 0), paths[-1] + _RINGING // 2 + 1) if len(paths) else slice(0, taps)
        # No tap within reach is ruled out: one that hides under the training's noise may yet show in the data.
        profile = np.maximum(power[:, reach] - 1, 0.3 / np.sqrt(live_antennas)) * (self._noise_gains / self._path_gains)
        profile[absent] = 1e-30

        correlation = np.empty((users, profile.shape[1], antennas), np.complex64)
        for comb, own in zip(self._combs, owns, strict=True):
            correlation[comb.users] = (
                (comb.correlator[reach] @ own).reshape(profile.shape[1], -1, antennas).swapaxes(0, 1)
            )
        return Observed(reach, correlation, profile, absent)

    def from_training(self, observed: Observed) -> Taps:
        gram = self._grams[self._comb_of, observed.reach, observed.reach]
        return self._solve(observed, gram, observed.correlation, 1.0)

    def with_data(
        self, observed: Observed, taps: Taps, gradient: np.ndarray, known: np.ndarray, energy: np.ndarray, noise: float
    ) -> Taps:
        """A step of expectation maximisation. The error is in units of `noise`.

        The data symbols have `energy` [N] on each bin, of which `known` is that of their means, and the means
        correlate with the residual against `taps` as `gradient` [N, L, M].
        """
        band = self._band_gram[observed.reach, observed.reach]
        correlation = band.astype(np.complex64) @ taps.values
        correlation *= known.astype(np.float32)[:, None, None]
        correlation += observed.correlation
        correlation += gradient
        gram = self._grams[self._comb_of, observed.reach, observed.reach] + energy[:, None, None] * band
        return self._solve(observed, gram, correlation, noise)

    def response(self, observed: Observed, taps: Taps, out: np.ndarray) -> None:
        """Fill `out` [U, N, M]."""
        by_tap = taps.values.swapaxes(0, 1).reshape(taps.values.shape[1], -1)
        np.matmul(self._steering[:, observed.reach], by_tap, out=out.reshape(len(out), -1))

    def _solve(self, observed: Observed, gram: np.ndarray, correlation: np.ndarray, noise: float) -> Taps:
        np.einsum("nll->nl", gram)[...] += noise / observed.profile
        covariance = np.linalg.inv(gram)
        error = np.vdot(self._band_gram[observed.reach, observed.reach], covariance.sum(axis=0)).real
        values = (covariance @ correlation).astype(np.complex64)
        values[observed.absent] = 0
        return Taps(values, float(error) / len(self._steering))


@functools.lru_cache(maxsize=256)
def _by_chance(antennas: int, probability: float) -> float:
    """The mean power over the antennas that unit noise exceeds with this probability."""
    return float(scipy.special.gammainccinv(antennas, probability)) / antennas


def _delay_grid(frame: Frame) -> np.ndarray:
    """Delays in samples: the prefix and as much again, since real paths outlast it; but none that a comb confuses."""
    spacing = max(1.0, 0.8 * frame.fft_size / (np.ptp(frame.frequencies) + 1))
    teeth = max(np.median(np.diff(np.sort(frame.frequencies[row != 0]))) for row in frame.training)
    early = (backoff(frame.prefix) + frame.prefix / 8) / spacing + 2 * _RINGING
    wanted = early + 2 * frame.prefix / spacing + _RINGING
    count = max(int(min(wanted, frame.fft_size / (teeth * spacing), _MAX_TAPS)), 1)
    return (np.arange(count) - int(min(early, 0.375 * count))) * spacing
