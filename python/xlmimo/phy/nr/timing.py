"""Finding where a slot starts, and its number, from the DM-RS that a schedule calls for."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special
from numpy.typing import ArrayLike

from ..checks import numbers
from .carrier import Carrier
from .cell import Cell
from .dmrs import dmrs_grid
from .grant import Grant
from .ofdm import pusch_modulate, slot_windows

_FALSE_ALARM = 1e-5  # In a search of noise or of other signals, if they are Gaussian.
_A_TIE_DB = 0.01
_MOST_ANTENNAS, _MOST_LAYERS = 16, 8  # The cost grows with both, and more add little.
_FIRST_PATH = 0.25  # Of the peak's excess: what an earlier path needs for the slot to start there.


class SlotTiming(NamedTuple):
    """The slot with this number starts at sample `start`. `margin_db` is how far over the threshold it was found."""

    start: int
    slot_number: int
    margin_db: float


def timing_period(cell: Cell) -> int:
    """The slots after which both the DM-RS and the schedule repeat."""
    return math.lcm(cell.carrier.slots_per_frame, len(cell.schedule))


def find_slot_timing(samples: ArrayLike, cell: Cell) -> SlotTiming | None:
    """The clearest slot that lies whole in samples [time, antenna], or None. Two slots' samples always hold one.

    The number is the least that fits, as the DM-RS repeat with the frame. The time taken grows with the samples, so
    give a few slots at a time.
    """
    if not isinstance(cell, Cell):
        raise ValueError(f"cell must be a Cell(carrier, grants), not {cell!r:.60}")
    carrier, samples = cell.carrier, numbers("samples", samples, np.complex64)
    samples = samples[:, None] if samples.ndim == 1 else samples
    if samples.ndim != 2 or len(samples) < carrier.slot_length(0) or not 0 < samples.shape[1] <= len(samples):
        raise ValueError(
            f"samples must be [time, antenna] and hold a slot of {carrier.slot_length(0)}, not of shape {samples.shape}"
        )
    slots: dict[tuple[int, tuple[Grant, ...]], int] = {}
    for slot in range(timing_period(cell)):
        slots.setdefault((slot % carrier.slots_per_frame, cell.grants(slot)), slot)
    return search_slots(samples, cell, list(slots.values()))


def search_slots(samples: np.ndarray, cell: Cell, slots: Sequence[int]) -> SlotTiming | None:
    """The same among these slots alone."""
    search, best = _DmrsCorrelator(cell.carrier, samples), None
    for slot in slots:
        grants = cell.grants(slot)
        found = search.slot(grants, slot, len(slots)) if grants and search.antennas else None
        if found and (best is None or found.margin_db > best.margin_db + _A_TIE_DB):
            best = found
    return best


class _DmrsCorrelator:
    """Each layer's DM-RS symbols are correlated one by one at each antenna, so offsets in frequency do little harm."""

    def __init__(self, carrier: Carrier, samples: np.ndarray) -> None:
        self._carrier, self._length = carrier, len(samples)
        values = samples[:, :: -(-samples.shape[1] // _MOST_ANTENNAS)].T.astype(complex)
        values[~np.isfinite(values)] = 0
        values -= values.mean(axis=1, keepdims=True)
        levels = np.sqrt(np.mean(np.abs(values) ** 2, axis=1))
        values = (values[levels > 0] / levels[levels > 0, None]).astype(np.complex64)
        self.antennas, self._size = len(values), scipy.fft.next_fast_len(len(samples), real=True)
        self._spectra = scipy.fft.fft(values, self._size)
        self._bands: dict[tuple[int, int], tuple[np.ndarray, np.ndarray, float]] = {}

    def slot(self, grants: Sequence[Grant], slot: int, rivals: int) -> SlotTiming | None:
        length, size = self._carrier.slot_length(slot), self._carrier.fft_size
        places, side = self._length - length + 1, length - 2 * size
        level, terms = self._correlate(grants, slot, np.arange(-side, places + side))
        peak = side + int(level[side:-side].argmax())
        # Another cell's DM-RS, or another slot's, raise all the lags around by their boost.
        floor = max(float(np.median(level[peak - size // 4 : peak + size // 4])), 1)
        threshold = floor * scipy.special.gammainccinv(terms, _FALSE_ALARM / (places * rivals)) / terms
        # A comb repeats within a symbol, so a slot that is cut off has lesser images among the whole ones.
        if level[peak] <= threshold or level[peak] < level[peak - side : peak + side].max():
            return None
        first = max(peak - size * 9 // 256, side)
        strong = level[first : peak + 1] >= max(floor + _FIRST_PATH * (level[peak] - floor), threshold)
        start = first + int(strong.argmax())
        while start < peak and level[start + 1] > level[start]:
            start += 1
        return SlotTiming(start - side, slot, 10 * math.log10(level[peak] / threshold))

    def _correlate(self, grants: Sequence[Grant], slot: int, lags: np.ndarray) -> tuple[np.ndarray, float]:
        """The mean power over chance for a slot at each lag, and how many independent terms that is the mean of."""
        starts, total, count, terms = slot_windows(self._carrier, slot).starts, np.zeros(len(lags)), 0, 0.0
        widest = sorted(grants, key=lambda each: -each.num_prbs)
        layers = [(grant, layer) for grant in widest for layer in range(grant.layers)]
        for grant, layer in layers[:_MOST_LAYERS]:
            spectra, weights, independent = self._in_band(grant)
            for symbol, body in zip(grant.dmrs_symbols, self._bodies(grant, layer, slot), strict=True):
                found = scipy.fft.ifft(spectra * scipy.fft.fft(body, self._size).conj(), overwrite_x=True)
                found = found[:, : weights.shape[1]]
                total += (
                    ((found.real**2 + found.imag**2) * weights).mean(axis=0).take(starts[symbol] + lags, mode="clip")
                )
                count, terms = count + 1, terms + independent
        return total / count, terms

    def _bodies(self, grant: Grant, layer: int, slot: int) -> list[np.ndarray]:
        """Each DM-RS symbol without its prefix, with unit energy."""
        carrier, grid = self._carrier, dmrs_grid(self._carrier, grant, slot)[layer]
        sent = pusch_modulate(carrier, grid[None] / np.linalg.norm(grid[grant.dmrs_symbols[0]]), slot)[:, 0]
        starts = slot_windows(carrier, slot).starts[grant.dmrs_symbols]
        return [sent[start : start + carrier.fft_size] for start in starts]

    def _in_band(self, grant: Grant) -> tuple[np.ndarray, np.ndarray, float]:
        """On a grant's PRBs: the spectra, one over a correlation's power by chance [M, T], and the antennas' worth."""
        key, carrier = (grant.first_prb, grant.num_prbs), self._carrier
        if key not in self._bands:
            prbs = (scipy.fft.fftfreq(self._size) * carrier.fft_size + 0.5) / 12 + carrier.carrier_prbs / 2
            spectra = self._spectra * ((prbs >= grant.first_prb) & (prbs < grant.first_prb + grant.num_prbs))
            energy = np.pad(np.cumsum(np.abs(scipy.fft.ifft(spectra)) ** 2, axis=1, dtype=float), ((0, 0), (1, 0)))
            chance = (energy[:, carrier.fft_size :] - energy[:, : -carrier.fft_size]) / (12 * grant.num_prbs)
            weights = 1 / (chance + 1e-4 * chance.max() + 1e-12)
            unit = spectra / (np.linalg.norm(spectra, axis=1, keepdims=True) + 1e-12)
            independent = len(unit) / max(np.linalg.eigvalsh(unit @ unit.conj().T)[-1], 1)
            self._bands[key] = spectra, weights.astype(np.float32), float(independent)
        return self._bands[key]
