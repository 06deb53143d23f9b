"""Each layer's channel, offsets and error, and the noise: from reference signals, and then from decisions too."""

import functools
from dataclasses import dataclass

import numpy as np

from ...grid import Cohort, SlotLayout
from ...kernels.simd import WIDTH, padded
from ...planes import aligned_empty
from ..delay_profile import Profiles
from ..interference import covariance_of, mix_antennas, whitening
from .channel import Known, SlotChannel, masked_power, no_channel, subtract
from .occasions import Occasions, Seen, look, occasions_of
from .subbands import Subbands
from .time_modes import DOPPLERS, MAX_MODES, TimeModes

_LEAST_NOISE = 3e-6  # Of an antenna's power: about where single precision gives out.
_ASSUMED_NOISE = 0.3  # To start from, where the delays leave no room to measure it.
_LEAST_NOISE_VECTORS = 6
_LEAST_FREEDOM = 0.15  # The share of the reference elements that is taken to be left for the noise, whatever the fit.
_MOST_PASSES = 8
_SETTLED = 1.3  # Another pass follows while the noise moves by more than this factor.
_DWARFED, _PASSES_IF_DWARFED = 0.1, 3  # A layer this far under another may be no more than its leakage.
_PRESENCE_SIGMAS = 5.0
_NEGLIGIBLE_MODE = 0.05  # Its power over the noise on a subcarrier.
_COLOURED = 0.02  # The share of a whitening matrix off its diagonal from which it is worth a new start.
_FIRST = np.arange(1)


@dataclass
class SlotEstimate:
    """Powers are over the noise. Antennas that are left out have no `level`."""

    y: np.ndarray  # [M, G, 2, P]
    level: np.ndarray  # [M]: the mean power
    reference: Known
    channel: SlotChannel
    left: np.ndarray  # As y: the residual, in the rows that are known
    noise: np.ndarray  # [cohort, M], on its reference elements; infinite for an antenna left out
    error: np.ndarray  # [N, G]
    snr: np.ndarray  # [N]
    freedom: np.ndarray  # [N]: how many numbers were fitted to each of the layer's reference elements
    doppler: np.ndarray  # [N]: an index into DOPPLERS
    slopes: np.ndarray  # [N], complex: the correlation of neighbouring subcarriers
    absent: np.ndarray  # [N]
    profiles: dict[int, tuple[Profiles, np.ndarray]]  # Each cohort's for a mode of unit power, and the noise then.


