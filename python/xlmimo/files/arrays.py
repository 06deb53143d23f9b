"""The named numeric arrays in a .npy, .npz, .mat or HDF5 file. Nothing is ever unpickled."""

import functools
import math
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy

from .content import Kind, recognise
from .mat_variables import data_variables
from .outputs import first_bytes

MAX_LOADED_BYTES = 8 << 30  # For .npz and .mat, which are read whole.
_MAX_NESTING = 4
_NUMERIC_KINDS = "iufc"
# What the libraries raise for a damaged file.
_DAMAGE = (OSError, EOFError, LookupError, TypeError, TokenError, RuntimeError, zipfile.BadZipFile, zlib.error)

_Named = Iterator[tuple[str, np.ndarray]]


def read_arrays(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """Every numeric array in the file, by name, with its axes as the program that saved it shows them.

    The format is told from the content. A .npy file is mapped read-only, not loaded, and its array is named
    after the file. The parts of MATLAB structs and cells are named as in MATLAB:
    `c.coeff`, `c(2).coeff`, `h{3}`. A MATLAB array has an integer type only if its class is one.
    """
    file = Path(path)
    remedy = "save it with numpy.save or MATLAB's save"
    kind, is_mat = recognise(file, remedy), is_matlab(file)
    readers: dict[Kind, Callable[[Path], _Named]] = {
        Kind.NPY: _read_npy,
        Kind.ZIP: _read_npz,
        Kind.HDF5: functools.partial(_read_hdf5, is_mat=is_mat),
        Kind.MAT: _read_mat,
    }
    if not file.stat().st_size:
        raise ValueError(f"{file} is empty")
    if (reader := _read_mat4 if kind is Kind.UNKNOWN and is_mat else readers.get(kind)) is None:
        raise ValueError(f"{file} is {kind.value}, not a .npy, .npz, .mat or HDF5 file; {remedy}")
    try:
        arrays = {name: array for whole in reader(file) for name, array in _columns(*whole) if array.size}
    except (ValueError, *_DAMAGE) as error:
        raise ValueError(f"cannot read {file}: {str(error) or 'it is damaged'}") from error
    if not arrays:
        raise ValueError(f"{file} is {kind.value} with no numeric array; objects are not read, so save plain arrays")
    return arrays


def is_matlab(file: Path) -> bool:
    """Such a file has its axes in MATLAB's order."""
    return first_bytes(file, len(b"MATLAB")) == b"MATLAB" or file.suffix.lower() == ".mat"


def _is_numeric(dtype: np.dtype) -> bool:
    return all(each.kind in _NUMERIC_KINDS for each in [dtype[field] for field in dtype.names or ()] or [dtype])


def _columns(name: str, array: np.ndarray) -> _Named:
    """A numeric array, or each field of an array of records, such as (I, Q)."""
    if _is_numeric(array.dtype) and array.dtype.names:
        yield from ((f"{name}.{field}", array[field]) for field in array.dtype.names)
    elif _is_numeric(array.dtype):
        yield name, array


def _check_size(size: int) -> None:
    if size > MAX_LOADED_BYTES:
        raise ValueError(f"it unpacks to over {MAX_LOADED_BYTES >> 30} GiB; save the array as .npy, which is mapped")


def npy_header(stream: Any) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Shape, whether in Fortran order, and type; `stream` is left at the first value."""
    first_version = npy.read_magic(stream) == (1, 0)
    return npy.read_array_header_1_0(stream) if first_version else npy.read_array_header_2_0(stream)


def _read_npy(file: Path) -> _Named:
    with file.open("rb") as stream:
        shape, fortran, dtype = npy_header(stream)
        offset = stream.tell()
    if not _is_numeric(dtype) or not math.prod(shape):
        return
    if file.stat().st_size < offset + math.prod(shape) * dtype.itemsize:
        raise ValueError("it is cut short; copy or save it again")
    yield file.stem, np.asarray(np.memmap(file, dtype, "r", offset, shape, "F" if fortran else "C"))


def _read_npz(file: Path) -> _Named:
    total = 0
    with zipfile.ZipFile(file) as archive:
        for member in archive.namelist():
            if not member.endswith(".npy") or member.startswith("__MACOSX/"):
                continue
            with archive.open(member) as stream:
                shape, _, dtype = npy_header(stream)
                if _is_numeric(dtype):
                    total += math.prod(shape) * dtype.itemsize
                    _check_size(total)
                    stream.seek(0)
                    yield member.removesuffix(".npy"), npy.read_array(stream, allow_pickle=False)


def _read_mat4(file: Path) -> _Named:
    """Version 4 has no signature, and nothing but matrices of doubles, in whatever type they are stored."""
    import scipy.io

    try:
        sizes = [(name, 8 * math.prod(shape)) for name, shape, kind in scipy.io.whosmat(file) if kind != "sparse"]
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(error) from error
    return ((name, _floating(array)) for name, array in _load_mat(file, sizes))


def _read_mat(file: Path) -> _Named:
    """MATLAB stores whole numbers in the narrowest integer type that holds them, whatever their class."""
    sizes = list(data_variables(file))
    arrays = dict(_load_mat(file, sizes))
    if integers := {name for name, array in arrays.items() if array.dtype.kind in "iu"}:
        owners = {re.split(r"[.({]", name)[0] for name in integers}
        # mat_dtype gives each array its class, but drops imaginary parts, so only the integers are taken from it.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Casting complex values to real")
            for name, array in _load_mat(file, [each for each in sizes if each[0] in owners], mat_dtype=True):
                if name in integers:
                    arrays[name] = _floating(array) if array.dtype == bool else array
    yield from arrays.items()


def _floating(array: np.ndarray) -> np.ndarray:
    return array.astype(float) if array.dtype.kind in "biu" else array


def _load_mat(file: Path, sizes: list[tuple[str, int]], mat_dtype: bool = False) -> _Named:
    import scipy.io

    _check_size(sum(size for _, size in sizes))
    try:
        variables = scipy.io.loadmat(
            file, appendmat=False, mat_dtype=mat_dtype, variable_names=[name for name, _ in sizes]
        )
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(error) from error
    for name, _ in sizes:
        yield from _mat_parts(name, variables.get(name), 0)


def _mat_parts(name: str, value: object, depth: int) -> _Named:
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    if not isinstance(value, np.ndarray) or isinstance(value, MatlabFunction | MatlabOpaque) or depth > _MAX_NESTING:
        return
    if value.dtype.names:
        for index, element in enumerate(value.ravel("F"), 1):
            owner = name if value.size == 1 else f"{name}({index})"
            for field in value.dtype.names:
                yield from _mat_parts(f"{owner}.{field}", element[field], depth + 1)
    elif value.dtype.hasobject:
        for index, element in enumerate(value.ravel("F"), 1):
            yield from _mat_parts(f"{name}{{{index}}}", element, depth + 1)
    else:
        yield name, value


def _read_hdf5(file: Path, is_mat: bool) -> _Named:
    import h5py

    total = 0
    with h5py.File(file, "r") as root:
        for name, dataset in _hdf5_datasets("", root, -1):
            total += dataset.size * dataset.dtype.itemsize
            _check_size(total)
            values = np.asarray(dataset[()])
            if values.dtype.names == ("real", "imag"):
                parts, values = values, np.empty(values.shape, np.result_type(values["real"], np.complex64))
                values.real, values.imag = parts["real"], parts["imag"]
            if _matlab_class(dataset) in ("double", "single", "logical"):
                values = _floating(values)
            yield name, values.T if is_mat else values  # HDF5 lists MATLAB's axes in reverse.


def _matlab_class(node: Any) -> Any:
    kind = node.attrs.get("MATLAB_class")
    return kind.decode("latin-1") if isinstance(kind, bytes) else kind


def _hdf5_datasets(name: str, node: Any, depth: int) -> Iterator[tuple[str, Any]]:
    import h5py

    kind = _matlab_class(node)
    skipped = {"MATLAB_empty", "MATLAB_sparse", "MATLAB_object_decode"}.intersection(node.attrs)
    if depth > _MAX_NESTING or skipped or kind == "char":
        return
    if isinstance(node, h5py.Group):
        for field in node:
            # Links and external storage would read other files than the one named.
            if not field.startswith("#") and isinstance(node.get(field, getlink=True), h5py.HardLink):
                yield from _hdf5_datasets(f"{name}.{field}" if name else field, node[field], depth + 1)
    elif not isinstance(node, h5py.Dataset) or node.external or node.is_virtual or not node.size:
        return
    elif h5py.check_ref_dtype(node.dtype):
        owner, dot, field = name.rpartition(".")
        is_cell = kind is not None or not dot  # Otherwise one field of an array of structs.
        for index, reference in enumerate(np.ravel(node[()]), 1):
            part = f"{name}{{{index}}}" if is_cell else f"{owner}({index}).{field}"
            yield from _hdf5_datasets(part, node.file[reference], depth + 1)
    else:
        yield name, node
