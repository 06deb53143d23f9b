"""Each user's phase through a frame: its carrier offset rotates all bins alike, and its sample clock tilts them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core.grid import FrameLayout
from ..simd.jit import helper, inline, lean_kernel
from ..simd.planes import aligned_zeros, to_planes
from ..simd.vectors import (
    WIDTH,
    broadcast,
    conj,
    imag,
    lane_sum,
    load,
    load_complex,
    padded,
    phasor,
    power,
    real,
    store,
)
from .phase_filter import filter_scratch, smooth_phase, unwrap_phase

_WIDEST_CFO = 0.1  # Subcarriers between a user's carrier and the common one; it is taken as three sigmas.
_USUAL_SFO, _SFO_SIGMAS = 25e-6, 4.0  # A cheap crystal's tolerance, and how many times that is searched.
_SEARCHED_SYMBOLS = 256


class Track(NamedTuple):
    """User n's channel in symbol s and bin k is that of its training times exp(j (phase + drift * k * elapsed))."""

    phase: np.ndarray  # [F, N, S]
    drift: np.ndarray  # [F, N], radians for each bin and symbol
    cfo: np.ndarray  # [F, N], the phase's mean step


def expand_phase(phase: ArrayLike, drift: ArrayLike | None = None, bins: ArrayLike | None = None) -> np.ndarray:
    """The phase [K or 1, S, N] for `detect`, from phase [S, N] and a drift [N] about the middle symbol."""
    phase = np.asarray(phase, np.float32)
    if drift is None or bins is None or not np.any(drift):
        return phase[None]
    elapsed = np.arange(len(phase), dtype=np.float32) - np.float32((len(phase) - 1) / 2)
    expanded = np.multiply.outer(np.asarray(bins, np.float32), np.outer(elapsed, np.asarray(drift, np.float32)))
    expanded += phase
    return expanded


class _Pilots(NamedTuple):
    values: np.ndarray  # [N, pilot, 2, S]: here the symbols lie across the lanes
    bins: np.ndarray
    first: int  # The lane of the grid's first pilot.
    usual_drift: float
    widest_cfo: float


class PhaseTracker:
    def __init__(self, layout: FrameLayout, training_times: np.ndarray) -> None:
        data, first = layout.allocation.rows, layout.allocation.subcarriers
        # [N, S]: symbols from the middle of each user's training.
        self.elapsed = (layout.times[data] - training_times[:, None]) / layout.symbol_length
        self._elapsed_lanes = np.pad(self.elapsed, ((0, 0), (0, padded(len(data)) - len(data)))).astype(np.float32)
        self.radians_per_subcarrier = 2 * np.pi * layout.symbol_length / layout.fft_size
        self.bins = np.pad(layout.frequencies, (0, -len(layout.frequencies) % WIDTH)).astype(np.float32)
        pilots, unit = to_planes(layout.reference.pilots.swapaxes(1, 2)), self.radians_per_subcarrier
        self._pilots = _Pilots(
            pilots, layout.frequencies[first:].astype(float), first, unit * _USUAL_SFO, unit * _WIDEST_CFO
        )

    def empty(self, frames: int) -> Track:
        return Track(np.zeros((frames, *self.elapsed.shape)), *np.zeros((2, frames, len(self.elapsed))))

    def from_pilots(self, symbols: np.ndarray, variance: np.ndarray, chosen: np.ndarray, track: Track) -> np.ndarray:
        """Fill `track` from equalised symbols [F, N, S, 2, P]. A user who has no pilots coasts on its `track.cfo`.

        Gives [2, chosen, N]: the sums of the pilots' squared errors over their variance, and of 1 over the variance.
        """
        sums, lanes = np.zeros((2, len(chosen), len(self.elapsed))), self._elapsed_lanes.shape[1]
        scratch = aligned_zeros(3, len(self._pilots.bins) + 1, 2, lanes), filter_scratch(lanes)
        _follow_pilots(
            symbols, variance, chosen, self._pilots, self.elapsed, self._elapsed_lanes, *scratch, track, sums
        )
        return sums

    def follow(self, sums: np.ndarray, chosen: np.ndarray, track: Track) -> None:
        """One step of `track` towards the decisions that the `PHASE_SUMS` in sums [chosen, N, sum, S] are against."""
        scratch = np.empty(self.elapsed.shape[1]), filter_scratch(self.elapsed.shape[1])
        _follow_decisions(sums, chosen, self.elapsed, self._pilots.usual_drift, *scratch, track)

    def rotate(self, symbols: np.ndarray, track: Track, chosen: np.ndarray, sign: float, out: np.ndarray) -> None:
        """out = symbols [F, N, S, 2, P], with the track put in (`sign` 1) or taken out (-1)."""
        _rotate(symbols, track, chosen, self.elapsed, self.bins, sign, out)

    def angles(self, track: Track, chosen: np.ndarray, out: np.ndarray) -> None:
        """The track in radians on each element, into out [F, N, S, P]."""
        _expand(track, chosen, self.elapsed, self.bins, out)


