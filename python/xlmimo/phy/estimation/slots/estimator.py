"""Each layer's channel, offsets and error, and the noise: from reference signals, and then from decisions too."""

import functools
from dataclasses import dataclass

import numpy as np

from ...core.grid import Cohort, SlotLayout
from ...simd.planes import aligned_empty
from ...simd.vectors import WIDTH, padded
from ..irc import covariance_of, mix_antennas, whitening
from ..pdp import Profiles
from .channel import Known, SlotChannel, no_channel, subtract
from .figures import (
    Evidence,
    Figures,
    judge_layers,
    may_leak,
    no_figures,
    profile_modes,
    raise_dopplers,
    record,
    weigh_modes,
)
from .ls import Occasions, Seen, look, occasions_of
from .noise import LEAST_NOISE, LEAST_NOISE_VECTORS, first_noise, measure_noise
from .subbands import Subbands
from .time_modes import MAX_MODES

_GUESS_FROM_ONE_OCCASION = 0.03  # Low, as no later mode bounds the noise, and a high guess would hide every layer.
_FEW_ELEMENTS = (
    24  # For each layer. A fit to fewer leaves little of the noise, so elements that nobody uses are measured too.
)
_MOST_PASSES = 8
_SETTLED = 1.3  # Another pass follows while the noise moves by more than this factor.
_PASSES_IF_LEAKING = 3
_COLOURED = 0.02  # The share of a whitening matrix off its diagonal from which it is worth a new start.
_FIRST, _MODES = np.arange(1), np.arange(MAX_MODES)


@dataclass
class SlotEstimate:
    """Antennas that are left out have no `level`."""

    y: np.ndarray  # [M, G, 2, P]
    level: np.ndarray  # [M]: the mean power
    reference: Known
    channel: SlotChannel
    left: np.ndarray  # As y: the residual, in the rows that are known
    noise: np.ndarray  # [cohort, M], on its reference elements; infinite for an antenna left out
    figures: Figures
    # Each cohort's for a mode of unit power, and the sum of the antennas' precisions to which they are relative.
    profiles: dict[int, tuple[Profiles, float]]


class SlotEstimator:
    """Holds only tables, so threads may share one."""

    def __init__(self, layout: SlotLayout) -> None:
        self.layout, self._cohorts = layout, [_CohortEstimator(layout, *each) for each in enumerate(layout.cohorts)]
        self._lanes = np.zeros((len(layout.owners), 2), np.int64)
        for cohort in layout.cohorts:
            self._lanes[cohort.layers] = cohort.band.start // WIDTH * WIDTH, padded(cohort.band.stop)
        data = np.zeros((layout.num_symbols, layout.carries.shape[2]), np.float32)
        data[layout.rows] = layout.carries.max(axis=0)
        unused = (1 - data[layout.reference_rows]) * (1 - layout.sounds.max(axis=0))
        self._masks = np.array([_noise_mask(layout, cohort, unused) for cohort in layout.cohorts])
        elements = np.maximum(self._masks.sum(axis=(1, 2), dtype=float), 1)
        self._overlaps = np.einsum("crp,nrp->cn", self._masks, layout.sounds).astype(float)
        self._no_doubt = np.zeros(layout.sounds.shape[:2])

        hit = self._masks * data[layout.reference_rows]
        self.collides = bool(hit.any())  # Whether one user's data lies on another's reference signals.
        self._clean = (self._masks - hit).max(axis=0)
        counted = elements * (~hit.any(axis=(1, 2)) + 1e-9)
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
            np.array([[power or np.inf for power in level.tolist()]] * len(self._cohorts)),
            no_figures(layers, symbols),
            {},
        )
        for done in range(1, _MOST_PASSES + 1):
            for index, cohort in enumerate(self._cohorts):
                cohort.from_reference(estimate, y if done == 1 and not index else estimate.left, self._no_doubt)
                subtract(y, estimate.reference, estimate.channel, estimate.left)
            moved = self._measure_noise(estimate)
            if moved < _SETTLED and not (done < _PASSES_IF_LEAKING and may_leak(estimate.figures)):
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
        noise = self.noise(estimate).copy()
        for cohort in self._cohorts:
            cohort.from_decisions(estimate, known, doubt, noise)
            subtract(estimate.y, known, estimate.channel, estimate.left)
        self._measure_noise(estimate)
        estimate.figures.snr[:] *= (1 / self.noise(estimate)).sum() / (1 / noise).sum()

    def without_interference(self, estimate: SlotEstimate) -> SlotEstimate:
        """A new start on a whitened grid, if the residual of the reference signals comes from some directions."""
        count = int(self._clean.sum())
        if count < LEAST_NOISE_VECTORS or len(estimate.y) == 1:
            return estimate
        vectors = estimate.left[:, self.layout.reference_rows] * self._clean[:, None]
        matrix = whitening(covariance_of(vectors, count) + np.diag(LEAST_NOISE * estimate.level), count)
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
        return self._counted @ estimate.noise if len(self._counted) > 1 else estimate.noise[0]

    def _measure_noise(self, estimate: SlotEstimate) -> float:
        """From what is left on the reference elements. Gives the largest factor by which a cohort's has moved."""
        rows, freedom = estimate.reference.rows, estimate.figures.freedom
        return measure_noise(estimate.left, rows, self._masks, self._overlaps, freedom, estimate.level, estimate.noise)


