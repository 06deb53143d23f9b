"""The steps of effort on a slot in which each user has an allocation of its own."""

from typing import NamedTuple

import numpy as np

from ..coding.attempts import Attempts
from ..detection.grid import Equalised, detect_grid, empty_equalised
from ..detection.result import sinr_db_grid
from ..estimation.slots.channel import KnownSymbols, subtract
from ..estimation.slots.estimator import SlotEstimate, SlotEstimator
from ..estimation.slots.statistics import LayerStatistics
from ..estimation.slots.tiles import Tiling
from ..modulation.demapping import ERASED, demap_grid, soft_symbols
from ..modulation.transform_precoding import deprecode, precode
from ..simd.jit import lean_kernel
from ..simd.planes import aligned_empty, aligned_zeros
from .grid import Allocation, SlotLayout
from .options import AUTO, LAST_STEP, Options, Wanted
from .steps import Steps, iterate_with_decoder

# Of the noise: the error that long time tiles may add, in the first step and in later ones.
_COARSE, _FINE = 0.15, 0.02
_LEAST_POSTERIOR_VARIANCE = 1e-4  # Keeps a cancelled layer's LLRs finite.


class SlotReception(NamedTuple):
    """All fields except `step` and `llr` have one entry for each user."""

    step: int
    llr: np.ndarray  # [1, N, S, B, P], which owe nothing to the code
    dtx: list[bool]
    sinr_db: list[float]
    delays: list[float]  # In FFT lengths.
    cfo: list[float]  # In radians a symbol.


class SlotPipeline:
    """Holds only tables, so threads may share one."""

    def __init__(self, layout: SlotLayout, options: Options) -> None:
        self.layout, self.options, self.estimator, self.tiling = layout, options, SlotEstimator(layout), Tiling(layout)
        allocation = Allocation(layout.rows, layout.subcarriers, layout.constellations, None)
        self.lmmse = options._replace(algorithm="lmmse", iterations=None, damping=None).detector(allocation)
        # On its subcarriers, a transform-precoded layer has no constellation to tell a detector of.
        self.detector = self.lmmse if layout.transform_precoded else options.detector(allocation)
        self.width = max(each.bits_per_symbol for each in layout.constellations)
        bounds = np.flatnonzero(np.diff(layout.owners, prepend=-1, append=-1)).tolist()
        self.layers_of, self.unit_gains = list(map(slice, bounds, bounds[1:])), np.ones(len(layout.owners))
        self.elements = np.maximum(layout.data_mask.sum(axis=(1, 2), dtype=float), 1)
        self.filled = self.elements / (layout.subcarriers * len(layout.rows))
        self.widths = np.ones(len(layout.owners))
        for port_group in layout.port_groups:
            self.widths[port_group.layers] = len(port_group.band)

    def run(
        self, y: np.ndarray, level: np.ndarray, reference: np.ndarray, decoding: Attempts, last_step: int
    ) -> SlotReception:
        """The first three are as `SlotEstimator.estimate` takes them. The payloads are left in `decoding`."""
        slot = _SlotSteps(self, y, level, reference, decoding, last_step)
        slot.take_steps()
        return slot.reception()


