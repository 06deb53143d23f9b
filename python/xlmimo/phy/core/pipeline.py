"""The only chain: estimate, detect, demap and decode, with each further step only for the frames that need it.

1. The channel from the reference signals, LMMSE, and a few iterations of the decoder.
2. The nonlinear detector, and all the decoder's iterations.
3. The channel refined from decisions; then from the users who have passed, and in turns with the decoder.

A payload that has passed is kept. The steps that a frame takes depend on that frame alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..coding.attempts import Attempts
from ..coding.payload import Decoding, LlrPlaces, PayloadCodec, PlacedCodec
from ..detection.api import detect
from ..detection.arguments import DetectorSettings
from ..detection.grid import Equalised, Observation, detect_grid, empty_equalised
from ..detection.llr import detect_llr, for_symbols, prepare
from ..detection.result import Detection, sinr_db_grid
from ..estimation.channel_tracking import ChannelTracker, may_be_tracked
from ..estimation.decision_directed import DecisionDirectedEstimator, without_distortion
from ..estimation.estimator import ChannelEstimator
from ..estimation.handover import export, whitened
from ..modulation.demapping import ERASED, demap, demap_grid
from ..modulation.evm import evm_db_grid
from ..simd.planes import aligned_empty
from ..simd.vectors import padded
from .grid import FrameLayout, ResourceGrid
from .options import AUTO, LAST_STEP, Options, Wanted
from .reception import Reception, in_stream_order

# Nearly every block that passes at all on the first step's LLRs has by then, and the second step tries again.
_FEW_ITERATIONS = 8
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
        options = options.checked(self.layout.allocation)
        for settings in (self.estimator.lmmse, options.detector(self.layout.allocation)):
            prepare(settings)
        return options

    def run(self, grid: ResourceGrid, options: Options, wanted: Wanted) -> list[Reception]:
        batch = _FrameSteps(self, grid, options, wanted)
        batch.take_steps()
        return batch.receptions()


class Steps(ABC):
    """Which frames take which step. A waveform's subclass says how its grid is estimated and detected."""

    _llr: np.ndarray  # [F, N, S, B, P], from the latest detection

    def __init__(self, frames: int, options: Options, wanted: Wanted, decoding: Attempts | None) -> None:
        self._options, self._wanted, self._decoding = options, wanted, decoding
        self._all, self._steps = np.arange(frames), np.array([1] * frames)

    def take_steps(self) -> None:
        options, last = self._options, self._wanted.last_step
        soft = self._wanted.soft or self._decoding is None
        on_demand, refines = options.algorithm == AUTO, last == LAST_STEP and options.rounds > 0
        if on_demand and (self._decoding or last == 1):
            self._detect_linearly()
            self._decode(self._all, _FEW_ITERATIONS)
        if not on_demand or last > 1:
            failing = self._failing() if on_demand else self._all
            self._steps[failing] = 2 if on_demand else 1
            self._detect(self._all if soft and not refines else failing if self._decoding else failing[:0])
            self._decode(failing)
        if refines:
            failing = self._failing()
            self._steps[failing] = LAST_STEP
            self._refine(self._all if soft else failing)
            self._decode(failing)
            self._track_channel(self._all if soft else self._failing())
        if self._decoding and last == LAST_STEP and (refines or options.turns > 1):
            self._use_decoder_feedback(self._decoding)

    def _failing(self) -> np.ndarray:
        """The frames in which a user who is there has not passed; all, without a code."""
        if self._decoding is None:
            return self._all
        return np.flatnonzero((~self._decoding.ok & ~self._absent).any(axis=1))

    def _decode(self, chosen: np.ndarray, iterations: int | None = None) -> None:
        if self._decoding and len(chosen):
            self._decoding.attempt(self._llr, chosen, iterations)

    def _track_channel(self, chosen: np.ndarray) -> None:  # noqa: B027
        """For a waveform whose estimate takes the channel to hold still: see whether it does not."""

    @property
    @abstractmethod
    def _absent(self) -> np.ndarray: ...

    @abstractmethod
    def _detect_linearly(self) -> None: ...

    @abstractmethod
    def _detect(self, chosen: np.ndarray) -> None: ...

    @abstractmethod
    def _refine(self, chosen: np.ndarray) -> None: ...

    @abstractmethod
    def _use_decoder_feedback(self, decoding: Attempts) -> None: ...


