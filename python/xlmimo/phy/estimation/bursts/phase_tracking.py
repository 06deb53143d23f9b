"""Each user's phase through a frame: its carrier offset rotates all bins alike, and its sample clock tilts them."""

import numpy as np
from numpy.typing import ArrayLike

from ...core.arena import empty, zeros
from ...simd.jit import helper, inline, inner_kernel
from ...simd.memory import load, load_complex, store
from ...simd.products import complex_sum
from ...simd.vectors import WIDTH, Vector, broadcast, conj, lane_sum, phasor, power
from .noise import find_distortion
from .phase_filter import smooth_phase, unwrap_phase
from .records import BurstEstimate, BurstTables

_WIDEST_CFO = 0.1  # Subcarriers between a user's carrier and the common one; it is taken as three sigmas.
_USUAL_SFO, _SFO_SIGMAS = 25e-6, 4.0  # A cheap crystal's tolerance, and how many times that is searched.
_SEARCHED_SYMBOLS = 256


def expand_phase(phase: ArrayLike, drift: ArrayLike | None = None, bins: ArrayLike | None = None) -> np.ndarray:
    """The phase [K or 1, S, N] for `detect`, from phase [S, N] and a drift [N] about the middle symbol."""
    phase = np.asarray(phase, np.float32)
    if drift is None or bins is None or not np.any(drift):
        return phase[None]
    elapsed = np.arange(len(phase), dtype=np.float32) - np.float32((len(phase) - 1) / 2)
    expanded = np.multiply.outer(np.asarray(bins, np.float32), np.outer(elapsed, np.asarray(drift, np.float32)))
    expanded += phase
    return expanded


@inline
def angles(estimate: BurstEstimate, user: int, symbol: int, lane: int) -> Vector:
    """By which the user's channel has turned, on the bins from `lane` on."""
    tilt = estimate.drift[user] * estimate.tables.elapsed[user, symbol]
    return load(estimate.tables.bins, (lane,)) * tilt + estimate.phase[user, symbol]


@inline
def _usual_drift(tables: BurstTables) -> float:
    return 2 * np.pi * tables.symbol_length * _USUAL_SFO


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
def _best_drift(
    terms: np.ndarray, weights: np.ndarray, elapsed: np.ndarray, longest: float, tables: BurstTables
) -> float:
    """The most probable drift: a search, since over a long frame the band's edges rotate by more than pi."""
    pilots, reach, usual = tables.pilots, 1.0, _usual_drift(tables)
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
        size = abs(complex_sum(total))
        score = 2 * size - 0.5 * (3 * point * step / widest) ** 2
        if score > highest:
            best, highest = point * step, score
    return best


@inner_kernel
def from_pilots(estimate: BurstEstimate, finds_distortion: bool) -> None:
    """Find the phase from the equalised pilots. A user who has none coasts on its `cfo`.

    They also show the errors that repeat in the training, and so escape it: those may be taken for distortion.
    """
    arena, tables, pilots = estimate.arena, estimate.tables, estimate.tables.pilots
    (users, count), last, lanes = estimate.phase.shape, len(pilots.bins), pilots.elapsed.shape[1]
    symbols, variance = estimate.linear.symbols[0], estimate.linear.variance[0]
    misfits, misfits[:] = estimate.pilot_misfit, 0
    top, scratch = arena.top, zeros(arena, (3, last + 1, 2, lanes))
    heard, precisions, terms, weights = scratch[0], scratch[1], scratch[2], scratch[1, last, 0]
    for user in range(users):
        times, elapsed, phase, drift = pilots.elapsed[user], tables.elapsed[user], estimate.phase[user], 0.0
        for s in range(count):
            for p in range(last):
                at = np.uintp(tables.subcarriers + p)
                heard[p, 0, s], heard[p, 1, s] = symbols[user, s, 0, at], symbols[user, s, 1, at]
                precisions[p, 0, s] = 1 / variance[user, s, at]
        for lane in range(0, lanes, WIDTH):
            total = broadcast(0.0)
            for p in range(last):
                known, precision = load_complex(pilots.planes, (user, p, lane)), load(precisions, (p, 0, lane))
                store(terms, (p, lane), load_complex(heard, (p, lane)) * conj(known) * precision)
                total += power(known) * precision
            store(weights, (lane,), total)
        if pilots.is_piloted[user]:
            drift = _best_drift(terms, weights, times, elapsed[count - 1], tables)
            _gather(terms, weights, pilots.bins, times, drift)
            cfo = _best_cfo(terms[last], times, count, 2 * np.pi * tables.symbol_length * _WIDEST_CFO)
            unwrap_phase(terms[last], times, cfo, phase)
            estimate.cfo[user] = smooth_phase(arena, phase, weights, elapsed, cfo)
        for s in range(count):
            weights[s] = phase[s] = phase[s] if pilots.is_piloted[user] else estimate.cfo[user] * elapsed[s]
        estimate.drift[user], misfit, total = drift, broadcast(0.0), broadcast(0.0)
        for lane in range(0, lanes, WIDTH):
            for p in range(last):
                angle = load(times, (lane,)) * (drift * pilots.bins[p]) + load(weights, (lane,))
                error = load_complex(heard, (p, lane)) - load_complex(pilots.planes, (user, p, lane)) * phasor(angle)
                own = power(error) * load(precisions, (p, 0, lane))
                store(misfits, (lane,), load(misfits, (lane,)) + own)
                misfit, total = misfit + own, total + load(precisions, (p, 0, lane))
        precision = float(lane_sum(total)) + 1e-30
        error = lane_sum(misfit) / precision if finds_distortion else 0.0
        find_distortion(estimate, user, error, last * estimate.linear.kept.sum() / precision)
    arena.top = top


@inner_kernel
def follow_decisions(estimate: BurstEstimate, user: int) -> None:
    """One step of a user's phase towards the decisions that its `sums` are against."""
    own, times, phase = estimate.sums[user], estimate.tables.elapsed[user], estimate.phase[user]
    u_real, u_imag, ku, w, kw, kkw = own[0], own[1], own[2], own[3], own[4], own[5]
    centres, inertia = empty(estimate.arena, len(phase), np.float64), 0.5 / _usual_drift(estimate.tables) ** 2
    moment = -inertia * estimate.drift[user]
    for s in range(len(phase)):
        centres[s] = kw[s] / (w[s] + 1e-12)
        moment += times[s] * (ku[s] - centres[s] * u_imag[s])
        inertia += times[s] ** 2 * max(kkw[s] - centres[s] * kw[s], 0.0)
    change = moment / inertia
    for s in range(len(phase)):
        phase[s] += np.arctan2(u_imag[s], u_real[s]) - change * times[s] * centres[s]
    estimate.drift[user] += change
    estimate.cfo[user] = smooth_phase(estimate.arena, phase, w, times, estimate.cfo[user])
