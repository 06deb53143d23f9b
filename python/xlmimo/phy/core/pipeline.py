"""The steps of effort on a batch of bursts: estimate, detect, demap and decode."""

import numpy as np

from ..coding.attempts import Attempts
from ..coding.payload import Decoding, LlrPlaces, PlacedCodec
from ..detection.grid import Equalised, Observation, detect_grid, empty_equalised
from ..detection.llr import prepare
from ..detection.result import sinr_db_grid
from ..estimation.channel_tracking import ChannelTracker, may_be_tracked
from ..estimation.decision_directed import DecisionDirectedEstimator, without_distortion
from ..estimation.estimator import ChannelEstimator
from ..estimation.handover import export, whitened
from ..modulation.demapping import ERASED, demap_grid
from ..modulation.evm import evm_db_grid
from ..simd.planes import aligned_empty
from ..simd.vectors import padded
from .grid import FrameLayout, ResourceGrid
from .options import AUTO, LAST_STEP, Options, Wanted
from .reception import Reception, in_stream_order
from .steps import Steps, iterate_with_decoder

_LEAST_RATE_GAIN = 1.03  # A followed channel has more freedom, and so a slightly better EVM even on a still one.


class Pipeline:
    """Holds only tables, so threads may share one."""

    def __init__(self, layout: FrameLayout, threads: int = 1) -> None:
        self.layout, self.estimator, allocation = layout, ChannelEstimator(layout, threads), layout.allocation
        self.width = max(each.bits_per_symbol for each in allocation.constellations)
        lanes, symbols = padded(len(layout.frequencies)), len(allocation.rows)
        elements = np.arange(symbols)[:, None] * (self.width * lanes) + np.arange(allocation.subcarriers)
        places = LlrPlaces(elements.ravel(), symbols * self.width * lanes, lanes)
        self.codec = None if allocation.codec is None else PlacedCodec(allocation.codec, places)

    def prepared(self, options: Options) -> Options:
        """The options checked, with every detector that they can reach compiled or loaded."""
        allocation = self.layout.allocation
        options = options.checked(allocation.constellations, allocation.codec is not None)
        for settings in (self.estimator.lmmse, options.detector(allocation.constellations)):
            prepare(settings)
        return options

    def run(self, grid: ResourceGrid, options: Options, wanted: Wanted) -> list[Reception]:
        batch = _FrameSteps(self, grid, options, wanted)
        batch.take_steps()
        return batch.receptions()


