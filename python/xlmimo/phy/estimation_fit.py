"""One frame's channel, phase and noise, and their refinement from decisions."""

from typing import NamedTuple

import numpy as np

from .demapping import ERASED
from .detection import api
from .estimation_decisions import Decider, Decisions
from .estimation_distortion import compression
from .estimation_noise import NoiseModel, power_by_row
from .estimation_smoothing import DelaySmoother
from .frame import Frame
from .tracking import PhaseTracker

_CHUNK = 1 << 17  # Values of the largest array that is worked on at once.
_SETTLED = 1 / 40  # Squared error, over the squared distance between points, that leaves no decision in doubt.
_SURE = 1e-4  # The same for the decisions' posterior variance, which a few faded bins can raise.
_SCATTERED = 1 / 12  # The same for decisions that are no better than chance.
_RUINED = 8.0  # Residual of a symbol, over that of the better symbols, at which it may be something else altogether.


class Tools:
    """What all fits to one kind of frame share."""

    def __init__(self, frame: Frame, threads: int) -> None:
        self.frame, self.threads = frame, threads
        self.smoother, self.tracker, self.decider = DelaySmoother(frame), PhaseTracker(frame), Decider(frame)
        nearest = {each: _squared_spacing(each.points) for each in set(frame.constellations)}
        self.spacing = np.array([nearest[each] for each in frame.constellations])
        self.unpiloted = np.flatnonzero(~frame.pilots.any(axis=(0, 1)))


def _squared_spacing(points: np.ndarray) -> float:
    """The mean squared distance from a point to its nearest neighbour."""
    return float(np.mean([np.partition(np.abs(points - point), 1)[1] ** 2 for point in points]))


class _Residual(NamedTuple):
    by_symbol: np.ndarray  # [S, M], power
    by_bin: np.ndarray  # [U, M], power
    gradient: np.ndarray  # [N, L, M]: its correlation with each user's symbols on each tap


