"""SigMF metadata, read leniently where the meaning is plain and strictly where it is not.

The SigMF library's own reader refuses a truncated recording and a byte-order mark, and takes a misspelt
core:num_channels for one channel, so only its list of keys is used here.
"""

import calendar
import contextlib
import difflib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from ..phy.checks import MAX_ANTENNAS, real_number, suggestion, whole_number
from .capture import Segment
from .raw_samples import Extent, component_type

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
MAX_METADATA_BYTES = 256 << 20
# Our one extension: the time by a radio's clock that was never set to the date, as seconds in a string.
EXTENSION, RADIO_TIME = "xlmimo", "xlmimo:radio_time"
_NEWEST_MAJOR_VERSION = 1
_MISSING_FROM_LIBRARY = {"global": [], "captures": ["core:geolocation"]}
# A misspelling of one of these would change the samples, so it is an error; of any other key, a warning.
_LAYOUT_KEYS = frozenset(
    f"core:{key}"
    for key in ("datatype", "num_channels", "dataset", "header_bytes", "trailing_bytes", "sample_start", "streams")
)
_DATETIME = re.compile(
    r"(\d{4})-(\d\d)-(\d\d)[T ](\d\d):(\d\d):(\d\d)(?:[.,](\d{1,18})\d*)?(?:Z|([+-])(\d\d):?(\d\d))?", re.I
)


@dataclass(frozen=True)
class Metadata:
    """What one .sigmf-meta file says of its samples."""

    file: Extent
    component: np.dtype
    num_channels: int
    sample_rate: float | None
    dataset: str | None
    description: str
    headers: tuple[tuple[int, int], ...]
    trailing_bytes: int
    sha512: str | None
    least_samples: int  # As many as its captures and annotations speak of.
    start_time: Fraction
    time_resolution: Fraction | None
    offset: int
    radio_index: int | None
    segments: tuple[Segment, ...]
    warnings: tuple[str, ...]


def read_metadata(file: Extent) -> Metadata:
    try:
        return _metadata(file)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{file.name}: {error}") from None


def read_stream_names(file: Extent) -> tuple[list[str], list[str]]:
    """The recordings that a .sigmf-collection file lists, and warnings."""
    from sigmf import SigMFCollection

    try:
        warnings: list[str] = []
        fields = _section(_document(file), "collection")
        _check_keys(file.name, fields, SigMFCollection.VALID_KEYS["collection"], warnings)
        _check_version(fields)
        _check_extensions(fields)
        streams = fields.get("core:streams")
        if not isinstance(streams, list) or not streams:
            raise ValueError("core:streams must list a recording for each antenna")
        # A stream is an object or, in the first form of the specification, a [name, hash] pair.
        names = [each.get("name") if isinstance(each, dict) else each for each in streams]
        names = [each[0] if isinstance(each, list) and each else each for each in names]
        if not all(isinstance(name, str) and name.strip() for name in names):
            raise ValueError('each entry of core:streams needs a "name"')
        return [str(name).strip() for name in names], warnings
    except ValueError as error:
        raise ValueError(f"{file.name}: {error}") from None


