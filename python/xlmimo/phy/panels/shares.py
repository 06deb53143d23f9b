"""An antenna panel's share of a frame, in the form that travels, and the sum of several panels' shares."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..detection.api import panel_statistics


class Share(NamedTuple):
    """gram [K, N, N] float32; matched [S, K, N] complex64; and the panel's estimate of phase, [K or 1, S, N].

    A Hermitian matrix has a symmetric real part and an antisymmetric imaginary one, so their sum, which is what
    `gram` holds, keeps both in half the bytes.
    """

    gram: np.ndarray
    matched: np.ndarray
    phase: np.ndarray | None

    def subcarriers(self, part: slice) -> "Share":
        return Share(self.gram[part], self.matched[:, part], phase_of(self.phase, part))


def phase_of(phase: np.ndarray | None, subcarriers: slice) -> np.ndarray | None:
    return phase if phase is None or len(phase) == 1 else phase[subcarriers]


def make_share(
    y: np.ndarray, h: np.ndarray, noise_var: np.ndarray, phase: np.ndarray | None, threads: int = 1
) -> Share:
    """From one panel's y [S, K, M] and h [K, N, M]."""
    if phase is not None:
        # A constant phase may sit in h or in `phase`. Panels' channels agree only if they all put it in h.
        h = h * phasor(_unwrapped(phase).mean(axis=1))[..., None]
    gram, matched = panel_statistics(y.swapaxes(0, 1), h.swapaxes(1, 2), noise_var, threads)
    # Where a panel has nothing but NaN, it stands aside rather than erase what the others received.
    lost = ~np.isfinite(matched).all(axis=2).any(axis=1)
    gram[lost], matched[lost] = 0, 0
    return Share(gram.real + gram.imag, matched.swapaxes(0, 1), phase)


def add_shares(shares: Sequence[Share]) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """gram [K, N, N], matched [K, S, N] and phase, as `detect_from_statistics` takes them."""
    parts, phase = [share.matched.swapaxes(0, 1) for share in shares], None
    if any(share.phase is not None for share in shares):
        phase, own_turns = _agree_on_phase(shares)
        parts = [part * phasor(-turn) for part, turn in zip(parts, own_turns, strict=True)]
    gram = hermitian(sum((share.gram for share in shares[1:]), start=shares[0].gram))
    return gram, sum(parts[1:], start=parts[0]), phase


def hermitian(packed: np.ndarray) -> np.ndarray:
    """The complex matrices that a share's `gram` stands for."""
    half, gram = packed * np.float32(0.5), np.empty(packed.shape, np.complex64)
    mirrored = np.ascontiguousarray(half.swapaxes(1, 2))
    np.add(half, mirrored, out=gram.real)
    np.subtract(half, mirrored, out=gram.imag)
    return gram


def centred(phase: np.ndarray) -> np.ndarray:
    """What is left of a share's phase once its mean is in the channel."""
    unwrapped = _unwrapped(phase)
    return unwrapped - unwrapped.mean(axis=1, keepdims=True)


def _agree_on_phase(shares: Sequence[Share]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The users' phase [K, S, N], and the turn [K, S, 1] that each panel adds to all users alike.

    That turn comes from each panel having removed its own estimate of the carrier offset. A panel's word on a
    user counts in proportion to how well it hears that user.
    """
    symbols, subcarriers, users = shares[0].matched.shape
    agreed = np.zeros((subcarriers, symbols, users), np.float32)
    weight = np.zeros((subcarriers, 1, users), np.float32)
    turns = []
    for share in shares:
        own = np.zeros_like(agreed) if share.phase is None else centred(share.phase)
        heard = np.einsum("knn->kn", share.gram)[:, None]
        part = _ratio(heard, weight + heard)
        trust = weight * part
        turns.append(((own - agreed) * _ratio(trust, trust.sum(axis=2, keepdims=True))).sum(axis=2, keepdims=True))
        agreed += part * (own - turns[-1] - agreed)
        weight += heard
    return agreed, turns


def _unwrapped(phase: np.ndarray) -> np.ndarray:
    """Along the symbols. It seldom needs doing, and costs as much as a Gram matrix."""
    jumps = (np.abs(np.diff(phase, axis=1)) > np.pi).any()
    return (np.unwrap(phase, axis=1) if jumps else phase).astype(np.float32, copy=False)


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return part / np.maximum(whole, np.finfo(np.float32).tiny)


def phasor(radians: np.ndarray) -> np.ndarray:
    radians = radians.astype(np.float32)
    return np.cos(radians) + np.complex64(1j) * np.sin(radians)