class _SlotSteps(Steps):
    def __init__(
        self, pipeline: SlotPipeline, y: np.ndarray, level: np.ndarray, known: np.ndarray, decoding: Attempts, last: int
    ) -> None:
        super().__init__(1, pipeline.options, Wanted(last_step=last), decoding)
        self._pipeline, self._layout, self._estimator = pipeline, pipeline.layout, pipeline.estimator
        self._blocks, self._irc_pending = decoding, self._options.reject_interference
        self._adopt(self._estimator.estimate(y, level, known))
        if True in self._dtx:  # Interference may be hiding them.
            self._apply_irc()
        layers, symbols, lanes = self._layout.data_mask.shape
        self._found = empty_equalised(1, layers, symbols, lanes)
        self._llr = aligned_empty(1, layers, symbols, pipeline.width, lanes)

    @property
    def _absent(self) -> np.ndarray:
        return np.array([self._dtx])

    def _failing(self) -> np.ndarray:
        """In lists, as NumPy's calls take longer than a small slot's detection."""
        passed = self._blocks.ok[0].tolist()
        return self._all[: not all(ok or dtx for ok, dtx in zip(passed, self._dtx, strict=True))]

    def _adopt(self, estimate: SlotEstimate) -> None:
        self._estimate = estimate
        absent = estimate.statistics.dtx.tolist()
        self._dtx = [all(absent[own]) for own in self._pipeline.layers_of]

    def _apply_irc(self) -> None:
        if self._irc_pending:
            self._irc_pending = False
            self._adopt(self._estimator.with_irc(self._estimate))

    def _detect_linearly(self) -> None:
        self._detect_into(self._found, self._llr, None, True)

    def _detect(self, chosen: np.ndarray) -> None:
        if len(chosen):
            self._apply_irc()
            self._detect_into(self._found, self._llr, None)

    def _refine(self, chosen: np.ndarray) -> None:
        for _ in range(self._options.rounds if len(chosen) else 0):
            self._refine_estimate(self._found, None)
            self._detect(chosen)

    def _use_decoder_feedback(self, decoding: Attempts) -> None:
        """What is reported owes nothing to the code, so this works on arrays of its own."""
        options, chosen = self._options, self._failing()
        if not len(chosen):
            return
        self._steps[chosen], found, llr = LAST_STEP, empty_equalised(*self._found.variance.shape), self._llr.copy()
        found.symbols[...], found.variance[...] = self._found[:2]

        def detect_again(_: np.ndarray, prior: np.ndarray) -> np.ndarray:
            if options.rounds:
                self._refine_estimate(found, prior)
            self._detect_into(found, llr, prior)
            return llr

        cancels = options.algorithm == AUTO
        iterate_with_decoder(decoding, llr, chosen, ~self._absent, detect_again, options.turns, cancels)

    def _detect_into(self, found: Equalised, llr: np.ndarray, prior: np.ndarray | None, first: bool = False) -> None:
        """LMMSE takes a prior by soft cancellation. After that, each layer's power is its posterior variance."""
        pipeline, layout, estimate = self._pipeline, self._layout, self._estimate
        y, known, gains, mean = estimate.y, None, pipeline.unit_gains, None
        if prior is not None and layout.transform_precoded:
            mean, variance = self._decide(found.symbols, np.full_like(found.variance, ERASED), prior)
            gains = np.sqrt(np.maximum(variance.sum(axis=(1, 2)) / pipeline.elements, _LEAST_POSTERIOR_VARIANCE))
            known = KnownSymbols(np.arange(layout.num_symbols), self._as_sent(mean))
        elif self._estimator.collides:
            known = estimate.reference
        if known is not None:
            y = y.copy()
            subtract(estimate.y, known, estimate.channel, y)
        noise, tolerance = self._estimator.noise(estimate), _COARSE if first else _FINE
        observation, phase = pipeline.tiling.observe(estimate, y, noise, gains, tolerance)
        settings = pipeline.lmmse if first else pipeline.detector
        detect_grid(
            observation,
            self._all,
            settings,
            found,
            phase,
            prior if mean is None else None,
            None if layout.transform_precoded else llr,
        )
        if not layout.transform_precoded:
            return
        deprecode(layout, found.symbols[0], found.variance[0])
        if mean is not None:
            found.symbols[0] = mean + found.symbols[0] * gains[:, None, None, None]
            found.variance[0] *= np.where(found.variance[0] < ERASED, gains[:, None, None] ** 2, 1)
        demap_grid(*found[:2], layout.constellations, self._all, llr, prior)

    def _decide(
        self, symbols: np.ndarray, variance: np.ndarray, prior: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Posterior means [N, S, 2, P] and variances, both zero where a layer has no data."""
        mean, posterior_variance = aligned_empty(*symbols.shape), aligned_empty(*variance.shape)
        soft_symbols(symbols, variance, self._layout.constellations, self._all, mean, posterior_variance, prior)
        mean *= self._layout.data_mask[:, :, None]
        posterior_variance *= self._layout.data_mask
        return mean[0], posterior_variance[0]

    def _as_sent(self, mean: np.ndarray) -> np.ndarray:
        """[N, G, 2, P], with the reference signals."""
        layout, reference = self._layout, self._estimate.reference
        sent = aligned_zeros(len(mean), layout.num_symbols, *mean.shape[2:])
        sent[:, layout.rows] = mean
        if layout.transform_precoded:
            precode(layout, sent)
            sent[:, layout.rows] *= layout.data_mask[:, :, None]
        sent[:, reference.rows] += reference.values
        return sent

    def _refine_estimate(self, found: Equalised, prior: np.ndarray | None) -> None:
        mean, variance = self._decide(*found[:2], prior)
        posterior_variance = np.zeros((len(mean), self._layout.num_symbols))
        posterior_variance[:, self._layout.rows] = variance.sum(axis=2) / self._pipeline.widths[:, None]
        self._estimator.refine(self._estimate, self._as_sent(mean), posterior_variance)

    def reception(self) -> SlotReception:
        layout, estimate, variance = self._layout, self._estimate, self._found.variance
        sinr_db, users = sinr_db_grid(variance, layout.subcarriers, self._all)[0], np.zeros((len(self._dtx), 6))
        _by_user(layout.owners, sinr_db, self._pipeline.filled, estimate.statistics, estimate.channel.cfo, users)
        return SlotReception(int(self._steps[0]), self._llr, self._dtx, *users.T[:3].tolist())


@lean_kernel
def _by_user(
    owners: np.ndarray,
    sinr_db: np.ndarray,
    filled: np.ndarray,
    statistics: LayerStatistics,
    cfo: np.ndarray,
    out: np.ndarray,
) -> None:
    """The first three of out [user, 6] become the SINR, delay and rate; the others are sums on the way.

    Elements without a layer's data, all but the share `filled`, count as nothing in its mean of log(1 + SINR).
    """
    for layer in range(len(owners)):
        sums, correlation, snr = out[owners[layer]], statistics.lag_correlation[layer], statistics.snr[layer]
        sums[0], sums[3] = sums[0] + np.log1p(10 ** (sinr_db[layer] / 10)), sums[3] + filled[layer]
        sums[1], sums[4] = sums[1] + correlation.imag, sums[4] + correlation.real
        sums[2], sums[5] = sums[2] + cfo[layer] * snr, sums[5] + snr
    for user in range(len(out)):
        sums = out[user]
        sums[0] = 10 * np.log10(np.expm1(sums[0] / sums[3]))
        sums[1], sums[2] = -np.arctan2(sums[1], sums[4]) / (2 * np.pi), sums[2] / (sums[5] + 1e-30)
