"""Interference rejection combining (IRC): whitening a grid, if its noise comes from some directions."""

import numpy as np

from ..core.arena import Arena, empty, zeros
from ..core.grid import measure_energy
from ..simd.jit import inner_kernel, lean_kernel
from ..simd.memory import load_complex, store
from ..simd.products import combined, complex_sum, correlation_of, rotation_by
from ..simd.vectors import WIDTH, broadcast, conj
from .noise import LEAST_NOISE, LEAST_NOISE_VECTORS

_COLOURED = 0.02  # The share of a whitening matrix off its diagonal from which it is worth a new start.
# Eigenvalues that are d from 1 put d^2 in the antennas' squared correlations, and about d^2 / 4 in that share.
_CORRELATED = 1.5 * _COLOURED
_SIGMAS = 2.0  # By which the squared correlations must exceed their sum in white noise.
_FEW_ANTENNAS = 16  # With more, BLAS finds the covariance sooner than the test for correlations does.
_DOMINANT = 2.0  # Over the largest eigenvalue of white noise. A weaker interferer costs under 0.5 dB on four antennas.
_POWER_ITERATIONS = 8  # Each at least doubles the share of a direction that is dominant.


@inner_kernel
def add_covariance(planes: np.ndarray, row: int, first: int, end: int, weight: float, out: np.ndarray) -> None:
    """To the lower triangle of out [A, A], that of planes[:, row] over these lanes, times `weight`."""
    for one in range(len(planes)):
        for other in range(one + 1):
            total = broadcast(0j)
            for lane in range(first, end, WIDTH):
                earlier = conj(load_complex(planes, (other, row, lane)))
                total += load_complex(planes, (one, row, lane)) * earlier
            out[one, other] += complex_sum(total) * weight


@lean_kernel
def excess_correlation(covariance: np.ndarray, count: float) -> float:
    """The sum of the antennas' squared correlations, less what chance gives; or 0 if chance may have given it all.

    It reads the lower triangle of a covariance of `count` vectors.
    """
    antennas, beyond_chance = len(covariance), 0.0
    for one in range(antennas):
        for other in range(one):
            powers, entry = covariance[one, one].real * covariance[other, other].real, covariance[one, other]
            if powers > 0:
                beyond_chance += 2 * ((entry.real**2 + entry.imag**2) / powers - 1 / count)
    return beyond_chance if beyond_chance > _SIGMAS * np.sqrt(2) * antennas / count else 0.0


@inner_kernel
def may_be_coloured(arena: Arena, vectors: np.ndarray, count: float, freedom: float) -> bool:
    """A quick test, which spares most grids the eigenvectors. The arguments are those of `find_whitening`."""
    antennas, top = len(vectors), arena.top
    if count < LEAST_NOISE_VECTORS or not 1 < antennas <= _FEW_ANTENNAS:
        return count >= LEAST_NOISE_VECTORS and antennas > 1
    covariance = zeros(arena, (antennas, antennas), np.complex128)
    for row in range(vectors.shape[1]):
        add_covariance(vectors, row, 0, vectors.shape[3], 1.0, covariance)
    arena.top = top
    return excess_correlation(covariance, count * freedom) > _CORRELATED * antennas


def find_whitening(
    vectors: np.ndarray, count: int, freedom: float, level: np.ndarray, noise: np.ndarray
) -> np.ndarray | None:
    """The `whitening` of `count` vectors of noise in planes [M, row, 2, P], or None if it is not worth a new start.

    A fit has left them the share `freedom` of their dimensions. The antennas have this mean power, and this noise.
    """
    covariance = covariance_of(vectors, count) * np.outer(level > 0, level > 0)
    if excess_correlation(covariance, count * freedom) <= _CORRELATED * len(level):
        return None
    matrix = whitening(covariance + np.diag(LEAST_NOISE * level), count)
    shares = np.abs(matrix * np.sqrt(np.where(level > 0, noise, 0))[:, None]) ** 2
    return matrix if shares.trace() < (1 - _COLOURED) * shares.sum() else None


