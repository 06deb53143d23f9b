"""How much a window's spectrum looks like known training, whatever the channel, the timing and the carrier offset.

A channel changes little between nearby bins. So the product of a bin with the conjugate of one `lag` below it, with
the known values taken out, has one phase on all bins, antennas and users, and that phase is `lag` times the timing.
The products of all antennas are added before anything is decided, which is where an array's gain comes from; several
lags together are a coarse delay profile, which adds more. Each antenna's bins go through a limiter first, so scale,
DC, tones and a loud antenna count for nothing. A carrier offset of whole subcarriers shifts the products, and lies
across the lanes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...simd.jit import helper, inline
from ...simd.memory import load, load_complex, store
from ...simd.vectors import (
    WIDTH,
    at_least,
    at_most,
    broadcast,
    complex_of,
    conj,
    imag,
    lane_max,
    lane_sum,
    multiply_add,
    padded,
    power,
    real,
    sqrt,
    where,
)
from ..frame import Frame

# The gain grows with the root of slots times lags, and on a small array the cost with their product. With these
# noise passes faster than frames do, and `benchmarks/sync.py` shows how near the search comes to being told the starts.
_MOST_LAGS, _LEAST_LAGS, _SLOT_LAGS, _FEW_ANTENNAS = 6, 3, 8, 16
# Where bins are limited, over their harmonic mean. In noise that is 1.4 sigmas, which keeps 98% of the SNR where phases
# alone keep 79%. Over a loud signal the empty bins set the mean, and only phases are left.
_LIMIT = 2.5


class Templates(NamedTuple):
    """The products that some training symbols give. Template t has lags `rows[t]` to `rows[t + 1]` of the lists."""

    rows: np.ndarray
    bounds: np.ndarray  # List r is entries bounds[r] to bounds[r + 1] of the next two.
    places: np.ndarray
    conjugates: np.ndarray  # [2, entry], of unit size


class Correlator:
    """What the search and the timing share for one frame."""

    def __init__(self, frame: Frame, num_antennas: int, max_cfo: float) -> None:
        self._frame, self._low = frame, int(frame.frequencies.min())
        self._span = int(np.ptp(frame.frequencies)) + 1
        self.lag = training_lag(frame)
        self.period = frame.fft_size / self.lag  # Timing is known only up to a multiple of this.
        # Paths and users half a prefix apart turn the product at the last lag by a whole cycle.
        coherent = 2 * self.period / max(frame.prefix, frame.training_prefix, 1)
        wanted = _MOST_LAGS if num_antennas > _FEW_ANTENNAS else max(_SLOT_LAGS // frame.num_slots, _LEAST_LAGS)
        self.num_lags = int(np.clip(coherent, 1, min(wanted, _MOST_LAGS)))
        self.weights = np.cos(np.arange(self.num_lags) / self.num_lags)
        self.weights /= np.linalg.norm(self.weights)
        self.widest_shift = min(max(math.ceil(max_cfo - 0.5), 0), frame.fft_size // 2 - 1)
        self.num_shifts = 2 * self.widest_shift + 1
        self.shift_lanes = padded(self.num_shifts + 1)
        self.product_lanes = padded(self._span + self.shift_lanes)
        count = padded(max(self.product_lanes + self.num_lags * self.lag, frame.fft_size))
        self.bins = (np.arange(count, dtype=np.int64) + self._low - self.widest_shift) % frame.fft_size

    def products_of(self, users: Sequence[int] | np.ndarray) -> np.ndarray:
        """[lag, bin]: the conjugates of the phases that these users' training gives together."""
        values = np.zeros((len(users), self._span + self.num_lags * self.lag), np.complex128)
        values[:, self._frame.frequencies - self._low] = self._frame.training[users]
        lags = self.lag * np.arange(1, self.num_lags + 1)
        sums = np.array([(values[:, lag : lag + self._span].conj() * values[:, : self._span]).sum(0) for lag in lags])
        return np.where(np.abs(sums) > 1e-6 * np.abs(sums).max(), np.exp(1j * np.angle(sums)), 0).round(6) + 0

    def delay_grid(self, reach: float) -> tuple[np.ndarray, float]:
        """Weights [point, 2, lag] that look for delays within `reach` samples either way, and the points' spacing."""
        step = self.period / (4 * self.num_lags)
        half = math.ceil(min(reach, self.period / 2) / step) + 1
        cycles = np.outer(np.arange(-half, half + 1) * step / self.period, np.arange(1, self.num_lags + 1))
        steering = np.sqrt(2) * self.weights * np.exp(2j * np.pi * cycles)
        return np.stack([steering.real, steering.imag], axis=1).astype(np.float32), step

    def cells(self, pairs: float) -> float:
        """Into how many independent cells one antenna's noise falls at the peak of a delay profile."""
        return max(pairs / (2 * self.weights.sum() ** 2), 1.0)


def training_lag(frame: Frame) -> int:
    """The usual step from one of a user's training bins to the next."""
    steps = [np.diff(np.sort(frame.frequencies[row != 0])) for row in frame.training]
    return int(np.bincount(np.concatenate(steps)).argmax())


