"""A user's own channels: matrices, or QuaDRiGa's coefficient and delay arrays."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..phy.checks import suggestion
from .arrays import MAX_LOADED_BYTES, is_matlab, read_arrays
from .capture_formats import by_number
from .complex_parts import join_parts, joined

_COEFFICIENTS = re.compile(r"(.*)coeff(?:s|icients)?([^a-z]*)", re.IGNORECASE)
_MAX_DELAY = 1e-2
_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf")

_Links = tuple[np.ndarray, np.ndarray]  # Gains and delays, as in StoredChannels.


@dataclass(frozen=True)
class StoredChannels:
    gains: np.ndarray  # [drop, antenna, user, path], complex64, of mean power 1 per antenna and user
    delays: np.ndarray  # [drop, user, path], seconds after the user's first path


def load_channels(
    source: str | os.PathLike[str], num_antennas: int | None = None, num_users: int | None = None
) -> StoredChannels:
    """Read FILE, or a FOLDER with a file for each user, either with :VARIABLE. Known sizes tell which axis is which."""
    file, variable = split_source(source)
    if file.is_dir():
        gains, delays = _from_folder(file, variable, num_antennas, num_users)
    else:
        gains, delays = _from_arrays(file, read_arrays(file), variable, num_antennas, num_users)
    if not np.isfinite(gains).all():
        raise ValueError(f"{file} has NaN or infinity among its channels; remove those drops")
    if not gains.any():
        raise ValueError(f"every channel in {file} is zero")
    gains = gains / np.abs(gains).max()  # With path loss, the squares could underflow.
    power = np.mean(np.abs(gains) ** 2, dtype=float) * gains.shape[-1]
    return StoredChannels(np.ascontiguousarray(gains / power**0.5, np.complex64), delays)


def split_source(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """The file and the variable in FILE[:VARIABLE]."""
    text = os.path.expanduser(source)
    file, _, variable = text.rpartition(":")
    return (Path(file), variable) if not os.path.exists(text) and os.path.exists(file) else (Path(text), None)


def channel_files(source: str | os.PathLike[str]) -> list[Path]:
    path = split_source(source)[0]
    if not path.is_dir():
        return [path]
    files = (file for file in path.iterdir() if file.is_file() and not file.name.startswith("."))
    return by_number(file for file in files if file.suffix.lower() in _SUFFIXES)


def _from_folder(folder: Path, variable: str | None, num_antennas: int | None, num_users: int | None) -> _Links:
    files = channel_files(folder)
    if not files:
        raise ValueError(f"the folder {folder} holds no {', '.join(_SUFFIXES)} file; save one there for each user")
    if sum(file.stat().st_size for file in files) > MAX_LOADED_BYTES:
        raise ValueError(f"the files in {folder} are over {MAX_LOADED_BYTES >> 30} GiB; save fewer drops")
    contents = {file: read_arrays(file) for file in files}
    # A .npy file holds one array, so the real and imaginary parts may be two files.
    singles = {file.stem: contents[file] for file in files if file.suffix.lower() == ".npy"}
    wholes, owners = join_parts({stem: array for stem, arrays in singles.items() for array in arrays.values()})
    for file in files:
        if file.stem in singles and (whole := owners.get(file.stem)):
            contents[file] = {whole: wholes.pop(whole)} if whole in wholes else {}
    users = {file: arrays for file, arrays in contents.items() if arrays}
    if len(users) == 1:
        return _from_arrays(*users.popitem(), variable, num_antennas, num_users)
    links = [_from_arrays(file, arrays, variable, num_antennas, None, one_user=True) for file, arrays in users.items()]
    return _join_links(folder, links)


def _from_arrays(
    file: Path,
    stored: dict[str, np.ndarray],
    variable: str | None,
    num_antennas: int | None,
    num_users: int | None,
    one_user: bool = False,
) -> _Links:
    arrays, owners = join_parts(stored)
    variable = owners.get(variable or "", variable)  # One part stands for the whole.
    if links := _quadriga_links(arrays, variable):
        if variable is None and np.count_nonzero(arrays.get("ChannelDims", np.ones(1)) > 1) > 1:
            raise ValueError(
                f"{file} holds links of several base stations or bands, {arrays['ChannelDims'].ravel().tolist()}; "
                "save those of one array, as with mat_save(c(:, 1), ...)"
            )
        return _join_links(file, [_link(file, arrays, names, num_antennas) for names in links])
    name = _choose(file, arrays, variable)
    what, array = f"{name} in {file}", arrays[name]
    if array.nbytes > MAX_LOADED_BYTES:
        raise ValueError(f"{what} is over {MAX_LOADED_BYTES >> 30} GiB; save fewer drops")
    if one_user:
        gains = _user_drops(what, array, is_matlab(file), num_antennas)
    else:
        array = _without_part_axis(what, array, num_antennas, num_users)
        gains = _as_drops(what, array, is_matlab(file), num_antennas, num_users)
    return gains[..., None], np.zeros((len(gains), gains.shape[2], 1))


def _without_part_axis(what: str, array: np.ndarray, num_antennas: int | None, num_users: int | None) -> np.ndarray:
    """A real array with a last axis of 2 holds real and imaginary parts, unless that axis is two users."""
    if np.iscomplexobj(array) or array.ndim < 3 or array.shape[-1] != 2:
        return array
    if array.ndim == 3 and num_users is None:
        raise ValueError(
            f"{what} is real {list(array.shape)}, whose last axis may be two users, or the real and imaginary parts; "
            "state the number of users"
        )
    if num_users == 2 and array.shape[-2] != 2 and num_antennas in (None, array.shape[-2]) and array.ndim == 3:
        return array
    return joined(array[..., 0], array[..., 1])


def _user_drops(what: str, array: np.ndarray, matlab_order: bool, num_antennas: int | None) -> np.ndarray:
    """[drop, antenna, 1] from one user's file. The antennas are the last axis in NumPy's order, and MATLAB's first."""
    if not np.iscomplexobj(array) and array.ndim > 1 and array.shape[-1] == 2 != num_antennas:
        array = joined(array[..., 0], array[..., 1])
    array = array if num_antennas == 1 else np.atleast_1d(array.squeeze())
    axes = list(range(array.ndim))[:: 1 if matlab_order else -1]
    axis = next((axis for axis in axes if num_antennas in (None, array.shape[axis])), None)
    if axis is None:
        raise ValueError(f"{what} has shape {list(array.shape)}, with no axis of {num_antennas} antennas")
    return np.moveaxis(array, axis, -1).reshape(-1, array.shape[axis], 1).astype(np.result_type(array, np.complex64))


