"""Distortion from the users' transmitters. It arrives along their channels, so more antennas do not average it."""

import numpy as np
import scipy.fft

from ...simd.planes import from_planes, to_planes
from .records import BurstEstimate

_SIGNIFICANT = 12.0  # A fit must explain this many times what chance would.
_CHUNK = 1 << 20
_LEAST_LEFT = 0.3  # Of the distortion, once the fit is taken out. The next round measures it again.


def cancel_compression(estimate: BurstEstimate, frequencies: np.ndarray) -> None:
    """Fit what the distorted users' amplifiers added to their decisions, and add it to `sent` as well."""
    distortion, known, count = estimate.noise.distortion, estimate.compression, len(frequencies)
    if not estimate.is_compressed:
        known[:] = 0
    users = np.flatnonzero(distortion + known.any(axis=(1, 2, 3)))
    planes = known, estimate.sent, estimate.linear.symbols[0]
    earlier, radiated, heard = (from_planes(each[users], count).T for each in planes)
    sent = radiated - earlier
    weights = 1 / (estimate.linear.variance[0, users, :, :count].T + distortion[users].astype(np.float32))
    fitted = _compression(frequencies, sent, heard - sent, weights)
    estimate.sent[users] += to_planes((fitted - earlier).T)
    known[users], estimate.is_compressed = to_planes(fitted.T), bool(fitted.any())
    gained = np.mean(np.abs(fitted - earlier) ** 2, axis=(0, 1))
    distortion[users] = np.maximum(distortion[users] - gained, _LEAST_LEFT * distortion[users])


def _compression(frequencies: np.ndarray, sent: np.ndarray, error: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The part of `error` that third-order amplifiers would make of `sent`; all are [U, S, users]."""
    # Sampled more finely, so that the products fall outside the band as they do on the air.
    size = scipy.fft.next_fast_len(2 * int(np.ptp(frequencies)) + 1)
    waves = np.zeros((size, *sent.shape[1:]), np.complex64)
    waves[frequencies % size] = sent
    waves = scipy.fft.ifft(waves, axis=0, norm="ortho", overwrite_x=True)
    waves *= waves.real**2 + waves.imag**2
    products = scipy.fft.fft(waves, axis=0, norm="ortho", overwrite_x=True)[frequencies % size]

    def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.einsum("kn,kn->n", (a.conj() * weights).reshape(-1, a.shape[2]), b.reshape(-1, a.shape[2]))

    products -= sent * (inner(sent, products) / (inner(sent, sent).real + 1e-20))  # That part is the channel's.
    energy = inner(products, products).real + 1e-20
    fitted = inner(products, error) / energy
    share = np.abs(fitted) ** 2 * energy / (inner(error, error).real + 1e-20)
    significant = share * sent[..., 0].size > _SIGNIFICANT
    return products * (fitted * significant)


def whiten_along_users(y: np.ndarray, h: np.ndarray, noise_var: np.ndarray, distortion: np.ndarray) -> None:
    """Turn noise plus `distortion` [N] along each user's channel into noise alone, in y [S, K, M] and h [K, N, M].

    A linear detector's symbols stay as they were, with the distortion added to their variance. A nonlinear one no
    longer takes a strong user's distortion for a weak user's signal. The factor is Andrews' square root of
    (I + B^H B)^-1.
    """
    users = np.flatnonzero(distortion)
    identity, sizes = np.eye(len(users)), np.sqrt(distortion[users], dtype=np.float32)[:, None]
    step = max(_CHUNK // (max(len(y), h.shape[1]) * h.shape[2]), 1)
    for first in range(0, len(h), step):
        bins = slice(first, first + step)
        along = (h[bins, users] * sizes).astype(complex)  # Double, so that rounding keeps the matrix positive.
        dual = (along.conj() / noise_var).swapaxes(1, 2)
        root = np.linalg.cholesky(along @ dual + identity)
        pull = np.linalg.solve((root + identity) @ root.conj().swapaxes(1, 2), along).astype(np.complex64)
        dual = dual.astype(np.complex64)
        for values in (y[:, bins].swapaxes(0, 1), h[bins]):
            values -= values @ dual @ pull
