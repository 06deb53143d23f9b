"""From samples and channels to the Gram matrix and the matched filter's output, in every lane."""

from typing import NamedTuple

import numpy as np

from ...core.arena import Arena, clear, copy, empty
from ...modulation.demapping import ERASED
from ...simd.hints import one_vector_wide, prefetch_address
from ...simd.jit import helper, inline, inner_kernel
from ...simd.memory import load, load_complex, store
from ...simd.structs import reshaped
from ...simd.transposition import rows_to_vectors
from ...simd.vectors import (
    WIDTH,
    Vector,
    absolute,
    any_lane,
    at_least,
    at_most,
    broadcast,
    conj,
    imag,
    lane_numbers,
    multiply_add,
    power,
    real,
    sqrt,
    where,
)
from ..batch import counting
from ..by_user.cholesky import BACK_OFF, WORST_CONDITION
from ..by_user.gram import HIGHEST_SNR, LARGEST_MATCHED_POWER
from .batch import FELL_BACK, ITERATIONS, PENDING, Block, LaneBatch, locate
from .cholesky import LaneFactors, factor, factors

# The products of four users with two columns take 12 loads for 32 multiplies, and half of AVX-512's registers.
# Gauss's trick needs half as many again, and was slower: they spill.
# With 16 registers, the sums of four users spill too, so narrower vectors take two.
_USERS, _COLUMNS = 4 if WIDTH == 16 else 2, 2


class Whitened(NamedTuple):
    """One block, divided by the noise's amplitude. A spare antenna keeps the rows off each other's cache sets."""

    weights: np.ndarray  # [M, WIDTH]
    h: np.ndarray  # [N rounded up to _USERS, M + 1, 2, WIDTH]
    y: np.ndarray  # [_COLUMNS, M + 1, 2, WIDTH]
    sums: np.ndarray  # [_COLUMNS, len(h), 2, WIDTH]


