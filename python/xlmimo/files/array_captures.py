"""Captures stored as arrays in .npy, .npz and .mat files: which variable, and which axis is the antennas."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from tokenize import TokenError

import numpy as np

from ..phy.checks import MAX_ANTENNAS, suggestion
from .arrays import npy_header, read_arrays
from .capture import Capture
from .complex_parts import are_parts, join_parts, joined
from .joining import join
from .raw_samples import Extent, to_complex

# With no frame to go by, an axis shorter than this is too short to be time.
_SHORTEST_RECORDING = 256


@dataclass(frozen=True)
class Hints:
    """What the user, or the frame, says about an array. None is "find out"."""

    variable: str | None = None
    antenna_axis: int | None = None
    num_antennas: int | None = None
    frame_length: int | None = None


def open_arrays(path: Path, hints: Hints) -> Capture:
    """A .mat or .npz file, which is loaded whole."""
    stored = read_arrays(path)
    arrays, owners = join_parts(stored)
    if hints.variable:
        chosen = _named_variables(path, stored | arrays, owners, hints.variable)
    else:
        chosen = [(name, arrays[name]) for name in _find_variable(path, arrays, hints)]
    return join(str(path), [_loaded(f"{path}: {name}", array, hints) for name, array in chosen])


def open_npy(path: Path, hints: Hints) -> Capture:
    """A .npy file, which is read a piece at a time."""
    shape, fortran, dtype, data = _npy_layout(path)
    if dtype.hasobject:
        raise ValueError(f"{path} holds pickled Python objects, which are never loaded; save a plain complex array")
    matrix = _matrix_shape(str(path), shape, dtype)
    axis = _antenna_axis(str(path), matrix, hints)
    if fortran and _has_pair_axis(shape, dtype):
        return open_arrays(path, replace(hints, variable=None))  # All the I values come before any Q.

    per_sample = 2 if _has_pair_axis(shape, dtype) else 1
    sample_bytes = per_sample * dtype.itemsize
    num_antennas, length = matrix[axis], matrix[1 - axis]
    present = min(data.size // sample_bytes, math.prod(matrix))

    def samples(first: int, count: int) -> np.ndarray:
        values = data.values(dtype, first * sample_bytes, count * per_sample)
        return _complex(values.reshape(count, 2) if per_sample == 2 else values)

    if (axis == 0) == fortran or num_antennas == 1:
        antennas, kept = num_antennas, present // num_antennas

        def read(start: int, stop: int) -> np.ndarray:
            return samples(start * antennas, (stop - start) * antennas).reshape(-1, antennas)
    else:
        antennas, kept = _whole_rows(num_antennas, length, present)

        def read(start: int, stop: int) -> np.ndarray:
            return np.stack([samples(row * length + start, stop - start) for row in range(antennas)], axis=1)

    capture = Capture(str(path), antennas, kept, read)
    if present == math.prod(matrix):
        return capture
    return capture.warned(
        f"{path} is truncated: reading {kept} of {length} samples on {antennas} of {num_antennas} antennas"
    )


def is_complex_npy(path: Path) -> bool:
    shape, _, dtype, _ = _npy_layout(path)
    return _long_axes(shape, dtype) is not None


def _npy_layout(path: Path) -> tuple[tuple[int, ...], bool, np.dtype, Extent]:
    try:
        with path.open("rb") as stream:
            return *npy_header(stream), Extent(str(path), path, stream.tell(), path.stat().st_size - stream.tell())
    except (ValueError, TokenError, SyntaxError) as error:
        raise ValueError(f"cannot read {path}: {error}; copy or save it again") from None


def _whole_rows(rows: int, length: int, present: int) -> tuple[int, int]:
    """The largest whole rectangle of a cut file that stores one antenna after another."""
    whole, rest = divmod(present, length)
    return (whole + 1, rest) if whole < rows and (whole + 1) * rest > whole * length else (whole, length)


def _loaded(name: str, array: np.ndarray, hints: Hints) -> Capture:
    shape = _matrix_shape(name, array.shape, array.dtype)
    matrix = array.reshape(*shape, 2) if _has_pair_axis(array.shape, array.dtype) else array.reshape(shape)
    by_sample = np.moveaxis(matrix, _antenna_axis(name, shape, hints), 1)
    return Capture(name, by_sample.shape[1], by_sample.shape[0], lambda start, stop: _complex(by_sample[start:stop]))


def _complex(values: np.ndarray) -> np.ndarray:
    if values.dtype.names:
        return to_complex(np.stack([values[field] for field in values.dtype.names], axis=-1))
    if values.dtype.kind != "c":
        return to_complex(values)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.ascontiguousarray(values, dtype=np.complex64)


def _has_pair_axis(shape: tuple[int, ...], dtype: np.dtype) -> bool:
    return dtype.kind in "iuf" and len(shape) >= 3 and shape[-1] == 2


def _long_axes(shape: tuple[int, ...], dtype: np.dtype) -> list[int] | None:
    """The array's size in complex samples, less its axes of length 1; None if it is not complex."""
    if _has_pair_axis(shape, dtype):
        shape = shape[:-1]
    elif dtype.kind != "c" and not (len(dtype.names or ()) == 2 and dtype[0] == dtype[1] and dtype[0].kind in "iuf"):
        return None
    return [size for size in shape if size != 1]


