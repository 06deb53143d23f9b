"""Each layer's channel, offsets and error, and the noise: from reference signals, and then from decisions too."""

import functools
from dataclasses import dataclass

import numpy as np

from ...core.grid import DmrsPortGroup, SlotLayout
from ...simd.planes import aligned_empty
from ...simd.vectors import WIDTH, padded
from ..irc import covariance_of, mix_antennas, whitening
from ..pdp import Pdp
from .channel import KnownSymbols, SlotChannel, empty_channel, subtract
from .ls import LsEstimate, Occasions, ls_estimate, occasions_of
from .noise import LEAST_NOISE, LEAST_NOISE_VECTORS, first_noise, measure_noise
from .statistics import (
    LayerStatistics,
    LsProperties,
    complete_channel,
    empty_statistics,
    excess_over_noise,
    may_leak,
    measure_layers,
    pdp_by_mode,
    update_doppler,
)
from .subbands import Subbands
from .time_modes import MAX_MODES

_GUESS_FROM_ONE_OCCASION = 0.03  # Low, as no later mode bounds the noise, and a high guess would hide every layer.
# For each layer. A fit to fewer leaves little of the noise, so elements that nobody uses are measured too.
_FEW_ELEMENTS = 24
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
    reference: KnownSymbols
    channel: SlotChannel
    residual: np.ndarray  # As y, in the rows whose symbols are known
    noise: np.ndarray  # [port group, M], on its reference elements; infinite for an antenna left out
    statistics: LayerStatistics
    # Each port group's for a mode of unit power, and the sum of the antennas' precisions to which they are relative.
    pdp: dict[int, tuple[Pdp, float]]


class SlotEstimator:
    """Holds only tables, so threads may share one."""

    def __init__(self, layout: SlotLayout) -> None:
        self.layout = layout
        self._port_groups = [_PortGroupEstimator(layout, *each) for each in enumerate(layout.port_groups)]
        self._lanes = np.zeros((len(layout.owners), 2), np.int64)
        for port_group in layout.port_groups:
            self._lanes[port_group.layers] = port_group.band.start // WIDTH * WIDTH, padded(port_group.band.stop)
        data = np.zeros((layout.num_symbols, layout.data_mask.shape[2]), np.float32)
        data[layout.rows] = layout.data_mask.max(axis=0)
        unused = (1 - data[layout.reference_rows]) * (1 - layout.dmrs_mask.max(axis=0))
        self._masks = np.array([_noise_mask(layout, port_group, unused) for port_group in layout.port_groups])
        elements = np.maximum(self._masks.sum(axis=(1, 2), dtype=float), 1)
        self._overlaps = np.einsum("crp,nrp->cn", self._masks, layout.dmrs_mask).astype(float)
        self._zero_variance = np.zeros(layout.dmrs_mask.shape[:2])

        hit = self._masks * data[layout.reference_rows]
        self.collides = bool(hit.any())  # Whether one user's data lies on another's reference signals.
        self._clean = (self._masks - hit).max(axis=0)
        counted = elements * (~hit.any(axis=(1, 2)) + 1e-9)
        self._counted = counted / counted.sum()

    def estimate(self, y: np.ndarray, level: np.ndarray, reference: np.ndarray) -> SlotEstimate:
        """From y [M, G, 2, P] with the mean powers `level`, and the reference signals' values [N, R, 2, P]."""
        layout, (antennas, symbols, _, lanes) = self.layout, y.shape
        layers, modes = len(layout.owners), max(len(port_group.occasions) for port_group in layout.port_groups)
        estimate = SlotEstimate(
            y,
            level,
            KnownSymbols(layout.reference_rows, reference),
            empty_channel(self._lanes, modes, antennas, symbols, lanes),
            aligned_empty(*y.shape),
            np.array([[power or np.inf for power in level.tolist()]] * len(self._port_groups)),
            empty_statistics(layers, symbols),
            {},
        )
        for done in range(1, _MOST_PASSES + 1):
            for index, port_group in enumerate(self._port_groups):
                port_group.from_reference(
                    estimate, y if done == 1 and not index else estimate.residual, self._zero_variance
                )
                subtract(y, estimate.reference, estimate.channel, estimate.residual)
            moved = self._measure_noise(estimate)
            if moved < _SETTLED and not (done < _PASSES_IF_LEAKING and may_leak(estimate.statistics)):
                break
        return estimate

    def refine(self, estimate: SlotEstimate, sent: np.ndarray, posterior_variance: np.ndarray) -> None:
        """One round with the posterior means `sent` [N, G, 2, P] and their mean `posterior_variance` [N, G]."""
        known, modes = KnownSymbols(np.arange(sent.shape[1]), sent), estimate.channel.modes
        if modes.shape[1] < MAX_MODES:
            wider = empty_channel(self._lanes, MAX_MODES, len(estimate.y), sent.shape[1], sent.shape[3]).modes
            wider[:, : modes.shape[1]] = modes
            estimate.channel = estimate.channel._replace(modes=wider)
        subtract(estimate.y, known, estimate.channel, estimate.residual)
        noise = self.noise(estimate).copy()
        for port_group in self._port_groups:
            port_group.from_decisions(estimate, known, posterior_variance, noise)
            subtract(estimate.y, known, estimate.channel, estimate.residual)
        self._measure_noise(estimate)
        estimate.statistics.snr[:] *= (1 / self.noise(estimate)).sum() / (1 / noise).sum()

    def with_irc(self, estimate: SlotEstimate) -> SlotEstimate:
        """A new start on a whitened grid, if the residual of the reference signals comes from some directions."""
        count = int(self._clean.sum())
        if count < LEAST_NOISE_VECTORS or len(estimate.y) == 1:
            return estimate
        vectors = estimate.residual[:, self.layout.reference_rows] * self._clean[:, None]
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
        """[M], from the port groups that no data disturbs."""
        return self._counted @ estimate.noise if len(self._counted) > 1 else estimate.noise[0]

    def _measure_noise(self, estimate: SlotEstimate) -> float:
        """From what is left on the reference elements. Gives the largest factor by which a port group's has moved."""
        rows, freedom = estimate.reference.rows, estimate.statistics.freedom
        return measure_noise(
            estimate.residual, rows, self._masks, self._overlaps, freedom, estimate.level, estimate.noise
        )


