"""A Wiener filter over the subcarriers for each user, which also fills in the bins between the teeth of a comb.

The channel is S a, for taps a with the variances of the delay profile and their steering matrix S. With energy W on
the bins and evidence e = W h + noise, and V the inverse of the Cholesky factor of S^H W S + 1 / profile,

    h = (S V^H) (V S^H e)

The taps lie closer than the band resolves, so only V is found in double precision, and it is never multiplied out.
"""

import numpy as np

from ..core.arena import Arena, empty, zeros
from ..simd.jit import helper, inner_kernel
from ..simd.memory import load, load_complex
from ..simd.planes import to_planes
from ..simd.products import matrix_product
from ..simd.structs import Struct, array_field
from ..simd.vectors import WIDTH, broadcast, lane_sum, padded, power
from .pdp import Band, Combs


class WienerTables(Struct):
    combs: Combs
    steering: np.ndarray = array_field(np.float32, "tap 2 P")
    adjoint: np.ndarray = array_field(np.float32, "U 2 tap+WIDTH")
    grams: np.ndarray = array_field(np.float64, "comb+1 2 tap tap")  # Of each comb, and of the whole band.
    counting: np.ndarray = array_field(np.int64, "U")


def wiener_tables(layout: Band, combs: Combs, delays: np.ndarray) -> WienerTables:
    steering = np.exp(-2j * np.pi * np.outer(layout.frequencies, delays) / layout.fft_size)
    weights = [*combs.weights[:, : len(steering)], np.ones(len(steering))]
    grams = [(steering.conj().T * weight) @ steering for weight in weights]
    return WienerTables(
        combs=combs,
        steering=to_planes(steering.T),
        adjoint=to_planes(np.pad(steering.conj(), ((0, 0), (0, WIDTH)))),
        grams=[[gram.real, gram.imag] for gram in grams],
        counting=np.arange(max(steering.shape)),
    )


@helper
def _inverse_factor(size: int, matrices: np.ndarray, out: np.ndarray) -> None:
    """From the lower triangle in matrices[:2], real and imaginary: out[0] is V transposed, and out[1] V conjugated."""
    re, im, inverse_re, inverse_im = matrices[0], matrices[1], matrices[2], matrices[3]
    for row in range(np.uintp(size)):
        for column in range(row + np.uintp(1)):
            x, y = re[row, column], im[row, column]
            for k in range(np.uintp(column)):
                x -= re[row, k] * re[column, k] + im[row, k] * im[column, k]
                y -= im[row, k] * re[column, k] - re[row, k] * im[column, k]
            if column < row:
                re[row, column], im[row, column] = x * re[column, column], y * re[column, column]
            else:  # The diagonal keeps its reciprocal.
                re[row, row] = 1 / np.sqrt(max(x, 1e-13 * re[row, row]))
    for row in range(np.uintp(size)):
        for column in range(row + np.uintp(1)):
            x, y = 1.0 if column == row else 0.0, 0.0
            for k in range(np.uintp(column), np.uintp(row)):
                x -= re[row, k] * inverse_re[column, k] - im[row, k] * inverse_im[column, k]
                y -= im[row, k] * inverse_re[column, k] + re[row, k] * inverse_im[column, k]
            x, y = x * re[row, row], y * re[row, row]
            inverse_re[column, row], inverse_im[column, row] = x, y
            out[0, column, 0, row], out[0, column, 1, row] = x, y
            out[1, row, 0, column], out[1, row, 1, column] = x, -y


@helper
def _normal_matrix(
    own: np.ndarray, share: float, band: np.ndarray, energy: float, first: int, variances: np.ndarray, out: np.ndarray
) -> None:
    for plane in range(2):
        for row in range(len(variances)):
            from_training, from_data = own[plane, first + row, first:], band[plane, first + row, first:]
            for column in range(np.uintp(row + 1)):
                out[plane, row, column] = share * from_training[column] + energy * from_data[column]
    for row in range(len(variances)):
        out[0, row, row] += 1 / variances[row]


@inner_kernel
def smooth_user(
    arena: Arena,
    tables: WienerTables,
    comb: int,
    evidence: np.ndarray,
    first: int,
    prior: np.ndarray,
    share: float,
    energy: float,
    h: np.ndarray,
) -> tuple[float, float]:
    """Fill one user's h [M, 2, P], which may be `evidence`. `prior` has the variances of the taps from `first` on.

    The evidence is from this `share` of the comb's reference signals, and from data with this `energy` on each bin.
    Gives the mean error on all the bins, and on those of the evidence. Between a comb's teeth it may be far larger.
    """
    size, lanes, bins, counting = len(prior), h.shape[2], len(tables.adjoint), tables.counting
    top, matrices, basis = arena.top, empty(arena, (4, size, size), np.float64), empty(arena, (size, 2, lanes))
    factors, taps = zeros(arena, (2, size, 2, padded(size))), empty(arena, (2, len(h), 2, padded(size)))
    _normal_matrix(tables.grams[comb], share, tables.grams[-1], energy, first, prior, matrices)
    _inverse_factor(size, matrices, factors)
    own, each = counting[:bins] if energy > 0 else tables.combs.bins[comb][: tables.combs.counts[comb]], counting[:size]
    matrix_product(evidence, own, tables.adjoint, own, first, size, taps[0])
    matrix_product(taps[0], each, factors[0], each, 0, size, taps[1])
    for row in range(0, size, 4):  # V is triangular.
        end = min(row + 4, size)
        matrix_product(factors[1][row:end], each[:end], tables.steering, counting[first:], 0, lanes, basis[row:])
    matrix_product(taps[1], each, basis, each, 0, lanes, h)
    total = on_comb = broadcast(0.0)
    for lane in range(0, lanes, WIDTH):
        error = broadcast(0.0)
        for row in range(size):
            error += power(load_complex(basis, (row, lane)))
        total, on_comb = total + error, on_comb + error * load(tables.combs.weights, (comb, lane))
    arena.top = top
    return lane_sum(total) / bins, lane_sum(total if energy > 0 else on_comb) / len(own)
