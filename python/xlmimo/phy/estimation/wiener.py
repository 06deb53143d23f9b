"""A Wiener filter over the subcarriers for each user, which also fills in the bins between the teeth of a comb.

The channel is S a, for taps a with the variances of the delay profile and their steering matrix S. With energy W on
the bins and evidence e = W h + noise, and V the inverse of the Cholesky factor of S^H W S + 1 / profile,

    h = (S V^H) (V S^H e)

The taps lie closer than the band resolves, so only V is found in double precision, and it is never multiplied out.
"""

from typing import NamedTuple

import numpy as np

from ..core.grid import Band
from ..simd.jit import helper, lean_kernel
from ..simd.planes import aligned_empty, to_planes
from ..simd.products import matrix_product
from ..simd.vectors import WIDTH, broadcast, lane_sum, load_complex, padded, power, store
from .pdp import Combs, Pdp


class _Tables(NamedTuple):
    steering: np.ndarray  # [tap, 2, P]
    adjoint: np.ndarray  # [U, 2, tap + WIDTH]
    grams: np.ndarray  # [comb + 1, 2, tap, tap], double: of each comb, and of the whole band
    counting: np.ndarray


class WienerFilter:
    def __init__(self, layout: Band, combs: Combs, delays: np.ndarray) -> None:
        steering = np.exp(-2j * np.pi * np.outer(layout.frequencies, delays) / layout.fft_size)
        weights = [*combs.weights[:, : len(steering)], np.ones(len(steering))]
        grams = [(steering.conj().T * weight) @ steering for weight in weights]
        self._combs, self.bins = combs, len(steering)
        self._tables = _Tables(
            to_planes(steering.T),
            to_planes(np.pad(steering.conj(), ((0, 0), (0, WIDTH)))),
            np.array([[gram.real, gram.imag] for gram in grams]),
            np.arange(max(steering.shape), dtype=np.int64),
        )

    def smooth(
        self,
        evidence: np.ndarray,
        pdp: Pdp,
        chosen: np.ndarray,
        h: np.ndarray,
        data_energy: np.ndarray | None = None,
        training_share: float = 1.0,
    ) -> np.ndarray:
        """Fill h [F, N, M, 2, P], which may be `evidence`. Gives its error [chosen, N] on a bin, over the noise.

        The evidence is from `training_share` of the training, and from data with `data_energy` [chosen, N] on each
        bin. `pdp` has a row for each chosen frame.
        """
        _, users, antennas, _, lanes = h.shape
        most = max(end - first for first, end in pdp.reach.tolist())
        error = np.empty((len(chosen), users))
        energy = np.zeros(error.shape) if data_energy is None else np.ascontiguousarray(data_energy, float)
        scratch = (
            np.empty((4, most, most)),
            aligned_empty(2, most, 2, padded(most)),
            aligned_empty(2, antennas, 2, padded(most)),
            aligned_empty(most, 2, lanes),
        )
        _smooth(evidence, chosen, *pdp, energy, training_share, self._combs, self._tables, *scratch, h, error)
        return error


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


@lean_kernel
def _smooth(
    evidence: np.ndarray,
    chosen: np.ndarray,
    reach: np.ndarray,
    variances: np.ndarray,
    absent: np.ndarray,
    energy: np.ndarray,
    share: float,
    combs: Combs,
    tables: _Tables,
    matrices: np.ndarray,
    factors: np.ndarray,
    taps: np.ndarray,
    basis: np.ndarray,
    h: np.ndarray,
    error: np.ndarray,
) -> None:
    users, lanes, bins, zero = h.shape[1], h.shape[4], len(tables.adjoint), np.int64(0)
    for item in range(len(chosen) * users):
        index, user = divmod(item, users)
        frame, comb, first = chosen[index], combs.of_user[user], reach[index, 0]
        size = 0 if absent[index, user] else reach[index, 1] - first
        for row in range(size):
            for lane in range(0, size, WIDTH):
                store(factors, (0, row, lane), broadcast(0j))
                store(factors, (1, row, lane), broadcast(0j))
        prior = variances[index, user, first : first + size]
        _normal_matrix(tables.grams[comb], share, tables.grams[-1], energy[index, user], first, prior, matrices)
        _inverse_factor(size, matrices, factors)
        own = tables.counting[:bins] if energy[index, user] > 0 else combs.bins[comb][: combs.counts[comb]]
        each = tables.counting[:size]
        matrix_product(evidence[frame, user], own, tables.adjoint, own, first, size, taps[0])
        matrix_product(taps[0], each, factors[0], each, zero, size, taps[1])
        for row in range(0, size, 4):  # V is triangular.
            end, steps = min(row + 4, size), tables.counting[first:]
            matrix_product(factors[1][row:end], each[:end], tables.steering, steps, zero, lanes, basis[row:])
        matrix_product(taps[1], each, basis, each, zero, lanes, h[frame, user])
        total = broadcast(0.0)
        for row in range(size):
            for lane in range(0, lanes, WIDTH):
                total += power(load_complex(basis, (row, lane)))
        error[index, user] = lane_sum(total) / bins
