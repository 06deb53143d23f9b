"""One frame's channel, phase and noise, and their refinement from decisions."""

from typing import NamedTuple

import numpy as np

from ..demapping import ERASED
from ..detection import api
from ..waveforms.burst.frame import Frame
from .decisions import Decider, Decisions
from .distortion import compression
from .noise import NoiseModel
from .residual import Residual, residual
from .smoothing import DelaySmoother
from .tracking import PhaseTracker

# Each of these three is over the squared distance between neighbouring points.
_SURE = 1e-2  # Posterior variance at which another round would find nearly the same decisions.
_CERTAIN = 1e-4  # The same where there is distortion, which the next round measures better.
_SCATTERED = 1 / 12  # Squared error of decisions that are no better than chance.
_POWER_SIGMAS = 3.0
_WORTHLESS = 0.01  # The trust in decisions under which another round is wasted.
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


class Received(NamedTuple):
    """A frame scaled so that its training shows unit noise on every live antenna."""

    grid: np.ndarray  # [G, U, M]
    training: np.ndarray  # [slot, U, M]
    kept: np.ndarray  # [S]; the other data symbols are zero
    live: np.ndarray  # [M]; the other antennas are zero
    offsets: np.ndarray  # [N], subcarriers, as the training's repeats show them


class _Equalised(NamedTuple):
    """[bins, S, N]. A linear detector need not know the phase: each user's symbols come out turned by it."""

    symbols: np.ndarray
    variance: np.ndarray