def _metadata(file: Extent) -> Metadata:
    from sigmf import SigMFFile

    document = _document(file)
    fields = _section(document, "global")
    captures, annotations = _entries(document, "captures"), _entries(document, "annotations")
    warnings = [
        f"{file.name}: ignoring the unknown key {key!r}.{suggestion(key, SigMFFile.VALID_KEYS)}"
        for key in document
        if key not in SigMFFile.VALID_KEYS
    ]
    _check_version(fields)
    _check_extensions(fields)
    for section, entries in (("global", [fields]), ("captures", captures)):
        for entry in entries:
            _check_keys(file.name, entry, [*SigMFFile.VALID_KEYS[section], *_MISSING_FROM_LIBRARY[section]], warnings)
    if "core:datatype" not in fields:
        raise ValueError('"global" needs a core:datatype, such as "cf32_le"')

    rate = _real(fields, "core:sample_rate")
    if rate is not None and rate <= 0:
        raise ValueError(f"core:sample_rate must be above 0, not {rate:g}")
    captures = sorted(captures or [{}], key=lambda entry: _whole(entry, "core:sample_start"))
    # Indices count from core:offset, though some writers count from the start of the file all the same.
    origin = min(_whole(fields, "core:offset"), _whole(captures[0], "core:sample_start"))
    starts = [_whole(entry, "core:sample_start") - origin for entry in captures]
    ends = [_whole(each, "core:sample_start") + _whole(each, "core:sample_count") - origin for each in annotations]
    offset = _whole(fields, "core:offset")
    stamp = _stamp(captures[0]) if rate or not starts[0] else None
    counted = "core:global_index" in captures[0]
    return Metadata(
        file=file,
        component=component_type("core:datatype", fields["core:datatype"]),
        num_channels=whole_number("core:num_channels", _number(fields.get("core:num_channels", 1)), 1, MAX_ANTENNAS),
        sample_rate=rate,
        dataset=str(fields.get("core:dataset", "")).strip() or None,
        description=str(fields.get("core:description", "")),
        headers=tuple((at, _whole(entry, "core:header_bytes")) for at, entry in zip(starts, captures, strict=True)),
        trailing_bytes=_whole(fields, "core:trailing_bytes"),
        sha512=str(fields.get("core:sha512", "")).strip().lower() or None,
        least_samples=max(starts + ends),
        start_time=max(stamp[0] - starts[0] / Fraction(rate or 1), Fraction(0)) if stamp else Fraction(0),
        time_resolution=stamp[1] if stamp else None,
        offset=offset,
        radio_index=_whole(captures[0], "core:global_index") - starts[0] if counted else None,
        segments=_segments(captures, starts, rate, offset),
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _segments(
    captures: Sequence[dict[str, Any]], starts: Sequence[int], rate: float | None, offset: int
) -> tuple[Segment, ...]:
    """Where the recording has gaps or retunes."""
    stamps = [_stamp(entry) for entry in captures]
    segments = [Segment(0, 0, _real(captures[0], "core:frequency"))]
    # Of the radio's count over the file's. With no global index, a capture is at its sample start.
    ahead = _whole(captures[0], "core:global_index", starts[0] + offset) - starts[0]
    if "core:global_index" not in captures[0] and _whole(captures[0], "core:sample_start") < offset:
        later = [_whole(entry, "core:global_index") for entry in captures if "core:global_index" in entry]
        ahead = 0 if later and later[0] < offset else offset  # This writer counts from the file's start; do they?
    for at in range(1, len(captures)):
        lost, before, now = 0, stamps[at - 1], stamps[at]
        if "core:global_index" in captures[at]:
            lost = _whole(captures[at], "core:global_index") - starts[at] - ahead
        elif rate and before and now:
            late = now[0] - before[0] - (starts[at] - starts[at - 1]) / Fraction(rate)
            lost = round(late * Fraction(rate)) if abs(late) > max(before[1], now[1]) else 0
        ahead += lost
        frequency = _real(captures[at], "core:frequency")
        segments.append(Segment(starts[at], lost, segments[-1].frequency if frequency is None else frequency))
    return tuple(segments)


def _stamp(capture: dict[str, Any]) -> tuple[Fraction, Fraction] | None:
    if found := re.fullmatch(r"\d{1,18}\.(\d{1,18})", str(capture.get(RADIO_TIME))):
        return Fraction(found[0]), Fraction(1, 10 ** len(found[1]))
    return _timestamp(capture.get("core:datetime"))


def _timestamp(text: object) -> tuple[Fraction, Fraction] | None:
    """Unix time and its resolution, in seconds. The samples do not depend on it, so one in another form is skipped."""
    found = _DATETIME.fullmatch(str(text).strip())
    if not found:
        return None
    *fields, digits, sign, hours, minutes = found.groups("")
    try:
        seconds = calendar.timegm(tuple(map(int, fields)))
    except ValueError:
        return None
    if sign:
        seconds -= int(sign + "60") * (60 * int(hours) + int(minutes))
    resolution = Fraction(1, 10 ** len(digits))
    return seconds + int(digits or 0) * resolution, resolution


def _document(file: Extent) -> dict[str, Any]:
    if file.size > MAX_METADATA_BYTES:
        raise ValueError(f"at {file.size} bytes it is too large to be SigMF metadata")
    if not file.size:
        raise ValueError("it is empty; copy or save it again")
    content = file.values(np.dtype("u1"), 0, file.size).tobytes()
    remedy = "JSON allows no comments, and no comma after a last entry"
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        text, remedy = content.decode("latin-1"), "Save it as UTF-8"  # A code page mostly touches only free text.
    try:
        document = json.loads(text.rstrip("\0\x1a"), object_pairs_hook=_without_repeats, strict=False)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}. {remedy}"
        ) from None
    except RecursionError:
        raise ValueError("it is nested too deeply to be SigMF metadata") from None
    if not isinstance(document, dict):
        raise ValueError("SigMF metadata must be one JSON object, in { }")
    return document


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if value is not None and fields.setdefault(key, value) is not value and fields[key] != value:
            raise ValueError(f"{key} is given twice, as {fields[key]!r} and {value!r}; delete one")
    return fields


