"""Whitening a grid against interference."""

import numpy as np

_COLOURED = 2.0  # Over the largest eigenvalue of white noise. A weaker interferer costs under 0.5 dB on four antennas.


def covariance_of(vectors: np.ndarray, count: float) -> np.ndarray:
    """The mean of conj(v).T @ v over the `count` vectors in planes [M, ..., 2, P], whose other places are zero."""
    antennas, parts = len(vectors), _by_part(vectors)
    (re, re_im), (_, im) = (parts @ parts.T).astype(float).reshape(2, antennas, 2, antennas).swapaxes(1, 2)
    return (re + im + 1j * (re_im - re_im.T)) / max(count, 1)


def _by_part(planes: np.ndarray) -> np.ndarray:
    """[2 M, place]: the real parts, and then the imaginary ones."""
    return np.moveaxis(planes, -2, 0).reshape(2 * len(planes), -1)


def is_coloured(covariance: np.ndarray, count: float) -> bool:
    """Whether one direction holds more than chance, or the errors of the users' own symbols, would put there."""
    levels = np.sqrt(covariance.diagonal().real)
    live = np.flatnonzero(levels > 0)
    values = np.linalg.eigvalsh(covariance[np.ix_(live, live)] / np.outer(levels[live], levels[live]))
    return len(live) > 1 and values[-1] > _COLOURED * (1 + np.sqrt(len(live) / count)) ** 2 * values[:-1].mean()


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