class SlotEstimator:
    """Holds only tables, so threads may share one."""

    def __init__(self, layout: SlotLayout) -> None:
        self.layout, self._cohorts = layout, [_CohortEstimator(layout, *each) for each in enumerate(layout.cohorts)]
        self._lanes = np.zeros((len(layout.owners), 2), np.int64)
        for cohort in layout.cohorts:
            self._lanes[cohort.layers] = cohort.band.start // WIDTH * WIDTH, padded(cohort.band.stop)
        self._masks = np.array([layout.sounds[cohort.layers].max(axis=0) for cohort in layout.cohorts])
        self._elements = np.maximum(self._masks.sum(axis=(1, 2), dtype=float), 1)
        self._overlaps = np.einsum("crp,nrp->cn", self._masks, layout.sounds).astype(float)
        self._shares = len(layout.owners) > 1
        self._no_doubt = np.zeros(layout.sounds.shape[:2])

        data = np.zeros((layout.num_symbols, layout.carries.shape[2]), np.float32)
        data[layout.rows] = layout.carries.max(axis=0)
        hit = self._masks * data[layout.reference_rows]
        self.collides = bool(hit.any())  # Whether one user's data lies on another's reference signals.
        self._clean = (self._masks - hit).max(axis=0)
        counted = self._elements * (~hit.any(axis=(1, 2)) + 1e-9)
        self._counted = counted / counted.sum()

    def estimate(self, y: np.ndarray, level: np.ndarray, reference: np.ndarray) -> SlotEstimate:
        """From y [M, G, 2, P] with the mean powers `level`, and the reference signals' values [N, R, 2, P]."""
        layout, (antennas, symbols, _, lanes) = self.layout, y.shape
        layers, modes = len(layout.owners), max(len(cohort.occasions) for cohort in layout.cohorts)
        estimate = SlotEstimate(
            y,
            level,
            Known(layout.reference_rows, reference),
            no_channel(self._lanes, modes, antennas, symbols, lanes),
            aligned_empty(*y.shape),
            np.empty((len(self._cohorts), antennas)),
            np.zeros((layers, symbols)),
            np.zeros(layers),
            np.zeros(layers),
            np.zeros(layers, np.int64),
            np.zeros(layers, complex),
            np.ones(layers, bool),
            {},
        )
        for done in range(1, _MOST_PASSES + 1):
            for index, cohort in enumerate(self._cohorts):
                cohort.from_reference(estimate, y if done == 1 and not index else estimate.left, self._no_doubt)
                subtract(y, estimate.reference, estimate.channel, estimate.left)
            moved = self._measure_noise(estimate)
            if moved < _SETTLED and not (done < _PASSES_IF_DWARFED and self._may_leak(estimate)):
                break
        return estimate

    def refine(self, estimate: SlotEstimate, sent: np.ndarray, doubt: np.ndarray) -> None:
        """One round with the posterior means `sent` [N, G, 2, P] and their mean variances `doubt` [N, G]."""
        known, modes = Known(np.arange(sent.shape[1]), sent), estimate.channel.modes
        if modes.shape[1] < MAX_MODES:
            wider = no_channel(self._lanes, MAX_MODES, len(estimate.y), sent.shape[1], sent.shape[3]).modes
            wider[:, : modes.shape[1]] = modes
            estimate.channel = estimate.channel._replace(modes=wider)
        subtract(estimate.y, known, estimate.channel, estimate.left)
        for cohort in self._cohorts:
            cohort.from_decisions(estimate, known, doubt, self.noise(estimate))
            subtract(estimate.y, known, estimate.channel, estimate.left)
        self._measure_noise(estimate)

    def without_interference(self, estimate: SlotEstimate) -> SlotEstimate:
        """A new start on a whitened grid, if the residual of the reference signals comes from some directions."""
        count = int(self._clean.sum())
        if count < _LEAST_NOISE_VECTORS or len(estimate.y) == 1:
            return estimate
        vectors = estimate.left[:, self.layout.reference_rows] * self._clean[:, None]
        matrix = whitening(covariance_of(vectors, count) + np.diag(_LEAST_NOISE * estimate.level), count)
        shares = np.abs(matrix * np.sqrt(np.where(estimate.level > 0, self.noise(estimate), 0))[:, None]) ** 2
        if shares.trace() >= (1 - _COLOURED) * shares.sum():
            return estimate
        y = aligned_empty(*estimate.y.shape)
        y[...] = estimate.y
        mix_antennas(y, matrix)
        level = np.square(y).sum(axis=(1, 2, 3), dtype=float) / (y.shape[1] * self.layout.subcarriers)
        return self.estimate(y, level, estimate.reference.values)

    def noise(self, estimate: SlotEstimate) -> np.ndarray:
        """[M], from the cohorts that no data disturbs."""
        return self._counted @ estimate.noise

    def _may_leak(self, estimate: SlotEstimate) -> bool:
        return self._shares and bool((~estimate.absent & (estimate.snr < _DWARFED * estimate.snr.max())).any())

    def _measure_noise(self, estimate: SlotEstimate) -> float:
        """From what is left on the reference elements. Gives the largest factor by which a cohort's has moved."""
        freedom = np.maximum(self._elements - self._overlaps @ estimate.freedom, _LEAST_FREEDOM * self._elements)
        power, moved = np.empty(len(estimate.y)), 1.0
        for noise, mask, count in zip(estimate.noise, self._masks, freedom.tolist(), strict=True):
            masked_power(estimate.left, estimate.reference.rows, mask, power)
            before = (1 / noise).sum()
            noise[:] = _pooled(power / count, count, estimate.level)
            ratio = (1 / noise).sum() / before
            moved = max(moved, ratio, 1 / ratio)
        return moved


def _pooled(noise: np.ndarray, count: float, level: np.ndarray) -> np.ndarray:
    """Antennas' noise, each from `count` samples, drawn together as far as chance explains its spread (James-Stein)."""
    live = level > 0
    own = np.maximum(noise, _LEAST_NOISE * level)[live]
    logs = np.log(own)
    logs -= logs.sum() / len(own)
    trust = max(1 - 1.5 * (len(own) - 1) / (count * (logs @ logs) + 1e-9), 0)
    shape, pooled = np.exp(trust * logs), np.full(len(level), np.inf)
    pooled[live] = shape * ((own / shape).sum() / len(own))
    return pooled


