"""Recordings that have their places on one time line, put end to end or side by side."""

import bisect
import itertools
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .capture import Capture, Segment
from .tuning import centred

_SAME_FREQUENCY = 1.0  # Hertz.


class Placed(NamedTuple):
    start: int  # On the time line, in samples.
    slack: int  # How far off that may be.
    capture: Capture

    @property
    def end(self) -> int:
        return self.start + self.capture.num_samples + sum(segment.lost for segment in self.capture.segments)


class _Stretch(NamedTuple):
    """Samples with no gap in them: their place on the time line, and in each stream."""

    start: int
    end: int
    indices: tuple[int, ...]


def pause_between(before: Placed, after: Placed) -> int:
    """Samples lost between two files; negative if one does not follow the other."""
    if before.capture.num_antennas != after.capture.num_antennas or 2 * after.start <= before.start + before.end:
        return -1
    pause = after.start - before.end
    return 0 if abs(pause) <= max(before.slack, after.slack) else pause


def end_to_end(chain: list[Placed]) -> Placed:
    if len(chain) == 1:
        return chain[0]
    parts = [each.capture for each in chain]
    starts = list(itertools.accumulate((part.num_samples for part in parts), initial=0))
    segments = list(_live_segments(parts[0]))
    for (before, after), start in zip(itertools.pairwise(chain), starts[1:], strict=False):
        first, *rest = (replace(each, start=each.start + start) for each in _live_segments(after.capture))
        frequency = segments[-1].frequency if first.frequency is None else first.frequency
        if (lost := pause_between(before, after)) or frequency != segments[-1].frequency:
            segments.append(Segment(start, lost, frequency))
        segments += rest

    def read(start: int, stop: int) -> np.ndarray:
        return np.concatenate([parts[index].read(first, last) for index, first, last in _spans(starts, start, stop)])

    whole = replace(parts[0], num_samples=starts[-1], read=read, segments=tuple(segments), **_remarks(parts))
    return chain[0]._replace(capture=whole.noted(f"joined from {len(parts)} parts in time"))


def _live_segments(capture: Capture) -> list[Segment]:
    return [segment for segment in capture.segments if segment.start < capture.num_samples]


def _spans(starts: list[int], start: int, stop: int) -> list[tuple[int, int, int]]:
    """For pieces that begin at `starts`: which hold the samples from `start` to `stop`, and where within each."""
    return [
        (index, max(start - starts[index], 0), min(stop, starts[index + 1]) - starts[index])
        for index in range(bisect.bisect_right(starts, start) - 1, bisect.bisect_left(starts, stop))
    ]


def _remarks(parts: Sequence[Capture]) -> dict[str, Any]:
    return {
        key: tuple(dict.fromkeys(remark for part in parts for remark in getattr(part, key)))
        for key in ("warnings", "notes")
    }


def side_by_side(streams: list[Placed]) -> Capture:
    if len(streams) == 1:
        return streams[0].capture
    parts = _on_one_frequency([each.capture for each in streams])
    first, warnings = parts[0], []
    if any(segment.lost < 0 for part in parts for segment in part.segments):
        # A clock was set back, so no time line holds them all.
        runs = [_Stretch(0, min(part.num_samples for part in parts), (0,) * len(parts))]
        segments, outcome = first.segments, "so they are out of step from there on"
    else:
        runs = _shared_runs(streams)
        segments, outcome = _shared_segments(runs, first), "so only those that every antenna has are read"
    starts = list(itertools.accumulate((run.end - run.start for run in runs), initial=0))

    def read(start: int, stop: int) -> np.ndarray:
        pieces = [
            np.hstack([part.read(at + low, at + high) for part, at in zip(parts, runs[index].indices, strict=True)])
            for index, low, high in _spans(starts, start, stop)
        ]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    if uneven := [each.capture.name for each in streams if _gaps(each) != _gaps(streams[0])]:
        warnings.append(f"{uneven[0]} and {first.name} lost different samples, {outcome}")
    spread = max(each.start for each in streams) - min(each.start for each in streams)
    shortest, longest = min(parts, key=lambda part: part.num_samples), max(part.num_samples for part in parts)
    if shortest.num_samples + spread < longest and not uneven:
        warnings.append(
            f"{shortest.name} looks truncated: it has {shortest.num_samples} samples where another antenna has "
            f"{longest}; reading only those that every antenna has"
        )
    elif spread > starts[-1]:
        warnings.append(f"by their stated starts, {first.name} and the others share only {starts[-1]} samples")
    skipped = (runs[0].start - streams[0].start) / Fraction(first.sample_rate) if spread and first.sample_rate else 0
    whole = replace(
        first,
        num_antennas=sum(part.num_antennas for part in parts),
        num_samples=starts[-1],
        read=read,
        start_time=first.start_time + skipped,
        segments=segments,
        **_remarks(parts),
    ).warned(*warnings)
    return whole.noted(f"antennas aligned by their stated starts, up to {spread} samples apart") if spread else whole


