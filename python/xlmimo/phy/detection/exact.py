"""The exact a-posteriori detector, which sums over every vector that the users could have sent. It is the reference."""

import math

import numpy as np

from ..modulation.constellation import Constellation, label_bits
from ..modulation.demapping import CLIP
from .by_user.gram import HIGHEST_SNR

MAX_BITS = 20
# With this, both sides of a bit stay within double precision's range.
_SUREST_PRIOR = 300.0


def check_size(constellations: tuple[Constellation, ...]) -> None:
    if (bits := sum(member.bits_per_symbol for member in constellations)) > MAX_BITS:
        raise ValueError(
            f"the exact detector takes at most {MAX_BITS} bits from all users together, and these send {bits}; "
            "use the algorithm 'auto'"
        )


def exact_llrs(
    y: np.ndarray,
    h: np.ndarray,
    noise: np.ndarray,
    constellations: tuple[Constellation, ...],
    prior: np.ndarray | None,
    phase: np.ndarray | None,
) -> np.ndarray:
    """Extrinsic LLRs [C, S, N, B] of y [C, S, M], h [C, M, N] and noise [C or 1, M]."""
    widths = [member.bits_per_symbol for member in constellations]
    llr = np.zeros((*y.shape[:2], len(widths), max(widths)), np.float32)
    prior = np.clip(llr if prior is None else prior, -_SUREST_PRIOR, _SUREST_PRIOR).astype(float)
    points = [member.points.astype(complex) for member in constellations]
    for channel, own_noise in enumerate(np.broadcast_to(noise, h.shape[:2])):
        with np.errstate(all="ignore"):
            white_y, white_h = _whitened(y[channel], h[channel], own_noise)
            gram, matched = white_h.conj().T @ white_h, white_y @ white_h.conj()
        energy = None
        for vector in np.flatnonzero(np.isfinite(matched).all(axis=1) & np.isfinite(gram).all()):
            sent = points
            if phase is not None:
                sent = [own * np.exp(1j * angle) for own, angle in zip(points, phase[channel, vector], strict=True)]
            if energy is None or phase is not None:
                energy = _energies(gram, sent)
            llr[channel, vector] = _marginals(energy, sent, matched[vector], prior[channel, vector])
        llr[channel, :, gram.diagonal() == 0] = 0
    return llr


def _whitened(y: np.ndarray, h: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    used = noise < np.inf
    y, h = y[:, used].astype(complex), h[used].astype(complex)
    least = (np.abs(h) ** 2).sum(axis=0).max() / HIGHEST_SNR
    weights = np.maximum(noise[used], max(least, 1e-300)) ** -0.5
    return y * weights, h * weights[:, None]


def _energies(gram: np.ndarray, points: list[np.ndarray]) -> np.ndarray:
    """x^H K x for every x, with an axis for each user."""
    axes, energy = np.ix_(*points), np.zeros(())
    for user, own in enumerate(axes):
        others = sum(gram[user, earlier] * axes[earlier] for earlier in range(user))
        energy = energy + (own.conj() * (2 * others + gram[user, user] * own)).real
    return energy


def _marginals(energy: np.ndarray, points: list[np.ndarray], matched: np.ndarray, prior: np.ndarray) -> np.ndarray:
    labels = [label_bits(int(math.log2(len(own)))) for own in points]
    terms = [
        2 * (own.conj() * pull).real + bits @ known[: bits.shape[1]]
        for own, pull, bits, known in zip(points, matched, labels, prior, strict=True)
    ]
    metric = sum(np.ix_(*terms)) - energy
    weights, llr = np.exp(np.maximum(metric - metric.max(), -700)), np.zeros(prior.shape)
    for user, bits in enumerate(labels):
        weights = weights.reshape(len(bits), -1)
        own, weights = weights.sum(axis=1), weights.sum(axis=0)
        width = bits.shape[1]
        llr[user, :width] = np.log(own @ bits) - np.log(own @ (1 - bits)) - prior[user, :width]
    return np.clip(llr, -CLIP, CLIP)
