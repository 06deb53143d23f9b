"""The matrix products that all kernels share. Four rows at a time keep the multipliers busy on one load."""

from typing import Any

import numpy as np

from ...simd.hints import merged
from ...simd.jit import helper, inline
from ...simd.memory import broadcast_complex, load, load_complex, store, transpose
from ...simd.vectors import WIDTH, Vector, broadcast, complex_of, conj, lane_numbers, multiply_add

ROWS = 4
FULL, UPPER, LOWER = np.arange(3)  # Not plain integers, for each of which Numba would compile anew.
Three = tuple[Vector, Vector, Vector]
Four = tuple[Vector, Vector, Vector, Vector]
Twelve = tuple[Three, Three, Three, Three]


@inline
def only_lane(lane: int) -> Vector:
    """A mask of one lane, or of none where `lane` is out of range."""
    distance = lane_numbers() - lane
    return distance * distance < 0.5


@inline
def gauss_product(reals: Vector, imaginaries: Vector, mixed: Vector) -> Vector:
    """conj(a) b from three real products, not four: Re a Re b, Im a Im b and (Re a - Im a) (Re b + Im b)."""
    return complex_of(reals + imaginaries, mixed - reals + imaginaries)


@merged
def for_strips(work: Any, first: int, end: int, arguments: tuple[Any, ...]) -> None:
    """Call work(strip, count, *arguments) on strips of WIDTH columns, three at a time where that leaves none alone.

    Each `count` is a constant, so each call is compiled with only the sums that it needs.
    """
    while first < end:
        count = 2 if end - first == 4 else min(end - first, 3)
        if count == 3:
            work(first, np.intp(3), *arguments)
        elif count == 2:
            work(first, np.intp(2), *arguments)
        else:
            work(first, np.intp(1), *arguments)
        first += count


@inline
def no_sums() -> Twelve:
    zeros = broadcast(0.0), broadcast(0.0), broadcast(0.0)
    return zeros, zeros, zeros, zeros


@inline
def add_outer(sums: Twelve, x: tuple[float, ...], strips: Three) -> Twelve:
    """sums[i][k] += x[i] strips[k]: seven loads for twelve multiplies, which fills AVX2's 16 registers.

    Eight sums reach only four fifths of the multipliers' rate. The compiler drops those that nothing reads.
    """
    first, second = _add_scaled(sums[0], x[0], strips), _add_scaled(sums[1], x[1], strips)
    return first, second, _add_scaled(sums[2], x[2], strips), _add_scaled(sums[3], x[3], strips)


@inline
def _add_scaled(sums: Three, x: float, strips: Three) -> Three:
    first, second = multiply_add(x, strips[0], sums[0]), multiply_add(x, strips[1], sums[1])
    return first, second, multiply_add(x, strips[2], sums[2])


@inline
def store_sums(state: np.ndarray, count: int, rows: tuple[int, ...], plane: int, sums: Twelve) -> None:
    """state[k, rows[i], plane] = sums[i][k] for the first `count` strips."""
    _store_row(state, count, rows[0], plane, sums[0])
    _store_row(state, count, rows[1], plane, sums[1])
    _store_row(state, count, rows[2], plane, sums[2])
    _store_row(state, count, rows[3], plane, sums[3])


@inline
def _store_row(state: np.ndarray, count: int, row: int, plane: int, sums: Three) -> None:
    store(state, (0, row, plane, 0), sums[0])
    if count > 1:
        store(state, (1, row, plane, 0), sums[1])
    if count > 2:
        store(state, (2, row, plane, 0), sums[2])


@inline
def columns_times(left: np.ndarray, column: int, right: np.ndarray, lane: int, start: int, stop: int) -> Four:
    """Rows `column` to `column` + 3 of left^H right at `lane`, summed over the rows from `start` to `stop`."""
    sum0 = sum1 = sum2 = sum3 = broadcast(0j)
    for row in range(start, stop):
        entry = load_complex(right, (row, lane))
        sum0 = multiply_add(conj(broadcast_complex(left, (row, column))), entry, sum0)
        sum1 = multiply_add(conj(broadcast_complex(left, (row, column + 1))), entry, sum1)
        sum2 = multiply_add(conj(broadcast_complex(left, (row, column + 2))), entry, sum2)
        sum3 = multiply_add(conj(broadcast_complex(left, (row, column + 3))), entry, sum3)
    return sum0, sum1, sum2, sum3


@inline
def load_rows(planes: np.ndarray, row: int, lane: int) -> Four:
    first, second = load_complex(planes, (row, lane)), load_complex(planes, (row + 1, lane))
    return first, second, load_complex(planes, (row + 2, lane)), load_complex(planes, (row + 3, lane))


@inline
def store_rows(planes: np.ndarray, row: int, lane: int, rows: Four) -> None:
    store(planes, (row, lane), rows[0])
    store(planes, (row + 1, lane), rows[1])
    store(planes, (row + 2, lane), rows[2])
    store(planes, (row + 3, lane), rows[3])


@helper
def adjoint_times(
    matrix: np.ndarray, depth: int, shape: int, vectors: np.ndarray, chosen: np.ndarray, out: np.ndarray, at: int
) -> None:
    """out[v] = matrix[:depth]^H vectors[v], from lane `at` on, for each v in `chosen`.

    `shape` says whether the matrix is FULL or triangular, whose zero tiles are skipped.
    """
    whole = len(chosen) - len(chosen) % ROWS
    for lane in range(0, matrix.shape[-1], WIDTH):
        start = lane if shape == LOWER else 0
        stop = min(lane + WIDTH, depth) if shape == UPPER else depth
        for first in range(0, whole, ROWS):
            v0, v1, v2, v3 = chosen[first], chosen[first + 1], chosen[first + 2], chosen[first + 3]
            sum0 = sum1 = sum2 = sum3 = broadcast(0j)
            for row in range(start, stop):
                entry = conj(load_complex(matrix, (row, lane)))
                sum0 = multiply_add(broadcast_complex(vectors, (v0, row)), entry, sum0)
                sum1 = multiply_add(broadcast_complex(vectors, (v1, row)), entry, sum1)
                sum2 = multiply_add(broadcast_complex(vectors, (v2, row)), entry, sum2)
                sum3 = multiply_add(broadcast_complex(vectors, (v3, row)), entry, sum3)
            store(out, (v0, at + lane), sum0)
            store(out, (v1, at + lane), sum1)
            store(out, (v2, at + lane), sum2)
            store(out, (v3, at + lane), sum3)
        for rest in range(whole, len(chosen)):
            sum0 = broadcast(0j)
            for row in range(start, stop):
                entry = conj(load_complex(matrix, (row, lane)))
                sum0 = multiply_add(broadcast_complex(vectors, (chosen[rest], row)), entry, sum0)
            store(out, (chosen[rest], at + lane), sum0)


@helper
def mirror_tile(source: np.ndarray, row: int, lane: int, target: np.ndarray, to_row: int, to_lane: int) -> None:
    """Write the conjugate transpose of one WIDTH by WIDTH tile."""
    for plane in range(2):
        step, to_step = 2 * source.shape[-1], 2 * target.shape[-1]
        transpose(source, (row, plane, lane), step, target, (to_row, plane, to_lane), to_step)
    for offset in range(WIDTH):
        store(target, (to_row + offset, 1, to_lane), -load(target, (to_row + offset, 1, to_lane)))
