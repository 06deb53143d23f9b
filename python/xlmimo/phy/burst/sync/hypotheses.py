"""Searching a stream whose radios state another sample rate than the frame's, or different starts.

What a radio states may not matter: a preset is often sent and received at a rate that is not its own, and radios with
no shared clock may yet be in step. So the stream is searched both as stated and as it is, until its frames decide.
"""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from ...core.options import Options, Wanted
from ...core.reception import Reception
from ...samples.resampling import MAX_RATIO, Resampler
from ..cleaning import Burst
from ..frame import Frame
from ..receiver import BurstReceiver
from .finder import MAX_CFO, FrameFinder

CLEARLY_BETTER_DB = 1.0
_SAME_RATE = 2e-5  # Crystals differ by as much, and the receiver tracks it.
_PASSING_DB = 3.0  # What it is worth that every CRC passes.
# A frame adds at most the first to a hypothesis's lead, and the second settles it; or else so many frames do.
_MOST_GAINED_DB, _SETTLING_LEAD_DB, _MOST_TRIALS = 3.0, 9.0, 16

_Correction = tuple[float | None, tuple[int, ...]]  # The rate to resample from, and the antennas' delays.


def merit_db(reception: Reception) -> float:
    """How well a frame was heard, to compare hypotheses about it."""
    heard = np.mean(10 * np.log10(1 + 10 ** (reception.sinr_db / 10)), dtype=float)
    return float(heard + (0 if reception.crc_ok is None else _PASSING_DB * reception.crc_ok.mean()))


def needs_resampling(frame: Frame, rate: float) -> bool:
    """Whether a stream at this rate could hold the frame as sent at its own, other, rate."""
    band = float(np.ptp(frame.frequencies)) * frame.subcarrier_spacing
    return band < rate <= MAX_RATIO * frame.sample_rate and not math.isclose(
        rate, frame.sample_rate, rel_tol=_SAME_RATE
    )


class _DelayLines:
    """Holds back the antennas that have a frame earlier than the last one does."""

    def __init__(self, delays: np.ndarray) -> None:
        waits = delays.max() - delays
        self._groups = [np.flatnonzero(waits == wait) for wait in np.unique(waits)]
        self._held = [np.zeros((waits[group[0]], len(group)), np.complex64) for group in self._groups]

    def push(self, samples: np.ndarray) -> np.ndarray:
        lined_up = np.empty(samples.shape, np.complex64)
        for index, group in enumerate(self._groups):
            joined = np.concatenate([self._held[index], samples[:, group]])
            lined_up[:, group], self._held[index] = joined[: len(samples)], joined[len(samples) :]
        return lined_up


class _Hypothesis:
    """One way to take the stream. Its bursts' starts are indices in the first antenna's own stream."""

    def __init__(
        self, finder: FrameFinder, resampler: Resampler | None, delays: tuple[int, ...], position: int
    ) -> None:
        self.finder, self._resampler, self._delays = finder, resampler, delays
        self._step = float(resampler.step) if resampler else 1.0
        self.lead_db, self.waiting = 0.0, list[Burst]()
        self._restart(position)

    @property
    def oldest(self) -> int:
        return self._in_stream(self.finder.oldest)

    def push(self, samples: np.ndarray) -> None:
        samples = self._lines.push(samples) if self._lines else samples
        self._keep(self.finder.push(self._resampler.push(samples) if self._resampler else samples))

    def gap(self, position: int) -> None:
        if self._resampler:
            self._keep(self.finder.push(self._resampler.flush()))
        self._keep(self.finder.gap())
        self._restart(position)

    def _restart(self, position: int) -> None:
        self._lines = _DelayLines(np.array(self._delays)) if self._delays else None
        self._origin, self._finder_origin = position - max(self._delays, default=0), self.finder.position

    def _in_stream(self, index: int) -> int:
        return self._origin + round((index - self._finder_origin) * self._step)

    def _keep(self, bursts: list[Burst]) -> None:
        if self._origin == self._finder_origin and not (self._resampler or self._delays):
            self.waiting += bursts
            return
        self.waiting += [
            burst._replace(start=self._in_stream(burst.start), step=self._step, antenna_delays=self._delays)
            for burst in bursts
        ]


