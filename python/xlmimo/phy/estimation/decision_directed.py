"""Refining channel, phase and noise from decisions on the data, by expectation maximisation."""

from typing import NamedTuple

import numpy as np

from ..modulation.demapping import ERASED, soft_symbols
from ..simd.planes import aligned_empty, from_planes, to_planes
from .decisions import PHASE_SUMS, Tallies, tally
from .distortion import compression
from .estimate import ChannelEstimate
from .estimator import ChannelEstimator
from .irc import covariance_of
from .noise import UserErrors
from .residual import ResidualPower, add_data, powers, residual

MAX_ROUNDS = 16
# Each of these three is over the squared distance between neighbouring points.
_SURE = 1e-2  # Posterior variance at which another round would find nearly the same decisions.
_CERTAIN = 1e-4  # The same where there is distortion, which the next round measures better.
_SCATTERED = 1 / 12  # Squared error of decisions that are no better than chance: half that of a uniform square.
_POWER_SIGMAS = 3.0
_WORTHLESS = 0.01  # The trust in decisions under which another round is wasted.
_CORRUPT = 8.0  # Residual of a symbol, over that of the better symbols, at which it may be something else altogether.
# The residual of a block of symbols changes if it is this much over another's, and more than chance would add.
_BLOCK, _CHANGED, _CHANGE_SIGMAS = 4, 1.3, 6.0


class Decided(NamedTuple):
    """Of the chosen frames."""

    tallies: Tallies
    misfit_by_bin: np.ndarray
    residual: ResidualPower


