"""Frame descriptions: presets, and TOML files."""

import codecs
import os
import re
import sys
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ..phy.checks import one_of, suggestion, whole_number
from ..phy.waveforms.burst.frame import FIELDS, MAX_FFT_SIZE, Frame, check_field_names
from .atomic import replacing
from .quantities import parse_number

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

VERSION = 1
MAX_FILE_BYTES = 1 << 26
_TOO_LARGE = f"this is larger than {MAX_FILE_BYTES >> 20} MiB, so it is no frame file"

PRESETS: dict[str, dict[str, Any]] = {
    "lab": {"num_users": 4, "fft_size": 64, "prefix": 16, "data_symbols": 40, "sample_rate": 1e6},
    "64x16": {
        "num_users": 16,
        "fft_size": 512,
        "prefix": 36,
        "data_symbols": 28,
        "sample_rate": 15.36e6,
        "used_bins": 300,
        "pilot_bins": 12,
        "training_comb": 4,
    },
    "paper": {
        "num_users": 128,
        "fft_size": 2048,
        "prefix": 144,
        "data_symbols": 14,
        "sample_rate": 61.44e6,
        "used_bins": 1600,
        "pilot_bins": 16,
        "training_comb": 8,
    },
}

_RANGE = re.compile(r"\s*([+-]?\d{1,9})\s*(?:\.\.\s*([+-]?\d{1,9})\s*)?")
_BIN_LISTS = ("used_bins", "pilot_bins")
_VALUE_LISTS = ("pilot_values", "pilot_signs", "training_values", "constellation")
_MAX_KEYS, _MAX_BRACKETS, _MAX_DEPTH = 1000, 100_000, 8  # A frame has under 30 keys, and lists two deep.
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_DEEP_KEY = re.compile(rf"\.(?:[^.,=\n]*\.){{{_MAX_DEPTH}}}")
_STRING_OR_COMMENT = re.compile(
    r"#.*"
    r'|"""(?:\\[\s\S]|[^\\])*?(?:"{3,5}|\\?\Z)'
    r"|'''[\s\S]*?(?:'{3,5}|\Z)"
    r'|"[^"\\\n]*(?:\\.[^"\\\n]*)*"?'
    r"|'[^'\n]*'?"
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def frame_preset(name: str, **changes: Any) -> Frame:
    """The frame "lab", "64x16" or "paper", with any of `Frame`'s settings changed."""
    check_field_names(changes)
    return Frame(**PRESETS[one_of("preset", name, PRESETS)] | changes)


def load_frame(path: str | os.PathLike[str]) -> Frame:
    """Read a frame from a TOML file. The name of a preset, where no file has that name, gives the preset."""
    file = Path(path).expanduser()
    if not file.is_file() and str(path).strip().lower() in PRESETS:
        return frame_preset(str(path))
    if not file.exists() or file.is_dir():
        raise FileNotFoundError(
            f"there is no frame file {str(path)!r}; give a TOML file or one of the presets {', '.join(PRESETS)}."
            f"{suggestion(path, PRESETS)}"
        )
    if file.stat().st_size > MAX_FILE_BYTES:
        raise ValueError(f"{file}: {_TOO_LARGE}")
    with file.open("rb") as stream:  # A pipe has no size.
        content = stream.read(MAX_FILE_BYTES + 1)
    try:
        return _from_table(_parse(content))
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None


def save_frame(frame: Frame, path: str | os.PathLike[str]) -> None:
    """Write a TOML file that `load_frame` reads back as an equal frame."""
    if not isinstance(frame, Frame):
        raise ValueError(f"save_frame takes the Frame and then the path, not {frame!r:.60} first")
    with replacing(Path(path).expanduser()) as scratch:
        scratch.write_text(frame_text(frame), encoding="utf-8")


def frame_text(frame: Frame) -> str:
    table = {"version": VERSION} | {name: _written(getattr(frame, name)) for name in FIELDS}
    return tomli_w.dumps({name: value for name, value in table.items() if value is not None})


def _written(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_written(entry) for entry in value]
    if isinstance(value, complex):
        return repr(value).strip("()") if value.imag else value.real
    return value


def _parse(content: bytes) -> dict[str, Any]:
    if len(content) > MAX_FILE_BYTES:
        raise ValueError(_TOO_LARGE)
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    # Every key and value is ASCII, so text in a legacy code page can only be in a comment.
    text = content.decode(encoding, errors="replace")
    if "\0" in text:
        raise ValueError("this is not text; a frame file is TOML, saved as UTF-8")
    text = re.sub(r"\r+\n?", "\n", text).replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a")
    _check_outline(_STRING_OR_COMMENT.sub("", text))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"this is not valid TOML: {error}") from None


