"""Following what changes within a frame: a moving channel, a gain that steps, and interference that comes and goes.

The data symbols are cut into time tiles, each with a channel and a noise covariance of its own. Decisions are trusted
first next to the training, and a tile further out at each pass, so the channel is never predicted far ahead.
"""

import dataclasses

import numpy as np

from ..core.grid import ResourceGrid
from ..detection.grid import Observation, detect_grid
from ..simd.planes import aligned_empty, from_planes, to_planes
from .decision_directed import Decided, DecisionDirectedEstimator, unexplained
from .doppler import FIRST_DOPPLER, interpolate
from .estimate import ChannelEstimate
from .estimator import ChannelEstimator
from .gain_steps import find_gains
from .irc import covariance_of, is_coloured, mix_antennas, whitening
from .residual import powers

_TILE = 4  # Symbols. At 0.013 cycles a symbol, the most that is promised, the channel changes by -23 dB within one.
_MOST_TILES, _MOST_FLOATS = 40, 1 << 28  # The latter for all tiles' channels, of which there are a few copies.
_LAST_PASSES = 2  # With every tile trusted.
_FEW_CORRUPT = 0.15  # Of the symbols. So many stay erased; more are taken to have been a change, not a pulse.
_LOUD_TILE = 1.5  # Times the training's noise, from which a tile's is tested for an interferer's direction.
_LEAST_NOISE = 1e-3  # Of the training's, which may have held an interferer.
# The residual over the training's noise. Wrong decisions keep it under 2 wherever a payload can pass, and a user's
# amplifier under the second figure.
_MISFIT, _GROSS_MISFIT = 2.5, 30.0
_GROSS_DISTORTION = 0.1  # Of a user's power: more than an amplifier at its saturation point adds.
_SURE_OF_GAINS = 0.03  # The posterior variance up to which decisions are not so shrunk as to mimic a step.
_COHERENT = 0.5  # Trainings less alike than this have a phase between them that is the fading's, not an offset's.
_ONLY = np.zeros(1, np.int64)


def may_be_tracked(estimator: ChannelEstimator, estimate: ChannelEstimate, frame: int, failing: bool) -> bool:
    """Whether the residual of a channel that holds still shows a change; or, if payloads fail, any other remedy."""
    if not estimate.decided[frame] or 2 * estimate.ls[frame].size > _MOST_FLOATS:
        return False
    if estimate.changes[frame] or estimate.misfit[frame] > (_MISFIT if failing else _GROSS_MISFIT):
        return True
    if (distortion := estimate.noise.distortion[frame]).max() > _GROSS_DISTORTION:
        # Near the noise, wrong decisions pass for distortion too.
        variance = estimate.equalised.variance[frame, ..., : estimator.layout.allocation.subcarriers]
        if (distortion > np.maximum(np.median(variance, axis=(1, 2)), _GROSS_DISTORTION)).any():
            return True
    spare = np.count_nonzero(estimate.noise.unit[frame] < np.inf) > np.count_nonzero(~estimate.absent[frame])
    if not (failing and spare):
        return False
    kept = estimate.observation.kept[frame]
    count = np.count_nonzero(kept) * len(estimator.layout.frequencies)
    return is_coloured(covariance_of(unexplained(estimate, frame), count), count)