class DecisionDirectedEstimator:
    """Of one estimate. `prior` [F, N, S, B, P] is what a decoder knows, so a payload that passed is a reference."""

    def __init__(self, estimator: ChannelEstimator, estimate: ChannelEstimate, prior: np.ndarray | None = None) -> None:
        self._estimator, self._estimate, self._prior, self._layout = estimator, estimate, prior, estimator.layout
        self._pilots = np.array(self._layout.reference.pilots, np.complex64, order="C")
        self._unpiloted = np.flatnonzero(~self._pilots.any(axis=(1, 2)))
        symbols, variance = estimate.equalised[:2]
        self._symbols, self._posterior_variance = aligned_empty(*symbols.shape), aligned_empty(*variance.shape)
        self.gradient = aligned_empty(*estimate.observation.h.shape)

    def run(self, chosen: np.ndarray, rounds: int, reject_interference: bool = False) -> None:
        self._take_rounds(chosen, rounds)
        if reject_interference and rounds:
            self._whiten(chosen)
            self._take_rounds(chosen, rounds)

    def _take_rounds(self, chosen: np.ndarray, rounds: int) -> None:
        estimate = self._estimate
        chosen = chosen[estimate.observation.kept[chosen].any(axis=1) & ~estimate.absent[chosen].all(axis=1)]
        for _ in range(rounds):
            if not len(chosen):
                break
            self._estimator.equalise(estimate, chosen[estimate.decided[chosen]])
            chosen = chosen[~self._round(chosen)]

    def _whiten(self, chosen: np.ndarray) -> None:
        """Whiten by the covariance of what the last decisions leave unexplained, and start again."""
        estimate, bins = self._estimate, len(self._layout.frequencies)
        chosen = chosen[estimate.decided[chosen]]
        for frame in chosen.tolist():
            kept, unit = estimate.observation.kept[frame], estimate.noise.unit[frame]
            count = np.count_nonzero(kept) * bins
            covariance = covariance_of(unexplained(estimate, frame), count)
            self._estimator.whiten(
                estimate, frame, covariance + np.diag(np.where(unit < np.inf, 1e-3 * unit, 0)), count
            )
        if len(chosen):
            self._estimator.start(estimate, chosen)

    def _round(self, chosen: np.ndarray) -> np.ndarray:
        """Gives the frames for which another would gain nothing."""
        estimate, noise, spacing = self._estimate, self._estimate.noise, self._estimator.spacing
        decided = self.decide_excluding_corrupt_symbols(chosen)
        count, posterior_variance, misfit, precision, power = (
            part.sum(axis=2, dtype=float) + 1e-30 for part in decided.tallies
        )
        error = misfit / precision
        # Some point is always near, so scattered decisions understate their error. The symbols' power does not.
        beyond = power / precision * (1 - _POWER_SIGMAS / np.sqrt(count)) - 1
        error = np.where(error > _SCATTERED * spacing, np.maximum(error, beyond), error)
        bins, symbols = len(self._layout.frequencies), estimate.observation.kept[chosen].sum(axis=1, keepdims=True)
        left = decided.residual.by_symbol.sum(axis=2, dtype=float) / (symbols * bins)
        self._note_changes(chosen, decided.residual.by_symbol, left)
        h, present = estimate.static_channel, ~estimate.absent[chosen]
        users = UserErrors(posterior_variance / count, error, count / precision)
        trust = noise.measure(chosen, left, powers(h, chosen) / bins, users, present)

        share, evidence = trust[:, None] / bins, self.gradient.reshape(h.shape)
        add_data(
            estimate.ls, h, (count - posterior_variance) * share, np.ones_like(count) * trust[:, None], chosen, evidence
        )
        pdp = estimate.pdp_of(chosen)
        pdp.variances[...] /= noise.usual_level(chosen)[:, None, None]
        channel_error = self._estimator.wiener.smooth(evidence, pdp, chosen, h, count * share).sum(axis=1)
        noise.channel_moved(chosen, channel_error, trust)
        estimate.update_noise(chosen)
        estimate.bin_weights[chosen, :bins] = _bin_weights(decided, bins, symbols)
        distorted = noise.distortion[chosen].any(axis=1) | np.isin(chosen, list(estimate.compression))
        for frame in chosen[distorted].tolist():
            self._cancel_compression(frame)
        sure = posterior_variance < np.where(distorted, _CERTAIN, _SURE)[:, None] * spacing * count
        return (trust < _WORTHLESS) | (sure | ~present).all(axis=1)

    def _note_changes(self, chosen: np.ndarray, by_symbol: np.ndarray, mean: np.ndarray) -> None:
        estimate, bins = self._estimate, len(self._layout.frequencies)
        unit, kept = estimate.noise.unit[chosen], estimate.observation.kept[chosen]
        live, starts = unit < np.inf, np.arange(0, max(kept.shape[1] - _BLOCK, 0) + 1, _BLOCK)
        blocks = np.add.reduceat(by_symbol, starts, axis=2) / np.diff(starts, append=kept.shape[1]) / unit[..., None]
        overall, by_chance = blocks.sum(axis=1), _CHANGE_SIGMAS / np.sqrt(_BLOCK * bins)
        changes = overall.max(axis=1) > overall.min(axis=1) * (_CHANGED + by_chance / np.sqrt(live.sum(axis=1)))
        changes |= (blocks.max(axis=2) > blocks.min(axis=2) * (_CHANGED + 2 * by_chance)).any(axis=1)
        estimate.changes[chosen] = changes | ~kept.all(axis=1)
        estimate.misfit[chosen] = (mean / unit).max(axis=1)

    def decide_excluding_corrupt_symbols(self, chosen: np.ndarray) -> Decided:
        estimate, decided = self._estimate, self.decide(chosen)
        corrupt = self._corrupt_symbols(chosen, decided)
        if not corrupt.any():
            return decided
        hit = corrupt.any(axis=1)
        estimate.observation.kept[chosen] &= ~corrupt
        for frame, symbols in zip(chosen[hit], corrupt[hit], strict=True):
            estimate.equalised.variance[frame][:, symbols] = ERASED
        self._estimator.start_from_pilots(estimate, chosen[hit])
        again = self.decide(chosen[hit])
        for whole, part in zip(_arrays(decided), _arrays(again), strict=True):
            whole[hit] = part
        return decided

    def decide(self, chosen: np.ndarray) -> Decided:
        """Decide on the equalised symbols, move the track to the decisions, and see what they leave unexplained."""
        estimate, tracker, track = self._estimate, self._estimator.tracker, self._estimate.track
        symbols, variance = without_distortion(estimate, chosen)
        # Without pilots only the first symbols can be trusted at first; each pass reaches twice as far.
        fresh, reach = chosen[~estimate.decided[chosen]], 2
        while len(self._unpiloted) and len(fresh) and reach < 2 * variance.shape[2]:
            sums = self._tally(symbols, variance, fresh)[0]
            sums[:, self._unpiloted, :, reach:] = 0
            tracker.follow(sums, fresh, track)
            reach *= 2
        sums, by_bin = self._tally(symbols, variance, chosen)
        before = track.phase[chosen]
        tracker.follow(sums, chosen, track)
        # The track's move is too small to change a decision, but it does change their error.
        moved, tallies = track.phase[chosen] - before, Tallies(*sums.transpose(2, 0, 1, 3)[PHASE_SUMS:])
        gained = 2 * moved * (sums[:, :, 1] - 0.5 * moved * sums[:, :, 0])
        np.maximum(tallies.misfit - gained, 0.01 * tallies.misfit, out=tallies.misfit)
        tracker.rotate(estimate.sent, track, chosen, 1.0, estimate.sent)
        for frame in estimate.compression.keys() & chosen.tolist():
            estimate.sent[frame] += estimate.compression[frame]
        estimate.decided[chosen] = True
        return Decided(tallies, by_bin, residual(estimate.observation, estimate.sent, chosen, self.gradient))

    def _tally(self, symbols: np.ndarray, variance: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tracker, allocation = self._estimator.tracker, self._layout.allocation
        posterior = self._estimate.sent, self._posterior_variance
        tracker.rotate(symbols, self._estimate.track, chosen, -1.0, self._symbols)
        soft_symbols(self._symbols, variance, allocation.constellations, chosen, *posterior, self._prior)
        return tally(self._symbols, variance, *posterior, self._pilots, allocation.subcarriers, tracker.bins, chosen)

    def _corrupt_symbols(self, chosen: np.ndarray, decided: Decided) -> np.ndarray:
        """Symbols that a pulse or a gap has hit: far more residual than the others, and scattered decisions."""
        observation, tallies = self._estimate.observation, decided.tallies
        kept = observation.kept[chosen]
        power = (decided.residual.by_symbol / observation.noise_var[chosen, 0, :, None]).sum(axis=1)
        better = np.sort(np.where(kept, power, np.inf), axis=1)[np.arange(len(chosen)), kept.sum(axis=1) // 4]
        loud = power > _CORRUPT * better[:, None]
        if not loud.any():
            return loud
        scattered = tallies.misfit > _SCATTERED * self._estimator.spacing[:, None] * tallies.precision
        rarely = (scattered & kept[:, None]).sum(axis=2) < 0.75 * kept.sum(axis=1, keepdims=True)
        usually_clear = (~self._estimate.absent[chosen] & rarely)[..., None]
        return loud & (2 * (scattered & usually_clear).sum(axis=1) >= usually_clear.sum(axis=1))

    def _cancel_compression(self, frame: int) -> None:
        estimate, frequencies = self._estimate, self._layout.frequencies
        distortion, before = estimate.noise.distortion[frame], estimate.compression.pop(frame, None)
        users = np.flatnonzero(distortion + (0 if before is None else before.any(axis=(1, 2, 3))))

        def by_bin(planes: np.ndarray) -> np.ndarray:
            return from_planes(planes[users], len(frequencies)).T

        earlier = 0 if before is None else by_bin(before)
        sent = by_bin(estimate.sent[frame]) - earlier
        weights = 1 / (
            estimate.equalised.variance[frame, users, :, : len(frequencies)].T + distortion[users].astype(np.float32)
        )
        fitted = compression(frequencies, sent, by_bin(estimate.equalised.symbols[frame]) - sent, weights)
        change = to_planes((fitted - earlier).T)
        estimate.sent[frame, users] += change
        if fitted.any():
            estimate.compression[frame] = np.zeros_like(estimate.sent[frame])
            estimate.compression[frame][users] = to_planes(fitted.T)
        gained = np.mean(np.abs(fitted - earlier) ** 2, axis=(0, 1))
        distortion[users] = np.maximum(distortion[users] - gained, 0.3 * distortion[users])


def without_distortion(estimate: ChannelEstimate, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The equalised symbols less what the amplifiers are known to add, and their variance with what is not known."""
    symbols, variance = estimate.equalised[:2]
    if (distorted := chosen[estimate.noise.distortion[chosen].any(axis=1)]).size:
        whole, variance = variance, aligned_empty(*variance.shape)
        variance[chosen] = whole[chosen]
        variance[distorted] += estimate.noise.distortion[distorted, :, None, None].astype(np.float32)
    if compressed := estimate.compression.keys() & chosen.tolist():
        whole, symbols = symbols, aligned_empty(*symbols.shape)
        symbols[chosen] = whole[chosen]
        for frame in compressed:
            symbols[frame] -= estimate.compression[frame]
    return symbols, variance


def unexplained(estimate: ChannelEstimate, frame: int) -> np.ndarray:
    """[M, S, 2, P]: a frame's data symbols less the latest decisions; zero in a symbol that is erased."""
    observation, part = estimate.observation, slice(frame, frame + 1)
    own = observation._replace(
        y=observation.y[part], h=observation.h[part], noise_var=observation.noise_var[part], kept=observation.kept[part]
    )
    vectors = aligned_empty(1, observation.y.shape[1], *estimate.sent.shape[2:])
    residual(own, estimate.sent[part], np.arange(1), aligned_empty(*own.h.shape), vectors)
    return vectors[0]


def _arrays(decided: Decided) -> list[np.ndarray]:
    return [*decided.tallies, decided.misfit_by_bin, *decided.residual]


def _bin_weights(decided: Decided, bins: int, symbols: np.ndarray) -> np.ndarray:
    measures = np.stack([decided.misfit_by_bin, decided.residual.by_bin])[..., :bins]
    ratios = measures / (np.sort(measures)[..., bins // 2, None] + 1e-30)
    return 1 / np.sqrt(np.where(ratios > 1.3 + 5 / np.sqrt(symbols), ratios, 1).max(axis=0))