def _choose(file: Path, arrays: dict[str, np.ndarray], variable: str | None) -> str:
    if variable in arrays:
        return str(variable)
    names = [name for name, array in arrays.items() if sum(size > 1 for size in array.shape) > 1]
    names = names or [name for name, array in arrays.items() if array.size > 1] or list(arrays)
    if variable is None and len(names) == 1:
        return names[0]
    choices = ", ".join(f"{name} {list(arrays[name].shape)}" for name in names[:12])
    fault = "holds several arrays" if variable is None else f"has no array {variable!r}"
    hint = suggestion(variable, names) if variable else ""
    raise ValueError(f"{file} {fault}; name one as {file}:NAME, from {choices}.{hint}")


def _as_drops(
    what: str, array: np.ndarray, matlab_order: bool, num_antennas: int | None, num_users: int | None
) -> np.ndarray:
    """[drop, antenna, user]. The matrix is the last two axes in NumPy's order, and the first two in MATLAB's."""
    if array.ndim < 2:
        raise ValueError(f"{what} has shape {list(array.shape)}; a channel is [antenna, user]")
    ends = [(0, 1), (-2, -1)] if matlab_order else [(-2, -1), (0, 1)]
    layouts = [np.moveaxis(array, axes, (-2, -1)) for axes in ends + [axes[::-1] for axes in ends]]
    if num_antennas is None:
        fitting = [layouts[0]] if layouts[0].shape[-2] >= (num_users or layouts[0].shape[-1]) else []
        remedy = "which gives more users than antennas; state the number of antennas"
    else:
        fitting = [found for found in layouts if found.shape[-2] == num_antennas]
        remedy = f"with no matrix of {num_antennas} antennas; state the number of antennas that it has"
    if not fitting:
        raise ValueError(f"{what} has shape {list(array.shape)}, {remedy}")
    chosen = min(fitting, key=lambda found: (found.shape[-1] != num_users, found.shape[-1] < (num_users or 1)))
    return chosen.reshape(-1, *chosen.shape[-2:]).astype(np.result_type(chosen, np.complex64))