def covariance_of(vectors: np.ndarray, count: float) -> np.ndarray:
    """The mean of conj(v).T @ v over the `count` vectors in planes [M, ..., 2, P], whose other places are zero."""
    antennas, parts = len(vectors), _by_part(vectors)
    (re, re_im), (_, im) = (parts @ parts.T).astype(float).reshape(2, antennas, 2, antennas).swapaxes(1, 2)
    return (re + im + 1j * (re_im - re_im.T)) / max(count, 1)


def _by_part(planes: np.ndarray) -> np.ndarray:
    """[2 M, place]: the real parts, and then the imaginary ones."""
    return np.moveaxis(planes, -2, 0).reshape(2 * len(planes), -1)


@inner_kernel
def has_dominant_direction(arena: Arena, vectors: np.ndarray, count: float) -> bool:
    """Whether one holds more of the noise than chance, or the errors of the users' own symbols, would put there.

    Power iteration finds the largest eigenvalue of the antennas' correlations, without their matrix.
    """
    top, (antennas, rows, _, lanes), live, largest = arena.top, vectors.shape, 0, 0.0
    energy, weights = empty(arena, (antennas, rows)), empty(arena, antennas, np.complex64)
    beam = empty(arena, (1, rows, 2, lanes))
    measure_energy(vectors, energy)
    for antenna in range(antennas):
        energy[antenna, 0] = total = energy[antenna].sum()
        weights[antenna], live = rotation_by(antenna**2.0) * (1 / np.sqrt(total) if total else 0), live + (total > 0)
    norm = float(live)
    for _ in range(_POWER_ITERATIONS):
        for row in range(rows):
            for lane in range(0, lanes, WIDTH):
                store(beam, (0, row, lane), combined(vectors, antennas, weights, row, lane) * (1 / np.sqrt(norm)))
        norm = 1e-30
        for antenna in range(antennas):
            total = energy[antenna, 0] + 1e-30
            weights[antenna] = complex_sum(correlation_of(beam[0], vectors[antenna])) * (1 / total)
            norm += abs(weights[antenna]) ** 2 * total
        largest = np.sqrt(norm)
    arena.top = top
    return live > 1 and largest * (live - 1) > _DOMINANT * (1 + np.sqrt(live / count)) ** 2 * (live - largest)


def mix_antennas(planes: np.ndarray, matrix: np.ndarray, out: np.ndarray | None = None) -> None:
    """Replace each vector v in planes [M, ..., 2, P] by v @ matrix, or put that in `out`."""
    real_form = np.block([[matrix.real.T, -matrix.imag.T], [matrix.imag.T, matrix.real.T]]).astype(np.float32)
    target = np.moveaxis(planes if out is None else out, -2, 0)
    target[...] = (real_form @ _by_part(planes)).reshape(target.shape)


def whitening(vectors_covariance: np.ndarray, count: int) -> np.ndarray:
    """W [M, M] such that vectors @ W are white, from the mean of conj(v).T @ v over `count` vectors.

    Eigenvalues that white noise could have given by chance are taken to be equal, so that without interference
    little is lost.
    """
    levels = np.sqrt(vectors_covariance.diagonal().real)
    live = np.flatnonzero(levels > 0)
    matrix = np.zeros(vectors_covariance.shape, np.complex64)
    if len(live):
        scale = 1 / levels[live]
        powers, vectors = np.linalg.eigh(vectors_covariance[np.ix_(live, live)] * np.outer(scale, scale))
        usual = max(np.median(powers[-count:]), 1e-6)
        ratio = np.sqrt(len(live) / count)
        by_chance = (powers < usual * (1 + ratio) ** 2) & ((ratio > 0.7) | (powers > usual * (1 - ratio) ** 2))
        powers = np.where(by_chance, usual, np.maximum(powers, 1e-3 * usual))
        matrix[np.ix_(live, live)] = scale[:, None] * (vectors / np.sqrt(powers)) @ vectors.conj().T
    return matrix
