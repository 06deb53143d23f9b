"""The low-PAPR sequences of TS 38.211 clause 5.2.2, which are the DM-RS under transform precoding."""

from importlib import resources

import numpy as np

from ..simd.jit import helper, inner_kernel

GROUPS = 30


def _read_phases() -> np.ndarray:
    """[length / 6 - 1, group, place], in eighths of a turn: the tables for the lengths 6 to 24."""
    lines = resources.files(__package__).joinpath("low_papr.csv").read_text(encoding="ascii").splitlines()[1:]
    rows = [[int(phase) for phase in line.split(",")] for line in lines]
    return np.array([row + [0] * (24 - len(row)) for row in rows], np.int8).reshape(-1, GROUPS, 24)


_PHASES = _read_phases()


@helper
def _prime_below(limit: int) -> int:
    number, factor = limit - 1, 2
    while factor * factor <= number:
        number, factor = (number - 1, 2) if number % factor == 0 else (number, factor + 1)
    return number


@inner_kernel
def fill_base_sequence(group: int, number: int, values: np.ndarray) -> None:
    """The sequence with u = `group` and v = `number`, to complex `values`, whose length is a multiple of 6."""
    length, prime = len(values), _prime_below(len(values))
    twice_mean_root = 2 * prime * (group + 1) // 31
    root = (twice_mean_root + 1) // 2 + (-number if twice_mean_root % 2 else number)
    for place in range(length):
        if length < 30:
            half_turns = _PHASES[length // 6 - 1, group, place] / 4
        elif length == 30:
            half_turns = -(group + 1) * (place + 1) * (place + 2) / 31
        else:
            half_turns = -(root * (place % prime) * (place % prime + 1) % (2 * prime)) / prime
        values[place] = complex(np.cos(np.pi * half_turns), np.sin(np.pi * half_turns))
