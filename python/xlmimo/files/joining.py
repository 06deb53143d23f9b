"""One recording out of several files, which may be antennas, parts in time, or both.

What each says of its start puts it on one time line. Files that follow one another there are parts of one stream,
and streams that overlap are antennas, read where all of them have samples.
"""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from ..phy.samples.correlations import coherence
from .capture import Capture
from .timeline import Placed, end_to_end, pause_between, side_by_side
from .tuning import RATE_TOLERANCE

_PROBED_SAMPLES, _PROBED_PLACES, _PROBED_FILES = 1 << 15, 3, 4
_CHANNEL_REACH = 12  # Samples on each side within which antennas in step have their echoes.
# Antennas that hear N users have a coherence of about 1 / N; different frames that share their training, under 0.02.
_IN_STEP = 0.03


def join(name: str, parts: Sequence[Capture]) -> Capture:
    if len(parts) == 1:
        return parts[0]
    rate = _common_rate(parts)
    placed = _placed([replace(part, sample_rate=rate) for part in parts])
    streams, warnings = _streams(placed), []
    if rate is None and len({part.start_time for part in parts}) > 1 and len({each.start for each in placed}) == 1:
        warnings.append(f"the files of {name} state different start times but no rate; give --sample-rate")
    if _started_together(placed):
        streams = [each._replace(start=0) for each in placed]
        warnings.append(f"the files of {name} state different starts, but their samples are in step; taking them so")
    return replace(
        side_by_side(streams).warned(*warnings), name=name, files=tuple(file for part in parts for file in part.files)
    )


def holds_several(whole: Capture, parts: Sequence[Capture]) -> bool:
    """Whether files that nobody listed, as in a folder, are more likely several recordings than one."""
    return whole.num_antennas > (most := max(part.num_antennas for part in parts)) and most > 1


def _common_rate(parts: Sequence[Capture]) -> float | None:
    rates = {part.sample_rate: part.name for part in parts if part.sample_rate is not None}
    if rates and max(rates) > min(rates) * (1 + RATE_TOLERANCE):
        listed = " and ".join(f"{rates[rate]} at {rate:g} S/s" for rate in (min(rates), max(rates)))
        raise ValueError(f"{listed} cannot be antennas of one array; give only recordings made together")
    return min(rates, default=None)


def _placed(parts: list[Capture]) -> list[Placed]:
    """By the offsets of a split recording, or else by time, or else by the radio's count of samples."""
    rate, counts = parts[0].sample_rate, [part.radio_index for part in parts]
    by_time = None
    if rate and all(part.time_resolution is not None for part in parts):
        earliest = min(part.start_time for part in parts)
        by_time = [
            Placed(round((part.start_time - earliest) * Fraction(rate)), int((part.time_resolution or 0) * rate), part)
            for part in parts
        ]
    by_count = None if None in counts else [Placed(part.radio_index or 0, 0, part) for part in parts]
    if len({part.offset for part in parts}) > 1:
        by_offset = [Placed(part.offset, 0, part) for part in parts]
        # An offset counts only samples that were kept, so it knows nothing of a pause, or of a radio's late start.
        exact = [each for each in (by_count, by_time) if each and _in_same_order(each, by_offset)]
        return exact[0] if exact else by_offset
    if by_count and {each.start for each in by_count} & {each.end for each in by_count}:
        return by_count
    differing = [each for each in (by_time, by_count) if each and len({one.start for one in each}) > 1]
    return differing[0] if differing else [Placed(0, 0, part) for part in parts]


def _in_same_order(placed: list[Placed], by_offset: list[Placed]) -> bool:
    """Whether `placed` is to the sample, and keeps each file after the one whose offset it follows."""
    ends: dict[int, int] = {}
    for one, other in zip(placed, by_offset, strict=True):
        following = other.start + other.capture.num_samples
        ends[following] = min(ends.get(following, one.end), one.end)
    follows = all(one.start >= ends.get(other.start, 0) for one, other in zip(placed, by_offset, strict=True))
    return follows and len({each.start for each in placed}) > 1 and all(each.slack <= 1 for each in placed)


def _streams(placed: list[Placed]) -> list[Placed]:
    """In the order in which their first files were given."""
    chains: list[list[int]] = []
    for index in sorted(range(len(placed)), key=lambda index: placed[index].start):
        part = placed[index]
        pauses = [(pause_between(placed[chain[-1]], part), number) for number, chain in enumerate(chains)]
        # The stream that it joins without a pause, or else the one that has waited longest.
        if free := [(pause > 0, -pause, number) for pause, number in pauses if pause >= 0]:
            chains[min(free)[2]].append(index)
        else:
            chains.append([index])
    return [end_to_end([placed[index] for index in chain]) for chain in sorted(chains, key=min)]


def _started_together(placed: list[Placed]) -> bool:
    """Whether the samples refute the stated starts, as they do where each file has the time at which it was saved."""
    first = placed[0]
    if {each.start for each in placed} & {each.end for each in placed}:
        return False
    others = [each for each in placed if abs(each.start - first.start) > 2 * _CHANNEL_REACH][:_PROBED_FILES]
    together = [_likeness(first.capture, each.capture, 0) for each in others]
    as_stated = [_likeness(first.capture, each.capture, each.start - first.start) for each in others]
    return bool(others) and np.mean(together) > max(_IN_STEP, 2 * np.mean(as_stated))


def _likeness(first: Capture, other: Capture, late: int) -> float:
    """The most that the two have in common, beyond chance, if `other` started `late` samples after `first`."""
    low, high = max(late, 0), min(first.num_samples, other.num_samples + late)
    count, best = min(high - low, _PROBED_SAMPLES), 0.0
    for start in sorted({int(at) for at in np.linspace(low, high - count, _PROBED_PLACES)}) if count > 0 else ():
        reference, samples = first.read(start, start + count), other.read(start - late, start - late + count)
        found = coherence(reference[:, 0], samples[:, :1], _CHANNEL_REACH)
        best = max(best, found.sum() - 4 * len(found) / count)
    return best
