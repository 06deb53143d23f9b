"""Whitening a grid against interference."""

import numpy as np


def covariance_of(vectors: np.ndarray, count: int) -> np.ndarray:
    """The mean of conj(v).T @ v over the `count` vectors in planes [M, ..., 2, P], whose other places are zero."""
    values = (vectors[..., 0, :] + 1j * vectors[..., 1, :]).reshape(len(vectors), -1)
    return (values.conj() @ values.T).astype(complex) / max(count, 1)


def mix_antennas(planes: np.ndarray, matrix: np.ndarray) -> None:
    """Replace each vector v in planes [M, ..., 2, P] by v @ matrix."""
    values = planes[..., 0, :] + 1j * planes[..., 1, :]
    mixed = (matrix.T @ values.reshape(len(planes), -1)).reshape(values.shape)
    planes[..., 0, :], planes[..., 1, :] = mixed.real, mixed.imag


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
