"""I/Q WAV files: each pair of channels is an antenna, I first. RIFF, RIFX and RF64.

SciPy's reader cannot give 24-bit samples a piece at a time, and passes over the chunk that has the centre frequency.
"""

import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .capture import Capture, Segment
from .raw_samples import Extent, int24, interleaved

_INTEGER, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_TYPES = {(_INTEGER, 1): "u1", (_FLOAT, 4): "f4", (_FLOAT, 8): "f8"} | {(_INTEGER, n): f"i{n}" for n in (2, 4, 8)}
_MAX_CHUNKS, _KEPT_BYTES = 1000, 64
_SIZE_LIMIT = 1 << 32


def open_wav(path: Path) -> Capture:
    with path.open("rb") as file:
        order = ">" if file.read(12).startswith(b"RIFX") else "<"
        fields: dict[bytes, bytes] = {}
        for name, size in _chunks(file, order):
            if name == b"data":
                break
            fields[name] = file.read(min(size, _KEPT_BYTES))
        else:
            raise ValueError(f"{path} is a WAV file with no samples: it is truncated or damaged; copy or save it again")
        start = file.tell()

    component, num_antennas, rate = _format(path, fields.get(b"fmt ", b""), order)
    present = path.stat().st_size - start
    if len(fields.get(b"ds64", b"")) >= 16:
        size = int.from_bytes(fields[b"ds64"][8:16], "little")
    unfinished = size in (0, _SIZE_LIMIT - 1)  # A recorder that was killed, or wrote to a pipe.
    size = present if unfinished else size + max(present - size, 0) // _SIZE_LIMIT * _SIZE_LIMIT  # Some let it wrap.
    data = Extent(str(path), path, start, min(size, present), cut=present < size)
    segments = (Segment(0, 0, _centre_frequency(fields.get(b"auxi", b""), rate)),)
    return replace(interleaved(data, component, num_antennas), sample_rate=float(rate) or None, segments=segments)


def _chunks(file: BinaryIO, order: str) -> Iterator[tuple[bytes, int]]:
    """Each chunk's name and size, with `file` at its content."""
    for _ in range(_MAX_CHUNKS):
        if len(header := file.read(8)) < 8:
            return
        name, size = struct.unpack(f"{order}4sI", header)
        following = file.tell() + size + size % 2
        yield name, size
        file.seek(following)


def _format(path: Path, chunk: bytes, order: str) -> tuple[np.dtype, int, int]:
    """The type of an I or Q value, the number of antennas and the sample rate."""
    if len(chunk) < 16:
        raise ValueError(f"{path} is a WAV file with no format before its samples; copy or save it again")
    coding, channels, rate, _, row_bytes, bits = struct.unpack_from(f"{order}HHIIHH", chunk)
    if coding == _EXTENSIBLE and len(chunk) >= 28:
        (coding,) = struct.unpack_from(f"{order}I", chunk, 24)
    if not channels or channels % 2:
        raise ValueError(
            f"{path} is a WAV file of {channels} channel{'s' * (channels != 1)}, so not I/Q; "
            "save two channels, I and then Q, for each antenna"
        )
    width, spare = divmod(row_bytes, channels)
    if not spare and 0 < bits <= 8 * width:
        if (coding, width) == (_INTEGER, 3):
            return int24(order), channels // 2, rate
        if (coding, width) in _TYPES:
            return np.dtype(order + _TYPES[coding, width]), channels // 2, rate
    raise ValueError(
        f"{path} is a compressed or damaged WAV file (format {coding}, {bits} bits); save it as PCM or float"
    )


def _centre_frequency(chunk: bytes, rate: int) -> float | None:
    """SpectraVue's chunk, which other SDR programs write too: two dates, the frequency, and the rate or zero."""
    if len(chunk) < 40:
        return None
    frequency, converter_rate = struct.unpack_from("<II", chunk, 32)
    return float(frequency) if frequency and converter_rate in (0, rate) else None
