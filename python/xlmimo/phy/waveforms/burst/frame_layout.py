"""Bins and known values of a frame: from what a user wrote to checked arrays."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...checks import whole_number

_LEAST_TRAINING_BINS = 4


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


def check_training(training: np.ndarray, slots: np.ndarray) -> None:
    sends = training != 0
    if (starved := np.flatnonzero(sends.sum(axis=1) < _LEAST_TRAINING_BINS)).size:
        raise ValueError(
            f"user {starved[0]} has training on fewer than {_LEAST_TRAINING_BINS} used bins; lower training_comb, or "
            "give training_values that are not zero there"
        )
    for slot in np.unique(slots):
        if sends[slots == slot].sum(axis=0).max() > 1:
            raise ValueError(
                f"users {np.flatnonzero(slots == slot).tolist()} train on the same bins in slot {slot}; give them "
                "different training_slots, or different bins through training_comb or zeros in training_values"
            )


def check_pilots(pilots: np.ndarray) -> None:
    if pilots.size and not pilots.any():
        raise ValueError("pilot_values or pilot_signs are all zero; for a frame without pilots set pilot_bins to 0")
