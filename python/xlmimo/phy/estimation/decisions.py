"""Soft decisions on equalised symbols, and what they say about phase and noise."""

from typing import NamedTuple

import numpy as np

from ..kernels.jit import inline, lean_kernel
from ..kernels.simd import (
    WIDTH,
    aligned_zeros,
    at_least,
    conj,
    exp,
    imag,
    lane_sum,
    load,
    load_complex,
    load_interleaved,
    padded,
    power,
    real,
    spread,
    store,
    where,
)
from ..waveforms.burst.frame import Frame
from .tracking import PHASE_SUMS, Track

_USELESS = 1e4  # The variance from which a symbol is left out.
_NOWHERE = 1e4  # Pads a small constellation with points that are never chosen.
_SUMS = PHASE_SUMS + 5


class Decisions(NamedTuple):
    sent: np.ndarray  # [U, S, N]: posterior means and known pilots, turned by the track
    sums: np.ndarray  # [PHASE_SUMS, S, N], for the tracker
    # [5, S, N], sums over bins of: 1 where the bin took part; the posterior variance; and, each over the stated
    # variance, the expected squared error, 1, and the symbol's power.
    tallies: np.ndarray
    misfit_by_bin: np.ndarray  # [U]

    def turn(self, angles: np.ndarray) -> None:
        """Follow a small move [S, N] of the track, which is too small to change a decision."""
        cosines, sines = np.cos(angles, dtype=np.float32), np.sin(angles, dtype=np.float32)
        self.sent[...] *= cosines + 1j * sines
        misfit = self.tallies[2]
        np.maximum(misfit - 2 * (self.sums[0] * (cosines - 1) + self.sums[1] * sines), 0.01 * misfit, out=misfit)


class Decider:
    def __init__(self, frame: Frame) -> None:
        users, factors = frame.num_users, [constellation.factors for constellation in frame.constellations]
        levels = max(len(factor.points) for each in factors for factor in each)
        points = np.full((max(map(len, factors)), levels, users), _NOWHERE, np.complex64)
        points[:, 0] = 0
        for user, each in enumerate(factors):
            for row, factor in enumerate(each):
                points[row, : len(factor.points), user] = factor.points
        # Lanes run over symbols and users together, so the table repeats the users past one whole vector.
        points = points[..., np.arange(users + WIDTH) % users]
        self._points = np.ascontiguousarray(np.stack([points.real, points.imag], axis=2))
        pilots = frame.pilots.transpose(1, 0, 2).reshape(-1, frame.data_symbols * users)
        self._pilots = np.zeros((len(pilots), 2, padded(pilots.shape[1])), np.float32)
        self._pilots[:, 0, : pilots.shape[1]], self._pilots[:, 1, : pilots.shape[1]] = pilots.real, pilots.imag
        self._bins, self._rising = frame.frequencies.astype(np.int64), np.argsort(frame.frequencies)

    def decide(self, symbols: np.ndarray, variance: np.ndarray, track: Track, elapsed: np.ndarray) -> Decisions:
        """`symbols` and `variance` [U, S, N] come from a linear detector that knew nothing of the track."""
        rows, shape = len(symbols), track.phase.shape
        sent = np.empty_like(symbols)
        scratch, by_bin = aligned_zeros(_SUMS + 9, self._pilots.shape[2]), np.empty(rows)
        sums, planes = scratch[:_SUMS], scratch[_SUMS:-3].reshape(3, 2, -1)
        _decide(
            symbols.reshape(rows, -1).view(np.float32),
            variance.reshape(rows, -1),
            track.phase.ravel(),
            (track.drift * elapsed).ravel(),
            self._bins,
            self._rising,
            self._points,
            self._pilots,
            planes,
            scratch[-3:].ravel(),
            (sent.reshape(rows, -1).view(np.float32), sums, by_bin),
        )
        sums = np.ascontiguousarray(sums[:, : track.phase.size]).reshape(-1, *shape)
        return Decisions(sent, sums[:PHASE_SUMS], sums[PHASE_SUMS:], by_bin)


