"""SigMF recordings, Collections and archives as captures."""

import hashlib
import posixpath
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np

from .capture import Capture
from .joining import holds_several, join
from .raw_samples import Extent, interleaved
from .sigmf_archive import Archive
from .sigmf_metadata import COLLECTION, DATA, META, Metadata, read_metadata, read_stream_names

ARCHIVE = ".sigmf"
ARCHIVES = (ARCHIVE, ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
SUFFIXES = (META, DATA, COLLECTION, *ARCHIVES)
# Past this size a checksum would hold up the first frame for seconds.
_MAX_HASHED_BYTES = 256 << 20
_HASH_CHUNK = 1 << 22

# Looks a file up by name, on disk or in an archive.
_Finder = Callable[[str], Extent | None]


def base_name(name: str) -> str:
    """`name` without its SigMF suffix. Any other dot is part of the name."""
    return next((name[: -len(suffix)] for suffix in SUFFIXES if name.lower().endswith(suffix)), name)


def open_sigmf(path: Path, sample_rate: float | None = None) -> Capture:
    """`sample_rate` takes the place of the stated one."""
    name = path.name.lower()
    if name.endswith(ARCHIVES):
        return open_archive(path, sample_rate)
    is_collection = name.endswith(COLLECTION)
    bases, warnings = _collection(path.as_posix(), _on_disk) if is_collection else ([base_name(path.as_posix())], [])
    parts = [_recording(base, _metadata(base, _on_disk), _on_disk, sample_rate) for base in bases]
    return join(str(path), parts).warned(*warnings)


def open_archive(path: Path, sample_rate: float | None = None) -> Capture:
    archive = Archive(path)
    collections = [name for name in archive.names() if name.endswith(COLLECTION) and archive.find(name)]
    bases = [base_name(name) for name in archive.names() if name.endswith(META)]
    warnings: list[str] = []
    if len(collections) == 1:
        bases, warnings = _collection(collections[0], archive.find)
    if not bases:
        raise ValueError(
            f"{path} is {archive.kind.value} with no {META} file: it is truncated, or not SigMF; "
            "unpack it and name the recording, or copy it again"
        )
    several = ValueError(f"{path} holds several recordings ({', '.join(collections or bases)}); unpack it and name one")
    if len(collections) > 1 and len(bases) > 1:
        raise several
    described = [(base, _metadata(base, archive.find)) for base in bases]
    archive.unpack(name for base, meta in described for name in (_data_name(base, meta), base + DATA))
    parts = [_recording(base, meta, archive.find, sample_rate) for base, meta in described]
    capture = join(str(path), parts)
    if not collections and holds_several(capture, parts):
        raise several
    return replace(capture, files=(path,)).warned(*warnings)


def _on_disk(name: str) -> Extent | None:
    base = base_name(name)
    paths = [Path(name), Path(base + name[len(base) :].upper())]
    return next((Extent.whole(path) for path in paths if path.is_file()), None)


def _metadata(base: str, find: _Finder) -> Metadata:
    file = find(base + META)
    if file is None:
        raise FileNotFoundError(f"there is no {base}{META}, which says how to read the samples; put it beside them")
    return read_metadata(file)


def _data_name(base: str, meta: Metadata) -> str:
    return _beside(base, meta.dataset) if meta.dataset else base + DATA


def _recording(base: str, meta: Metadata, find: _Finder, sample_rate: float | None) -> Capture:
    data = find(_data_name(base, meta)) or find(base + DATA)
    notes = _not_followed(meta.file, "core:dataset", [meta.dataset or ""])
    if data is None:
        missing = f"there is no {_data_name(base, meta)}, which holds the samples of {meta.file.name}; put it there"
        raise FileNotFoundError(". ".join([missing, *notes]))

    samples = replace(data, size=max(data.size - meta.trailing_bytes, 0))
    capture = interleaved(samples, meta.component, meta.num_channels, meta.headers)
    if not capture.warnings and capture.num_samples < meta.least_samples:
        capture = capture.warned(
            f"{data.name} is truncated: it has {capture.num_samples} samples, and its metadata speaks of "
            f"{meta.least_samples}; reading those that are there"
        )
    if not capture.warnings and meta.sha512 and data.size <= _MAX_HASHED_BYTES and _sha512(data) != meta.sha512:
        capture = capture.warned(f"{data.name} is truncated or altered: it does not match its core:sha512")
    return replace(
        capture,
        sample_rate=sample_rate or meta.sample_rate,
        start_time=meta.start_time,
        segments=meta.segments,
        files=(meta.file.path, data.path),
        description=meta.description,
        time_resolution=meta.time_resolution,
        offset=meta.offset,
        radio_index=meta.radio_index,
    ).warned(*meta.warnings, *notes)


def _collection(name: str, find: _Finder) -> tuple[list[str], list[str]]:
    """The base names of its recordings, and warnings."""
    file = find(name)
    assert file is not None
    streams, warnings = read_stream_names(file)
    found = []
    for stream in map(base_name, streams):
        # Writers differ: a name may be relative to the Collection, or to wherever the writer ran.
        leaf = PureWindowsPath(stream).name
        places = [_beside(name, each + META) for each in (stream, leaf, f"{leaf}/{leaf}")]
        if not (place := next(filter(find, places), None)):
            missing = f"there is no {places[0]}, which {file.name} lists; put it there"
            raise FileNotFoundError(". ".join([missing, *_not_followed(file, "core:streams", [stream])]))
        found.append(base_name(place))
    if len(set(found)) < len(set(streams)):
        raise ValueError(f"{file.name}: two of its core:streams lead to one recording; give each its own name")
    # SigMF's own library writes absolute names, so those get no warning.
    relative = [stream for stream in streams if not PureWindowsPath(stream).anchor]
    return found, warnings + _not_followed(file, "core:streams", relative)


def _beside(file: str, name: str) -> str:
    """Where to find what `file` calls `name`. That is never outside its folder, as anyone may have written it."""
    path = PureWindowsPath(name)  # It takes both kinds of slash.
    return posixpath.normpath(
        posixpath.join(posixpath.dirname(file), path.name if _leads_out(name) else path.as_posix())
    )


def _leads_out(name: str) -> bool:
    path = PureWindowsPath(name)
    return bool(path.anchor) or ".." in path.parts


def _not_followed(file: Extent, key: str, names: list[str]) -> list[str]:
    """A warning, if one of the names leads out of the file's folder."""
    return [
        f"{file.name}: {key} names {name!r}, and SigMF allows no path there; looking only in this file's own folder"
        for name in names
        if _leads_out(name)
    ][:1]


def _sha512(data: Extent) -> str:
    digest = hashlib.sha512()
    for offset in range(0, data.size, _HASH_CHUNK):
        digest.update(data.values(np.dtype("u1"), offset, min(_HASH_CHUNK, data.size - offset)).data)
    return digest.hexdigest()