def _section(document: dict[str, Any], name: str) -> dict[str, Any]:
    if isinstance(document.get(name), dict):
        return document[name]
    misspelt = [key for key in document if key != name and suggestion(key, [name])]
    hint = f": {misspelt[0]!r} is unknown. Did you mean {name!r}?" if misspelt else ""
    raise ValueError(f'SigMF metadata needs a "{name}" object{hint}')


def _entries(document: dict[str, Any], name: str) -> list[dict[str, Any]]:
    entries = document.get(name, [])
    entries = [entries] if isinstance(entries, dict) else entries  # MATLAB writes a list of one as its entry.
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise ValueError(f'"{name}" must be a list of objects')
    return entries


def _check_version(fields: dict[str, Any]) -> None:
    major = re.match(r"\s*v?(\d{1,9})", str(fields.get("core:version", "")))
    if major and int(major[1]) > _NEWEST_MAJOR_VERSION:
        raise ValueError(
            f"it is SigMF version {fields['core:version']}, newer than the {_NEWEST_MAJOR_VERSION}.x "
            "that this gr-xlmimo reads; update gr-xlmimo"
        )


def _check_extensions(fields: dict[str, Any]) -> None:
    extensions = fields.get("core:extensions", [])
    for each in extensions if isinstance(extensions, list) else [extensions]:
        required = isinstance(each, dict) and str(each.get("optional")).strip().lower() in ("false", "0")
        if required and each.get("name") != EXTENSION:
            raise ValueError(
                f"it requires the SigMF extension {each.get('name')!r}, which is not supported; "
                'if the samples can be read without it, set its "optional" to true'
            )


def _check_keys(name: str, fields: dict[str, Any], known: Sequence[str], warnings: list[str]) -> None:
    stems = {key.removeprefix("core:"): key for key in known}
    for key in fields:
        namespace, colon, stem = key.strip().lower().rpartition(":")
        if key in known or (colon and not difflib.get_close_matches(namespace, ["core"], cutoff=0.75)):
            continue  # Other namespaces belong to extensions.
        nearest = [stems[match] for match in difflib.get_close_matches(stem.removeprefix("core_"), stems, n=1)]
        complaint = f"unknown key {key!r}." + "".join(f" Did you mean {match!r}?" for match in nearest)
        if nearest and nearest[0] in _LAYOUT_KEYS and nearest[0] not in fields:
            raise ValueError(complaint)
        warnings.append(f"{name}: ignoring the {complaint}")


def _number(value: object) -> object:
    """A number in quotes means that number."""
    if isinstance(value, str):
        for kind in (int, float):
            with contextlib.suppress(ValueError):
                return kind(value)
    return value


def _whole(fields: dict[str, Any], key: str, default: int = 0) -> int:
    return whole_number(key, _number(fields.get(key, default)), 0, 2**63 - 1)


def _real(fields: dict[str, Any], key: str) -> float | None:
    return real_number(key, _number(fields[key])) if key in fields else None
