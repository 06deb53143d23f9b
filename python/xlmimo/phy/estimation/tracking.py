"""Each user's phase through a frame: its oscillator turns all bins alike, and its sample clock tilts them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..kernels.jit import helper, kernel
from ..waveforms.burst.frame import Frame

# Over bins k, with u = symbol * conj(decision) / variance and w = |decision|^2 / variance, the sums of
# Re u, Im u, k Im u, w, k w and k^2 w.
PHASE_SUMS = 6

_WIDEST_OFFSET = 0.1  # Subcarriers between a user's carrier and the common one.
_USUAL_CLOCK_ERROR = 25e-6
_CLOCK_SIGMAS = 4.0
_SEARCHED_SYMBOLS = 256
_UNWRAP_REACH = 6  # Symbols each side whose pilots settle which turn a phase is on.
_RATE_PRECISION = 1 / 0.03**2  # Of a rate that was found some other way, in radians a symbol.
_WANDERS = (0.0, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)  # Variances of the phase's random step from symbol to symbol.


class Track(NamedTuple):
    """User n's channel in symbol s and bin k is that of its training times exp(j (phase + drift * k * elapsed))."""

    phase: np.ndarray  # [S, N]
    drift: np.ndarray  # [N], radians for each bin and symbol
    rate: np.ndarray  # [N], the phase's mean step


def expand_phase(phase: ArrayLike, drift: ArrayLike | None = None, bins: ArrayLike | None = None) -> np.ndarray:
    """The phase [K or 1, S, N] for `detect`, from phase [S, N] and a drift [N] about the middle symbol."""
    phase = np.asarray(phase, np.float32)
    if drift is None or bins is None or not np.any(drift):
        return phase[None]
    elapsed = np.arange(len(phase), dtype=np.float32) - np.float32((len(phase) - 1) / 2)
    expanded = np.multiply.outer(np.asarray(bins, np.float32), np.outer(elapsed, np.asarray(drift, np.float32)))
    expanded += phase
    return expanded


class PhaseTracker:
    def __init__(self, frame: Frame) -> None:
        training = frame.slots * frame.slot_length + (frame.training_prefix + frame.slot_length) / 2
        first = frame.training_length + frame.prefix + frame.fft_size / 2
        # [S, N]: symbols from the middle of each user's training.
        self.elapsed = np.arange(frame.data_symbols)[:, None] + (first - training) / frame.symbol_length
        self.elapsed_to_middle = self.elapsed.mean(axis=0)
        self.radians_per_subcarrier = 2 * np.pi * frame.symbol_length / frame.fft_size
        self._usual_drift = self.radians_per_subcarrier * _USUAL_CLOCK_ERROR
        self._pilots = frame.pilots.copy()
        self._pilot_bins = frame.frequencies[frame.num_subcarriers :].astype(float)

    def from_pilots(
        self, symbols: np.ndarray, variance: np.ndarray, offsets: np.ndarray
    ) -> tuple[Track, np.ndarray, np.ndarray]:
        """From the equalised pilots [P, S, N]. A user who has none coasts on its offset [N] in subcarriers.

        Also for each user the sums of the pilots' squared errors over their variance, and of 1 over the variance.
        """
        rates, widest = offsets * self.radians_per_subcarrier, _WIDEST_OFFSET * self.radians_per_subcarrier
        known = self._pilots, self._pilot_bins, self.elapsed
        track = Track(*_follow_pilots(symbols, variance, *known, rates, self._usual_drift, widest))
        misfit, precision = _pilot_misfit(symbols, variance, *known, track.phase, track.drift)
        return track, misfit, precision

    def refined(self, track: Track, sums: np.ndarray) -> Track:
        """One step from `track` towards the decisions that sums [PHASE_SUMS, S, N] were formed against."""
        return Track(*_follow_decisions(*track, sums, self.elapsed, self._usual_drift))


@helper
def _phasor(angle: float) -> complex:
    return complex(np.cos(angle), np.sin(angle))


