"""Opening a recording by whatever name the user has for it."""

import glob
import os
import re
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from ..phy.checks import MAX_ANTENNAS, real_number, suggestion, whole_number
from . import sigmf_reader as sigmf
from .array_captures import Hints, is_complex_npy, open_arrays, open_npy
from .capture import Capture
from .content import Kind, recognise
from .file_meta import HEADER_SUFFIX, open_file_meta
from .joining import holds_several, join
from .raw_samples import TYPE_SUFFIXES, open_raw
from .wav import open_wav

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
_RAW_SUFFIXES = (*sorted(TYPE_SUFFIXES), ".bin", ".dat", ".raw", ".iq", ".wav")
# A base name stands for the first of these that exists.
_COMPLETIONS = (sigmf.COLLECTION, sigmf.META, *sigmf.ARCHIVES, sigmf.DATA, *_ARRAY_SUFFIXES, ".wav")
_REMEDY = "give SigMF, I/Q WAV, .npy, .mat, a File Meta Sink's file or raw samples"


def open_capture(
    paths: Paths,
    *,
    num_antennas: int | None = None,
    variable: str | None = None,
    antenna_axis: int | None = None,
    datatype: str | None = None,
    frame_length: int | None = None,
    sample_rate: float | None = None,
) -> Capture:
    """Open a file, a base name, a folder or a wildcard pattern; several files are antennas, or parts in time.

    `num_antennas` splits raw files that interleave antennas, and settles an array's axis order. `frame_length`
    rules out variables and axes that are too short to hold a frame. `sample_rate` takes the place of a stated one.
    """
    if num_antennas is not None:
        num_antennas = whole_number("num_antennas", num_antennas, 1, MAX_ANTENNAS)
    if antenna_axis is not None:
        antenna_axis = whole_number("antenna_axis", antenna_axis, 0, 1)
    if sample_rate is not None:
        sample_rate = real_number("the sample rate", sample_rate, least=1)
    names = [paths] if isinstance(paths, str | os.PathLike) else paths
    if not isinstance(names, Sequence) or not names or not all(isinstance(n, str | os.PathLike) and n for n in names):
        raise ValueError(f"give the recording's file name, or a list of one for each antenna, not {paths!r}")
    given = [Path(os.path.expanduser(name)) for name in names]
    named = [file for path in given for file in _files(path)]
    files = _distinct(named)
    each = num_antennas // len(files) if num_antennas and num_antennas % len(files) == 0 else None
    hints = Hints(variable or None, antenna_axis, each, frame_length)
    parts = [_open_file(file, hints, datatype or None, sample_rate) for file in files]
    parts = [replace(part, sample_rate=sample_rate or part.sample_rate) for part in parts]
    capture = join(str(given[0]) if len(given) == 1 else f"{given[0]} to {given[-1].name}", parts)
    if len(given) == 1 and given[0].is_dir() and holds_several(capture, parts):
        raise _several(given[0], files)
    if num_antennas not in (None, capture.num_antennas):
        raise ValueError(
            f"{capture.name} has {capture.num_antennas} antennas, not {num_antennas}; correct the number of antennas"
            + "".join(f" ({warning})" for warning in capture.warnings[:1])
        )
    described = [file.with_suffix(sigmf.META) for file in named if file.suffix.lower() == sigmf.DATA]
    return replace(capture, files=(*named, *described, *capture.files))