def _on_one_frequency(parts: list[Capture]) -> list[Capture]:
    tuned = [(part, frequency) for part in parts if (frequency := part.segments[0].frequency) is not None]
    apart = [(part, frequency) for part, frequency in tuned if abs(frequency - tuned[0][1]) > _SAME_FREQUENCY]
    if not apart:
        return parts
    (first, frequency), (other, furthest) = tuned[0], max(apart, key=lambda each: abs(each[1] - tuned[0][1]))
    both = f"{first.name} at {frequency:.10g} Hz and {other.name} at {furthest:.10g} Hz"
    if abs(furthest - frequency) >= (first.sample_rate or 0) / 2:
        raise ValueError(f"{both} cannot be antennas of one array; give only recordings of one frequency")
    moved = [part if part.segments[0].frequency is None else centred(part, frequency) for part in parts]
    moved = [replace(new, notes=old.notes) for new, old in zip(moved, parts, strict=True)]
    return [moved[0].warned(f"{both} differ in frequency; shifting every antenna to the first"), *moved[1:]]


def _runs(stream: Placed) -> list[_Stretch]:
    breaks = [each for each in _live_segments(stream.capture) if each.lost or not each.start]
    ends = [*(each.start for each in breaks[1:]), stream.capture.num_samples]
    lost = itertools.accumulate(each.lost for each in breaks)
    return [
        _Stretch(stream.start + each.start + before, stream.start + end + before, (each.start,))
        for each, end, before in zip(breaks, ends, lost, strict=True)
    ]


def _gaps(stream: Placed) -> list[tuple[int, int]]:
    return [(before.end, after.start) for before, after in itertools.pairwise(_runs(stream))]


def _shared_runs(streams: list[Placed]) -> list[_Stretch]:
    shared = _runs(streams[0])
    for stream in streams[1:]:
        own, both = _runs(stream), []
        ends = [run.end for run in own]
        for old in shared:
            for new in own[bisect.bisect_right(ends, old.start) : bisect.bisect_left(ends, old.end) + 1]:
                start, end = max(old.start, new.start), min(old.end, new.end)
                if start < end:
                    indices = tuple(at + start - run.start for run in (old, new) for at in run.indices)
                    both.append(_Stretch(start, end, indices))
        if not (shared := both):
            raise ValueError(
                f"by their stated starts, {stream.capture.name} and {streams[0].capture.name} have no sample in "
                "common; give only recordings made together, with every part of each"
            )
    return shared


def _shared_segments(runs: list[_Stretch], first: Capture) -> tuple[Segment, ...]:
    """A segment for each run, and for each retune of the first stream within one."""
    starts, segments, position = [each.start for each in first.segments], [], 0
    for run, last_end in zip(runs, [runs[0].start, *(run.end for run in runs)], strict=False):
        low, high = run.indices[0], run.indices[0] + run.end - run.start
        current, *later = first.segments[bisect.bisect_right(starts, low) - 1 : bisect.bisect_left(starts, high)]
        segments.append(Segment(position, run.start - last_end, current.frequency))
        segments += [Segment(position + each.start - low, 0, each.frequency) for each in later]
        position += high - low
    return tuple(segments)