@helper
def _smooth(phase: np.ndarray, precision: np.ndarray, rate: float) -> float:
    """Replace measured phases by a line plus the random walk that explains them best, and return the line's slope."""
    count = len(phase)
    total, centre, mean = 1e-12, 0.0, 0.0
    for s in range(count):
        total += precision[s]
        centre += precision[s] * s
        mean += precision[s] * phase[s]
    centre, mean = centre / total, mean / total
    moment, inertia = _RATE_PRECISION * rate, _RATE_PRECISION
    for s in range(count):
        moment += precision[s] * (s - centre) * (phase[s] - mean)
        inertia += precision[s] * (s - centre) ** 2
    rate = moment / inertia

    levels, spreads = np.empty((len(_WANDERS), count)), np.empty((len(_WANDERS), count))
    best, least_cost = 0, np.inf
    for choice in range(len(_WANDERS)):  # A Kalman filter for each, and its likelihood.
        level, spread, cost = 0.0, 10.0, 0.0
        for s in range(count):
            spread += _WANDERS[choice]
            surprise = phase[s] - mean - rate * (s - centre) - level
            growth = 1 + spread * precision[s]
            cost += np.log(growth) + surprise * surprise * precision[s] / growth
            spread /= growth
            level += spread * precision[s] * surprise
            levels[choice, s], spreads[choice, s] = level, spread
        if cost < least_cost:
            best, least_cost = choice, cost
    level = levels[best, count - 1]
    for s in range(count - 1, -1, -1):
        level = levels[best, s] + spreads[best, s] / (spreads[best, s] + _WANDERS[best]) * (level - levels[best, s])
        phase[s] = mean + rate * (s - centre) + level
    return rate


@helper
def _gather(terms: np.ndarray, bins: np.ndarray, first: float, drift: float, sums: np.ndarray) -> None:
    """Sum terms [P, S] over the pilots, with a drift taken out."""
    sums[:] = 0
    for p in range(len(bins)):
        phasor, step = _phasor(-drift * bins[p] * first), _phasor(-drift * bins[p])
        for s in range(len(sums)):
            sums[s] += terms[p, s] * phasor
            phasor *= step


@helper
def _drift_score(terms: np.ndarray, weights: np.ndarray, bins: np.ndarray, first: float, drift: float) -> float:
    sums, score = np.empty(len(weights), np.complex128), 0.0
    _gather(terms, bins, first, drift, sums)
    for s in range(len(sums)):
        score += (sums[s].real ** 2 + sums[s].imag ** 2) / weights[s]
    return score


@helper
def _best_drift(terms: np.ndarray, weights: np.ndarray, bins: np.ndarray, first: float, usual: float) -> float:
    """The most probable drift: a search, since over a long frame the band's edges turn by more than pi."""
    reach = 1.0
    for p in range(len(bins)):
        reach = max(reach, abs(bins[p]))
    step = min(0.4 / (reach * (first + len(weights))), usual)
    steps = int(_CLOCK_SIGMAS * usual / step)
    scores, best = np.empty(2 * steps + 1), steps
    for i in range(len(scores)):
        drift = (i - steps) * step
        scores[i] = _drift_score(terms, weights, bins, first, drift) - 0.5 * (drift / usual) ** 2
    for i in range(1, len(scores) - 1):
        best = i if scores[i] > scores[best] else best
    bend = 2 * scores[best] - scores[best - 1] - scores[best + 1]
    between = 0.5 * (scores[best + 1] - scores[best - 1]) / bend if bend > 0 else 0.0
    return (best - steps + min(max(between, -1.0), 1.0)) * step


@helper
def _best_rate(sums: np.ndarray, widest: float) -> float:
    count = min(len(sums), _SEARCHED_SYMBOLS)
    step = 1.5 / count
    best, highest = 0.0, 0.0
    for i in range(-int(widest / step), int(widest / step) + 1):
        total, turn = complex(0, 0), _phasor(i * step)
        for s in range(count):
            total = total * turn + sums[s]
        score = 2 * abs(total) - 0.5 * (3 * i * step / widest) ** 2
        if score > highest:
            best, highest = i * step, score
    return best