def _open_file(path: Path, hints: Hints, datatype: str | None, sample_rate: float | None) -> Capture:
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file; save the samples to one first")
    if path.name.lower().endswith(sigmf.SUFFIXES) and not (datatype and path.suffix.lower() == sigmf.DATA):
        return sigmf.open_sigmf(path, sample_rate)
    if _has_detached_header(path):
        return open_file_meta(path, Path(f"{path}{HEADER_SUFFIX}"), datatype)
    match recognise(path, _REMEDY):
        case Kind.NPY:
            return open_npy(path, hints)
        case Kind.WAV:
            return open_wav(path)
        case Kind.FILE_META if path.suffix != HEADER_SUFFIX:
            return open_file_meta(path, path, datatype)
        case Kind.FILE_META:
            raise FileNotFoundError(f"there is no {path.with_suffix('')}, which {path} describes; put it there")
        case Kind.ZIP if path.suffix.lower() in _ARRAY_SUFFIXES or _holds_arrays(path):
            return open_arrays(path, hints)
        case Kind.ZIP | Kind.TAR | Kind.GZIP | Kind.XZ | Kind.BZIP2:
            return sigmf.open_archive(path, sample_rate)
        case Kind.UNKNOWN if path.suffix.lower() not in _ARRAY_SUFFIXES:
            return open_raw(path, datatype, hints.num_antennas or 1)
        case _:
            return open_arrays(path, hints)


def _has_detached_header(path: Path) -> bool:
    header = Path(f"{path}{HEADER_SUFFIX}")
    try:
        return header.is_file() and recognise(header, _REMEDY) is Kind.FILE_META
    except ValueError:
        return False  # Other programs write their own .hdr files, as text.


def _holds_arrays(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return False
    return any(name.endswith(".npy") for name in names) and not any(name.endswith(sigmf.META) for name in names)


def _files(path: Path) -> list[Path]:
    if path.is_dir() and (found := _in_folder(path)):
        return found
    if path.exists() and not path.is_dir():
        return [path]
    for suffix in _COMPLETIONS:
        if os.path.isfile(f"{path}{suffix}"):
            return [Path(f"{path}{suffix}")]
    if path.is_dir():
        raise FileNotFoundError(f"the folder {path} holds no SigMF, WAV, .npy, .mat or raw recording; name the files")
    if matches := [Path(name) for name in glob.glob(str(path)) if os.path.isfile(name)]:
        return by_number(matches)
    hint = suggestion(path.name, os.listdir(path.parent)) if path.parent.is_dir() else ""
    raise FileNotFoundError(f"there is no recording {path}.{hint}")


def _in_folder(folder: Path) -> list[Path]:
    """The folder's one recording: a single file, or files whose names differ only in a number."""
    files = [path for path in folder.iterdir() if path.is_file() and not path.name.startswith(".")]
    recordings = [
        path for path in files if path.name.lower().endswith(sigmf.SUFFIXES + _ARRAY_SUFFIXES + _RAW_SUFFIXES)
    ]
    # Bits, sent or decoded, are often kept beside their recording.
    recordings = [path for path in recordings if path.suffix.lower() != ".npy" or is_complex_npy(path)]
    files = _distinct(by_number(recordings or [path for path in files if not path.suffix]))
    if len({re.sub(r"\d+", "0", path.name) for path in files}) > 1:
        raise _several(folder, files)
    return files


def _distinct(files: list[Path]) -> list[Path]:
    """Each recording once: a wildcard names both files of a pair, and a Collection's members too."""
    collections = [path for path in files if path.suffix.lower() == sigmf.COLLECTION]
    if collections:
        files = [path for path in files if path.suffix.lower() not in (sigmf.META, sigmf.DATA)]
    unique: dict[str, Path] = {}
    for path in files:
        if path.suffix == HEADER_SUFFIX and (data := path.with_suffix("")).exists() and _has_detached_header(data):
            path = data
        paired = path.suffix.lower() in (sigmf.META, sigmf.DATA)
        unique.setdefault(os.path.abspath(path.with_suffix(sigmf.META) if paired else path), path)
    return list(unique.values())


def by_number(paths: Iterable[Path]) -> list[Path]:
    """Sorted so that antenna 2 comes before antenna 10."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)))


def _several(folder: Path, files: list[Path]) -> ValueError:
    listed = ", ".join(path.name for path in files[:20]) + (", ..." if len(files) > 20 else "")
    return ValueError(f"{folder} holds several recordings ({listed}); name one, or the file of each antenna")
