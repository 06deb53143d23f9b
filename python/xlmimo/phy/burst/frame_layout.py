"""Bins and known values of a frame: from what a user wrote to checked arrays."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..checks import whole_number

_LEAST_TRAINING_BINS = 4
_ORTHOGONAL = 2e-3  # The correlation that covers typed to three decimals may have.


def read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def signed(indices: np.ndarray, fft_size: int) -> np.ndarray:
    return (indices + fft_size // 2) % fft_size - fft_size // 2


def pseudo_random(label: str, count: int) -> np.ndarray:
    """QPSK values from SHAKE-128, which unlike a library's generator is the same in every version and language."""
    digest = np.frombuffer(hashlib.shake_128(label.encode()).digest(-(-count // 4)), np.uint8)
    signs = 1.0 - 2.0 * np.unpackbits(digest)[: 2 * count]
    return (signs[0::2] + 1j * signs[1::2]) / np.sqrt(2)


def count_or_bins(name: str, value: Any, fft_size: int) -> int | tuple[int, ...]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        return whole_number(f"{name}, unless it is a list of bins,", value, 0, fft_size - 1)
    bins = tuple(whole_number(f"each of {name}", entry, -(fft_size // 2), fft_size - 1) for entry in value)
    indices, counts = np.unique(np.array(bins, int) % fft_size, return_counts=True)
    if (counts > 1).any():
        raise ValueError(f"{name} names bin {indices[counts > 1][0]} more than once; list each bin once")
    return bins


def value_table(name: str, value: Any, width: int | None, rows: int | None) -> tuple[Any, ...]:
    """`width` complex numbers (None: any count), or, if `rows` is given, that many such lists."""
    try:
        table = np.array(value if isinstance(value, Iterable) and not isinstance(value, str) else None, np.complex128)
    except (TypeError, ValueError, OverflowError):
        table = np.array(np.nan)
    width = max(table.size, 1) if width is None else width
    if table.shape not in ((width,), (rows, width)) or not (np.abs(table) <= 1e6).all():
        each = f", or such a list for each of the {rows} users" if rows else ""
        found = f"has shape {list(table.shape)}" if table.ndim and np.isfinite(table).all() else f"is {value!r:.60}"
        raise ValueError(f"{name} must be a list of {width} numbers of size at most 1e6{each}; it {found}")
    return tuple(table.tolist() if table.ndim == 1 else map(tuple, table.tolist()))


def _shape_of(value: Any) -> tuple[int, ...]:
    try:
        return np.array(value, np.complex128).shape
    except (TypeError, ValueError, OverflowError):
        return ()


def pilot_table(value: Any, pilots: int, users: int) -> tuple[Any, ...]:
    """[pilot], [user, pilot] or [user, symbol, pilot]."""
    shape = _shape_of(value)
    if len(shape) != 3:
        return value_table("pilot_values", value, pilots, users)
    if shape[0] != users or not shape[1] or shape[2] != pilots:
        raise ValueError(
            f"pilot_values that change by symbol must have shape [{users} users, symbols, {pilots} pilots], "
            f"not {list(shape)}"
        )
    return tuple(value_table("each user's pilot_values", own, pilots, shape[1]) for own in value)


def cover_table(value: Any, users: int, most_slots: int) -> tuple[Any, ...]:
    shape = _shape_of(value)
    if len(shape) != 2 or shape[0] != users or not 1 <= shape[1] <= most_slots:
        raise ValueError(
            f"training_covers must list, for each of the {users} users, a factor for each of 1 to {most_slots} "
            f"slots, as in [[1, 1], [1, -1]]; it is {value!r:.60}"
        )
    return value_table("training_covers", value, shape[1], users)


def used_indices(spec: Any, fft_size: int) -> np.ndarray:
    if isinstance(spec, tuple):
        return np.array(spec, int) % fft_size
    count = 2 * (fft_size * 13 // 32) if spec is None else spec
    return np.r_[-((count + 1) // 2) : 0, 1 : count // 2 + 1] % fft_size


def pilot_indices(spec: Any, used: np.ndarray, fft_size: int) -> np.ndarray:
    if isinstance(spec, tuple):
        pilots = np.array(spec, int) % fft_size
        if (stray := pilots[~np.isin(pilots, used)]).size:
            raise ValueError(f"pilot bin {stray[0]} is not among used_bins, which lists data and pilot bins alike")
        return pilots
    if spec >= len(used):
        raise ValueError(f"{spec} pilot_bins leave none of the {len(used)} used_bins for data; use fewer pilots")
    rising = used[np.argsort(signed(used, fft_size))]
    return rising[(2 * np.arange(spec) + 1) * len(used) // max(2 * spec, 1)]


def check_training(training: np.ndarray, covers: np.ndarray) -> None:
    sends = (training != 0) & covers.any(axis=1)[:, None]
    if (starved := np.flatnonzero(sends.sum(axis=1) < _LEAST_TRAINING_BINS)).size:
        raise ValueError(
            f"user {starved[0]} has training on fewer than {_LEAST_TRAINING_BINS} used bins; lower training_comb, or "
            "give training_values and training_covers that are not zero there"
        )
    directions = covers / np.linalg.norm(covers, axis=1, keepdims=True)
    shares_bins = sends.astype(np.float32) @ sends.T.astype(np.float32) > 0
    clashes = np.argwhere(np.triu(shares_bins & (np.abs(directions @ directions.conj().T) > _ORTHOGONAL), 1))
    if clashes.size:
        slot = np.flatnonzero(covers[clashes[0]].all(axis=0))[0]
        raise ValueError(
            f"users {clashes[0].tolist()} train on the same bins in slot {slot}; give them different training_slots, "
            "orthogonal training_covers, or different bins through training_comb or zeros in training_values"
        )


def check_pilots(pilots: np.ndarray) -> None:
    if pilots.size and not pilots.any():
        raise ValueError("pilot_values or pilot_signs are all zero; for a frame without pilots set pilot_bins to 0")