@helper
def _unwrap(sums: np.ndarray, rate: float, phase: np.ndarray) -> None:
    """Each sum's angle, on the turn that its neighbours are on; one noisy symbol cannot cause a slip."""
    phasor, step, guide = complex(1, 0), _phasor(-rate), 0.0
    for s in range(len(sums)):
        sums[s] *= phasor
        phasor *= step
    previous = complex(1, 0)
    for s in range(len(sums)):
        near = 1e-20 * previous / abs(previous)
        for other in range(max(s - _UNWRAP_REACH, 0), min(s + _UNWRAP_REACH + 1, len(sums))):
            near += sums[other]
        change, own = near * previous.conjugate(), sums[s] * near.conjugate()
        guide += np.arctan2(change.imag, change.real)
        phase[s], previous = rate * s + guide + np.arctan2(own.imag, own.real), near


@kernel
def _follow_pilots(
    symbols: np.ndarray,
    variance: np.ndarray,
    pilots: np.ndarray,
    bins: np.ndarray,
    elapsed: np.ndarray,
    coasting: np.ndarray,
    usual_drift: float,
    widest_rate: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count, users = elapsed.shape
    phases, drifts, rates = np.empty((count, users)), np.empty(users), np.empty(users)
    terms, sums = np.empty((len(bins), count), np.complex128), np.empty(count, np.complex128)
    weights, phase = np.empty(count), np.empty(count)
    for n in range(users):
        piloted = False
        for s in range(count):
            weights[s] = 1e-12
            for p in range(len(bins)):
                pilot, precision = pilots[s, p, n], 1 / np.float64(variance[p, s, n])
                terms[p, s] = symbols[p, s, n] * pilot.conjugate() * precision
                weights[s] += (pilot.real**2 + pilot.imag**2) * precision
                piloted |= pilot != 0
        if not piloted:
            drifts[n], rates[n] = 0, coasting[n]
            for s in range(count):
                phases[s, n] = coasting[n] * elapsed[s, n]
            continue
        drifts[n] = _best_drift(terms, weights, bins, elapsed[0, n], usual_drift)
        _gather(terms, bins, elapsed[0, n], drifts[n], sums)
        rate = _best_rate(sums, widest_rate)
        _unwrap(sums, rate, phase)
        for s in range(count):
            weights[s] *= 2
        rates[n] = _smooth(phase, weights, rate)
        for s in range(count):
            phases[s, n] = phase[s]
    return phases, drifts, rates


@kernel
def _pilot_misfit(
    symbols: np.ndarray,
    variance: np.ndarray,
    pilots: np.ndarray,
    bins: np.ndarray,
    elapsed: np.ndarray,
    phases: np.ndarray,
    drifts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    misfit, precision = np.zeros(len(drifts)), np.zeros(len(drifts))
    for p in range(len(bins)):
        for s in range(len(phases)):
            for n in range(len(drifts)):
                error = symbols[p, s, n] - pilots[s, p, n] * _phasor(phases[s, n] + drifts[n] * bins[p] * elapsed[s, n])
                misfit[n] += (error.real**2 + error.imag**2) / variance[p, s, n]
                precision[n] += 1 / np.float64(variance[p, s, n])
    return misfit, precision


@kernel
def _follow_decisions(
    old_phases: np.ndarray,
    old_drifts: np.ndarray,
    old_rates: np.ndarray,
    sums: np.ndarray,
    elapsed: np.ndarray,
    usual_drift: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count, users = elapsed.shape
    phases, drifts, rates = np.empty((count, users)), np.empty(users), np.empty(users)
    precision, phase = np.empty(count), np.empty(count)
    u_real, u_imag, ku, w, kw, kkw = sums[0], sums[1], sums[2], sums[3], sums[4], sums[5]
    for n in range(users):
        inertia = 0.5 / usual_drift**2
        moment = -inertia * old_drifts[n]
        for s in range(count):
            centre = kw[s, n] / (w[s, n] + 1e-12)
            moment += elapsed[s, n] * (ku[s, n] - centre * u_imag[s, n])
            inertia += elapsed[s, n] ** 2 * max(kkw[s, n] - centre * kw[s, n], 0.0)
        change = moment / inertia
        for s in range(count):
            tilt = change * elapsed[s, n] * kw[s, n] / (w[s, n] + 1e-12)
            phase[s] = old_phases[s, n] + np.arctan2(u_imag[s, n], u_real[s, n]) - tilt
            precision[s] = 2 * w[s, n]
        drifts[n], rates[n] = old_drifts[n] + change, _smooth(phase, precision, old_rates[n])
        for s in range(count):
            phases[s, n] = phase[s]
    return phases, drifts, rates
