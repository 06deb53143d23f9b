"""Steps in an antenna's gain within a frame, as from a radio's AGC."""

import numpy as np

from ...core.arena import Arena, empty, zeros
from ...core.grid import measure_energy
from ...simd.jit import inline, inner_kernel
from ...simd.memory import load_complex, store
from ...simd.products import complex_sum, rotation_by
from ...simd.selection import nth_smallest
from ...simd.vectors import WIDTH, broadcast, conj, lane_numbers, lane_sum, multiply_add, power, where
from ..noise import count_live
from .records import BurstEstimate
from .training import own_grid

_SIDE = 3  # Symbols on each side of a step that measure it. A moving channel changes little over so few.
_SIGMAS = 5.0  # A step stands this far over the usual change from one side to the other.
_LEAST_STEP, _MOST_FACTOR = 0.03, 100.0  # A smaller step costs under 1 dB at an SINR of 25 dB.
_MOST_STEPS = 3
_QUIET = 3.0  # Times the training's noise.


@inner_kernel
def level_by_pilots(estimate: BurstEstimate, cfo: np.ndarray) -> bool:
    """Pilots show a step of any size. Each user's are taken to turn by its `cfo`. Gives whether `y` has changed."""
    tables, sent = estimate.tables, zeros(estimate.arena, estimate.linear.symbols.shape[1:])
    for user in range(len(sent)):
        for s, elapsed in enumerate(tables.elapsed[user]):
            rotation = rotation_by(cfo[user] * elapsed)
            for place, pilot in enumerate(tables.pilots.values[user, s]):
                value, lane = pilot * rotation, tables.subcarriers + place
                sent[user, s, 0, lane], sent[user, s, 1, lane] = value.real, value.imag
    return len(tables.pilots.bins) > 1 and level_gains(estimate, sent, tables.subcarriers)


@inner_kernel
def level_gains(estimate: BurstEstimate, sent: np.ndarray, first: int) -> bool:
    """Divide out the steps that `sent` [N, S, 2, P] shows, on the bins from `first` on. Gives whether there were any.

    Each antenna's gain against the training is constant but for steps. All antennas together show a common step at a
    lower SNR.
    """
    arena, antennas, count, is_any = estimate.arena, len(estimate.y), sent.shape[1], False
    # The last row is for the sum of the antennas.
    correlation = empty(arena, (antennas + 1, count), np.complex128)
    energy, steps = empty(arena, correlation.shape, np.float64), empty(arena, antennas + 1, np.complex128)
    places, misfits = empty(arena, antennas + 1, np.int64), empty(arena, 2, np.float64)
    _correlate(estimate, sent, first, correlation[:-1], energy[:-1])
    for _ in range(_MOST_STEPS):
        for s in range(count):
            correlation[-1, s], energy[-1, s] = correlation[:-1, s].sum(), energy[:-1, s].sum()
        for row in range(antennas + 1):
            places[row], steps[row] = _largest_step(arena, correlation[row], energy[row])
        # One antenna's step shows in the sum too, and then leaves the others worse off.
        misfits[:], changes = 0, False
        for antenna in range(antennas):
            for choice, row in enumerate((antennas, antenna)):
                inverse = steps[row].conjugate() * (1 / _power(steps[row]))
                for s in range(count):
                    error = correlation[antenna, s] * (inverse if s >= places[row] else 1) - energy[antenna, s]
                    misfits[choice] += _power(error) / (energy[antenna, s] + 1e-30)
        for antenna in range(antennas):
            row = antennas if misfits[0] <= misfits[1] else antenna
            inverse = steps[row].conjugate() * (1 / _power(steps[row]))
            for s in range(places[row], count):
                own_grid(estimate)
                own = estimate.y[antenna, estimate.group.rows[s]]
                correlation[antenna, s] *= inverse
                for lane in range(0, own.shape[1], WIDTH):
                    store(own, (lane,), load_complex(own, (lane,)) * inverse)
                is_any = changes = True
        if not changes:
            break
    if is_any:
        measure_energy(estimate.y, estimate.energy)
    return is_any


@inner_kernel
def _correlate(
    estimate: BurstEstimate, sent: np.ndarray, first: int, correlation: np.ndarray, energy: np.ndarray
) -> None:
    """[M, S], over the noise: what was heard times what was expected, and the energy of the latter."""
    y, h, unit, bins = estimate.y, estimate.h[0, 0], estimate.noise.unit, estimate.tables.num_bins - first
    levels = zeros(estimate.arena, sent.shape[1], np.float64)
    for antenna in range(len(y)):
        for s, row in enumerate(estimate.group.rows):
            product, expected_power, heard_power = broadcast(0j), broadcast(0.0), broadcast(0.0)
            for lane in range(first // WIDTH * WIDTH, y.shape[3] if estimate.linear.kept[0, s] else 0, WIDTH):
                heard = where(lane_numbers() < first - lane, 0.0, load_complex(y, (antenna, row, lane)))
                expected = broadcast(0j)
                for user in range(len(h)):
                    expected += load_complex(h, (user, antenna, lane)) * load_complex(sent, (user, s, lane))
                product = multiply_add(heard, conj(expected), product)
                expected_power, heard_power = expected_power + power(expected), heard_power + power(heard)
            own, energy[antenna, s] = complex_sum(product), lane_sum(expected_power)
            correlation[antenna, s] = own
            # What no gain explains, such as an interferer, counts as that symbol's noise.
            rest = lane_sum(heard_power) - (float(own.real) ** 2 + float(own.imag) ** 2) / (energy[antenna, s] + 1e-30)
            levels[s] += rest / ((bins - 1) * unit[antenna])
    for s in range(len(levels)):
        # Decisions fit part of any interference too, which would pass for a gain. They count only in quiet symbols.
        level = levels[s] / count_live(estimate.level)
        for antenna in range(len(y)):
            weight = (first > 0 or level < _QUIET) / (unit[antenna] * max(level, 1))
            correlation[antenna, s] *= weight
            energy[antenna, s] *= weight


@inner_kernel
def _largest_step(arena: Arena, correlation: np.ndarray, energy: np.ndarray) -> tuple[int, complex]:
    """The symbol at which the clearest step comes, and its factor. Without one, the place is past the end."""
    top, count, scores = arena.top, len(energy), empty(arena, len(energy), np.float64)
    for s in range(count):
        scores[s] = energy[s]
    usual, place, factor = nth_smallest(scores, 3 * count // 4) + 1e-30, 0, 1 + 0j
    for s in range(count):
        start, training = max(s - _SIDE, 0), usual * max(_SIDE - s, 0)  # It stands before the first, with a gain of 1.
        earlier, later = energy[start:s].sum() + training + 1e-30, energy[s : s + _SIDE].sum() + 1e-30
        before = (correlation[start:s].sum() + training) * (1 / earlier)
        after = correlation[s : s + _SIDE].sum() * (1 / later)
        one, other, change = _power(before), _power(after), _power(after - before)
        scores[s] = 2 * change / ((1 / earlier + 1 / later) * (1 + max(one, other)))
        if s == 0 or scores[s] > scores[place]:
            place, factor = s, after * before.conjugate() * (1 / (one + 1e-60))
    highest = scores[place]
    is_clear, arena.top = highest > _SIGMAS**2 * max(nth_smallest(scores, count // 2), 0.5), top
    is_clear = is_clear and abs(factor - 1) > _LEAST_STEP and 1 / _MOST_FACTOR < abs(factor) < _MOST_FACTOR
    return (place, factor) if is_clear else (count, 1 + 0j)


@inline
def _power(value: complex) -> float:
    return value.real**2 + value.imag**2