def _noise_mask(layout: SlotLayout, cohort: Cohort, unused: np.ndarray) -> np.ndarray:
    """[R, P]: where a cohort's noise is measured."""
    mask = layout.sounds[cohort.layers].max(axis=0)
    if mask.sum() < _FEW_ELEMENTS * len(cohort.layers):
        within = np.s_[mask.any(axis=1), cohort.band.start : cohort.band.stop]
        mask[within] += unused[within]
    return mask


class _CohortEstimator:
    def __init__(self, layout: SlotLayout, index: int, cohort: Cohort) -> None:
        self._layout, self._index, self._cohort, self._subbands = layout, index, cohort, Subbands(cohort)
        self._reference = self._source(layout.reference_rows, False)

    @functools.cached_property
    def _data(self) -> tuple[Occasions, Evidence]:
        return self._source(np.arange(self._layout.num_symbols), True)

    def _source(self, rows: np.ndarray, from_data: bool) -> tuple[Occasions, Evidence]:
        layout = self._layout
        occasions, time = occasions_of(self._cohort, rows, layout.carries.shape[2], layout.num_symbols, from_data)
        symbols, joined = len(occasions.places), 1 + (occasions.cover_step > 0)
        gain, samples = len(time.times) / (occasions.energy * symbols), np.count_nonzero(occasions.sides[0]) / joined
        return occasions, Evidence(
            occasions.layers, time, gain, joined, samples, symbols, samples * joined / self._subbands.count
        )

    def from_reference(self, estimate: SlotEstimate, left: np.ndarray, doubt: np.ndarray) -> None:
        (occasions, evidence), subbands, noise = self._reference, self._subbands, estimate.noise[self._index]
        weights = np.array([1 / each for each in noise.tolist()])
        seen = look(occasions, left, estimate.reference, estimate.channel, doubt, weights)
        rows, precision = subbands.cut(seen), np.empty((1, subbands.count * len(noise)))
        if self._index not in estimate.profiles:
            vectors, count = subbands.profiler.unexplained(rows, _FIRST)
            scale, guess = evidence.joined / evidence.gain, 1.0 if len(rows) > 1 else _GUESS_FROM_ONE_OCCASION
            first_noise(vectors.reshape(subbands.count, len(noise), -1), count, scale, guess, estimate.level, noise)
        assumed = weigh_modes(evidence, seen.powers, weights, noise, precision)
        profiles = subbands.profiler.profiles(rows, precision, _FIRST)
        judge_layers(evidence, seen.powers, weights, profiles, estimate.figures)
        estimate.profiles[self._index] = profiles, assumed
        self._smooth(estimate, evidence, seen, rows, profiles, weights, 1.0)

    def from_decisions(self, estimate: SlotEstimate, known: Known, doubt: np.ndarray, noise: np.ndarray) -> None:
        (occasions, evidence), (profiles, assumed), weights = self._data, estimate.profiles[self._index], 1 / noise
        seen = look(occasions, estimate.left, known, estimate.channel, doubt, weights)
        excess = seen.powers / (evidence.samples * evidence.gain * np.count_nonzero(weights)) - 1
        raise_dopplers(evidence, excess, estimate.figures)
        self._smooth(estimate, evidence, seen, self._subbands.cut(seen), profiles, weights, weights.sum() / assumed)

    def _smooth(
        self,
        estimate: SlotEstimate,
        evidence: Evidence,
        seen: Seen,
        rows: np.ndarray,
        profiles: Profiles,
        weights: np.ndarray,
        scale: float,
    ) -> None:
        """Renew the cohort's channels. `scale` takes the profiles to the noise as it now is."""
        modes, (_, layers, taps) = len(rows), profiles.variances.shape
        each = Profiles(
            np.empty((modes, 2), np.int64), np.empty((modes, layers, taps)), np.empty((modes, layers), bool)
        )
        count = profile_modes(evidence, profiles, scale, estimate.figures, each)
        if evidence is self._reference[1]:
            self._subbands.add_detail(seen, rows[:count])
            error = self._subbands.smoother.smooth(rows, each, _MODES[:count], rows)
        else:
            error = self._subbands.smoother.smooth(rows, each, _MODES[:count], rows, np.ones((count, layers)), 0.0)
        self._subbands.join(rows[:count], estimate.channel, weights, estimate.figures.slopes)
        record(evidence, error, seen.rates, estimate.figures, estimate.channel)