class _FrameSteps(Steps):
    _decoding: Decoding | None

    def __init__(self, pipeline: Pipeline, grid: ResourceGrid, options: Options, wanted: Wanted) -> None:
        self._estimator, self._allocation = pipeline.estimator, pipeline.layout.allocation
        self._detector = options.detector(self._allocation)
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


def iterate_with_decoder(
    decoding: Attempts,
    llr: np.ndarray,
    chosen: np.ndarray,
    present: np.ndarray,
    detect_again: Callable[[np.ndarray, np.ndarray], np.ndarray],
    turns: int,
    cancels: bool = False,
) -> None:
    """Detect and decode in turns, after the first: what the code has learnt of each bit is the detector's prior.

    `detect_again(frames, prior)` gives new extrinsic LLRs. With `cancels`, a frame also goes on past `turns` for as
    long as another of its users has just passed.
    """
    prior, known = np.zeros_like(llr), np.zeros_like(decoding.ok)
    if turns > 1:
        decoding.attempt(llr, chosen, None, prior)
    for turn in range(2, turns + decoding.ok.shape[1] + 1):
        newly_passed = (decoding.ok & ~known).any(axis=1) & cancels
        chosen = chosen[((present & ~decoding.ok).any(axis=1) & (newly_passed | (turn <= turns)))[chosen]]
        if not len(chosen):
            break
        decoding.write_certain(prior, chosen)
        known = decoding.ok.copy()
        decoding.attempt(detect_again(chosen, prior), chosen, None, prior if turn < turns else None)


class KnownChannelResult(NamedTuple):
    """The first two are the first turn's, which owe nothing to the code: axes [K, S, N] and [S, K, N, B]."""

    detection: Detection
    llr: np.ndarray
    payloads: list[bytes]
    ok: np.ndarray
    turns: int


def through_known_channel(
    y: np.ndarray,
    h: np.ndarray,
    noise_var: ArrayLike,
    settings: DetectorSettings,
    codec: PayloadCodec | None,
    turns: int = 1,
    phase: ArrayLike | None = None,
) -> KnownChannelResult:
    """The chain after the estimator, for a caller that has its own: y [K, S, M], h [K, M, N] and phase [K, S, N]."""
    taken, gaussian = 1, for_symbols(settings)

    def equalise(prior: np.ndarray | None) -> Detection:
        return detect(y, h, noise_var, *gaussian[:5], prior=prior, phase=phase, threads=settings.threads)

    def find_llrs(prior: np.ndarray | None, found: Detection | None = None) -> np.ndarray:
        known = None if prior is None else prior.swapaxes(0, 1)
        if gaussian != settings:
            llr = detect_llr(
                y, h, noise_var, *settings[:2], known, extrinsic=True, phase=phase, threads=settings.threads
            )
            return np.ascontiguousarray(llr.swapaxes(0, 1))
        found = found or equalise(known)
        symbols, variance = found.symbols.swapaxes(0, 1), found.variance.swapaxes(0, 1)
        return demap(symbols, variance, settings.constellations, prior=prior, extrinsic=prior is not None)

    def detect_again(_: np.ndarray, prior: np.ndarray) -> np.ndarray:
        nonlocal taken
        taken += 1
        return find_llrs(prior[0])[None]

    detection = equalise(None)
    llr = find_llrs(None, detection)
    if codec is None:
        return KnownChannelResult(detection, llr, [], np.zeros(0, bool), taken)
    decoding, only = Decoding(codec.in_stream_order, 1), np.arange(1)
    decoding.attempt(llr[None], only, None)
    if turns > 1:
        iterate_with_decoder(decoding, llr[None], only, llr.any(axis=(0, 1, 3))[None], detect_again, turns)
    return KnownChannelResult(detection, llr, decoding.payloads(0), decoding.ok[0], taken)
