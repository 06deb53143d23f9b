"""The low-PAPR sequences of TS 38.211 clause 5.2.2, which are the DM-RS under transform precoding."""

import functools
import math
from importlib import resources

import numpy as np

GROUPS = 30


def base_sequence(group: int, number: int, length: int) -> np.ndarray:
    """The sequence with u = `group` and v = `number`. `length` is a multiple of 6."""
    places = np.arange(length)
    if length < 30:
        return np.exp(1j * np.pi / 4 * _tabulated_phases()[length][group])
    if length == 30:
        return np.exp(-1j * np.pi * (group + 1) * (places + 1) * (places + 2) / 31)
    prime = next(n for n in range(length - 1, 0, -1) if all(n % factor for factor in range(2, math.isqrt(n) + 1)))
    twice_mean_root = 2 * prime * (group + 1) // 31
    root = (twice_mean_root + 1) // 2 + number * (-1) ** twice_mean_root
    places %= prime
    return np.exp(-1j * np.pi * (root * places * (places + 1) % (2 * prime)) / prime)


@functools.cache
def _tabulated_phases() -> dict[int, np.ndarray]:
    lines = resources.files(__package__).joinpath("low_papr.csv").read_text(encoding="ascii").splitlines()[1:]
    tables = [np.loadtxt(lines[first : first + GROUPS], delimiter=",") for first in range(0, len(lines), GROUPS)]
    return {table.shape[1]: table for table in tables}