@lean_kernel
def _rotate(
    symbols: np.ndarray,
    track: Track,
    chosen: np.ndarray,
    elapsed: np.ndarray,
    bins: np.ndarray,
    sign: float,
    out: np.ndarray,
) -> None:
    users, count = elapsed.shape
    for item in range(len(chosen) * users):
        frame, user = chosen[item // users], item % users
        for s in range(count):
            phase, tilt = sign * track.phase[frame, user, s], sign * track.drift[frame, user] * elapsed[user, s]
            for lane in range(0, len(bins), WIDTH):
                at = (frame, user, s, lane)
                store(out, at, load_complex(symbols, at) * phasor(load(bins, (lane,)) * tilt + phase))


@lean_kernel
def _expand(track: Track, chosen: np.ndarray, elapsed: np.ndarray, bins: np.ndarray, out: np.ndarray) -> None:
    users, count = elapsed.shape
    for item in range(len(chosen) * users):
        frame, user = chosen[item // users], item % users
        for s in range(count):
            phase, tilt = track.phase[frame, user, s], track.drift[frame, user] * elapsed[user, s]
            for lane in range(0, len(bins), WIDTH):
                store(out, (frame, user, s, lane), load(bins, (lane,)) * tilt + phase)


@helper
def _gather(terms: np.ndarray, weights: np.ndarray, bins: np.ndarray, elapsed: np.ndarray, drift: float) -> float:
    """Sum terms [pilot, 2, S] into the last row with a drift taken out, and give the likelihood of that drift."""
    score = broadcast(0.0)
    for lane in range(0, len(elapsed), WIDTH):
        total = broadcast(0j)
        for p in range(len(bins)):
            total += load_complex(terms, (p, lane)) * phasor(load(elapsed, (lane,)) * (-drift * bins[p]))
        store(terms, (len(bins), lane), total)
        score += power(total) / (load(weights, (lane,)) + 1e-12)
    return float(lane_sum(score))


@inline
def _best_drift(terms: np.ndarray, weights: np.ndarray, elapsed: np.ndarray, longest: float, pilots: _Pilots) -> float:
    """The most probable drift: a search, since over a long frame the band's edges rotate by more than pi."""
    reach, usual = 1.0, pilots.usual_drift
    for p in range(len(pilots.bins)):
        reach = max(reach, abs(pilots.bins[p]))
    step = min(0.4 / (reach * (longest + 1)), usual)
    steps = int(_SFO_SIGMAS * usual / step)
    best, highest, before, here = 0.0, -np.inf, 0.0, 0.0
    for point in range(-steps, steps + 1):
        after = _gather(terms, weights, pilots.bins, elapsed, point * step) - 0.5 * (point * step / usual) ** 2
        if point > 1 - steps and here > highest:
            bend = 2 * here - before - after
            between = 0.5 * (after - before) / bend if bend > 0 else 0.0
            best, highest = (point - 1 + min(max(between, -1.0), 1.0)) * step, here
        before, here = here, after
    return best


@inline
def _best_cfo(sums: np.ndarray, elapsed: np.ndarray, count: int, widest: float) -> float:
    count = min(count, _SEARCHED_SYMBOLS)
    step = 1.5 / (elapsed[count - 1] - elapsed[0] + 1)
    best, highest = 0.0, 0.0
    for point in range(-int(widest / step), int(widest / step) + 1):
        total = broadcast(0j)
        for lane in range(0, count, WIDTH):
            total += load_complex(sums, (lane,)) * phasor(load(elapsed, (lane,)) * (-point * step))
        size = np.sqrt(float(lane_sum(real(total))) ** 2 + float(lane_sum(imag(total))) ** 2)
        score = 2 * size - 0.5 * (3 * point * step / widest) ** 2
        if score > highest:
            best, highest = point * step, score
    return best


@lean_kernel
def _follow_pilots(
    symbols: np.ndarray,
    variance: np.ndarray,
    chosen: np.ndarray,
    pilots: _Pilots,
    elapsed: np.ndarray,
    elapsed_lanes: np.ndarray,
    scratch: np.ndarray,
    filtering: np.ndarray,
    track: Track,
    sums: np.ndarray,
) -> None:
    (users, count), last, lanes = elapsed.shape, len(pilots.bins), elapsed_lanes.shape[1]
    heard, precisions, terms = scratch[0], scratch[1], scratch[2]
    weights = precisions[last, 0]
    for item in range(len(chosen) * users):
        index, user = divmod(item, users)
        frame, times = chosen[index], elapsed_lanes[user]
        for s in range(count):
            for p in range(last):
                at = np.uintp(pilots.first + p)
                heard[p, 0, s], heard[p, 1, s] = symbols[frame, user, s, 0, at], symbols[frame, user, s, 1, at]
                precisions[p, 0, s] = 1 / variance[frame, user, s, at]
        piloted = broadcast(0.0)
        for lane in range(0, lanes, WIDTH):
            total = broadcast(0.0)
            for p in range(last):
                known, precision = load_complex(pilots.values, (user, p, lane)), load(precisions, (p, 0, lane))
                store(terms, (p, lane), load_complex(heard, (p, lane)) * conj(known) * precision)
                total, piloted = total + power(known) * precision, piloted + power(known)
            store(weights, (lane,), total)
        phase, drift = track.phase[frame, user], 0.0
        if lane_sum(piloted) > 0:
            drift = _best_drift(terms, weights, times, elapsed[user, count - 1], pilots)
            _gather(terms, weights, pilots.bins, times, drift)
            cfo = _best_cfo(terms[last], times, count, pilots.widest_cfo)
            unwrap_phase(terms[last], times, cfo, phase)
            track.cfo[frame, user] = smooth_phase(phase, weights, elapsed[user], cfo, filtering)
        else:
            for s in range(count):
                phase[s] = track.cfo[frame, user] * elapsed[user, s]
        track.drift[frame, user] = drift
        for s in range(count):
            weights[s] = phase[s]
        misfit = total = broadcast(0.0)
        for lane in range(0, lanes, WIDTH):
            for p in range(last):
                angle = load(times, (lane,)) * (drift * pilots.bins[p]) + load(weights, (lane,))
                error = load_complex(heard, (p, lane)) - load_complex(pilots.values, (user, p, lane)) * phasor(angle)
                misfit += power(error) * load(precisions, (p, 0, lane))
                total += load(precisions, (p, 0, lane))
        sums[0, index, user], sums[1, index, user] = lane_sum(misfit), lane_sum(total)


@lean_kernel
def _follow_decisions(
    sums: np.ndarray,
    chosen: np.ndarray,
    elapsed: np.ndarray,
    usual_drift: float,
    centres: np.ndarray,
    filtering: np.ndarray,
    track: Track,
) -> None:
    users, count = elapsed.shape
    for item in range(len(chosen) * users):
        index, user = divmod(item, users)
        frame, own, times = chosen[index], sums[index, user], elapsed[user]
        u_real, u_imag, ku, w, kw, kkw = own[0], own[1], own[2], own[3], own[4], own[5]
        inertia = 0.5 / usual_drift**2
        moment = -inertia * track.drift[frame, user]
        for s in range(count):
            centres[s] = kw[s] / (w[s] + 1e-12)
            moment += times[s] * (ku[s] - centres[s] * u_imag[s])
            inertia += times[s] ** 2 * max(kkw[s] - centres[s] * kw[s], 0.0)
        change, phase = moment / inertia, track.phase[frame, user]
        for s in range(count):
            phase[s] += np.arctan2(u_imag[s], u_real[s]) - change * times[s] * centres[s]
        track.drift[frame, user] += change
        track.cfo[frame, user] = smooth_phase(phase, w, times, track.cfo[frame, user], filtering)