def _matrix_shape(name: str, shape: tuple[int, ...], dtype: np.dtype) -> tuple[int, int]:
    axes = _long_axes(shape, dtype)
    if axes is None:
        raise ValueError(f"{name} is {dtype} {list(shape)}, not complex; save the samples as I + 1j * Q")
    if 0 in axes:
        raise ValueError(f"{name} holds no samples; record it again")
    if len(axes) > 2:
        raise ValueError(f"{name} is {list(shape)}; reshape it to two axes, [antenna, sample] or [sample, antenna]")
    if len(axes) < 2 and len(shape) == 2:
        return shape[0], shape[1]
    first, second = [1, 1, *axes][-2:]
    return first, second


def _antenna_axis(name: str, shape: tuple[int, int], hints: Hints) -> int:
    if hints.antenna_axis is not None:
        return hints.antenna_axis
    tests: list[Callable[[int, int], bool]] = [
        lambda antennas, _: antennas == hints.num_antennas,
        lambda antennas, _: antennas <= MAX_ANTENNAS,
        lambda _, samples: samples >= (hints.frame_length or _SHORTEST_RECORDING),
    ]
    for passes in tests:
        if len(axes := [axis for axis in (0, 1) if passes(shape[axis], shape[1 - axis])]) == 1:
            return axes[0]
    shorter = int(shape[1] < shape[0])
    if shape[0] != shape[1] and shape[shorter] < _SHORTEST_RECORDING:
        return shorter
    raise ValueError(
        f"{name} is {list(shape)}, which may be [antenna, sample] or [sample, antenna]; say which with "
        "--antenna-axis 0 or --antenna-axis 1 (the block's antenna_axis)"
    )


def _named_variables(
    path: Path, arrays: dict[str, np.ndarray], owners: dict[str, str], variable: str
) -> list[tuple[str, np.ndarray]]:
    """Real variables are taken in pairs, as I and Q. One part alone stands for the whole that it belongs to."""
    names = [name.strip() for name in variable.split(",")]
    for name in names:
        if name not in arrays:
            raise ValueError(f"{path} has no {name!r}; it holds {_listed(arrays)}.{suggestion(name, arrays)}")
    pairs = list(zip(names[::2], names[1::2], strict=False))
    real = all(_long_axes(arrays[name].shape, arrays[name].dtype) is None for name in names)
    related = all(owners.get(i) == owners.get(q) and are_parts(arrays[i], arrays[q]) for i, q in pairs)
    if real and related and not len(names) % 2:
        return [(f"{i}+{q}", joined(arrays[i], arrays[q])) for i, q in pairs]
    return [(whole, arrays[whole]) for whole in (dict.fromkeys(map(owners.get, names, names)) if real else names)]


def _find_variable(path: Path, arrays: dict[str, np.ndarray], hints: Hints) -> list[str]:
    """The one complex matrix that is long enough to be a recording, or the vectors of one cell array."""
    shapes = {name: _long_axes(array.shape, array.dtype) for name, array in arrays.items()}
    lengths = {name: max(axes) for name, axes in shapes.items() if axes and len(axes) <= 2}
    names = [name for name in lengths if lengths[name] >= (hints.frame_length or _SHORTEST_RECORDING)] or list(lengths)
    if len(names) == 1 or len(arrays) == 1:
        return names or list(arrays)
    if not names:
        raise ValueError(
            f"{path} holds no complex [antenna, sample] array, only {_listed(arrays)}. "
            "If two of them are I and Q, name them with --variable I,Q (the block's variable)"
        )
    one_cell = len({re.sub(r"\{\d+\}$", "{}", name) for name in names}) == 1
    if one_cell and all(shapes[name] == [lengths[names[0]]] for name in names):
        return names
    raise ValueError(
        f"{path} holds several arrays that could be the recording: {_listed({name: arrays[name] for name in names})}. "
        "Name one with --variable (the block's variable), or one for each antenna with commas between"
    )


def _listed(arrays: dict[str, np.ndarray]) -> str:
    shown = [f"{name} {list(array.shape)}" for name, array in arrays.items()]
    return ", ".join(shown[:20]) + (f" and {len(shown) - 20} more" if len(shown) > 20 else "")