@inline
def _posterior(symbol: np.ndarray, precision: np.ndarray, points: np.ndarray, user: int) -> tuple:
    """The mean and variance of the point sent, a factor of the constellation at a time."""
    mean, doubt = spread(np.complex64(0)), spread(0.0)
    for factor in range(len(points)):
        best = spread(-np.inf)
        for level in range(points.shape[1]):
            point = load_complex(points, (factor, level, user))
            best = at_least(2.0 * real(symbol * conj(point)) - power(point), best)
        total, first, second = spread(0.0), spread(np.complex64(0)), spread(0.0)
        for level in range(points.shape[1]):
            point = load_complex(points, (factor, level, user))
            weight = exp(-at_least((best - 2.0 * real(symbol * conj(point)) + power(point)) * precision, 0.0))
            weight = where(weight > 1e-12, weight, 0.0)
            total += weight
            first += point * weight
            second += power(point) * weight
        share = 1.0 / at_least(total, 1e-12)
        mean += first * share
        doubt += at_least(second * share - power(first * share), 0.0)
    return mean, doubt


@inline
def _add(sums: np.ndarray, row: int, lane: int, value: np.ndarray) -> None:
    store(sums, (row, lane), load(sums, (row, lane)) + value)


@lean_kernel
def _decide(
    symbols: np.ndarray,
    variance: np.ndarray,
    phase: np.ndarray,
    tilt: np.ndarray,
    bins: np.ndarray,
    rising: np.ndarray,
    points: np.ndarray,
    pilots: np.ndarray,
    planes: np.ndarray,
    scratch: np.ndarray,
    results: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Bins go in rising order, so that each one's phasors follow from the last by a product.

    `planes` holds the phasors, their step, and the row that goes out.
    """
    count, lanes, users = len(phase), pilots.shape[2], points.shape[3] - WIDTH
    sent, sums, by_bin = results
    row_symbols, row_variance = scratch[: 2 * lanes], scratch[2 * lanes :]
    for i in range(count, lanes):
        row_variance[i] = np.inf
    at = bins[rising[0]]
    for i in range(count):
        angle = phase[i] + tilt[i] * at
        planes[0, 0, i], planes[0, 1, i] = np.cos(angle), np.sin(angle)
        planes[1, 0, i], planes[1, 1, i] = np.cos(tilt[i]), np.sin(tilt[i])
    for row in rising:
        for i in range(2 * count):
            row_symbols[i] = symbols[row, i]
        for i in range(count):
            row_variance[i] = variance[row, i]
        k, pilot, misfits = np.float32(bins[row]), row - (len(bins) - len(pilots)), spread(0.0)
        for lane in range(0, lanes, WIDTH):
            phasor = load_complex(planes, (0, lane))
            for _ in range(bins[row] - at):
                phasor = phasor * load_complex(planes, (1, lane))
            store(planes, (0, lane), phasor)
            stated = load(row_variance, (lane,))
            usable = stated < _USELESS
            precision = where(usable, 1.0 / at_least(stated, 1e-9), 0.0)
            symbol = where(usable, load_interleaved(row_symbols, (2 * lane,)), 0.0) * conj(phasor)
            if pilot >= 0:
                mean, doubt = load_complex(pilots, (pilot, lane)), spread(0.0)
            else:
                mean, doubt = _posterior(symbol, precision, points, lane % users)
            store(planes, (2, lane), where(usable, mean * phasor, 0.0))
            u, w = symbol * conj(mean) * precision, power(mean) * precision
            misfit = (power(symbol - mean) + doubt) * precision
            misfits += misfit
            _add(sums, 0, lane, real(u))
            _add(sums, 1, lane, imag(u))
            _add(sums, 2, lane, imag(u) * k)
            _add(sums, 3, lane, w)
            _add(sums, 4, lane, w * k)
            _add(sums, 5, lane, w * (k * k))
            _add(sums, 6, lane, where(usable, spread(1.0), 0.0))
            _add(sums, 7, lane, where(usable, doubt, 0.0))
            _add(sums, 8, lane, misfit)
            _add(sums, 9, lane, precision)
            _add(sums, 10, lane, power(symbol) * precision)
        at, by_bin[row] = bins[row], lane_sum(misfits)
        for i in range(count):
            sent[row, 2 * i], sent[row, 2 * i + 1] = planes[2, 0, i], planes[2, 1, i]
