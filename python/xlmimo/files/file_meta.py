"""What GNU Radio's File Meta Sink writes: runs of samples, each with a header before it or in a .hdr file.

A header is a serialised PMT dictionary of fixed keys and size, and then one of the stream's other tags. Values are
picked out by their keys, so that neither GNU Radio nor a parser of every PMT type is needed.
"""

import math
import re
import struct
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .capture import Capture, Segment
from .raw_samples import Extent, component_type, interleaved

HEADER_SUFFIX = ".hdr"
_FIXED_BYTES, _MAX_HEADER_BYTES = 149, 1 << 24
_COMPONENTS = ("i1", "i2", "i4", "i4", "i8", "f4", "f8")  # By gr_file_types.
_NUMBERS = {3: ">i", 4: ">d", 11: ">Q", 13: ">q"}  # By PMT's serial tags.
_NUMBER = rb"\x03.{4}|[\x04\x0b\x0d].{8}"
_ENTRY = re.compile(
    rb"\x07\x02\0.(strt|bytes|cplx|type|size|rx_time|rx_rate|rx_freq|version)"
    rb"(?:([\0\x01])|(%b)|\x0c\0\0\0\x02(%b)(%b))" % (_NUMBER, _NUMBER, _NUMBER),
    re.S,
)
_VERSION = 0


class _SegmentHeader(NamedTuple):
    length: int
    data_bytes: int
    layout: tuple[int, int, bool]  # The type of a value, the bytes of an item, and whether it is complex.
    rate: float
    time: Fraction
    frequency: float | None


def open_file_meta(path: Path, header_path: Path, datatype: str | None) -> Capture:
    """`header_path` is `path` itself where the headers are inline."""
    inline = header_path == path
    with header_path.open("rb") as file:
        headers = list(_headers(file, inline))
        unread = header_path.stat().st_size - file.tell()
    if not headers:
        raise ValueError(
            f"{header_path} has a File Meta Sink's header that is damaged, or newer; copy or save it again"
        )
    # The sink fills a size in when its run ends, so the last of a recording that was killed says 0.
    if headers[-1].data_bytes and unread >= _FIXED_BYTES:
        raise ValueError(f"{header_path} is damaged after its header {len(headers)}; copy or save it again")
    first = next((header for header in headers if header.data_bytes), headers[-1])
    item_bytes = first.layout[1]
    component, num_antennas = _layout(path, first, datatype)
    if any(header.layout != first.layout or header.data_bytes % item_bytes for header in headers):
        raise ValueError(f"the headers in {header_path} disagree about its samples; copy or save it again")

    starts = list(accumulate((header.data_bytes // item_bytes for header in headers), initial=0))
    skips = [(start, header.length) for start, header in zip(starts, headers, strict=False) if inline]
    data = Extent.whole(path)
    stated = starts[-1] * item_bytes + sum(length for _, length in skips)
    if headers[-1].data_bytes and inline:
        data = replace(data, size=min(data.size, stated))
    capture = interleaved(replace(data, cut=data.size < stated), component, num_antennas, skips)

    runs = [run for run in zip(starts, headers, strict=False) if run[1].data_bytes or run[1] is headers[-1]]
    runs = [run for run in runs if run[0] < capture.num_samples]
    if other := next((header.rate for _, header in runs if not math.isclose(header.rate, first.rate)), None):
        capture = capture.warned(f"{path} changes from {first.rate:g} to {other:g} S/s, and is read at the first rate")
    return replace(
        capture,
        sample_rate=first.rate or None,
        start_time=first.time,
        time_resolution=Fraction(0),
        segments=_segments(runs),
        files=(path, header_path),
    )


def _headers(file: BinaryIO, inline: bool) -> Iterator[_SegmentHeader]:
    """Up to the first that is not whole; `file` is left where that would start."""
    while True:
        start = file.tell()
        fixed = file.read(_FIXED_BYTES)
        fields = _fields(fixed) if len(fixed) == _FIXED_BYTES and fixed[1:4] == b"\x07\x02\0" else {}
        counts = [fields.get(key) for key in ("strt", "bytes", "type", "size", "cplx")]
        whole = all(isinstance(count, int) and 0 <= count < 1 << 56 for count in counts)
        if not (whole and _FIXED_BYTES <= fields["strt"] <= _MAX_HEADER_BYTES and fields.get("version") == _VERSION):
            file.seek(start)
            return
        frequency = _fields(file.read(fields["strt"] - _FIXED_BYTES)).get("rx_freq")
        rate, time = fields.get("rx_rate"), fields.get("rx_time")
        yield _SegmentHeader(
            fields["strt"],
            fields["bytes"],
            (fields["type"], fields["size"], fields["cplx"]),
            float(rate) if isinstance(rate, int | float) and 1e-3 < rate < 1e15 else 0.0,
            time if isinstance(time, Fraction) and 0 <= time < 1 << 62 else Fraction(0),
            float(frequency) if isinstance(frequency, int | float) else None,
        )
        file.seek(min(start + fields["strt"] + inline * fields["bytes"], file.seek(0, 2)))


def _fields(serialised: bytes) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, truth, *parts in _ENTRY.findall(serialised):
        numbers = [struct.unpack(_NUMBERS[part[0]], part[1:])[0] for part in parts if part]
        if truth:
            fields[key.decode()] = truth == b"\0"
        elif all(map(math.isfinite, numbers)):
            fields[key.decode()] = numbers[0] if len(numbers) == 1 else sum(map(Fraction, numbers))
    return fields


def _layout(path: Path, header: _SegmentHeader, datatype: str | None) -> tuple[np.dtype, int]:
    """The type of an I or Q value, and how many antennas an item holds."""
    kind, item_bytes, is_complex = header.layout
    if not is_complex and not datatype:
        raise ValueError(
            f"{path} is a File Meta Sink's file of real values; record complex samples, or if each item is I and Q, "
            "give their type with --datatype (the block's datatype)"
        )
    if kind < len(_COMPONENTS):
        component = np.dtype("<" + _COMPONENTS[kind]) if is_complex else component_type("the data type", datatype)
        if item_bytes and not item_bytes % (2 * component.itemsize):
            return component, item_bytes // (2 * component.itemsize)
    raise ValueError(f"{path} has items of {item_bytes} bytes and type {kind}, which are not I/Q samples; record again")


def _segments(runs: list[tuple[int, _SegmentHeader]]) -> tuple[Segment, ...]:
    segments = [Segment(0, 0, runs[0][1].frequency)]
    behind = 0  # A header written for some other tag repeats the last time, and the sink counts on from there.
    for (earlier, before), (start, header) in pairwise(runs):
        lost = round((header.time - before.time) * Fraction(before.rate)) - (start - earlier) if before.rate else 0
        if header.time == before.time:
            lost, behind = 0, behind + start - earlier
        elif lost:
            lost, behind = lost - behind, 0
        if lost or header.frequency != segments[-1].frequency:
            segments.append(Segment(start, lost, header.frequency))
    return tuple(segments)
