"""Frame after frame without the interpreter: search, wait for the samples, time, and weigh against a rival start.

A frame that has been timed is held while the search goes a little further. Someone else's training may follow a
preamble that looks like it; and if a burst is short, or samples went missing unannounced, the next frame may start
inside this one.

An unmistakable window is timed at once. Unless that shows a whole frame, the search goes back and takes its time.
"""

from typing import Any, NamedTuple

import numpy as np

from ...simd.jit import inline, lean_kernel
from ...simd.vectors import WIDTH
from ..tones import LineSearch, prominent_lines
from .search import FAINT, UNMISTAKABLE, Searcher, list_starts, scan
from .segment import normalise
from .timing import Timer, time_frame

WAITING, HAS_LOST_SAMPLES, HAS_LINES = range(3)
# Timing takes all antennas unless the prefixes of the first few fit by so many sigmas, at which the carrier offset is
# good to 0.006 subcarriers.
_CLEAR_FIT = 25.0
_TIE = 0.05  # A later start wins a tie this close, as the earlier one has training among its data.

_WHOLE_NUMBERS = (
    "position",  # Of the next window.
    "awaited",  # Nothing can be decided before the stream reaches this index.
    "earliest",  # The first start that may be taken.
    "oldest",  # The first sample that may still be needed.
    "last_start",
    "frames_cut",
    # A sighting that waits to be timed: its number of starts, the antennas to try, and where its segment lies.
    *("sighted", "antennas", "segment_start", "segment_length", "known_first", "known_end", "width"),
    "confidence",  # Of that sighting, as `scan` gives it.
    "retreat",  # Where the search would go back to.
    "careful_until",  # No window before this is taken at once.
    "mending",  # Not 0 once the caller has mended that segment.
    *("holding", "held_start", "held_until", "held_unbroken", "held_mending"),
)
STATE = np.dtype([*((name, np.int64) for name in _WHOLE_NUMBERS), ("held_cfo", float), ("held_score", float)])


class Rules(NamedTuple):
    length: int
    training_length: int
    prefix: int
    margin: int  # Room for the fine timing to move a start.
    reach: int  # Samples on each side of a frame that are kept, for antennas that are early or late.
    history: int  # How far a start may lie before the window that sights it.
    may_lack_before: int  # A frame counts as whole if only silence and half a prefix are missing.
    may_lack_after: int
    preamble: int
    may_have_preamble: bool
    may_be_eager: bool
    later_trainings: np.ndarray  # Samples from the first.
    antennas: np.ndarray  # In the order in which timing takes them.
    first_antennas: int


class AcquisitionScratch(NamedTuple):
    segment: np.ndarray  # [M, 2, T]
    starts: np.ndarray  # [2, start]: in the stream, and in the segment
    fits: np.ndarray
    no_metric: np.ndarray
    frames: np.ndarray  # [frame, 3]: start, carrier offset, and the number of its mending


