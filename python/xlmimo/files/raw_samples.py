"""Complex samples stored as bare I and Q values, which is what raw, SigMF and .npy files all hold."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..phy.checks import suggestion
from .capture import Capture

_COMPONENTS = {
    "cf32": "f4",
    "cf64": "f8",
    "ci32": "i4",
    "ci16": "i2",
    "ci8": "i1",
    "cu32": "u4",
    "cu16": "u2",
    "cu8": "u1",
}
# What UHD, SoapySDR and GNU Radio call the same types, in options and in file suffixes.
_ALIASES = {
    "fc32": "cf32",
    "cfile": "cf32",
    "c64": "cf32",
    "complex64": "cf32",
    "fc64": "cf64",
    "complex128": "cf64",
    "cs32": "ci32",
    "sc32": "ci32",
    "cs16": "ci16",
    "sc16": "ci16",
    "cs8": "ci8",
    "sc8": "ci8",
}
TYPE_SUFFIXES = frozenset(f".{name}" for name in (*_COMPONENTS, *_ALIASES))
_TYPE_CHOICES = f"{', '.join(_COMPONENTS)}, with _le or _be for the byte order"


def component_type(what: str, datatype: object) -> np.dtype:
    """The type of one I or Q value in a SigMF data type such as "ci16_be"; little-endian unless it says so."""
    kind, _, order = str(datatype).strip().lower().partition("_")
    kind = _ALIASES.get(kind, kind)
    if kind in _COMPONENTS and order in ("", "le", "be"):
        return np.dtype((">" if order == "be" else "<") + _COMPONENTS[kind])
    if kind.startswith("r") and f"c{kind[1:]}" in _COMPONENTS:
        raise ValueError(f"{what} is {datatype!r}, which is real; the receiver needs complex baseband samples")
    nearest = suggestion(datatype, [f"{name}_{order}" for name in _COMPONENTS for order in ("le", "be")])
    raise ValueError(f"{what} must be one of {_TYPE_CHOICES}, not {datatype!r}.{nearest}")


def int24(order: str) -> np.dtype:
    """NumPy has no such integer, so it is kept as its two parts."""
    parts = [("low", f"{order}u2"), ("high", "i1")]
    return np.dtype(parts if order == "<" else parts[::-1])


def to_complex(values: np.ndarray) -> np.ndarray:
    """[..., 2] I and Q values as complex64 [...]. Integers are scaled to a full scale of 1, as SigMF does."""
    with np.errstate(over="ignore", invalid="ignore"):
        if values.dtype.names:
            values = (values["high"] * np.float32(1 << 16) + values["low"]) * np.float32(2.0**-23)
        elif values.dtype.kind == "u":
            half = 2.0 ** (8 * values.dtype.itemsize - 1)
            # In double precision: weak 32-bit samples would vanish beside the offset in single.
            values = (values.astype(np.float64) - half) / half
        elif values.dtype.kind == "i":
            values = values.astype(np.float32) * np.float32(2.0 ** (1 - 8 * values.dtype.itemsize))
        return np.ascontiguousarray(values, dtype=np.float32).view(np.complex64)[..., 0]


@dataclass(frozen=True)
class Extent:
    """Bytes of a file: all of it, or one member of an archive."""

    name: str
    path: Path
    offset: int
    size: int
    cut: bool = False  # Its archive says that there should be more.
    owner: object = None  # Keeps a scratch folder alive for as long as its file is in use.

    @classmethod
    def whole(cls, path: Path) -> "Extent":
        return cls(str(path), path, 0, path.stat().st_size)

    def values(self, dtype: np.dtype, offset: int, count: int) -> np.ndarray:
        # Read and not mapped: mapped pages count as memory in use, and a file that shrinks would end the process.
        values = np.fromfile(self.path, dtype, count, offset=self.offset + offset)
        if len(values) < count:
            raise OSError(f"{self.name} became shorter while it was being read")
        return values


def interleaved(
    data: Extent, component: np.dtype, num_antennas: int, headers: Sequence[tuple[int, int]] = ()
) -> Capture:
    """Samples of all antennas in turn. Each (sample, count) of `headers` is bytes to skip before that sample."""
    width = 2 * component.itemsize * num_antennas
    starts, skipped = [0], [0]
    for start, count in headers:
        if count and start * width + skipped[-1] <= data.size:
            starts.append(start)
            skipped.append(skipped[-1] + count)
    num_samples, spare = divmod(max(data.size - skipped[-1], starts[-1] * width), width)

    def read(start: int, stop: int) -> np.ndarray:
        run = bisect.bisect_right(starts, start) - 1
        pieces = []
        while start < stop:
            end = min([stop, *starts[run + 1 : run + 2]])
            pieces.append(data.values(component, start * width + skipped[run], (end - start) * 2 * num_antennas))
            start, run = end, run + 1
        return to_complex((pieces[0] if len(pieces) == 1 else np.concatenate(pieces)).reshape(-1, num_antennas, 2))

    capture = Capture(data.name, num_antennas, num_samples, read)
    if spare or data.cut:
        return capture.warned(f"{data.name} is truncated; reading the {num_samples} samples that are whole")
    return capture


def open_raw(path: Path, datatype: str | None, num_antennas: int) -> Capture:
    """A file with no header. Its type is `datatype`, or else what its suffix says, or else GNU Radio's cf32_le."""
    stated = datatype or (path.suffix[1:] if path.suffix.lower() in TYPE_SUFFIXES else None)
    capture = interleaved(Extent.whole(path), component_type("the data type", stated or "cf32_le"), num_antennas)
    if stated is None and not _plausible_floats(capture):
        raise ValueError(
            f"{path} is of no known format, and does not read as raw cf32_le samples. If it is raw, give its "
            f"type with --datatype (the block's datatype): {_TYPE_CHOICES}"
        )
    return capture


def _plausible_floats(capture: Capture) -> bool:
    """Other types, read as single precision, give exponents from all over the range."""
    count = min(4096, capture.num_samples)
    places = np.linspace(0, capture.num_samples - count, 5).astype(int)
    samples = np.concatenate([capture.read(place, place + count) for place in places])
    sizes = np.abs(samples.view(np.float32))
    sizes = sizes[np.isfinite(sizes) & (sizes != 0)]
    return np.count_nonzero((sizes < 1e-24) | (sizes > 1e12)) <= 0.05 * len(sizes)