class _CohortEstimator:
    def __init__(self, layout: SlotLayout, index: int, cohort: Cohort) -> None:
        self._layout, self._index, self._cohort, self._subbands = layout, index, cohort, Subbands(cohort)
        self._reference = occasions_of(
            cohort, layout.reference_rows, layout.carries.shape[2], layout.num_symbols, False
        )
        self._bins = len(cohort.band) * sum(cohort.combs[0]) // len(cohort.combs[0])
        self._symbols = sum(map(len, cohort.occasions))
        # The noise of an occasion over that of an element, and how many of its subcarriers share it.
        self._gain, self._joined = len(cohort.occasions) / (cohort.energy * self._symbols), 1 + (cohort.cover_step > 0)

    @functools.cached_property
    def _data(self) -> tuple[Occasions, TimeModes]:
        symbols = self._layout.num_symbols
        return occasions_of(self._cohort, np.arange(symbols), self._layout.carries.shape[2], symbols, True)

    def from_reference(self, estimate: SlotEstimate, left: np.ndarray, doubt: np.ndarray) -> None:
        (occasions, time), layers, noise = self._reference, self._cohort.layers, estimate.noise[self._index]
        fresh, live = self._index not in estimate.profiles, estimate.level > 0
        weights = live / (estimate.level + ~live) if fresh else 1 / noise
        seen = look(occasions, left, estimate.reference, estimate.channel, doubt, weights)
        rows = self._subbands.cut(seen)
        if fresh:
            noise[:] = self._first_noise(rows, estimate.level)
        precision = np.tile(self._joined / (self._gain * noise), (1, self._subbands.count))
        profiles = self._subbands.profiler.profiles(rows, precision, _FIRST)

        samples = self._bins / self._joined
        excess = seen.powers / (samples * self._gain * (weights[live] @ noise[live])) - 1
        by_chance = _PRESENCE_SIGMAS / np.sqrt(samples * np.count_nonzero(live))
        estimate.absent[layers] = absent = profiles.absent[0] & (excess[:, 0] < by_chance)
        estimate.doppler[layers] = doppler = _doppler(time, excess)
        unit = self._gain / time.powers[doppler, 0]
        estimate.snr[layers] = np.maximum(excess[:, 0], 0) * ~absent * (unit / self._joined)
        profiles = Profiles(profiles.reach, profiles.variances * (unit / self._joined)[:, None], absent[None])
        estimate.profiles[self._index] = profiles, noise.copy()
        error = self._smooth(estimate, seen, rows, time, profiles, self._gain, weights, False)
        estimate.freedom[layers] = error / self._symbols

    def from_decisions(self, estimate: SlotEstimate, known: Known, doubt: np.ndarray, noise: np.ndarray) -> None:
        (occasions, time), cohort, layers = self._data, self._cohort, self._cohort.layers
        profiles, earlier = estimate.profiles[self._index]
        weights, gain = 1 / noise, len(time.times) / len(cohort.symbols)
        seen = look(occasions, estimate.left, known, estimate.channel, doubt, weights)
        excess = seen.powers / (len(cohort.band) * gain * np.count_nonzero(weights)) - 1
        estimate.doppler[layers] = np.maximum(estimate.doppler[layers], _doppler(time, excess))
        profiles = profiles._replace(variances=profiles.variances * (weights.sum() / (1 / earlier).sum()))
        error = self._smooth(estimate, seen, self._subbands.cut(seen), time, profiles, gain, weights, True)
        estimate.freedom[layers] = error / len(cohort.symbols)

    def _first_noise(self, rows: np.ndarray, level: np.ndarray) -> np.ndarray:
        vectors, count = self._subbands.profiler.unexplained(rows, _FIRST)
        count *= self._subbands.count
        if count < _LEAST_NOISE_VECTORS:
            return np.where(level > 0, _ASSUMED_NOISE * level, np.inf)
        vectors = vectors.reshape(self._subbands.count, len(level), -1)
        return _pooled(np.einsum("bmk,bmk->m", vectors, vectors) * (self._joined / (self._gain * count)), count, level)

    def _smooth(
        self,
        estimate: SlotEstimate,
        seen: Seen,
        rows: np.ndarray,
        time: TimeModes,
        profiles: Profiles,
        gain: float,
        weights: np.ndarray,
        from_data: bool,
    ) -> np.ndarray:
        """Renew the cohort's channels. Gives [n] the error of all modes together, over the noise of an occasion."""
        layers, channel, absent = self._cohort.layers, estimate.channel, profiles.absent[0]
        doppler, snr = estimate.doppler[layers], estimate.snr[layers, None]
        powers, shapes = time.powers[doppler] / gain, time.shapes[doppler]
        error = powers * snr
        count = max(np.count_nonzero(error.max(axis=0) > _NEGLIGIBLE_MODE), 1)
        each = Profiles(
            profiles.reach.repeat(count, axis=0),
            profiles.variances * np.ascontiguousarray(powers.T[:count, :, None]),
            profiles.absent.repeat(count, axis=0),
        )
        evidence = (np.ones((count, len(layers))), 0.0) if from_data else ()
        error[:, :count] = self._subbands.smoother.smooth(rows, each, np.arange(count), rows, *evidence).T
        estimate.slopes[layers] = self._subbands.join(rows[:count], channel, weights)
        channel.counts[layers], channel.shapes[layers, : shapes.shape[1]] = count, shapes
        channel.rates[layers] = (channel.rates[layers] + seen.rates) * ~absent
        estimate.error[layers] = gain * (error[:, None] @ shapes**2)[:, 0] + snr * time.unseen[doppler]
        return error[:, :count].sum(axis=1)


def _doppler(time: TimeModes, excess: np.ndarray) -> np.ndarray:
    """The one at which the later modes have the share that they are seen to have, of `excess` [n, mode] over noise."""
    moving = excess[:, 1:].sum(axis=1)
    share = moving / np.maximum(moving + excess[:, 0], 1e-9)
    return np.minimum(np.searchsorted(time.moving, share - 1e-12), len(DOPPLERS) - 1)