class ChannelTracker:
    """Of one frame, starting afresh from its grid. `observation` is what the detector takes, with `estimate.track`."""

    def __init__(self, estimator: ChannelEstimator, still: ChannelEstimate, frame: int) -> None:
        self._estimator, self._bins = estimator, len(estimator.layout.frequencies)
        values = aligned_empty(1, *still.grid.values.shape[1:])
        values[0] = still.grid.values[frame]
        self.estimate = estimate = estimator.estimate(ResourceGrid(values, still.grid.scale[[frame]]))
        if np.mean(~still.observation.kept[frame]) <= _FEW_CORRUPT:
            kept = still.observation.kept[frame]
        else:
            kept = estimate.observation.kept[0].copy()
        self._level_gains()
        if values.shape[1] > np.count_nonzero(~estimate.absent):
            estimator.start(estimate, _ONLY, whiten=True)
        estimate.observation.kept[0] &= kept
        estimate.noise.distortion[:] = 0  # The pilots' errors are the channel's.
        self._unit, self._doppler = estimate.noise.unit[0], np.full(estimator.layout.num_users, FIRST_DOPPLER)
        self._training_views = self._view_training()
        self._cut_into_tiles()
        self._vectors = np.maximum(self._by_tile(self.estimate.observation.kept[0]), 1) * self._bins
        self.observation = self.estimate.observation

    def run(self) -> None:
        self._start_from_training()
        for reach in [*np.unique(self._distances), *[np.inf] * _LAST_PASSES]:
            self._take_pass(self._distances <= reach, self._distances <= reach + 2, None)

    def refine(self, prior: np.ndarray) -> None:
        """Again, with what a decoder knows in `prior` [1, N, S, B, P]."""
        everywhere = np.ones(len(self._distances), bool)
        for _ in range(_LAST_PASSES):
            self._take_pass(everywhere, everywhere, prior)

    def _level_gains(self) -> None:
        """By the pilots, which show a step of any size, and then more finely by decisions."""
        estimator, estimate, layout = self._estimator, self.estimate, self._estimator.layout
        self._cfo = estimate.repeat_cfo[0] if layout.reference.repeats.any() else estimate.track.cfo[0].copy()
        coasting = np.exp(1j * self._cfo[:, None] * estimator.tracker.elapsed).astype(np.complex64)
        if layout.reference.pilots.shape[2] > 1:
            self._level_by(layout.reference.pilots * coasting[..., None], decided=False)
        estimate.noise.distortion[:] = 0
        tallies = DecisionDirectedEstimator(estimator, estimate).decide(_ONLY).tallies
        if tallies.posterior_variance.sum() < _SURE_OF_GAINS * tallies.bins.sum():
            self._level_by(from_planes(estimate.sent[0], self._bins), decided=True)

    def _level_by(self, sent: np.ndarray, decided: bool) -> None:
        """`sent` [N, S, bin] is on the last of the bins."""
        estimate = self.estimate
        rows = self.estimate.observation.rows
        lanes = slice(self._bins - sent.shape[2], self._bins)
        y, h = estimate.grid.values[0], from_planes(estimate.static_channel[0], self._bins)[..., lanes]
        expected = (np.ascontiguousarray(sent.T) @ np.ascontiguousarray(h.transpose(2, 0, 1))).T
        heard = from_planes(y[:, rows], self._bins)
        gains = find_gains(
            heard[..., lanes], expected * estimate.observation.kept[0, :, None], estimate.noise.unit[0], decided
        )
        if (gains != 1).any():
            y[:, rows] = to_planes(heard / gains[..., None])
            self._estimator.equalise(estimate, _ONLY)
            self._estimator.start_from_pilots(estimate, _ONLY)

    def _view_training(self) -> np.ndarray:
        """[occasion, N, M, 2, P]: the channel plus white noise on every bin, between a comb's teeth too."""
        estimator, estimate, ls_estimator = self._estimator, self.estimate, self._estimator.ls_estimator
        y, views = estimate.grid.values, aligned_empty(ls_estimator.times.shape[1], *estimate.ls.shape[1:])
        weights, kept = ls_estimator.weights[:, None, None], y.any(axis=(1, 3, 4))
        ls, smooth = (aligned_empty(*estimate.ls.shape) for _ in range(2))
        self._heard_training = kept[0, estimator.layout.reference.rows].any(axis=2)
        for occasion, view in enumerate(views):
            ls_estimator.estimate(y, kept, _ONLY, occasion, ls)
            estimator.wiener.smooth(ls, estimate.pdp, _ONLY, smooth)
            view[:] = smooth[0] + (ls[0] - weights * smooth[0]) * (self._bins / weights.sum(axis=-1, keepdims=True))
        return views

    def _cut_into_tiles(self) -> None:
        estimate, layout = self.estimate, self._estimator.layout
        count, most = len(layout.allocation.rows), min(_MOST_TILES, _MOST_FLOATS // estimate.ls.size)
        times, trainings = (
            each / layout.symbol_length
            for each in (layout.times[layout.allocation.rows], self._estimator.ls_estimator.times)
        )
        runs = np.split(np.arange(count), np.flatnonzero(np.diff(times) > 1.5) + 1)
        length = max(min(_TILE, -(-count // _TILE)), -(-count // most))
        runs = runs if len(runs) <= most else [np.arange(count)]
        tiles = [tile for run in runs for tile in np.array_split(run, -(-len(run) // length))]
        self._times, self._training_times = np.array([times[tile].mean() for tile in tiles]), trainings
        apart = np.abs(self._times[:, None] - trainings.mean(axis=0)).min(axis=1)
        self._distances = np.floor((apart - apart.min()) / length + 0.25)
        h = aligned_empty(1, len(tiles), *estimate.ls.shape[1:])
        h[0] = estimate.static_channel[0]
        spans = np.array([0, *(tile[-1] + 1 for tile in tiles)])
        noise_var = estimate.observation.noise_var.repeat(len(tiles), axis=1)
        observation = estimate.observation._replace(h=h, spans=spans, noise_var=noise_var)
        self.estimate = dataclasses.replace(estimate, observation=observation, decided=np.ones(1, bool))

    def _start_from_training(self) -> None:
        """With each user's phase on a line, since the pilots have so far been seen through a stale channel."""
        estimate, tracker, views = self.estimate, self._estimator.tracker, self._training_views
        cfo, nowhere = self._cfo, np.zeros(len(self._times), bool)
        if len(views) > 1:
            period, values = self._training_times[0, 1] - self._training_times[0, 0], from_planes(views, self._bins)
            rotation = np.einsum("onmk,onmk->n", values[1:], values[:-1].conj())
            alike = np.abs(rotation) > _COHERENT * np.einsum("onmk->n", np.abs(values[1:]) ** 2)
            cfo = cfo + alike * np.angle(rotation * np.exp(-1j * cfo * period)) / period
        estimate.track.phase[0] = cfo[:, None] * tracker.elapsed
        estimate.track.cfo[0] = cfo
        estimate.track.drift[0] = 0
        decided = DecisionDirectedEstimator(self._estimator, estimate).decide(_ONLY)
        self._move_channel(estimate.observation.h[0], decided, nowhere, np.ones(len(nowhere)))
        self._measure_noise(decided, self._distances <= 0, np.zeros(len(nowhere)))

    def _take_pass(self, trusted: np.ndarray, near: np.ndarray, prior: np.ndarray | None) -> None:
        estimator, estimate = self._estimator, self.estimate
        detect_grid(self.observation._replace(count=self._bins), _ONLY, estimator.lmmse, estimate.equalised)
        if not trusted.all() and estimator.layout.reference.pilots.any():
            estimator.tracker.from_pilots(*estimate.equalised[:2], _ONLY, estimate.track)
        refinement = DecisionDirectedEstimator(estimator, estimate, prior)
        decided = refinement.decide(_ONLY)
        left = self._by_tile(decided.residual.by_symbol[0]) / self._vectors[:, None] + self._posterior_power(decided)
        error = self._move_channel(refinement.gradient[0], decided, trusted, self._relative(left) + _LEAST_NOISE)
        self._measure_noise(decided, near, error * trusted)

    def _by_tile(self, values: np.ndarray) -> np.ndarray:
        """Sums over each tile's symbols, which are the last axis of `values` and the first of the result."""
        return np.add.reduceat(values, self.estimate.observation.spans[:-1], axis=-1, dtype=float).T

    def _relative(self, noise: np.ndarray) -> np.ndarray:
        """The mean of `noise` [tile, M] over the training's."""
        live = self._unit < np.inf
        return (noise[:, live] / self._unit[live]).mean(axis=1)

    def _posterior_power(self, decided: Decided) -> np.ndarray:
        """[tile, M]: how far the decisions' posterior variance can move the residual's power, either way."""
        gains = powers(self.estimate.observation.h[0], np.arange(len(self._times))) / self._bins
        variance = self._by_tile(decided.tallies.posterior_variance[0])
        return (variance[..., None] * gains).sum(axis=1) / self._vectors[:, None]

    def _measure_noise(self, decided: Decided, near: np.ndarray, fitted_error: np.ndarray) -> None:
        """Each tile's noise from the residual, and its level from the pilots where decisions leave that open."""
        observation, live = self.estimate.observation, self._unit < np.inf
        left, floor = unexplained(self.estimate, 0), np.where(live, _LEAST_NOISE * self._unit, 1)
        noise = self._by_tile(powers(left[None], _ONLY)[0]) / self._vectors[:, None] + floor
        slack, level, whiteners = self._posterior_power(decided) / noise, self._relative(noise), {}
        for tile in np.flatnonzero(near & (np.abs(np.log(level)) > np.log(_LOUD_TILE))).tolist():
            own = left[:, observation.spans[tile] : observation.spans[tile + 1]]
            covariance = covariance_of(own, self._vectors[tile]) + np.diag(floor * live)
            if is_coloured(covariance, self._vectors[tile]):
                whiteners[tile] = whitening(covariance, int(self._vectors[tile])) * np.sqrt(
                    noise[tile], dtype=np.float32
                )
                slack[tile] = (slack[tile] * noise[tile]) @ np.abs(whiteners[tile]) ** 2 / noise[tile]
                mix_antennas(own, whiteners[tile])
        # The channel fits the trusted tiles' noise too, which hides as much of its error as it adds.
        scale = 1 + np.minimum(2 * fitted_error / level, 1)
        if (pilots := left[..., observation.count : self._bins]).size:
            at_pilots = (
                self._by_tile(np.square(pilots).sum(axis=(2, 3)))
                * self._bins
                / pilots.shape[-1]
                / self._vectors[:, None]
            )
            open_part = slack[:, live].mean(axis=1)
            scale *= np.clip((at_pilots / noise)[:, live].mean(axis=1), np.maximum(1 - open_part, 0.01), 1 + open_part)
        observation.noise_var[0] = np.where(live, noise * scale[:, None], np.inf)
        self.observation = _whitened(observation, whiteners) if whiteners else observation

    def _move_channel(
        self, gradient: np.ndarray, decided: Decided, trusted: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """Gives each tile's error over the training's noise."""
        estimator, estimate, h = self._estimator, self.estimate, self.estimate.observation.h[0]
        count, posterior_variance = (self._by_tile(part[0])[trusted] for part in decided.tallies[:2])
        share, step = (
            (part / (count + 1e-9)).astype(np.float32)[..., None, None, None]
            for part in (count - posterior_variance, self._bins * (count > 0))
        )
        views = np.concatenate([self._derotated_training(), h[trusted] * share + gradient[trusted] * step])
        times = np.c_[self._training_times, np.tile(self._times[trusted], (len(self._doppler), 1))]
        trainings = estimator.ls_estimator.weights.sum(axis=1, keepdims=True) * self._heard_training
        precisions = np.c_[trainings, (count / noise[trusted, None]).T] / self._bins
        h[:], error, self._doppler = interpolate(
            estimator.wiener, estimate.pdp, views, times, precisions, self._unit, self._times, self._doppler
        )
        return error

    def _derotated_training(self) -> np.ndarray:
        """The tiles' channels leave out each user's phase track, so a later training's must too."""
        views, tracker, track = self._training_views, self._estimator.tracker, self.estimate.track
        if len(views) == 1:
            return views
        elapsed = self._training_times - self._training_times[:, :1]
        phase = np.array([np.interp(*each) for each in zip(elapsed, tracker.elapsed, track.phase[0], strict=True)])
        angles = (phase * (elapsed > 0))[..., None] + (track.drift[0, :, None] * elapsed)[..., None] * tracker.bins
        return to_planes(
            from_planes(views, len(tracker.bins)) * np.exp(-1j * angles).astype(np.complex64).swapaxes(0, 1)[:, :, None]
        )


def _whitened(observation: Observation, matrices: dict[int, np.ndarray]) -> Observation:
    white = observation._replace(y=aligned_empty(*observation.y.shape), h=aligned_empty(*observation.h.shape))
    white.y[:], white.h[:] = observation.y, observation.h
    for tile, matrix in matrices.items():
        rows = observation.rows[observation.spans[tile] : observation.spans[tile + 1]]
        mix_antennas(symbols := observation.y[0][:, rows], matrix)
        white.y[0][:, rows] = symbols
        mix_antennas(white.h[0, tile].swapaxes(0, 1), matrix)
    return white
