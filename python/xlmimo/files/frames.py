"""Frame descriptions: presets, and TOML files."""

import os
import re
from itertools import pairwise
from pathlib import Path
from typing import Any

import tomli_w

from ..phy.burst.frame import FIELDS, MAX_FFT_SIZE, Frame, check_field_names
from ..phy.checks import one_of, suggestion
from . import toml_files
from .atomic import replacing

VERSION = 1
MAX_FILE_BYTES = 1 << 26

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
_VALUE_LISTS = ("pilot_values", "pilot_signs", "training_values", "training_covers", "constellation")
_MAX_KEYS = 1000  # A frame has under 30.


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
    try:
        text = toml_files.read_text(file, "frame", MAX_FILE_BYTES)
        _check_lists(toml_files.checked_outline(text, "frame", _MAX_KEYS))
        return _from_table(toml_files.parse(text))
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{file}: {error}") from None


def save_frame(frame: Frame, path: str | os.PathLike[str]) -> None:
    """Write a TOML file that `load_frame` reads back as an equal frame."""
    if not isinstance(frame, Frame):
        raise ValueError(f"save_frame takes the Frame and then the path, not {frame!r:.60} first")
    with replacing(Path(path).expanduser()) as scratch:
        scratch.write_text(frame_text(frame), encoding="utf-8")


def frame_text(frame: Frame) -> str:
    table = {"version": VERSION} | {name: _written(getattr(frame, name)) for name in frame.given_fields()}
    return tomli_w.dumps(table)


def _written(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_written(entry) for entry in value]
    if isinstance(value, complex):
        return repr(value).strip("()") if value.imag else value.real
    return value


def _check_lists(outline: str) -> None:
    for before, value in pairwise(outline.split("=")):
        key = before.rpartition("\n")[2].strip()  # Empty if it was in quotes.
        if key not in ("", *_VALUE_LISTS) and value.count(",") > MAX_FFT_SIZE:
            raise ValueError(f"{key:.60} lists more than the {MAX_FFT_SIZE} bins of the largest FFT")


def _from_table(table: dict[str, Any]) -> Frame:
    toml_files.take_version(table, VERSION)
    if "carrier" in table and "grant" in table:
        raise ValueError("this describes a 5G NR cell, and not a frame; give it to --cell, or to load_cell")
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
        return toml_files.number_or_same(value)
    return value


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