class ChannelFit:
    """Works on a grid whose training shows unit noise on every `live` antenna. Data symbols not `kept` are zero."""

    def __init__(
        self,
        tools: Tools,
        grid: np.ndarray,
        training: np.ndarray,
        kept: np.ndarray,
        live: np.ndarray,
        offsets: np.ndarray,
    ) -> None:
        frame = tools.frame
        self._tools, self._antennas = tools, max(np.count_nonzero(live), 1)
        self.grid, self.y, self.kept = grid, grid[-frame.data_symbols :], kept
        self._observed = tools.smoother.observe(training, self._antennas)
        self.absent = self._observed.absent
        self._taps = tools.smoother.from_training(self._observed)
        self.h = np.empty((grid.shape[1], frame.num_users, len(live)), np.complex64)
        tools.smoother.response(self._observed, self._taps, self.h)
        self.noise = NoiseModel(live, ~self.absent, tools.spacing, self._taps.error)
        self.bin_trust = np.ones(grid.shape[1], np.float32)
        self.compression: np.ndarray | None = None  # [U, S, N]: what the users' amplifiers added.
        self._decisions: Decisions | None = None

        self._offsets = offsets
        self._start_from_pilots()

    def _start_from_pilots(self) -> None:
        """Pilots give the phase, and show the errors that repeat in the training and so escape it."""
        symbols, variance = self._equalise(slice(self._tools.frame.num_subcarriers, None))
        self.track = self._tools.tracker.from_pilots(symbols, variance, self._offsets)
        if symbols.size and self.kept.any():
            weights = 1 / variance.astype(float)
            errors = np.abs(symbols - self._tools.tracker.turned_pilots(self.track)) ** 2
            total = weights.sum(axis=(0, 1))
            self.noise.find_distortion(
                (errors * weights).sum(axis=(0, 1)) / total, len(symbols) * self.kept.sum() / total
            )

    def refine(self) -> bool:
        """One round of decisions. True once another would change none of them."""
        if self.absent.all() or not self.kept.any():
            return True
        symbols, variance, decisions = self._decide()
        residual = self._residual(decisions)
        if (ruined := self._ruined(residual, decisions)).any():
            self.kept = self.kept & ~ruined
            self.y[ruined], self.compression, self._decisions = 0, None, None
            self._start_from_pilots()
            symbols, variance, decisions = self._decide()
            residual = self._residual(decisions)
        self._decisions = decisions

        count, doubt, misfit, precision = decisions.tallies.sum(axis=1, dtype=float) + 1e-30
        bins = len(self.h)
        gains = power_by_row(self.h.reshape(1, bins, -1)).reshape(len(count), -1) / bins
        power = residual.by_symbol.sum(axis=0) / (np.count_nonzero(self.kept) * bins)
        self._weigh_bins(residual, decisions)
        self.noise.measure(power, gains, doubt / count, misfit / precision, count / precision)
        self._move_taps(residual.gradient, (count - doubt) / bins, count / bins)
        if self.noise.distortion.any() or self.compression is not None:
            self._cancel_compression(symbols, variance, decisions)
        settled = (misfit / precision < _SETTLED * self._tools.spacing) & (doubt / count < _SURE * self._tools.spacing)
        return bool((settled | self.absent).all())

    def residual_covariance(self) -> tuple[np.ndarray, int]:
        """Of what the last decisions leave unexplained, and the number of vectors behind it."""
        if self._decisions is None:
            return np.diag(self.noise.live).astype(complex), 1 << 30
        covariance = np.diag(1e-3 * self.noise.live).astype(complex)
        count = max(np.count_nonzero(self.kept), 1) * len(self.h)
        sent = self._radiated(self._decisions)
        for bins in self._chunks():
            vectors = self._unexplained(sent, bins).reshape(-1, len(covariance))
            covariance += vectors.conj().T @ vectors / count
        return covariance, count

    def _equalise(self, bins: slice) -> tuple[np.ndarray, np.ndarray]:
        """A linear detector need not know the phase: each user's symbols come out turned by it."""
        y, h = self.y[:, bins].swapaxes(0, 1), self.h[bins].swapaxes(1, 2)
        found = api.detect(y, h, self.noise.variance, "qpsk", "lmmse", threads=self._tools.threads)
        if not self.kept.all():
            found.variance[:, ~self.kept] = ERASED
        return found.symbols, found.variance

    def _decide(self) -> tuple[np.ndarray, np.ndarray, Decisions]:
        """Equalise, move the track to the decisions, and decide again."""
        symbols, variance = self._equalise(slice(None))
        if self.noise.distortion.any():
            variance += self.noise.distortion.astype(np.float32)
        linear = symbols if self.compression is None else symbols - self.compression
        tracker, decider, unpiloted = self._tools.tracker, self._tools.decider, self._tools.unpiloted
        # Without pilots only the first symbols can be trusted at first; each pass reaches twice as far.
        reach = 2 if len(unpiloted) and self._decisions is None else len(self.y)
        while True:
            sums = decider.decide(linear, variance, self.track, tracker.elapsed).sums
            if reach < len(self.y):
                sums[:, reach:, unpiloted] = 0
            self.track = tracker.refined(self.track, sums)
            if reach >= len(self.y):
                return symbols, variance, decider.decide(linear, variance, self.track, tracker.elapsed)
            reach *= 2

    def _chunks(self) -> list[slice]:
        symbols, bins, antennas = self.y.shape
        step = max(_CHUNK // (max(symbols, self.h.shape[1]) * antennas), 32)
        return [slice(first, first + step) for first in range(0, bins, step)]

    def _radiated(self, decisions: Decisions) -> np.ndarray:
        return decisions.sent if self.compression is None else decisions.sent + self.compression

    def _unexplained(self, sent: np.ndarray, bins: slice) -> np.ndarray:
        """[bins, S, M]."""
        explained = sent[bins] @ self.h[bins]
        return np.subtract(self.y[:, bins].swapaxes(0, 1), explained, out=explained)

    def _residual(self, decisions: Decisions) -> _Residual:
        symbols, count, antennas = self.y.shape
        adjoint, sent = self._tools.smoother.adjoint[self._observed.reach], self._radiated(decisions)
        by_symbol, by_bin = np.zeros((symbols, antennas)), np.empty((count, antennas))
        gradient = np.zeros((len(adjoint), self.h[0].size), np.complex64)
        for bins in self._chunks():
            residual = self._unexplained(sent, bins)
            by_bin[bins] = power_by_row(residual)
            by_symbol += power_by_row(residual.reshape(1, len(residual), -1)).reshape(symbols, antennas)
            correlation = sent[bins].conj().swapaxes(1, 2) @ residual
            gradient += adjoint[:, bins] @ correlation.reshape(len(residual), -1)
        return _Residual(by_symbol, by_bin, gradient.reshape(len(adjoint), -1, antennas).swapaxes(0, 1))

    def _ruined(self, residual: _Residual, decisions: Decisions) -> np.ndarray:
        """Symbols that a pulse or a gap has hit: far more residual than the others, and scattered decisions."""
        power = residual.by_symbol @ (1 / self.noise.variance)
        loud = power > _RUINED * np.sort(power[self.kept])[np.count_nonzero(self.kept) // 4]
        if not loud.any():
            return loud
        _, _, misfit, precision = decisions.tallies
        scattered = misfit > _SCATTERED * self._tools.spacing * precision
        usually_clear = ~self.absent & (scattered[self.kept].mean(axis=0) < 0.75)
        return loud & (2 * scattered[:, usually_clear].sum(axis=1) >= usually_clear.sum())

    def _move_taps(self, gradient: np.ndarray, known: np.ndarray, energy: np.ndarray) -> None:
        smoother, trust = self._tools.smoother, self.noise.trust
        gradient = gradient * np.float32(trust)
        self._taps = smoother.with_data(
            self._observed, self._taps, gradient, known * trust, energy * trust, self.noise.level
        )
        smoother.response(self._observed, self._taps, self.h)
        self.noise.channel_moved(self._taps.error)

    def _cancel_compression(self, symbols: np.ndarray, variance: np.ndarray, decisions: Decisions) -> None:
        before = 0.0 if self.compression is None else np.mean(np.abs(self.compression) ** 2, axis=(0, 1))
        fitted, share = compression(self._tools.frame, decisions.sent, symbols - decisions.sent, 1 / variance)
        self.compression = fitted if share.any() else None
        gained = np.mean(np.abs(fitted) ** 2, axis=(0, 1)) - before
        self.noise.distortion = np.maximum(self.noise.distortion - gained, 0.3 * self.noise.distortion)

    def _weigh_bins(self, residual: _Residual, decisions: Decisions) -> None:
        """Bins with far more error than the rest, as near a tone, are scaled down to the common noise."""
        measures = np.array([residual.by_bin @ (1 / self.noise.variance), decisions.misfit_by_bin])
        ratios = measures / (np.sort(measures)[:, len(self.h) // 2, None] + 1e-30)
        by_chance = 1.3 + 5 / np.sqrt(np.count_nonzero(self.kept))
        self.bin_trust = np.where(ratios > by_chance, ratios, 1).max(axis=0).astype(np.float32) ** -0.5
