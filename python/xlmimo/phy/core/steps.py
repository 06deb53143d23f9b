"""The steps of effort, for bursts and slots. Each further step is taken only for the frames that need it.

1. The channel from the reference signals, LMMSE, and a few iterations of the decoder.
2. The nonlinear detector, and all the decoder's iterations.
3. The channel refined from decisions; then from the users who have passed, and in turns with the decoder.

A payload that has passed is kept. The steps that a frame takes depend on that frame alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..coding.attempts import Attempts
from .options import AUTO, FEW_ITERATIONS, LAST_STEP, Options, Wanted


class Steps(ABC):
    """Which frames take which step. A waveform's subclass says how its grid is estimated and detected."""

    _llr: np.ndarray  # [F, N, S, B, P], from the latest detection

    def __init__(self, frames: int, options: Options, wanted: Wanted, decoding: Attempts | None) -> None:
        self._options, self._wanted, self._decoding = options, wanted, decoding
        self._all, self._steps = np.arange(frames), np.array([1] * frames)

    def take_steps(self) -> None:
        options, last = self._options, self._wanted.last_step
        # Whoever reads symbols or LLRs gets the best for every frame, and not only for those that fail.
        soft = self._wanted.soft or self._decoding is None
        on_demand, refines = options.algorithm == AUTO, last == LAST_STEP and options.rounds > 0
        if on_demand and (self._decoding or last == 1):
            self._detect_linearly()
            self._decode(self._all, FEW_ITERATIONS)
        if not on_demand or last > 1:
            failing = self._failing() if on_demand else self._all
            self._steps[failing] = 2 if on_demand else 1
            if soft and not refines:  # This detection is the last, so it gives the soft outputs.
                self._detect(self._all)
            elif self._decoding:  # Without a decoder, it would only be done again after refining.
                self._detect(failing)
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
