"""SigMF recordings, Collections and archives as captures."""

import hashlib
import posixpath
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from .capture import Capture, side_by_side
from .raw_samples import Extent, interleaved
from .sigmf_archive import archive_members
from .sigmf_metadata import read_metadata, read_stream_names

META, DATA, COLLECTION, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf-collection", ".sigmf"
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


def open_sigmf(path: Path) -> Capture:
    name = path.name.lower()
    if name.endswith(ARCHIVES):
        return _archive(path)
    if name.endswith(COLLECTION):
        return _collection(path.as_posix(), _on_disk)
    return _recording(base_name(path.as_posix()), _on_disk)


def _on_disk(name: str) -> Extent | None:
    base = base_name(name)
    paths = [Path(name), Path(base + name[len(base) :].upper())]
    return next((Extent.whole(path) for path in paths if path.is_file()), None)


def _recording(base: str, find: _Finder) -> Capture:
    meta_file = find(base + META)
    if meta_file is None:
        raise FileNotFoundError(f"there is no {base}{META}, which says how to read the samples; put it beside them")
    meta = read_metadata(meta_file)
    data_name = _beside(base, meta.dataset) if meta.dataset else base + DATA
    data = find(data_name) or find(base + DATA)
    if data is None:
        raise FileNotFoundError(f"there is no {data_name}, which holds the samples of {meta_file.name}; put it there")

    samples = replace(data, size=max(data.size - meta.trailing_bytes, 0))
    capture = interleaved(samples, meta.component, meta.num_channels, meta.headers)
    if not capture.warnings and capture.num_samples < meta.least_samples:
        capture = capture.warned(
            f"{data.name} is truncated: it has {capture.num_samples} samples, and its metadata speaks of "
            f"{meta.least_samples}; reading those that are there"
        )
    if not capture.warnings and meta.sha512 and data.size <= _MAX_HASHED_BYTES and _sha512(data) != meta.sha512:
        capture = capture.warned(f"{data.name} is truncated or altered: it does not match its core:sha512")
    described = replace(capture, sample_rate=meta.sample_rate, start_time=meta.start_time, segments=meta.segments)
    return replace(described, files=(meta_file.path, data.path), description=meta.description).warned(*meta.warnings)


def _collection(name: str, find: _Finder) -> Capture:
    file = find(name)
    assert file is not None
    streams, warnings = read_stream_names(file)
    parts = []
    for stream in map(base_name, streams):
        # Writers differ: a name may be relative to the Collection, or to wherever the writer ran.
        leaf = posixpath.basename(stream.replace("\\", "/"))
        bases = [_beside(name, leaf), _beside(name, stream), _beside(name, f"{leaf}/{leaf}")]
        bases = bases if posixpath.isabs(stream) else [bases[1], *bases]
        parts.append(_recording(next((base for base in bases if find(base + META)), bases[0]), find))
    return side_by_side(file.name, parts).warned(*warnings)


def _archive(path: Path) -> Capture:
    # macOS adds a "._" file of attributes for each file that it packs.
    members = {name: file for name, file in archive_members(path).items() if not Path(name).name.startswith("._")}
    collections = [name for name in members if name.endswith(COLLECTION)]
    if len(collections) == 1:
        return _collection(collections[0], members.get)
    bases = [base_name(name) for name in members if name.endswith(META)]
    if not bases:
        raise ValueError(f"{path} holds no {META} file: it is truncated, or not SigMF; copy or pack it again")
    parts = [_recording(base, members.get) for base in bases]
    if len(parts) > 1 and (collections or any(part.num_antennas > 1 for part in parts)):
        raise ValueError(f"{path} holds several recordings ({', '.join(collections or bases)}); unpack it and name one")
    return side_by_side(str(path), parts)


def _beside(file: str, name: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(file), name))


def _sha512(data: Extent) -> str:
    digest = hashlib.sha512()
    for offset in range(0, data.size, _HASH_CHUNK):
        digest.update(data.values(np.dtype("u1"), offset, min(_HASH_CHUNK, data.size - offset)).data)
    return digest.hexdigest()