class ChannelFit:
    """Starts from the training and the pilots, and takes up to `rounds` rounds of decisions."""

    def __init__(self, tools: Tools, received: Received, rounds: int) -> None:
        frame, live = tools.frame, received.live
        self._tools, self._offsets = tools, received.offsets
        self.grid, self.y, self.kept = received.grid, received.grid[-frame.data_symbols :], received.kept
        self._observed = tools.smoother.observe(received.training, max(np.count_nonzero(live), 1))
        self.absent = self._observed.absent
        self._taps = tools.smoother.from_training(self._observed)
        self.h = np.empty((self.grid.shape[1], frame.num_users, len(live)), np.complex64)
        tools.smoother.response(self._observed, self._taps, self.h)
        self.noise = NoiseModel(live, ~self.absent, tools.spacing, self._taps.error)
        self.compression: np.ndarray | None = None  # [U, S, N]: what the users' amplifiers added.
        self._last: tuple[Decisions, Residual] | None = None

        rounds = rounds if self.kept.any() and not self.absent.all() else 0
        equalised = self._equalise(0 if rounds else frame.num_subcarriers)
        self._start_from_pilots(equalised)
        for done in range(rounds):
            if self._refine(self._equalise(0) if done else equalised):
                break

    def bin_trust(self) -> np.ndarray:
        """Factors [U] that bring bins with far more error than the rest, as near a tone, down to the common noise."""
        if self._last is None:
            return np.ones(len(self.h))
        measures = np.array([self._last[0].misfit_by_bin, self._last[1].by_bin])
        ratios = measures / (np.sort(measures)[:, len(self.h) // 2, None] + 1e-30)
        by_chance = 1.3 + 5 / np.count_nonzero(self.kept) ** 0.5
        return np.where(ratios > by_chance, ratios, 1).max(axis=0) ** -0.5

    def residual_covariance(self) -> tuple[np.ndarray, int]:
        """Of what the last decisions leave unexplained, and the number of vectors behind it."""
        if self._last is None:
            return np.diag(self.noise.live).astype(complex), 1 << 30
        covariance = np.diag(1e-3 * self.noise.live).astype(complex)
        count, sent = np.count_nonzero(self.kept) * len(self.h), self._radiated(self._last[0])
        for first in range(0, len(self.h), 64):
            bins = slice(first, first + 64)
            vectors = (self.y[:, bins].swapaxes(0, 1) - sent[bins] @ self.h[bins]).reshape(-1, len(covariance))
            covariance += vectors.conj().T @ vectors / count
        return covariance, count

    def _equalise(self, first_bin: int) -> _Equalised:
        y, h = self.y[:, first_bin:].swapaxes(0, 1), self.h[first_bin:].swapaxes(1, 2)
        found = api.detect(y, h, self.noise.variance, "qpsk", "lmmse", threads=self._tools.threads)
        if not self.kept.all():
            found.variance[:, ~self.kept] = ERASED
        return _Equalised(found.symbols, found.variance)

    def _start_from_pilots(self, equalised: _Equalised) -> None:
        """Pilots give the phase, and show the errors that repeat in the training and so escape it."""
        first = len(equalised.symbols) - len(self._tools.frame.pilot_indices)
        symbols, variance = equalised.symbols[first:], equalised.variance[first:]
        self.track, misfit, precision = self._tools.tracker.from_pilots(symbols, variance, self._offsets)
        if symbols.size:
            self.noise.find_distortion(misfit / precision, len(symbols) * np.count_nonzero(self.kept) / precision)

    def _refine(self, equalised: _Equalised) -> bool:
        """One round. True once another would gain nothing."""
        decisions, left = self._decide(equalised)
        if (ruined := self._ruined(decisions, left)).any():
            self.kept = self.kept & ~ruined
            self.y[ruined], equalised.variance[:, ruined], self.compression, self._last = 0, ERASED, None, None
            self._start_from_pilots(equalised)
            decisions, left = self._decide(equalised)
        self._last = decisions, left

        count, doubt, misfit, precision, strength = decisions.tallies.sum(axis=1, dtype=float) + 1e-30
        bins, noise, smoother = len(self.h), self.noise, self._tools.smoother
        power = left.by_symbol.sum(axis=0) / (np.count_nonzero(self.kept) * bins)
        spread = misfit / precision
        # Some point is always near, so scattered decisions understate their error. The symbols' power does not.
        beyond = strength / precision * (1 - _POWER_SIGMAS / np.sqrt(count)) - 1
        spread = np.where(spread > _SCATTERED * self._tools.spacing, np.maximum(spread, beyond), spread)
        trust = noise.measure(power, left.gains, doubt / count, spread, count / precision)
        gradient, share = left.gradient * np.float32(trust), trust / bins
        self._taps = smoother.with_data(
            self._observed, self._taps, gradient, (count - doubt) * share, count * share, noise.level
        )
        smoother.response(self._observed, self._taps, self.h)
        noise.channel_moved(self._taps.error, trust)
        if distorted := noise.distortion.any() or self.compression is not None:
            self._cancel_compression(equalised, decisions)
        sure = doubt < (_CERTAIN if distorted else _SURE) * self._tools.spacing * count
        return trust < _WORTHLESS or bool((sure | self.absent).all())

    def _decide(self, equalised: _Equalised) -> tuple[Decisions, Residual]:
        """Decide, and move the track to the decisions."""
        tracker, decider, unpiloted = self._tools.tracker, self._tools.decider, self._tools.unpiloted
        symbols, variance = equalised
        if self.noise.distortion.any():
            variance = variance + self.noise.distortion.astype(np.float32)
        if self.compression is not None:
            symbols = symbols - self.compression
        # Without pilots only the first symbols can be trusted at first; each pass reaches twice as far.
        reach = 2 if len(unpiloted) and self._last is None else 2 * len(self.y)
        while reach < 2 * len(self.y):
            sums = decider.decide(symbols, variance, self.track, tracker.elapsed).sums
            sums[:, reach:, unpiloted] = 0
            self.track, reach = tracker.refined(self.track, sums), 2 * reach
        decisions = decider.decide(symbols, variance, self.track, tracker.elapsed)
        before, self.track = self.track, tracker.refined(self.track, decisions.sums)
        decisions.turn(self.track.phase - before.phase)
        adjoint = self._tools.smoother.adjoint[self._observed.reach]
        return decisions, residual(self.y, self._radiated(decisions), self.h, self.noise.variance, adjoint)

    def _radiated(self, decisions: Decisions) -> np.ndarray:
        return decisions.sent if self.compression is None else decisions.sent + self.compression

    def _ruined(self, decisions: Decisions, left: Residual) -> np.ndarray:
        """Symbols that a pulse or a gap has hit: far more residual than the others, and scattered decisions."""
        power = left.by_symbol @ (1 / self.noise.variance)
        loud = power > _RUINED * np.sort(power[self.kept])[np.count_nonzero(self.kept) // 4]
        if not loud.any():
            return loud
        _, _, misfit, precision, _ = decisions.tallies
        scattered = misfit > _SCATTERED * self._tools.spacing * precision
        usually_clear = ~self.absent & (scattered[self.kept].mean(axis=0) < 0.75)
        return loud & (2 * scattered[:, usually_clear].sum(axis=1) >= usually_clear.sum())

    def _cancel_compression(self, equalised: _Equalised, decisions: Decisions) -> None:
        users = np.flatnonzero(
            self.noise.distortion + (0 if self.compression is None else self.compression.any((0, 1)))
        )
        sent, before = decisions.sent[..., users], self.compression
        weights = 1 / (equalised.variance[..., users] + self.noise.distortion[users].astype(np.float32))
        fitted = compression(self._tools.frame, sent, equalised.symbols[..., users] - sent, weights)
        self.compression = None
        if fitted.any():
            self.compression = np.zeros_like(decisions.sent)
            self.compression[..., users] = fitted
        gained = np.mean(np.abs(fitted if before is None else fitted - before[..., users]) ** 2, axis=(0, 1))
        left = self.noise.distortion[users]
        self.noise.distortion[users] = np.maximum(left - gained, 0.3 * left)
