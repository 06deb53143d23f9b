"""From a noisy phasor for each symbol to a smooth phase: a line, plus the oscillator's random walk."""

import numpy as np

from ...core.arena import Arena, zeros
from ...simd.jit import helper, inner_kernel
from ...simd.memory import load, load_complex, store
from ...simd.vectors import WIDTH, broadcast, log, padded, phasor

_UNWRAP_REACH = 6  # Symbols each side whose pilots settle which cycle a phase is on.
_CFO_PRECISION = 1 / 0.03**2  # Of a rate that was found some other way, in radians a symbol.
# Variances of the phase's step from symbol to symbol: from none to an oscillator that is barely of use.
_WANDERS = (0.0, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)


@helper
def unwrap_phase(sums: np.ndarray, times: np.ndarray, cfo: float, phase: np.ndarray) -> None:
    """The angles of `sums` [2, S], each on the cycle that its neighbours are on; one noisy symbol causes no slip."""
    for lane in range(0, len(times), WIDTH):
        store(sums, (lane,), load_complex(sums, (lane,)) * phasor(load(times, (lane,)) * -cfo))
    count, guide, x, y = len(phase), 0.0, 0.0, 0.0
    for s in range(-_UNWRAP_REACH, count):
        if s + _UNWRAP_REACH < count:
            x, y = x + sums[0, s + _UNWRAP_REACH], y + sums[1, s + _UNWRAP_REACH]
        if s > _UNWRAP_REACH:
            x, y = x - sums[0, s - _UNWRAP_REACH - 1], y - sums[1, s - _UNWRAP_REACH - 1]
        if s >= 0:
            if x * x + y * y > 1e-6:  # Else the symbols around are erased, and the guide stays.
                angle = np.arctan2(np.float32(y), np.float32(x))
                guide = angle + 2 * np.pi * np.floor((guide - angle) / (2 * np.pi) + 0.5)
            angle = np.arctan2(sums[1, s], sums[0, s])
            phase[s] = cfo * times[s] + angle + 2 * np.pi * np.floor((guide - angle) / (2 * np.pi) + 0.5)


@inner_kernel
def smooth_phase(arena: Arena, phase: np.ndarray, weights: np.ndarray, times: np.ndarray, cfo: float) -> float:
    """Replace phases of precision 2 `weights` by the line and walk that explain them best, and give its slope."""
    # Each filter's level and variance at each symbol; and in the last row its step's variance and its cost.
    top, count, scratch = arena.top, len(phase), zeros(arena, (len(phase) + 1, 2, padded(len(_WANDERS))))
    for lane, wander in enumerate(_WANDERS):
        scratch[count, 0, lane] = wander
    total, centre, mean = 1e-12, 0.0, 0.0
    for s in range(count):
        total, centre, mean = total + weights[s], centre + weights[s] * times[s], mean + weights[s] * phase[s]
    centre, mean = centre / total, mean / total
    moment, inertia = _CFO_PRECISION * cfo, _CFO_PRECISION
    for s in range(count):
        moment += 2 * weights[s] * (times[s] - centre) * (phase[s] - mean)
        inertia += 2 * weights[s] * (times[s] - centre) ** 2
    cfo, last = moment / inertia, len(scratch) - 1
    for lane in range(0, len(_WANDERS), WIDTH):  # A Kalman filter in each lane, and its likelihood.
        level, variance, cost = broadcast(0.0), broadcast(10.0), broadcast(0.0)
        for s in range(count):
            variance += load(scratch, (last, 0, lane))
            surprise, precision = (phase[s] - mean - cfo * (times[s] - centre)) - level, 2 * weights[s]
            shrink = 1.0 / (variance * precision + 1.0)
            cost += surprise * surprise * precision * shrink - log(shrink)
            variance *= shrink
            level += variance * precision * surprise
            store(scratch, (s, 0, lane), level)
            store(scratch, (s, 1, lane), variance)
        store(scratch, (last, 1, lane), cost)
    best = 0
    for choice in range(len(_WANDERS)):
        best = choice if scratch[last, 1, choice] < scratch[last, 1, best] else best
    smoothed = float(scratch[count - 1, 0, best])
    for s in range(count - 1, -1, -1):
        filtered, uncertain = scratch[s, 0, best], scratch[s, 1, best]
        smoothed = filtered + uncertain / (uncertain + scratch[last, 0, best]) * (smoothed - filtered)
        phase[s] = mean + cfo * (times[s] - centre) + smoothed
    arena.top = top
    return cfo