@inline
def _keep_starts(state: Any, starts: np.ndarray, count: int, rules: Rules) -> None:
    """Those that are not too early, and the segment that holds a frame at any of them."""
    kept, low, high = 0, 1 << 62, -(1 << 62)
    for index in range(count):
        if starts[0, index] >= state.earliest:
            starts[0, kept], kept = starts[0, index], kept + 1
            low, high = min(low, starts[0, index]), max(high, starts[0, index])
    for index in range(kept):
        starts[1, index] = starts[0, index] - (low - rules.margin)
    state.sighted, state.antennas, state.mending = kept, rules.first_antennas, 0
    state.segment_start, state.segment_length = low - rules.margin, high - low + rules.length + 2 * rules.margin
    state.width = (state.segment_length // WIDTH + 2) * WIDTH


@inline
def _consider(state: Any, start: int, cfo: float, score: float, unbroken: bool, rules: Rules) -> None:
    for later in range(len(rules.later_trainings)):
        if abs(start - state.last_start - rules.later_trainings[later]) <= rules.margin:
            return
    if state.holding:
        follows_a_short_burst = (
            unbroken and not state.held_unbroken and start > state.held_start + rules.training_length
        )
        if score < state.held_score - _TIE * abs(state.held_score) and not follows_a_short_burst:
            return
        state.frames_cut += start - state.held_start > rules.training_length + rules.preamble
    data, reach = start + rules.training_length, rules.preamble * rules.may_have_preamble if unbroken else rules.length
    state.holding, state.held_start, state.held_cfo, state.held_score = 1, start, cfo, score
    state.held_unbroken, state.held_mending = unbroken, state.mending
    state.held_until = data + min(reach, (rules.length - rules.training_length) // 2)
    state.last_start, state.earliest, state.position = start, start + rules.margin, max(state.position, data)


@inline
def _release(state: Any, origin: int, end: int, rules: Rules, frame: np.ndarray) -> bool:
    """Gives whether the held frame is whole."""
    start = state.held_start
    state.holding, state.earliest = 0, start + rules.training_length
    if state.held_unbroken:
        state.position = max(state.position, min(start + rules.length - rules.prefix, end))
    whole = start >= origin - rules.may_lack_before and start + rules.length <= end + rules.may_lack_after
    state.frames_cut += not whole
    frame[0], frame[1], frame[2] = start, state.held_cfo, state.held_mending
    return whole


@lean_kernel
def advance(
    samples: np.ndarray,
    origin: int,
    base: int,
    end: int,
    final: bool,
    states: np.ndarray,
    rules: Rules,
    searcher: Searcher,
    lines: LineSearch,
    timer: Timer,
    scratch: AcquisitionScratch,
) -> tuple[int, int]:
    """Go on through samples [M, 2, T], which hold the indices `base` to `end`. Gives why it stopped, and the frames."""
    state, status, count = states[0], WAITING, 0
    hop, size, ahead = searcher.settings.hop, searcher.plan.twiddles.shape[1], searcher.settings.lookahead - 1
    while count < len(scratch.frames):
        if state.sighted:
            state.awaited = state.segment_start + state.segment_length + rules.reach
            if end < state.awaited and not final:
                break
            segment, first = scratch.segment[: state.antennas], state.segment_start
            if not state.mending:
                state.known_first = max(max(origin, base) - first, 0)
                state.known_end = min(end - first, state.segment_length)
                known, held = (state.known_first, state.known_end), first + state.known_first - base
                if not normalise(samples, rules.antennas[: state.antennas], held, segment, *known, state.width):
                    status = HAS_LOST_SAMPLES
                    break
            extent = state.known_first, state.known_end, state.width, state.segment_length - rules.length
            start, cfo, score, unbroken, fit = time_frame(
                segment, *extent, scratch.starts[1][: state.sighted], scratch.fits, timer
            )
            # A tone that matters fits as a prefix would, so where nothing does there is no need to look for one.
            if (
                not state.mending
                and fit >= timer.settings.least_fit
                and prominent_lines(segment, extent[0], extent[1], lines)
            ):
                # Mending every sighting that chance gives would slow the search under a steady tone.
                if state.confidence == FAINT and start < 0:
                    state.sighted = 0
                    continue
                status = HAS_LINES
                break
            if state.antennas < len(samples) and (start < 0 or fit <= _CLEAR_FIT):
                state.antennas, state.mending = len(samples), 0
                continue
            state.sighted = 0
            if state.confidence == UNMISTAKABLE and not (start >= 0 and unbroken):
                state.position, state.careful_until = state.retreat, state.position + ahead * hop
            elif start >= 0:
                # A chain of alike slots sights a frame early, and one that only follows the held one is no rival.
                if state.holding and first + start >= state.held_start + rules.length - rules.margin:
                    count += _release(state, origin, end, rules, scratch.frames[count])
                _consider(state, first + start, cfo, score, unbroken, rules)
            continue
        available = (end - state.position - size) // hop + 1
        judged = available if final else available - ahead
        if state.holding:
            judged = min(judged, -((state.position - state.held_until) // hop))
        if judged > 0:
            careful = state.holding or not rules.may_be_eager
            eager_from = available if careful else -((state.position - state.careful_until) // hop)
            window, state.confidence = scan(
                samples, state.position - base, available, judged, eager_from, searcher, scratch.no_metric
            )
            state.retreat = (
                state.position + (max(window - ahead, 0) if state.confidence == UNMISTAKABLE else window + 1) * hop
            )
            state.position += (window + 1 if window >= 0 else judged) * hop
            if window >= 0:
                listed = list_starts(
                    state.position - hop, size, hop, searcher.found, searcher.starts, scratch.starts[0]
                )
                _keep_starts(state, scratch.starts, listed, rules)
        elif state.holding and (final or state.position >= state.held_until):
            count += _release(state, origin, end, rules, scratch.frames[count])
        else:
            # Each call scores the windows ahead anew, so it waits for as many again. No frame is whole before then.
            patience = 0 if state.holding else min(ahead * hop, rules.length - rules.history - ahead * hop - size)
            state.awaited = state.position + ahead * hop + size + max(patience, 0)
            break
    oldest = (state.retreat if state.sighted else state.position) - hop - rules.history
    state.oldest = (min(oldest, state.held_start) if state.holding else oldest) - rules.reach
    return status, count
