"""The memory in which CS-IGA and NCS-IGA sweep a group of vectors, and their products with K', K off its diagonal.

The state of WIDTH users of one vector lies together, in a fixed number of fields. One register then addresses it,
where an array for each quantity would need more registers than x86 has.
"""

from typing import NamedTuple

import numpy as np

from ...core.arena import Arena, empty, zeros
from ...simd.hints import merged
from ...simd.jit import helper, inline
from ...simd.memory import load, load_complex, store
from ...simd.structs import reshaped
from ...simd.vectors import WIDTH, Vector, imag, power, real, where
from .products import add_outer, for_strips, gauss_product, no_sums, only_lane, store_sums

# Vectors that sweep together: enough to share each load of K, and few enough for the first-level cache.
_GROUP = 24
# The complex fields of that state. An odd number keeps the rows off each other's cache sets.
_FIELDS = 11
# An operand of `gauss_product` has three planes, Re, Im and their sum. So it takes two fields, whose fourth plane is
# free for the operand of |K'|^2. The first two fields take the four products.
COMPLEX_PLANES, ALL_PLANES = np.arange(3, 5)
CROSS_POWER, CROSS_PRODUCT = 3, (1, 1, 0)


class Sweeps(NamedTuple):
    matrix: np.ndarray  # [4, P / WIDTH, P, WIDTH]: of K'[j, n] at [:, n // WIDTH, j], Re, Im, Re - Im and |.|^2
    state: np.ndarray  # [P / WIDTH, G, _FIELDS, 2, WIDTH]
    per_user: np.ndarray  # [2, P]: what the vectors of a channel share
    per_row: np.ndarray  # [2, G]
    rows: np.ndarray  # [3, G]: the vector in each row, the rows still moving, and those that have just stopped
    probe: np.ndarray  # [3, 2, P], scratch
    first: np.ndarray  # [0]


@helper
def make_sweeps(arena: Arena, lanes: int) -> Sweeps:
    return Sweeps(
        empty(arena, (4, lanes // WIDTH, lanes, WIDTH)),
        empty(arena, (lanes // WIDTH, _GROUP, _FIELDS, 2, WIDTH)),
        empty(arena, (2, lanes)),
        empty(arena, (2, _GROUP)),
        empty(arena, (3, _GROUP), np.uintp),
        empty(arena, (3, 2, lanes)),
        zeros(arena, 1, np.uintp),
    )


@merged
def state_of(state: np.ndarray, chunk: int, row: int) -> np.ndarray:
    return reshaped(state, (len(state), _GROUP, _FIELDS, 2, WIDTH))[np.uintp(chunk), np.uintp(row)]


@inline
def set_operand(own: np.ndarray, field: tuple[int, int], value: Vector) -> None:
    store(own, field, value)
    store(own, (field[0] + 1, 0, 0), real(value) + imag(value))


@inline
def product(own: np.ndarray) -> Vector:
    """K' times the operand, after `multiply`."""
    return gauss_product(load(own, (0, 0, 0)), load(own, (0, 1, 0)), load(own, (1, 0, 0)))


@helper
def set_matrix(gram: np.ndarray, matrix: np.ndarray) -> None:
    matrix = reshaped(matrix, (4, matrix.shape[1], matrix.shape[2], WIDTH))
    for chunk in range(matrix.shape[1]):
        for row in range(len(gram)):
            entry = where(only_lane(row - chunk * WIDTH), 0.0, load_complex(gram, (row, chunk * WIDTH)))
            store(matrix, (0, chunk, row, 0), real(entry))
            store(matrix, (1, chunk, row, 0), imag(entry))
            store(matrix, (2, chunk, row, 0), real(entry) - imag(entry))
            store(matrix, (CROSS_POWER, chunk, row, 0), power(entry))


@helper
def multiply(matrix: np.ndarray, state: np.ndarray, rows: np.ndarray, field: int, planes: int) -> None:
    """Multiply the operand at `field` of these rows by the first `planes` of the matrix."""
    chunks = len(state)
    state = reshaped(state, (chunks, _GROUP, 2 * _FIELDS, WIDTH))
    matrix = reshaped(matrix, (4 * chunks, chunks, WIDTH, WIDTH))
    for plane in range(planes):
        arguments = matrix[np.uintp(plane * chunks) :], state, rows, np.uintp(2 * field + plane), plane
        for_strips(_multiply_strips, np.intp(0), chunks, arguments)


@inline
def _multiply_strips(
    chunk: int, count: int, strips: np.ndarray, state: np.ndarray, rows: np.ndarray, source: int, target: int
) -> None:
    last, second, third = np.uintp(len(rows) - 1), chunk + (count > 1), chunk + count - 1
    for first in range(0, len(rows), 4):
        r0, r1 = rows[np.uintp(first)], rows[min(np.uintp(first + 1), last)]
        r2, r3 = rows[min(np.uintp(first + 2), last)], rows[min(np.uintp(first + 3), last)]
        sums = no_sums()
        for part in range(np.uintp(len(state))):
            x = state[part]
            for i in range(np.uintp(WIDTH)):
                a, b = load(strips, (chunk, part, i, 0)), load(strips, (second, part, i, 0))
                operands = x[r0, source, i], x[r1, source, i], x[r2, source, i], x[r3, source, i]
                sums = add_outer(sums, operands, (a, b, load(strips, (third, part, i, 0))))
        store_sums(state[np.uintp(chunk) :], count, (r0, r1, r2, r3), target, sums)
