"""Solving (K + diag(precision)) x = b in every lane, with the diagonal of the inverse."""

from typing import NamedTuple

import numpy as np

from ...core.arena import Arena, empty
from ...simd.hints import one_vector_wide
from ...simd.jit import helper, inline
from ...simd.memory import load, load_complex, store
from ...simd.vectors import WIDTH, Vector, at_least, broadcast, complex_of, conj, imag, multiply_add, power, real, sqrt


class LaneFactors(NamedTuple):
    """K + diag(precision) = L L^H, and V is the inverse of L."""

    precision: np.ndarray  # [N, WIDTH], set by the caller
    lower: np.ndarray  # [N, N, 2, WIDTH]: conj(L)
    inverse: np.ndarray  # [N, N, 2, WIDTH]: conj(V) on and under the diagonal, and the transpose of V above
    inverse_diagonal: np.ndarray  # [N, WIDTH]: of V^H V
    between: np.ndarray  # [N, 2, WIDTH]


@helper
def factors(arena: Arena, users: int) -> LaneFactors:
    rows, matrices = empty(arena, (2, users, WIDTH)), empty(arena, (2, users, users, 2, WIDTH))
    return LaneFactors(rows[0], matrices[0], matrices[1], rows[1], empty(arena, (users, 2, WIDTH)))


@inline
def dot(left: np.ndarray, right: np.ndarray, start: int, stop: int) -> Vector:
    """The sum of conj(left) right, as four real sums of which none waits on another."""
    by_real = by_imag = broadcast(0j)
    for index in range(start, stop):
        a, b = load_complex(left, (index, 0)), load_complex(right, (index, 0))
        by_real, by_imag = multiply_add(real(a), b, by_real), multiply_add(imag(a), b, by_imag)
    return complex_of(real(by_real) + imag(by_imag), imag(by_real) - real(by_imag))


@helper
def factor(gram: np.ndarray, into: LaneFactors) -> None:
    gram, into = one_vector_wide((gram, into))
    lower, inverse, users = into.lower, into.inverse, np.uintp(len(gram))
    for column in range(users):
        own = lower[column]
        pivot = load(gram, (column, column, 0, 0)) - real(dot(own, own, np.uintp(0), column))
        # K has no negative eigenvalue, so a pivot under the precision is rounding error.
        scale = 1.0 / sqrt(at_least(pivot, 0.0) + load(into.precision, (column, 0)))
        for row in range(column + np.uintp(1), users):
            entry = load_complex(gram, (row, column, 0)) - dot(own, lower[row], np.uintp(0), column)
            store(lower, (row, column, 0), entry * scale)
        store(inverse, (column, column, 0), complex_of(scale, 0.0))
        store(into.inverse_diagonal, (column, 0), scale * scale)
        for earlier in range(column):
            entry = dot(own, inverse[earlier], earlier, column) * -scale
            store(inverse, (earlier, column, 0), entry)
            store(inverse, (column, earlier, 0), conj(entry))
            store(into.inverse_diagonal, (earlier, 0), load(into.inverse_diagonal, (earlier, 0)) + power(entry))


@inline
def solve(using: LaneFactors, values: np.ndarray) -> None:
    """values [N, 2, WIDTH] becomes V^H V values."""
    users = np.uintp(len(values))
    for row in range(users):
        store(using.between, (row, 0), dot(using.inverse[row], values, np.uintp(0), row + np.uintp(1)))
    for row in range(users):
        store(values, (row, 0), dot(using.inverse[row], using.between, row, users))
