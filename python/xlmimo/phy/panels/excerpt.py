"""Telling from the data whether two panels heard the same frame.

Each panel's LMMSE estimate is A x plus its own noise, with A = (G + I)^-1 G. For one frame x, two panels' estimates
therefore correlate by the trace of A1 A2 in each vector, whatever their noise. For different frames they do not.
"""

import functools
from typing import NamedTuple

import numpy as np

from .shares import Share, centred, hermitian, phase_of, phasor

_VALUES, _MOST_SYMBOLS = 2048, 32  # That are looked at. They tell down to an SNR of about -5 dB on each panel.
_FEWEST_VALUES = 24  # For their scatter to be a guide.
# Of the expected correlation. It lies under a half, as errors in the channel estimates only ever lower it.
_SAME_FRAME = 0.4
_SIGNIFICANT = 5.0  # Standard deviations.


class _Estimate(NamedTuple):
    symbols: np.ndarray  # [K, S, N]
    gain: np.ndarray  # A, [K, N, N]
    activity: np.ndarray  # [N]: how much of its expected power each user shows, from 0 to 1


class Excerpt:
    """A copy of a few subcarriers of a panel's share. It costs little until it is compared."""

    def __init__(self, share: Share) -> None:
        symbols, subcarriers, users = self._shape = share.matched.shape
        wanted = max(_VALUES // users, _FEWEST_VALUES) / min(symbols, _MOST_SYMBOLS)
        some = slice(None, None, max(int(subcarriers / wanted), 1))
        self._gram, self._matched = share.gram[some].copy(), share.matched[:_MOST_SYMBOLS, some].swapaxes(0, 1).copy()
        unsound = ~(np.isfinite(self._gram).all(axis=(1, 2)) & np.isfinite(self._matched).any(axis=(1, 2)))
        self._gram[unsound], self._matched[~np.isfinite(self._matched) | unsound[:, None, None]] = 0, 0
        phase = phase_of(share.phase, some)
        self._phase = None if phase is None else centred(phase)[:, :_MOST_SYMBOLS].copy()
        self.nbytes = 3 * (self._gram.nbytes + self._matched.nbytes)  # With its estimate.

    @functools.cached_property
    def strength(self) -> float:
        """How many users' worth the panel can resolve."""
        return float(np.nan_to_num(np.einsum("knn->", self._estimate.gain).real)) / len(self._gram)

    def is_same_frame(self, other: "Excerpt") -> bool | None:
        """None where the data cannot tell, as in deep noise or for panels that hear different users."""
        if self._shape != other._shape or self._matched.size < _FEWEST_VALUES:
            return None
        ours, theirs = self._estimate, other._estimate
        with np.errstate(all="ignore"):
            products = (ours.symbols.conj() * theirs.symbols).real
            overlap = np.einsum("knm,knm->m", ours.gain.conj(), theirs.gain).real
            # A shortfall in power means a silent user or a poor channel estimate, which lowers the correlation by more.
            # With the square, no same frames were refused under least-squares estimates from -10 to 25 dB.
            expected = products.shape[1] * overlap @ (ours.activity * theirs.activity) ** 2
            # Users' estimates in one vector may share their noise, but a few vectors show their scatter poorly.
            variance = max(each.var() * each.size for each in (products, products.sum(axis=2)))
            found, margin = products.sum(), _SIGNIFICANT * variance**0.5
        if found >= _SAME_FRAME * expected:
            return True if found > margin else None
        return False if expected - found > margin else None

    @functools.cached_property
    def _estimate(self) -> _Estimate:
        identity = np.eye(self._shape[2])
        with np.errstate(all="ignore"):
            try:
                inverse = np.linalg.inv(hermitian(self._gram) + identity)
            except np.linalg.LinAlgError:
                inverse = np.full(self._gram.shape, np.nan)
            gain, symbols = identity - inverse, self._matched @ inverse.swapaxes(1, 2)
            if self._phase is not None:
                symbols = symbols * phasor(-self._phase)
            power = np.mean(np.abs(symbols) ** 2, axis=1).sum(axis=0)
            signal, noise = np.sum(np.abs(gain) ** 2, axis=(0, 2)), np.einsum("knm,kmn->n", gain, inverse).real
            # A power well under the noise's means that the noise was overstated, and is no sign of silence.
            activity = np.minimum(np.abs(power - noise), power) / np.maximum(signal, 1e-30)
            return _Estimate(symbols.astype(np.complex64), gain.astype(np.complex64), np.minimum(activity, 1))