@helper
def _whitened(arena: Arena, antennas: int, users: int) -> Whitened:
    rows = -(-users // _USERS) * _USERS
    h = empty(arena, (rows, antennas + 1, 2, WIDTH))
    y = empty(arena, (_COLUMNS, antennas + 1, 2, WIDTH))
    clear(h[users:])
    sums = empty(arena, (_COLUMNS, rows, 2, WIDTH))
    return Whitened(empty(arena, (antennas, WIDTH)), h, y, sums)


class _Source(NamedTuple):
    """Where a block's y or h lies: a symbol's or user's antenna m is at planes[column * column_step + m * step]."""

    planes: np.ndarray  # [R, 2, P]
    column_step: int
    step: int
    lane: int
    ahead: int  # The address of the next block's, which is fetched while the multipliers work on this one.
    pace: int  # The cache lines of it for each step of the products, at most _USERS, that spread it over them all.


@inner_kernel
def fill_from_grid(
    arena: Arena, batch: LaneBatch, y: np.ndarray, rows: np.ndarray, h: np.ndarray, noise_var: np.ndarray
) -> None:
    """For one frame: y is [M, G, 2, P], h is [J, N, M, 2, P] and the noise is [J, M]."""
    white = _whitened(arena, len(y), batch.gram.shape[1])
    antennas, symbols, one, (h_pace, y_pace) = len(y), y.shape[1], np.intp(1), _paces(white)
    y = reshaped(y, (antennas * symbols, 2, y.shape[3]))
    for block in range(len(batch.gram)):
        at = locate(batch, block)
        for antenna in range(antennas):
            store(white.weights, (antenna, 0), broadcast(1 / np.sqrt(noise_var[at.tile, antenna])))
        planes = reshaped(h[at.tile], (h.shape[1] * antennas, 2, y.shape[2]))
        ahead = np.intp(planes.ctypes.data) + 4 * (at.lane + WIDTH)
        _fill_gram(_Source(planes, antennas, one, at.lane, ahead, h_pace), white, batch.gram[block])
        ahead = np.intp(y.ctypes.data) + 4 * (at.lane + WIDTH)
        _match(batch, at, _Source(y, one, symbols, at.lane, ahead, y_pace), rows, white)


@inner_kernel
def fill_from_rows(arena: Arena, batch: LaneBatch, y: np.ndarray, h: np.ndarray, weights: np.ndarray) -> None:
    """With a channel in each row. If the weights end early, their last block serves the rest."""
    (_, users, length, _), antennas, one, zero = batch.variance.shape, weights.shape[1], np.intp(1), np.intp(0)
    top, white, rows = arena.top, _whitened(arena, antennas, users), counting(arena, length)
    room, (h_pace, y_pace) = empty(arena, (antennas * max(length, users), 2, WIDTH)), _paces(white)
    given = empty(arena, (antennas, 2, WIDTH))
    for block in range(len(batch.gram)):
        row = block * WIDTH
        if row < len(weights):
            rows_to_vectors(weights, row, given)
        copy(reshaped(given, white.weights.shape), white.weights)
        rows_to_vectors(h, row, room)
        ahead = np.intp(h.ctypes.data) + h.strides[0] * (row + WIDTH)
        _fill_gram(_Source(room[: antennas * users], one, users, zero, ahead, h_pace), white, batch.gram[block])
        rows_to_vectors(y, row, room)
        ahead = np.intp(y.ctypes.data) + y.strides[0] * (row + WIDTH)
        source = _Source(room[: antennas * length], antennas, one, zero, ahead, y_pace)
        _match(batch, locate(batch, block), source, rows, white)
    arena.top = top


@inline
def _paces(white: Whitened) -> tuple[int, int]:
    """Lines over steps, rounded up. With U for _USERS: 8 U / (N + U) for h, and 4 U / N for y."""
    return min(-(-8 * _USERS // (len(white.h) + _USERS)), _USERS), min(-(-4 * _USERS // len(white.h)), _USERS)


@inline
def _whiten(source: _Source, column: int, antenna: int, weight: Vector) -> Vector:
    """An antenna of zero weight is not even read as NaN."""
    entry = load_complex(source.planes, (column * source.column_step + antenna * source.step, source.lane))
    return where(weight > 0.0, entry * weight, 0.0)


@helper
def _products(
    h: np.ndarray, users: int, first: np.ndarray, second: np.ndarray, sums: np.ndarray, source: _Source, fetched: int
) -> int:
    """sums[0, n] = h[n]^H first and sums[1, n] = h[n]^H second, for n up to `users`. Counts the lines `fetched`."""
    h, first, second, sums = one_vector_wide((h, first, second, sums))
    lines, gap = 2 * len(source.planes), 4 * source.planes.shape[2]
    for user in range(0, users, _USERS):
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = broadcast(0j)
        for antenna in range(len(first) - 1):
            if fetched < lines:
                ahead = source.ahead + fetched * gap
                prefetch_address(ahead)
                prefetch_address(ahead + gap)
                if _USERS == 4:
                    prefetch_address(ahead + 2 * gap)
                    prefetch_address(ahead + 3 * gap)
                fetched += source.pace
            a, b = load_complex(first, (antenna, 0)), load_complex(second, (antenna, 0))
            gain = conj(load_complex(h, (user, antenna, 0)))
            a0, b0 = multiply_add(gain, a, a0), multiply_add(gain, b, b0)
            gain = conj(load_complex(h, (user + 1, antenna, 0)))
            a1, b1 = multiply_add(gain, a, a1), multiply_add(gain, b, b1)
            if _USERS == 4:
                gain = conj(load_complex(h, (user + 2, antenna, 0)))
                a2, b2 = multiply_add(gain, a, a2), multiply_add(gain, b, b2)
                gain = conj(load_complex(h, (user + 3, antenna, 0)))
                a3, b3 = multiply_add(gain, a, a3), multiply_add(gain, b, b3)
        _store_four(sums[0], user, a0, a1, a2, a3)
        _store_four(sums[1], user, b0, b1, b2, b3)
    return fetched


@inline
def _store_four(planes: np.ndarray, row: int, first: Vector, second: Vector, third: Vector, fourth: Vector) -> None:
    store(planes, (row, 0), first)
    store(planes, (row + 1, 0), second)
    if _USERS == 4:
        store(planes, (row + 2, 0), third)
        store(planes, (row + 3, 0), fourth)


@helper
def _fill_gram(h: _Source, white: Whitened, gram: np.ndarray) -> None:
    white, gram = one_vector_wide((white, gram))
    users, antennas, fetched = len(gram), len(white.weights), np.intp(0)
    for attempt in range(2):
        for user in range(users):
            for antenna in range(antennas):
                store(white.h, (user, antenna, 0), _whiten(h, user, antenna, load(white.weights, (antenna, 0))))
        for first in range(0, users, _COLUMNS):
            fetched = _products(white.h, first + _COLUMNS, white.h[first], white.h[first + 1], white.sums, h, fetched)
            for row in range(first, min(first + _COLUMNS, users)):
                for column in range(row + 1):
                    entry = load_complex(white.sums, (row - first, column, 0))
                    store(gram, (column, row, 0), conj(entry))
                    store(gram, (row, column, 0), entry)
                store(gram, (row, row, 1, 0), broadcast(0.0))
        beyond = ~_snr_under(gram, HIGHEST_SNR)
        if attempt or not any_lane(beyond):
            break
        _limit_weights(h, users, beyond, white.weights)


@inline
def _snr_under(gram: np.ndarray, limit: float) -> Vector:
    under = broadcast(0.0) < 1.0
    for user in range(len(gram)):
        under = under & (load(gram, (user, user, 0, 0)) < limit)
    return under


@helper
def _limit_weights(h: _Source, users: int, beyond: Vector, weights: np.ndarray) -> None:
    """Assume the noise at which the strongest user has just under the highest SNR."""
    antennas = len(weights)
    peak, strongest = broadcast(1e-30), broadcast(1.0)  # Dividing by the peak keeps any scale's square in range.
    for row in range(users * antennas):
        user, antenna = divmod(row, antennas)
        entry = _whiten(h, user, antenna, where(load(weights, (antenna, 0)) > 0.0, 1.0, 0.0))
        peak = at_least(absolute(real(entry)), at_least(absolute(imag(entry)), peak))
    for user in range(users):
        energy = broadcast(0.0)
        for antenna in range(antennas):
            energy += power(_whiten(h, user, antenna, where(load(weights, (antenna, 0)) > 0.0, 1.0 / peak, 0.0)))
        strongest = at_least(energy, strongest)
    ceiling = sqrt(HIGHEST_SNR / 1.01 / strongest) / peak
    for antenna in range(antennas):
        weight = load(weights, (antenna, 0))
        store(weights, (antenna, 0), where(beyond & (ceiling > 0.0), at_most(weight, ceiling), weight))


@helper
def _match(batch: LaneBatch, at: Block, y: _Source, rows: np.ndarray, white: Whitened) -> None:
    users, white, fetched = batch.gram.shape[1], one_vector_wide(white), np.intp(0)
    for first in range(at.start, at.stop, _COLUMNS):
        count = min(_COLUMNS, at.stop - first)
        one, other = rows[first], rows[first + count - 1]
        for antenna in range(len(white.weights)):
            weight = load(white.weights, (antenna, 0))
            store(white.y, (0, antenna, 0), _whiten(y, one, antenna, weight))
            store(white.y, (1, antenna, 0), _whiten(y, other, antenna, weight))
        fetched = _products(white.h, users, white.y[0], white.y[1], white.sums, y, fetched)
        for column in range(count):
            for user in range(users):
                matched = load_complex(white.sums, (column, user, 0))
                store(batch.symbols, (at.frame, user, first + column, at.lane), matched)


@inner_kernel
def screen(arena: Arena, batch: LaneBatch, kept: np.ndarray, count: int, fell_back: bool, iterations: int) -> None:
    """Mark the vectors that can be detected as pending, with this effort for a start, and erase the others."""
    top, users = arena.top, batch.gram.shape[1]
    using = factors(arena, users)
    for block in range(len(batch.gram)):
        at, gram = locate(batch, block), batch.gram[block]
        sound = _snr_under(gram, np.inf) & (lane_numbers() < count - at.lane)
        for row in range(users if any_lane(~sound) else 0):
            for column in range(users):
                store(gram, (row, column, 0), where(sound, load_complex(gram, (row, column, 0)), 0.0))
        scale = _condition(gram, using)
        for symbol in range(at.start, at.stop):
            energy = broadcast(0.0)
            for user in range(users):
                energy += power(load_complex(batch.symbols, (at.frame, user, symbol, at.lane)))
            valid = sound & (energy < (LARGEST_MATCHED_POWER if kept[at.frame, symbol] else 0.0))
            for user in range(users):
                index = (at.frame, user, symbol, at.lane)
                store(batch.symbols, index, where(valid, load_complex(batch.symbols, index) * scale, 0.0))
                store(batch.variance, index, where(valid, PENDING, ERASED))
            store(batch.effort, (at.frame, symbol, FELL_BACK, at.lane), where(valid, 1.0 if fell_back else 0.0, 0.0))
            store(batch.effort, (at.frame, symbol, ITERATIONS, at.lane), where(valid, iterations, 0.0))
    arena.top = top


@inline
def _condition(gram: np.ndarray, using: LaneFactors) -> Vector:
    """As `cholesky.condition`. Gives the factor by which each channel's SNR was lowered."""
    scale, users = broadcast(1.0), len(gram)
    while any_lane(~_snr_under(gram, WORST_CONDITION)):
        for user in range(users):
            store(using.precision, (user, 0), broadcast(1.0))
        factor(gram, using)
        step = broadcast(1.0)
        for user in range(users):
            condition = load(gram, (user, user, 0, 0)) * load(using.inverse_diagonal, (user, 0))
            step = where(condition < WORST_CONDITION, step, BACK_OFF)
        step = where(_snr_under(gram, WORST_CONDITION), 1.0, step)
        if not any_lane(step < 1.0):
            break
        scale *= step
        for row in range(users):
            for column in range(users):
                store(gram, (row, column, 0), load_complex(gram, (row, column, 0)) * step)
    return scale
