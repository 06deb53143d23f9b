"""Error vector magnitude where the symbols sent are not known."""

from typing import Any

import numpy as np

from ..simd.jit import inline, lean_kernel
from ..simd.memory import load, load_complex
from ..simd.planes import aligned_zeros, to_planes
from ..simd.vectors import WIDTH, Vector, at_most, broadcast, imag, lane_sum, padded, power, real, where
from .constellation import per_user
from .demapping import ERASED
from .posterior import Alphabets, alphabets

_LEAST_POWER = 1e-12


def evm_db(symbols: np.ndarray, variance: np.ndarray, constellation: Any) -> np.ndarray:
    """Each user's mean square distance of `symbols` [..., N] from the nearest point, in dB.

    Erasures are left out; a user with nothing else gets 0 dB. Wrong decisions flatter the figure at low SINR.
    """
    users = symbols.shape[-1]
    count = symbols.size // users
    errors, found = aligned_zeros(users, 1, padded(count)), np.empty(users, np.float32)
    errors[:, 0, :count], errors[..., count:] = variance.reshape(count, users).T, ERASED
    planes = to_planes(symbols.reshape(count, users).T[:, None])
    fill_evm_db(planes, errors, alphabets(per_user(constellation, users)), found)
    return found


@inline
def _least_square_distance(tables: Alphabets, kind: int, symbol: Vector) -> Vector:
    least = least_q = broadcast(np.inf)
    if tables.places[kind, 1] == 0:
        for level in range(1 << tables.places[kind, 0]):
            least = at_most(power(symbol - load_complex(tables.points, (kind, 0, level, 0))), least)
        return least
    for level in range(1 << tables.places[kind, 0]):
        distance = real(symbol) - load(tables.points, (kind, 0, level, 0, 0))
        least = at_most(distance * distance, least)
    for level in range(1 << tables.places[kind, 1]):
        distance = imag(symbol) - load(tables.points, (kind, 1, level, 1, 0))
        least_q = at_most(distance * distance, least_q)
    return least + least_q


@lean_kernel
def fill_evm_db(symbols: np.ndarray, variance: np.ndarray, tables: Alphabets, out: np.ndarray) -> None:
    """`evm_db` of `symbols` [N, S, 2, P]."""
    users, length, lanes = variance.shape
    for user in range(users):
        total = count = broadcast(0.0)
        for symbol in range(length):
            for lane in range(0, lanes, WIDTH):
                at = (user, symbol, lane)
                error = _least_square_distance(tables, tables.of_user[user], load_complex(symbols, at))
                known = (load(variance, at) < ERASED) & (error < np.inf)
                total += where(known, error, 0.0)
                count += where(known, 1.0, 0.0)
        mean = lane_sum(total) / lane_sum(count) if lane_sum(count) else 1.0
        out[user] = 10 * np.log10(max(mean, _LEAST_POWER))