def _noise_mask(layout: SlotLayout, port_group: DmrsPortGroup, unused: np.ndarray) -> np.ndarray:
    """[R, P]: where a port group's noise is measured."""
    mask = layout.dmrs_mask[port_group.layers].max(axis=0)
    if mask.sum() < _FEW_ELEMENTS * len(port_group.layers):
        within = np.s_[mask.any(axis=1), port_group.band.start : port_group.band.stop]
        mask[within] += unused[within]
    return mask


class _PortGroupEstimator:
    def __init__(self, layout: SlotLayout, index: int, port_group: DmrsPortGroup) -> None:
        self._layout, self._index, self._port_group, self._subbands = layout, index, port_group, Subbands(port_group)
        self._reference = self._source(layout.reference_rows, False)

    @functools.cached_property
    def _data(self) -> tuple[Occasions, LsProperties]:
        return self._source(np.arange(self._layout.num_symbols), True)

    def _source(self, rows: np.ndarray, from_data: bool) -> tuple[Occasions, LsProperties]:
        layout = self._layout
        occasions, time = occasions_of(self._port_group, rows, layout.data_mask.shape[2], layout.num_symbols, from_data)
        symbols, occ_length = len(occasions.places), 1 + (occasions.occ_step > 0)
        noise_gain = len(time.times) / (occasions.energy * symbols)
        samples = np.count_nonzero(occasions.sides[0]) / occ_length
        return occasions, LsProperties(
            occasions.layers,
            time,
            noise_gain,
            occ_length,
            samples,
            symbols,
            samples * occ_length / self._subbands.count,
        )

    def from_reference(self, estimate: SlotEstimate, residual: np.ndarray, posterior_variance: np.ndarray) -> None:
        (occasions, properties), subbands, noise = self._reference, self._subbands, estimate.noise[self._index]
        weights = np.array([1 / each for each in noise.tolist()])
        ls = ls_estimate(occasions, residual, estimate.reference, estimate.channel, posterior_variance, weights)
        rows, precision = subbands.cut(ls), np.empty((1, subbands.count * len(noise)))
        if self._index not in estimate.pdp:
            vectors, count = subbands.pdp_estimator.unexplained(rows, _FIRST)
            scale = properties.occ_length / properties.noise_gain
            guess = 1.0 if len(rows) > 1 else _GUESS_FROM_ONE_OCCASION
            first_noise(vectors.reshape(subbands.count, len(noise), -1), count, scale, guess, estimate.level, noise)
        assumed = excess_over_noise(properties, ls.powers, weights, noise, precision)
        pdp = subbands.pdp_estimator.estimate(rows, precision, _FIRST)
        measure_layers(properties, ls.powers, weights, pdp, estimate.statistics)
        estimate.pdp[self._index] = pdp, assumed
        self._smooth(estimate, properties, ls, rows, pdp, weights, 1.0)

    def from_decisions(
        self, estimate: SlotEstimate, known: KnownSymbols, posterior_variance: np.ndarray, noise: np.ndarray
    ) -> None:
        (occasions, properties), (pdp, assumed), weights = self._data, estimate.pdp[self._index], 1 / noise
        ls = ls_estimate(occasions, estimate.residual, known, estimate.channel, posterior_variance, weights)
        excess = ls.powers / (properties.samples * properties.noise_gain * np.count_nonzero(weights)) - 1
        update_doppler(properties, excess, estimate.statistics)
        self._smooth(estimate, properties, ls, self._subbands.cut(ls), pdp, weights, weights.sum() / assumed)

    def _smooth(
        self,
        estimate: SlotEstimate,
        properties: LsProperties,
        ls: LsEstimate,
        rows: np.ndarray,
        pdp: Pdp,
        weights: np.ndarray,
        scale: float,
    ) -> None:
        """Renew the port group's channels. `scale` takes the profiles to the noise as it now is."""
        modes, (_, layers, taps) = len(rows), pdp.variances.shape
        each = Pdp(np.empty((modes, 2), np.int64), np.empty((modes, layers, taps)), np.empty((modes, layers), bool))
        count = pdp_by_mode(properties, pdp, scale, estimate.statistics, each)
        if properties is self._reference[1]:
            self._subbands.undo_occ_averaging(ls, rows[:count])
            error = self._subbands.wiener.smooth(rows, each, _MODES[:count], rows)
        else:
            error = self._subbands.wiener.smooth(rows, each, _MODES[:count], rows, np.ones((count, layers)), 0.0)
        self._subbands.join(rows[:count], estimate.channel, weights, estimate.statistics.lag_correlation)
        complete_channel(properties, error, ls.cfo, estimate.statistics, estimate.channel)