def _quadriga_links(arrays: dict[str, np.ndarray], variable: str | None) -> list[tuple[str, str]]:
    """The names of each pair of coefficients and delays, such as `c(1).coeff`, or mat_save's `channel_00001_Coeffs`."""
    by_lower_case = {name.lower(): name for name in arrays}
    links = []
    for name in arrays:
        match = _COEFFICIENTS.fullmatch(name)
        partners = [f"{match[1]}{word}{match[2]}".lower() for word in ("delay", "delays")] if match else []
        delays = next((by_lower_case[partner] for partner in partners if partner in by_lower_case), None)
        if delays and (variable is None or re.match(re.escape(variable) + r"($|[._({])", name)):
            links.append((name, delays))
    return links


def _link(
    file: Path, arrays: dict[str, np.ndarray], names: tuple[str, str], num_antennas: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """One of QuaDRiGa's [rx, tx, path, snapshot] arrays as gains and delays, a drop per snapshot."""
    gains, delays = (arrays[name] for name in names)
    shape = (*gains.shape, 1, 1, 1, 1)[:4]  # MATLAB drops trailing axes of length 1.
    if gains.ndim > 4 or delays.size not in (gains.size, shape[2] * shape[3], shape[2]):
        raise ValueError(
            f"{file}: {names[0]} {list(gains.shape)} must be [rx, tx, path, snapshot], and {names[1]} "
            f"{list(delays.shape)} the same or [path, snapshot]"
        )
    if np.iscomplexobj(delays) or not (np.abs(delays) < _MAX_DELAY).all():
        raise ValueError(f"{file}: {names[1]} must be real delays in seconds, under {_MAX_DELAY}")
    gains = gains.reshape(shape).astype(np.complex128)
    delays = delays.reshape(shape if delays.size == gains.size else (1, 1, shape[2], -1))
    delays = np.broadcast_to(delays, shape)
    if (num_antennas or max(shape[:2])) != shape[0]:  # A downlink: the array transmits.
        gains, delays = gains.swapaxes(0, 1), delays.swapaxes(0, 1)
    if num_antennas not in (None, len(gains)):
        raise ValueError(f"{file}: {names[0]} is {shape[0]} by {shape[1]} antennas, and neither is {num_antennas}")
    gains, delays = np.moveaxis(gains, 3, 0), np.moveaxis(delays.mean(axis=0, dtype=float), 2, 0)
    present = gains.any(axis=1)
    first = np.where(present, delays, _MAX_DELAY).min(axis=-1, keepdims=True)
    return gains, np.where(present, delays - first, 0.0)


def _join_links(file: Path, links: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    if len({gains.shape[:2] for gains, _ in links}) > 1:
        raise ValueError(f"the users in {file} differ in antennas or drops; save those of one array and one run")
    paths = max(gains.shape[-1] for gains, _ in links)

    def padded(array: np.ndarray) -> np.ndarray:
        return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, paths - array.shape[-1])])

    gains, delays = (np.concatenate([padded(array) for array in part], axis=-2) for part in zip(*links, strict=True))
    return gains, delays
