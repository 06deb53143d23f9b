"""A user's own channels: matrices, or QuaDRiGa's coefficient and delay arrays."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..phy.checks import suggestion
from .arrays import MAX_LOADED_BYTES, read_arrays

_COEFFICIENTS = re.compile(r"(.*)(coeff)([^a-z]*)", re.IGNORECASE)
_MAX_DELAY = 1e-2


@dataclass(frozen=True)
class StoredChannels:
    gains: np.ndarray  # [drop, antenna, user, path], complex64, of mean power 1 per antenna and user
    delays: np.ndarray  # [drop, user, path], seconds after the user's first path


def load_channels(
    source: str | os.PathLike[str], num_antennas: int | None = None, num_users: int | None = None
) -> StoredChannels:
    """Read FILE or FILE:VARIABLE. The sizes, where known, tell which axis is which."""
    file, variable = split_source(source)
    arrays = read_arrays(file)
    links = _quadriga_links(arrays, variable)
    if links:
        gains, delays = _join_links(file, [_link(file, arrays, names, num_antennas) for names in links])
    else:
        name = _choose(file, arrays, variable)
        matlab_order = file.suffix.lower() == ".mat"
        gains = _as_drops(f"{name} in {file}", arrays[name], matlab_order, num_antennas, num_users)[..., None]
        delays = np.zeros((len(gains), gains.shape[2], 1))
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
    return (Path(file), variable) if not os.path.exists(text) and os.path.isfile(file) else (Path(text), None)


def channel_files(source: str | os.PathLike[str]) -> list[Path]:
    return [split_source(source)[0]]


def _choose(file: Path, arrays: dict[str, np.ndarray], variable: str | None) -> str:
    if variable in arrays:
        return str(variable)
    names = [name for name, array in arrays.items() if sum(size > 1 for size in array.shape) > 1] or list(arrays)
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
    if array.nbytes > MAX_LOADED_BYTES:
        raise ValueError(f"{what} is over {MAX_LOADED_BYTES >> 30} GiB; save fewer drops")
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
    """The names of each pair of coefficients and delays: `coeff` and `delay`, or `c(1).coeff` and `c(1).delay`."""
    by_lower_case = {name.lower(): name for name in arrays}
    links = []
    for name in arrays:
        match = _COEFFICIENTS.fullmatch(name)
        delays = match and by_lower_case.get(f"{match[1]}delay{match[3]}".lower())
        if delays and (variable is None or re.match(re.escape(variable) + r"($|[.({])", name)):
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
        raise ValueError(f"the links in {file} differ in antennas or snapshots; save those of one array and one run")
    paths = max(gains.shape[-1] for gains, _ in links)

    def padded(array: np.ndarray) -> np.ndarray:
        return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, paths - array.shape[-1])])

    gains, delays = (np.concatenate([padded(array) for array in part], axis=-2) for part in zip(*links, strict=True))
    return gains, delays
