"""The matrix products that all kernels share. Four rows at a time keep the multipliers busy on one load."""

import numpy as np

from ...simd.jit import helper, inline
from ...simd.vectors import (
    WIDTH,
    Vector,
    broadcast,
    broadcast_complex,
    complex_of,
    conj,
    imag,
    lane_numbers,
    load,
    load_complex,
    multiply_add,
    power,
    real,
    store,
    transpose,
    where,
)

ROWS = 4
FULL, UPPER, LOWER = np.arange(3)  # Not plain integers, for each of which Numba would compile anew.
Sums = tuple[Vector, Vector, Vector]
Four = tuple[Vector, Vector, Vector, Vector]


@inline
def only_lane(lane: int) -> Vector:
    """A mask of one lane, or of none where `lane` is out of range."""
    distance = lane_numbers() - lane
    return distance * distance < 0.5


@inline
def no_sums() -> Sums:
    return broadcast(0.0), broadcast(0.0), broadcast(0.0)


@inline
def add_product(a: Vector, a_difference: Vector, b: Vector, b_sum: Vector, sums: Sums) -> Sums:
    """Add conj(a) b in three multiplies, not four (Gauss's trick), given Re a - Im a and Re b + Im b.

    It pays only where those two are shared or stored: working them out for a broadcast number costs what is saved.
    """
    mixed = multiply_add(a_difference, b_sum, sums[2])
    return multiply_add(real(a), real(b), sums[0]), multiply_add(imag(a), imag(b), sums[1]), mixed


@inline
def total(sums: Sums) -> Vector:
    return complex_of(sums[0] + sums[1], sums[2] - sums[0] + sums[1])


@inline
def tile_times(
    left: np.ndarray, differences: np.ndarray, column: int, right: np.ndarray, start: int, stop: int
) -> Four:
    """`columns_times` for tiles of one vector's width, with the `differences` of left's rows from `start` on."""
    sum0 = sum1 = sum2 = sum3 = no_sums()
    for row in range(start, stop):
        b, own = load_complex(right, (row, 0)), differences[np.uintp(row - start)]
        b_sum = real(b) + imag(b)
        sum0 = add_product(broadcast_complex(left, (row, column)), broadcast(own[np.uintp(column)]), b, b_sum, sum0)
        sum1 = add_product(
            broadcast_complex(left, (row, column + 1)), broadcast(own[np.uintp(column + 1)]), b, b_sum, sum1
        )
        sum2 = add_product(
            broadcast_complex(left, (row, column + 2)), broadcast(own[np.uintp(column + 2)]), b, b_sum, sum2
        )
        sum3 = add_product(
            broadcast_complex(left, (row, column + 3)), broadcast(own[np.uintp(column + 3)]), b, b_sum, sum3
        )
    return total(sum0), total(sum1), total(sum2), total(sum3)


@inline
def gram_times(
    gram: np.ndarray, users: int, vectors: np.ndarray, chosen: np.ndarray, sums: np.ndarray, out: np.ndarray
) -> None:
    """out[v] = K vectors[v] for each v in `chosen`. `sums` [len(vectors), P] is scratch."""
    whole = len(chosen) - len(chosen) % ROWS
    for index in range(len(chosen)):
        for lane in range(0, gram.shape[2], WIDTH):
            b = load_complex(vectors, (chosen[index], lane))
            store(sums, (chosen[index], lane), real(b) + imag(b))
    for lane in range(0, gram.shape[2], WIDTH):
        for first in range(0, whole, ROWS):
            v0, v1, v2, v3 = chosen[first], chosen[first + 1], chosen[first + 2], chosen[first + 3]
            sum0 = sum1 = sum2 = sum3 = no_sums()
            for row in range(users):
                a = load_complex(gram, (row, lane))
                difference = real(a) - imag(a)
                sum0 = add_product(a, difference, broadcast_complex(vectors, (v0, row)), broadcast(sums[v0, row]), sum0)
                sum1 = add_product(a, difference, broadcast_complex(vectors, (v1, row)), broadcast(sums[v1, row]), sum1)
                sum2 = add_product(a, difference, broadcast_complex(vectors, (v2, row)), broadcast(sums[v2, row]), sum2)
                sum3 = add_product(a, difference, broadcast_complex(vectors, (v3, row)), broadcast(sums[v3, row]), sum3)
            store(out, (v0, lane), total(sum0))
            store(out, (v1, lane), total(sum1))
            store(out, (v2, lane), total(sum2))
            store(out, (v3, lane), total(sum3))
        for rest in range(whole, len(chosen)):
            v0, sum0 = chosen[rest], no_sums()
            for row in range(users):
                a, b = load_complex(gram, (row, lane)), broadcast_complex(vectors, (v0, row))
                sum0 = add_product(a, real(a) - imag(a), b, broadcast(sums[v0, row]), sum0)
            store(out, (v0, lane), total(sum0))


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
                sum0 += broadcast_complex(vectors, (chosen[rest], row)) * entry
            store(out, (chosen[rest], at + lane), sum0)


@inline
def real_times(matrix: np.ndarray, depth: int, vectors: np.ndarray, chosen: np.ndarray, out: np.ndarray) -> None:
    """out[v] = matrix[:depth]^T vectors[v] for each v in `chosen`, all real."""
    last = len(chosen) - 1
    for lane in range(0, matrix.shape[-1], WIDTH):
        for first in range(0, len(chosen), ROWS):
            # One sum alone would wait on itself, so repeating the last vector costs nothing.
            v0, v1 = np.uintp(chosen[first]), np.uintp(chosen[min(first + 1, last)])
            v2, v3 = np.uintp(chosen[min(first + 2, last)]), np.uintp(chosen[min(first + 3, last)])
            sum0 = sum1 = sum2 = sum3 = broadcast(0.0)
            for row in range(depth):
                entry = load(matrix, (row, lane))
                sum0 = multiply_add(vectors[v0, row], entry, sum0)
                sum1 = multiply_add(vectors[v1, row], entry, sum1)
                sum2 = multiply_add(vectors[v2, row], entry, sum2)
                sum3 = multiply_add(vectors[v3, row], entry, sum3)
            store(out, (v0, lane), sum0)
            store(out, (v1, lane), sum1)
            store(out, (v2, lane), sum2)
            store(out, (v3, lane), sum3)


@helper
def mirror_tile(source: np.ndarray, row: int, lane: int, target: np.ndarray, to_row: int, to_lane: int) -> None:
    """Write the conjugate transpose of one WIDTH by WIDTH tile."""
    for plane in range(2):
        step, to_step = 2 * source.shape[-1], 2 * target.shape[-1]
        transpose(source, (row, plane, lane), step, target, (to_row, plane, to_lane), to_step)
    for offset in range(WIDTH):
        store(target, (to_row + offset, 1, to_lane), -load(target, (to_row + offset, 1, to_lane)))


@helper
def cross_powers(gram: np.ndarray, num_users: int, out: np.ndarray) -> None:
    """|K[j, n]|^2, with zeros on the diagonal."""
    for row in range(num_users):
        for lane in range(0, num_users, WIDTH):
            store(out, (row, lane), where(only_lane(row - lane), 0.0, power(load_complex(gram, (row, lane)))))