class StreamSearch:
    """A `FrameFinder` that is told what the radios state. What it finds does not depend on how the stream is cut."""

    def __init__(self, frame: Frame, num_antennas: int, max_carrier_offset: float = MAX_CFO) -> None:
        self._finding, self._frame = (frame, num_antennas, max_carrier_offset), frame
        self._stated: _Correction = None, ()
        # In the order of preference.
        self._hypotheses: dict[_Correction, _Hypothesis] = {
            self._stated: _Hypothesis(FrameFinder(*self._finding), None, (), 0)
        }
        self._judge: BurstReceiver | None = None
        self._position = self._trials = self.frames_cut = 0

    @property
    def oldest(self) -> int:
        """No burst still to come starts before this index."""
        return min(each.waiting[0].start if each.waiting else each.oldest for each in self._hypotheses.values())

    def state(self, rate: float, delays: Sequence[int] = ()) -> list[Burst]:
        """From here on the stream has this rate, and each antenna has a frame `delays` samples after the first one."""
        stated = rate if needs_resampling(self._frame, rate) else None, tuple(delays) if any(delays) else ()
        if stated == self._stated:
            return []
        corrections = dict.fromkeys(product((stated[0], None), (stated[1], ())))
        for correction in self._hypotheses.keys() - corrections:
            self._hypotheses[correction].gap(self._position)
        bursts = self._decided(final=True)
        self._hypotheses = {
            correction: self._hypotheses.get(correction) or self._new_hypothesis(*correction)
            for correction in corrections
        }
        self._stated, self._trials = stated, 0
        for hypothesis in self._hypotheses.values():
            hypothesis.lead_db = 0.0
        return bursts

    def push(self, samples: np.ndarray) -> list[Burst]:
        """As `FrameFinder.push`."""
        self._position += len(samples)
        for hypothesis in self._hypotheses.values():
            hypothesis.push(samples)
        return self._decided(final=False)

    def gap(self, skipped: int = 0) -> list[Burst]:
        """As `FrameFinder.gap`, and for the end of the stream."""
        self._position += skipped
        for hypothesis in self._hypotheses.values():
            hypothesis.gap(self._position)
        return self._decided(final=True)

    def _new_hypothesis(self, rate: float | None, delays: tuple[int, ...]) -> _Hypothesis:
        resampler = Resampler(rate, self._frame.sample_rate, self._finding[1]) if rate else None
        return _Hypothesis(FrameFinder(*self._finding), resampler, delays, self._position)

    def _decided(self, final: bool) -> list[Burst]:
        bursts: list[Burst] = []
        while len(self._hypotheses) > 1 and (rivals := self._next_rivals(final)):
            bursts += self._trial(rivals)
        leader, *others = sorted(self._hypotheses.values(), key=lambda each: -each.lead_db)
        if not others:
            bursts, leader.waiting = bursts + leader.waiting, []
        self.frames_cut += leader.finder.frames_cut
        for hypothesis in (leader, *others):
            hypothesis.finder.frames_cut = 0
        return bursts

    def _next_rivals(self, final: bool) -> list[list[Burst]] | None:
        """What each hypothesis makes of the earliest frame that any has found, once all have searched that far."""
        hypotheses = self._hypotheses.values()
        if not (starts := [each.waiting[0].start for each in hypotheses if each.waiting]):
            return None
        end = min(starts) + self._frame.length // 2 + max(map(abs, self._stated[1]), default=0)
        if not final and any(each.oldest <= end for each in hypotheses):
            return None
        rivals = [[burst for burst in each.waiting if burst.start <= end] for each in hypotheses]
        for hypothesis, own in zip(hypotheses, rivals, strict=True):
            del hypothesis.waiting[: len(own)]
        return rivals

    def _trial(self, rivals: list[list[Burst]]) -> list[Burst]:
        """The bursts of the hypothesis that hears the frame best. One that does so time after time is kept alone."""
        judge = self._judge = self._judge or BurstReceiver(*self._finding[:2], Options())
        contested = sum(map(bool, rivals)) > 1
        merits = [
            (max(map(merit_db, judge.receive(own, Wanted(symbols=True)))) if contested else 0.0) if own else -np.inf
            for own in rivals
        ]
        for hypothesis, merit in zip(self._hypotheses.values(), merits, strict=True):
            hypothesis.lead_db -= min(max(merits) - merit, _MOST_GAINED_DB)
        self._trials += 1
        corrections, leads = list(self._hypotheses), [each.lead_db for each in self._hypotheses.values()]
        if max(leads) - sorted(leads)[-2] >= _SETTLING_LEAD_DB or self._trials >= _MOST_TRIALS:
            correction = corrections[_first_of_the_best(leads, CLEARLY_BETTER_DB)]
            self._hypotheses = {correction: self._hypotheses[correction]}
        return rivals[_first_of_the_best(merits, CLEARLY_BETTER_DB)]


def _first_of_the_best(figures: list[float], tolerance: float) -> int:
    return next(index for index, figure in enumerate(figures) if figure >= max(figures) - tolerance)