def _check_outline(outline: str) -> None:
    """The parser's time and memory grow with the square of a dotted key's length, and far outgrow a long list."""
    marks = np.frombuffer(outline.encode().translate(None, _NOT_BRACKETS), np.uint8)
    if max(outline.count("="), outline.count("{")) > _MAX_KEYS or len(marks) > _MAX_BRACKETS:
        raise ValueError("this has far more keys or lists than a frame has, so it is no frame file")
    depth = np.cumsum(np.where(np.isin(marks, list(b"[{")), 1, -1)).max(initial=0)
    if depth > _MAX_DEPTH or _DEEP_KEY.search(outline):
        raise ValueError(f"this is nested over {_MAX_DEPTH} deep, so it is no frame file")
    for before, value in pairwise(outline.split("=")):
        key = before.rpartition("\n")[2].strip()  # Empty if it was in quotes.
        if key not in ("", *_VALUE_LISTS) and value.count(",") > MAX_FFT_SIZE:
            raise ValueError(f"{key:.60} lists more than the {MAX_FFT_SIZE} bins of the largest FFT")


def _from_table(table: dict[str, Any]) -> Frame:
    if "version" not in table:
        near = next((key for key in table if suggestion(key, ["version"])), None)
        raise ValueError(f"{f'unknown key {near!r}; ' if near else ''}begin the file with the line version = {VERSION}")
    version = whole_number("version", _read("version", table.pop("version")), 1)
    if version > VERSION:
        raise ValueError(f"the file has version {version} and this gr-xlmimo reads up to {VERSION}; upgrade gr-xlmimo")
    keys = ("version", "preset", *FIELDS)
    for key in table:
        if key not in keys:
            raise ValueError(f"unknown key {key!r}.{suggestion(key, keys) or ' The keys are ' + ', '.join(keys) + '.'}")
    settings = {key: _read(key, value) for key, value in table.items()}
    if "preset" in settings:
        return frame_preset(settings.pop("preset"), **settings)
    if "num_users" not in settings:
        raise ValueError('num_users is missing; give it, or start from a preset, such as preset = "lab"')
    return Frame(**settings)


def _read(key: str, value: Any) -> Any:
    """TOML has no ranges, fractions or complex numbers, so these are written as strings."""
    if isinstance(value, dict):
        raise ValueError(f"{key} must be a value, not a table; a frame file has no [sections]")
    if key in _BIN_LISTS and isinstance(value, list | str) and not str(value).isdecimal():
        bins: list[Any] = []
        for entry in value if isinstance(value, list) else [value]:
            bins.extend(_bin_range(key, entry) if isinstance(entry, str) else [entry])
            if len(bins) > MAX_FFT_SIZE:
                raise ValueError(f"{key} lists more than the {MAX_FFT_SIZE} bins of the largest FFT")
        return bins
    if key in _VALUE_LISTS and isinstance(value, list):
        return [_read(key, entry) if isinstance(entry, list) else _complex_or_same(entry) for entry in value]
    if isinstance(value, str) and key not in ("preset", "constellation"):
        return _number_or_same(value)
    return value


def _number_or_same(text: str) -> Any:
    """A fraction, or a number that was put in quotes, such as "1M"."""
    numerator, slash, denominator = text.partition("/")
    try:
        return parse_number(numerator) / parse_number(denominator if slash else "1")
    except (ValueError, ZeroDivisionError):
        return text


def _bin_range(key: str, text: str) -> range:
    match = _RANGE.fullmatch(text)
    if not match or abs(int(match[2] or match[1]) - int(match[1])) > MAX_FFT_SIZE:
        raise ValueError(f'{key} takes bins and ranges such as "1..26", ends included, not {text!r:.60}')
    first, last = int(match[1]), int(match[2] or match[1])
    return range(first, last + 1) if first <= last else range(first, last - 1, -1)


def _complex_or_same(entry: Any) -> Any:
    try:
        return complex(re.sub(r"i$", "j", entry.replace(" ", ""))) if isinstance(entry, str) else entry
    except ValueError:
        return entry