def make_templates(products: Sequence[np.ndarray]) -> Templates:
    """From arrays [lag, bin], which may differ in their number of lags."""
    lists = [row for each in products for row in each]
    places = [np.flatnonzero(row) for row in lists]
    values = np.concatenate([row[own] for row, own in zip(lists, places, strict=True)])
    return Templates(
        np.cumsum([0, *map(len, products)], dtype=np.int64),
        np.cumsum([0, *map(len, places)], dtype=np.int64),
        np.concatenate(places).astype(np.int64),
        np.array([values.real, values.imag], np.float32),
    )


@helper
def lag_products(spectra: np.ndarray, lag: int, spare: np.ndarray, products: np.ndarray) -> float:
    """Limit spectra [antenna, 2, bin] to unit size, and fill [lag, 3, bin] with their products' sums and its power.

    Gives the power that one antenna's product has in the mean. `spare` is room for a row.
    """
    bins, level = spectra.shape[2], broadcast(1e-12)
    for row in range(len(spectra)):
        inverses = broadcast(0.0)
        for lane in range(0, bins, WIDTH):
            inverse = 1.0 / sqrt(power(load_complex(spectra, (row, lane))) + 1e-24)
            store(spare, (lane,), inverse)
            inverses += inverse
        most = broadcast(lane_sum(inverses) * (1 / (_LIMIT * bins)))
        for lane in range(0, bins, WIDTH):
            value = load_complex(spectra, (row, lane)) * at_most(load(spare, (lane,)), most)
            store(spectra, (row, lane), value)
            level += power(value)
    for index in range(len(products)):
        for lane in range(0, products.shape[2], WIDTH):
            total = broadcast(0j)
            for row in range(len(spectra)):
                above = load_complex(spectra, (row, lane + (index + 1) * lag))
                total += above * conj(load_complex(spectra, (row, lane)))
            store(products, (index, 0, lane), real(total))
            store(products, (index, 1, lane), imag(total))
            store(products, (index, 2, lane), power(total))
    return (float(lane_sum(level)) / (len(spectra) * bins)) ** 2


@helper
def correlate(products: np.ndarray, templates: Templates, template: int, sums: np.ndarray) -> float:
    """Fill `sums` [lag, 2, shift], scaled to unit variance on anything that is not this training.

    Gives the sums' mean power. Over one antenna's, that is their number for noise, and its square for a loud signal.
    """
    first_row, mean_power = templates.rows[template], 0.0
    for index in range(templates.rows[template + 1] - first_row):
        first, end = templates.bounds[first_row + index], templates.bounds[first_row + index + 1]
        for lane in range(0, sums.shape[2], WIDTH):
            by_real, by_imag, energy = broadcast(0j), broadcast(0j), broadcast(1e-12)
            for entry in range(np.uintp(first), np.uintp(end)):
                at = templates.places[entry] + lane
                value = complex_of(load(products, (index, 0, at)), load(products, (index, 1, at)))
                by_real = multiply_add(value, templates.conjugates[0, entry], by_real)
                by_imag = multiply_add(value, templates.conjugates[1, entry], by_imag)
                energy += load(products, (index, 2, at))
            total = by_real + complex_of(-imag(by_imag), real(by_imag))
            store(sums, (index, lane), total * (1.0 / sqrt(energy)))
            if index == 0 and lane == 0:
                mean_power = lane_max(energy) / max(end - first, 1)
    return mean_power


@helper
def profile_peaks(sums: np.ndarray, steering: np.ndarray, peaks: np.ndarray) -> None:
    """Fill `peaks` [2, shift] with the delay profile's highest peak in sigmas, and its place on the grid."""
    for lane in range(0, sums.shape[2], WIDTH):
        best = place = before = here = broadcast(0.0)
        for point in range(len(steering)):
            after = broadcast(0.0)
            for index in range(len(sums)):
                value = load_complex(sums, (index, lane))
                after += real(value) * steering[point, 0, index] - imag(value) * steering[point, 1, index]
            if point >= 2:
                higher = here > at_least(at_least(before, after), best)
                between = 0.5 * (after - before) / (2.0 * here - before - after)
                best = where(higher, here, best)
                place = where(higher, between + (point - 1 - len(steering) // 2), place)
            before, here = here, after
        store(peaks, (0, lane), best)
        store(peaks, (1, lane), place)


@inline
def pairs_of(templates: Templates, template: int) -> int:
    row = templates.rows[template]
    return templates.bounds[row + 1] - templates.bounds[row]


@inline
def neighbour_evidence(sum_power: float, pairs: int) -> float:
    """Minus the log of the chance of a first lag's sum with this power. It is the better test at high SNR."""
    return (1 - pairs) * np.log(1 - 0.995 * min(sum_power / max(pairs, 1), 1.0))


@inline
def profile_evidence(sigmas: float, cells: float) -> float:
    """Chernoff's bound on minus the log of the chance of such a peak, which is a sum of so many cells' powers."""
    excess = sigmas / np.sqrt(cells)
    return cells * (excess - np.log(1 + excess))


@inline
def effective_antennas(antennas: int, mean_power: float) -> float:
    """How many independent ones the products' power shows: one, where all hear the same loud signal."""
    return min(max(antennas * antennas / (mean_power + 1e-9), 1.0), float(antennas))
