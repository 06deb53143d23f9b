"""The first estimate of a frame's channel, noise and phase, from its reference signals alone."""

import numpy as np

from ..core.grid import FrameLayout, ResourceGrid
from ..detection.arguments import DetectorSettings
from ..detection.grid import Observation, detect_grid, empty_equalised
from ..simd.planes import aligned_empty
from .estimate import ChannelEstimate
from .irc import covariance_of, mix_antennas, whitening
from .ls import LsEstimator
from .noise import NoiseModel
from .pdp import Pdp, PdpEstimator, delay_grid, find_combs
from .phase_tracking import PhaseTracker
from .residual import powers
from .wiener import WienerFilter

_LEAST_NOISE = 1e-6  # Of an antenna's power: about where single precision gives out.
_ASSUMED_NOISE = 1e-2  # Where the training leaves no room to measure it.
_LEAST_NOISE_VECTORS = 8
# An antenna's power has jumped if its strongest symbol has twice the power of its weakest, beyond what chance explains:
# four standard deviations up for the one, and four down for the other.
_POWER_JUMP, _POWER_JUMP_SIGMAS = 2, 8


class ChannelEstimator:
    """Holds only tables, so threads may share one."""

    def __init__(self, layout: FrameLayout, threads: int = 1) -> None:
        self.layout, self.ls_estimator = layout, LsEstimator(layout)
        constellations = layout.allocation.constellations
        combs = find_combs(layout, self.ls_estimator.weights)
        self._delays = delay_grid(layout, combs)
        self._pdp_estimator = PdpEstimator(layout, combs, self._delays, layout.reference.rows[:, 0, 0])
        self.wiener = WienerFilter(layout, combs, self._delays)
        self.tracker = PhaseTracker(layout, self.ls_estimator.times[:, 0])
        nearest = {each: _squared_spacing(each.points) for each in set(constellations)}
        self.spacing = np.array([nearest[each] for each in constellations])
        self.lmmse = DetectorSettings(constellations, "lmmse", None, None, True, threads)

    def estimate(self, grid: ResourceGrid, whiten: bool = False) -> ChannelEstimate:
        """With `whiten`, the grid is first whitened by the covariance of the training's noise."""
        estimate = self._empty(grid)
        self.start(estimate, np.arange(len(grid.values)), whiten)
        return estimate

    def start(self, estimate: ChannelEstimate, chosen: np.ndarray, whiten: bool = False) -> None:
        """Estimate the chosen frames afresh, from the grid as it now is."""
        y, noise = estimate.grid.values, estimate.noise
        kept, level = self._screen(estimate, chosen)
        self.ls_estimator.estimate(y, kept, chosen, 0, estimate.ls)
        vectors, count, cfo = self.ls_estimator.repeats(y, kept, chosen)
        share = powers(vectors, np.arange(len(chosen))).sum(axis=2) / np.maximum(count, 1)[:, None]
        noise_of = list(vectors) if whiten else []
        if (few := np.flatnonzero(count < _LEAST_NOISE_VECTORS)).size:
            vectors, count[few] = self._pdp_estimator.unexplained(estimate.ls, chosen[few])
            share[few] = powers(vectors, np.arange(len(few))).sum(axis=2) / np.maximum(count[few], 1)[:, None]
            for index, own in zip(few if whiten else (), vectors, strict=False):
                noise_of[index] = own
        if whiten:
            for index in np.flatnonzero(count >= _LEAST_NOISE_VECTORS):
                covariance = covariance_of(noise_of[index], count[index]) + np.diag(_LEAST_NOISE * level[index])
                self.whiten(estimate, chosen[index], covariance, count[index])
            self.start(estimate, chosen)
            return
        share = np.where(count[:, None] < _LEAST_NOISE_VECTORS, _ASSUMED_NOISE * level, share)
        noise.unit[chosen] = unit = np.where(level > 0, np.maximum(share, _LEAST_NOISE * level), np.inf)

        pdp = self._pdp_estimator.estimate(estimate.ls, 1 / unit, chosen)
        for whole, part in zip(estimate.pdp, pdp, strict=True):
            whole[chosen] = part
        noise.start(chosen, self.wiener.smooth(estimate.ls, pdp, chosen, estimate.static_channel).sum(axis=1))
        estimate.update_noise(chosen)
        estimate.track.cfo[chosen] = estimate.repeat_cfo[chosen] = cfo * self.layout.symbol_length
        self.equalise(estimate, chosen)
        self.start_from_pilots(estimate, chosen)

    def whiten(self, estimate: ChannelEstimate, frame: int, covariance: np.ndarray, count: int) -> None:
        mix_antennas(estimate.grid.values[frame], whitening(covariance, count))
        estimate.grid.scale[frame] = estimate.grid.scale[frame] > 0

    def equalise(self, estimate: ChannelEstimate, chosen: np.ndarray) -> None:
        """A linear detector need not know the phase: each user's symbols come out rotated by it."""
        detect_grid(
            estimate.observation._replace(count=len(self.layout.frequencies)), chosen, self.lmmse, estimate.equalised
        )

    def start_from_pilots(self, estimate: ChannelEstimate, chosen: np.ndarray) -> None:
        """Pilots give the phase, and show the errors that repeat in the training and so escape it."""
        misfit, precision = self.tracker.from_pilots(*estimate.equalised[:2], chosen, estimate.track)
        count = self.layout.reference.pilots.shape[2] * estimate.observation.kept[chosen].sum(axis=1, keepdims=True)
        precision += 1e-30
        estimate.noise.find_distortion(chosen, misfit / precision, count / precision, ~estimate.absent[chosen])
        estimate.decided[chosen], estimate.bin_weights[chosen] = False, 1
        for frame in estimate.compression.keys() & chosen.tolist():
            del estimate.compression[frame]

    def _empty(self, grid: ResourceGrid) -> ChannelEstimate:
        (frames, antennas, _, _, lanes), users = grid.values.shape, self.layout.num_users
        allocation, count = self.layout.allocation, len(self.layout.allocation.rows)
        observation = Observation(
            grid.values,
            allocation.rows,
            aligned_empty(frames, 1, users, antennas, 2, lanes),
            np.array([0, count]),
            np.empty((frames, 1, antennas), np.float32),
            np.empty((frames, count), bool),
            allocation.subcarriers,
        )
        return ChannelEstimate(
            grid,
            observation,
            self.tracker.empty(frames),
            np.empty((frames, users)),
            NoiseModel(frames, antennas, self.spacing),
            Pdp(
                np.empty((frames, 2), np.int64),
                np.empty((frames, users, len(self._delays))),
                np.empty((frames, users), bool),
            ),
            aligned_empty(frames, users, antennas, 2, lanes),
            empty_equalised(frames, users, count, lanes),
            np.zeros(frames, bool),
            np.zeros(frames, bool),
            np.zeros(frames),
            np.empty((frames, lanes), np.float32),
            aligned_empty(frames, users, count, 2, lanes),
        )

    def _screen(self, estimate: ChannelEstimate, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which symbols [F, G] were not lost, and each antenna's power [chosen, M]: zero if it is left out."""
        y, rows, bins = estimate.grid.values, self.layout.allocation.rows, len(self.layout.frequencies)
        power, kept = powers(y, chosen), np.zeros((len(y), y.shape[2]), bool)
        kept[chosen] = power.any(axis=1)
        estimate.observation.kept[chosen] = in_data = kept[chosen][:, rows]
        level = power.sum(axis=2) / (bins * y.shape[2])
        for index, antenna in np.argwhere(self._unsteady(power[..., rows], in_data, (level > 0).sum(axis=1))):
            y[chosen[index], antenna] = level[index, antenna] = 0
        return kept, level

    def _unsteady(self, power: np.ndarray, kept: np.ndarray, num_live: np.ndarray) -> np.ndarray:
        """Antennas whose `power` [F, M, S] jumps in the frame, as from a pulse or a loose cable, if they can be spared.

        One noise variance and one channel cannot describe such an antenna, and it would mislead every decision.
        """
        # The logarithm of a power that is summed over U bins has a standard deviation of about 1 / sqrt(U).
        threshold = _POWER_JUMP * np.exp(_POWER_JUMP_SIGMAS / len(self.layout.frequencies) ** 0.5)
        jumps = power.max(axis=2) / threshold > np.where(kept[:, None], power, np.inf).min(axis=2)
        spare = np.minimum(np.maximum(num_live // 4, 1), num_live - self.layout.num_users - 1)
        return jumps & (jumps.sum(axis=1) <= spare)[:, None]


def _squared_spacing(points: np.ndarray) -> float:
    """The mean squared distance from a point to its nearest neighbour."""
    return float(np.mean([np.partition(np.abs(points - point), 1)[1] ** 2 for point in points]))