class _FrameSteps(Steps):
    _decoding: Decoding | None

    def __init__(self, pipeline: Pipeline, grid: ResourceGrid, options: Options, wanted: Wanted) -> None:
        self._estimator, self._allocation = pipeline.estimator, pipeline.layout.allocation
        self._detector = options.detector(self._allocation.constellations)
        self._estimate = self._estimator.estimate(grid, options.reject_interference)
        frames, users, symbols, lanes = self._estimate.equalised.variance.shape
        self._found = empty_equalised(frames, users, symbols, lanes)
        self._llr = aligned_empty(frames, users, symbols, pipeline.width, lanes)
        super().__init__(frames, options, wanted, None if pipeline.codec is None else Decoding(pipeline.codec, frames))
        self._exported: list = [None] * frames
        self._channel_trackers: dict[int, ChannelTracker] = {}

    @property
    def _absent(self) -> np.ndarray:
        return self._estimate.absent

    def _detect_linearly(self) -> None:
        """The estimator has equalised the symbols already, to see the pilots."""
        estimate, found = self._estimate, self._found
        symbols, variance = without_distortion(estimate, self._all)
        self._estimator.tracker.rotate(symbols, estimate.track, self._all, -1.0, found.symbols)
        found.variance[...] = variance
        found.variance[..., self._allocation.subcarriers :] = ERASED
        if self._decoding or self._wanted.llr:
            demap_grid(*found[:2], self._allocation.constellations, self._all, self._llr)
        self._deliver(self._all, None)

    def _detect(self, chosen: np.ndarray) -> None:
        if len(chosen):
            llr = self._llr if self._decoding or self._wanted.llr else None
            self._deliver(chosen, self._detect_into(self._found, llr, chosen, None))

    def _detect_into(
        self, found: Equalised, llr: np.ndarray | None, chosen: np.ndarray, prior: np.ndarray | None
    ) -> Observation:
        observation, phase = whitened(self._estimate, chosen), aligned_empty(*found.variance.shape)
        self._estimator.tracker.angles(self._estimate.track, chosen, phase)
        detect_grid(observation, chosen, self._detector, found, phase, prior, llr)
        return observation

    def _deliver(self, chosen: np.ndarray, observation: Observation | None) -> None:
        if self._wanted.channel and (observation or self._wanted.last_step == 1):
            observation = observation or whitened(self._estimate, chosen)
            for frame in chosen.tolist():
                self._exported[frame] = export(self._estimator, self._estimate, observation, frame)

    def _refine(self, chosen: np.ndarray) -> None:
        if len(chosen):
            DecisionDirectedEstimator(self._estimator, self._estimate).run(
                chosen, self._options.rounds, self._options.reject_interference
            )
            self._detect(chosen)

    def _track_channel(self, chosen: np.ndarray) -> None:
        """A frame keeps the result if more of its users pass, or its symbols lie nearer their points."""
        failing = self._failing().tolist() if self._decoding else []
        found, llr = empty_equalised(*self._found.variance.shape), aligned_empty(*self._llr.shape)
        for frame in chosen.tolist():
            if not may_be_tracked(self._estimator, self._estimate, frame, frame in failing):
                continue
            channel_tracker, only = ChannelTracker(self._estimator, self._estimate, frame), np.array([frame])
            channel_tracker.run()
            self._detect_tracked(channel_tracker, frame, found, llr, None)
            better = self._rate_from_evm(found, only) > _LEAST_RATE_GAIN * self._rate_from_evm(self._found, only)
            if self._decoding:
                passed = np.count_nonzero(self._decoding.ok[frame])
                self._decoding.attempt(llr, only, None)
                better |= np.count_nonzero(self._decoding.ok[frame]) > passed
            if better:
                self._channel_trackers[frame] = channel_tracker
                for kept, new in zip((*self._found, self._llr), (*found, llr), strict=True):
                    kept[frame] = new[frame]
                if self._wanted.channel:
                    self._exported[frame] = export(
                        self._estimator, channel_tracker.estimate, channel_tracker.observation, 0
                    )

    def _detect_tracked(
        self, channel_tracker: ChannelTracker, frame: int, found: Equalised, llr: np.ndarray, prior: np.ndarray | None
    ) -> None:
        part, only = slice(frame, frame + 1), np.arange(1)
        own, known = Equalised(*(each[part] for each in found)), None if prior is None else prior[part]
        if known is not None:
            channel_tracker.refine(known)
        phase = aligned_empty(*own.variance.shape)
        self._estimator.tracker.angles(channel_tracker.estimate.track, only, phase)
        detect_grid(channel_tracker.observation, only, self._detector, own, phase, known, llr[part])

    def _rate_from_evm(self, found: Equalised, only: np.ndarray) -> float:
        """Nats a symbol by the users' EVM, which unlike their SINR owes nothing to an estimate's own claims."""
        evm_db = evm_db_grid(*found[:2], self._allocation.constellations, only)[0]
        return float(np.log1p(10 ** (-evm_db / 10)) @ np.mean(found.variance[only[0]] < ERASED, axis=(1, 2)))

    def _use_decoder_feedback(self, decoding: Attempts) -> None:
        """What leaves as LLRs and symbols owes nothing to the code, so this works on arrays of its own."""
        options, chosen = self._options, self._failing()
        cancels = options.algorithm == AUTO
        if options.turns == 1:
            chosen = chosen[decoding.ok[chosen].any(axis=1) & cancels]
        if not len(chosen):
            return
        self._steps[chosen], found = LAST_STEP, empty_equalised(*self._found.variance.shape)
        llr = self._llr.copy()

        def detect_again(frames: np.ndarray, prior: np.ndarray) -> np.ndarray:
            for frame in self._channel_trackers.keys() & frames.tolist():
                self._detect_tracked(self._channel_trackers[frame], frame, found, llr, prior)
            frames = frames[~np.isin(frames, list(self._channel_trackers))]
            DecisionDirectedEstimator(self._estimator, self._estimate, prior).run(frames, min(options.rounds, 1))
            self._detect_into(found, llr, frames, prior)
            return llr

        iterate_with_decoder(decoding, llr, chosen, ~self._estimate.absent, detect_again, options.turns, cancels)

    def receptions(self) -> list[Reception]:
        estimate, found, wanted, count = self._estimate, self._found, self._wanted, self._allocation.subcarriers
        sinr_db = sinr_db_grid(found.variance, count, self._all)
        evm_db = evm_db_grid(*found[:2], self._allocation.constellations, self._all) if wanted.evm else None
        offsets = (estimate.track.cfo * ~estimate.absent / self._estimator.tracker.radians_per_subcarrier).astype(
            np.float32
        )
        each = zip(
            self._steps.tolist(), sinr_db, estimate.absent, offsets, *(part.tolist() for part in found[2:]), strict=True
        )
        receptions = [Reception(*figures) for figures in each]
        for frame, reception in enumerate(receptions):
            reception.estimate, reception.evm_db = self._exported[frame], None if evm_db is None else evm_db[frame]
            if self._decoding:
                reception.payloads, reception.crc_ok = self._decoding.payloads(frame), self._decoding.ok[frame]
            if wanted.llr:
                reception.llr = in_stream_order(self._llr[frame], count)
            if wanted.symbols:
                reception.symbols = in_stream_order(found.symbols[frame], count).view(np.complex64)[..., 0]
                reception.variance = in_stream_order(found.variance[frame, :, :, None], count)[..., 0]
        return receptions
