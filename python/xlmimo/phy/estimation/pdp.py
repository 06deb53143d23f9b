"""Each user's power delay profile as its training shows it, and so who is there at all."""

import math
import threading
from dataclasses import dataclass

import numpy as np

from ..core.arena import Arena, empty
from ..simd.jit import helper, inner_kernel, lean_kernel
from ..simd.memory import load, load_complex, store
from ..simd.planes import to_planes
from ..simd.products import matrix_product
from ..simd.structs import Struct, array_field
from ..simd.vectors import WIDTH, broadcast, lane_sum, padded, power

_RINGING = 4  # Taps each side of a path, for filters and fractional delays.
_FILTER_TAIL = 0.01  # Of a path, one tap away. Radios roll off at the band's edges, which the window all but hides.
_MAX_TAPS = 640  # Twice the prefix of the `paper` preset and its margins; the cost grows with the cube.
_FALSE_PRESENCE, _FALSE_PATH = 1e-4, 0.03  # The chance in a frame, for each user and for all.
_LOUD = 4.0  # Training this far over the noise is a user, whatever its profile.
# Unless it is so far under the strongest user of its slot, or of all, that it may be that user's leakage.
_LEAK, _FAINT = 0.03, 1e-3
_HIDDEN_TAP = 0.3  # Standard deviations of the noise's profile: the least power that a tap within reach is given.


@dataclass(frozen=True, eq=False)
class Band:
    """Subcarriers whose channel is smoothed as one."""

    fft_size: int
    frequencies: np.ndarray  # [U]: signed bin numbers


class Combs(Struct):
    """The distinct ways in which users spread their training's energy over the bins."""

    of_user: np.ndarray = array_field(np.int64, "N")
    counts: np.ndarray = array_field(np.int64, "comb")
    bins: np.ndarray = array_field(np.int64, "comb most")  # Places in the grid, by rising frequency.
    weights: np.ndarray = array_field(np.float32, "comb P")


class PdpTables(Struct):
    combs: Combs
    windows: np.ndarray = array_field(np.float32, "comb bin 2 tap")
    gains: np.ndarray = array_field(np.float64, "comb 2")  # The window's, for noise and for a path.
    inverse_weights: np.ndarray = array_field(np.float32, "comb P")
    ringing: np.ndarray = array_field(np.float64, "tap tap")
    counting: np.ndarray = array_field(np.int64, "bin")
    # For each comb, orthonormal directions that all but miss the paths of the nearer delays; and their number.
    outside: np.ndarray = array_field(np.float32, "comb bin 2 direction")
    outside_counts: np.ndarray = array_field(np.int64, "comb")


def find_combs(layout: Band, weights: np.ndarray) -> Combs:
    _, firsts, kinds = np.unique(np.sqrt(weights).round(4), axis=0, return_index=True, return_inverse=True)
    counts = np.count_nonzero(weights[firsts], axis=1)
    rising = np.argsort(layout.frequencies)
    bins = [np.resize(rising[weights[first, rising] > 0], counts.max()) for first in firsts]
    return Combs(of_user=kinds.ravel(), counts=counts, bins=bins, weights=weights[firsts])


def delay_grid(layout: Band, combs: Combs, earliest: float, latest: float) -> np.ndarray:
    """Delays in samples over this range, about as close as the band resolves; none that a comb confuses."""
    spacing = max(1.0, 0.8 * layout.fft_size / (np.ptp(layout.frequencies) + 1))
    teeth = max(
        np.median(np.diff(layout.frequencies[own[:count]])) for own, count in zip(combs.bins, combs.counts, strict=True)
    )
    early = -earliest / spacing + 2 * _RINGING
    wanted = early + latest / spacing + _RINGING
    count = max(int(min(wanted, layout.fft_size / (teeth * spacing), _MAX_TAPS)), 1)
    return (np.arange(count) - int(min(early, 0.375 * count))) * spacing


class PdpTableMaker:
    def __init__(self, layout: Band, combs: Combs, delays: np.ndarray) -> None:
        self._combs, self._layout, self._delays = combs, layout, delays
        matrices, gains = zip(*map(self._windowed, range(len(combs.counts))), strict=True)
        apart = np.abs(np.subtract.outer(*[np.arange(len(delays))] * 2))
        self._lock = threading.Lock()
        self.tables = PdpTables(
            combs=combs,
            windows=_stacked(matrices, combs),
            gains=gains,
            inverse_weights=np.divide(1, combs.weights, out=np.zeros_like(combs.weights), where=combs.weights > 0),
            ringing=_FILTER_TAIL / np.maximum(apart, 1.0) ** 2,
            counting=np.arange(combs.bins.shape[1]),
        )

    def _own(self, comb: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A comb's frequencies [Q], the root of its weights, and what each tap gives on them [Q, tap]."""
        own = self._combs.bins[comb, : self._combs.counts[comb]]
        bins, sizes = self._layout.frequencies[own], np.sqrt(self._combs.weights[comb, own], dtype=float)
        return bins, sizes, np.exp(-2j * np.pi * np.outer(bins, self._delays) / self._layout.fft_size) * sizes[:, None]

    def _windowed(self, comb: int) -> tuple[np.ndarray, tuple[float, float]]:
        """The profile is seen through a window with low sidelobes, which a hole such as the DC bin would raise."""
        bins, sizes, steering = self._own(comb)
        step = np.median(np.diff(bins))
        even = np.arange(bins[0], bins[-1] + step / 2, step)
        filling = np.maximum(1 - np.abs(np.interp(even, bins, np.arange(len(bins)))[:, None] - np.arange(len(bins))), 0)
        window = np.sin(np.pi * np.arange(1, len(even) + 1) / (len(even) + 1)) ** 2
        windowed = (np.exp(2j * np.pi * np.outer(self._delays, even) / self._layout.fft_size) * window) @ filling
        noise_gain = np.mean(np.sum(np.abs(windowed) ** 2, axis=1))
        return (windowed / sizes).T, (noise_gain, np.sum(np.abs(windowed @ steering[:, len(windowed) // 2]) ** 2))

    def complete_tables(self) -> PdpTables:
        """With the directions outside the paths, which take long to find and which many frames never need."""
        with self._lock:
            if not self.tables.outside_counts.size:
                self._find_outside()
        return self.tables

    def _find_outside(self) -> None:
        matrices = []
        for comb in range(len(self._combs.counts)):
            _, sizes, steering = self._own(comb)
            vectors, values, _ = np.linalg.svd(steering[:, : 3 * steering.shape[1] // 4 + 1])
            matrices.append(vectors[:, np.count_nonzero(values > 1e-3 * values[0]) :].conj() / sizes[:, None])
        self.tables.outside = _stacked(matrices, self._combs)
        self.tables.outside_counts = [matrix.shape[1] for matrix in matrices]


def _stacked(matrices: "tuple[np.ndarray, ...] | list[np.ndarray]", combs: Combs) -> np.ndarray:
    """Planes [comb, bin, 2, lanes], from a matrix [own bin, column] for each comb."""
    whole = np.zeros((len(matrices), combs.bins.shape[1], max(each.shape[1] for each in matrices)), complex)
    for target, matrix in zip(whole, matrices, strict=True):
        target[: matrix.shape[0], : matrix.shape[1]] = matrix
    return to_planes(whole)


@inner_kernel
def exceeded_by_chance(count: int, chance: float) -> float:
    """What the mean power of `count` unit complex Gaussians exceeds with this chance, which is small.

    Newton's method on the logarithm of the gamma distribution's tail, from Chernoff's bound.
    """
    surprise = -math.log(chance)
    total = count + math.sqrt(2 * count * surprise) + surprise
    for _ in range(3):
        tail, term, order = 0.0, 1.0, count - 1  # The tail over the density.
        while term > 1e-5:
            tail, term, order = tail + term, term * order / total, order - 1
        total += tail * ((count - 1) * math.log(total) - total - math.lgamma(count) + math.log(tail) + surprise)
    return total / count


@lean_kernel
def false_peak(antennas: int, taps: int) -> float:
    """The level that no tap of an absent user's PDP is likely to reach, in noise of unit power."""
    return exceeded_by_chance(antennas, _FALSE_PRESENCE / taps)


@helper
def _is_loud(energy: np.ndarray, user: int, shares_slot: np.ndarray) -> bool:
    least = _LOUD
    for other in range(len(energy)):
        least = max(least, (_LEAK if shares_slot[other] else _FAINT) * energy[other])
    return energy[user] > least


@inner_kernel
def measure_pdp(
    arena: Arena,
    tables: PdpTables,
    combs: np.ndarray,
    ls: np.ndarray,
    precision: np.ndarray,
    shares_slot: np.ndarray,
    variances: np.ndarray,
    absent: np.ndarray,
    peaks: np.ndarray,
) -> tuple[int, int]:
    """From one frame's `ls` [N, M, 2, P] on the users' `combs` [N], to their taps' `variances` over the noise.

    Gives the first tap in which anything arrives, and the one after the last. `precision` [M] is one over each
    antenna's noise. Users who send together, as `shares_slot` [N, N] says, may leak into each other.
    `peaks` [N] takes each user's highest tap, over what its energy would give if it were noise.
    """
    (users, taps), top, antennas = variances.shape, arena.top, 0
    blurred, energy = empty(arena, (users, padded(taps))), empty(arena, users, np.float64)
    excess, ringing = empty(arena, taps, np.float64), tables.ringing
    for each in precision:
        antennas += each != 0
    antennas = max(antennas, 1)
    false_user = false_peak(antennas, taps)
    false_path = exceeded_by_chance(antennas, _FALSE_PATH / (users * taps))
    for user in range(users):
        energy[user] = _blur(arena, tables, combs[user], ls[user], precision, blurred[user]) / antennas
    first, last = taps, -1
    for user in range(users):
        levels, peak = variances[user], 0.0
        noise_gain, path_gain = tables.gains[combs[user], 0], tables.gains[combs[user], 1]
        for tap in range(taps):
            levels[tap] = blurred[user, tap] / (antennas * noise_gain)
            excess[tap], peak = max(levels[tap] - 1, 0), max(peak, levels[tap])
        peaks[user] = peak / max(energy[user], 1)
        present = peaks[user] > false_user or _is_loud(energy, user, shares_slot[user])
        absent[user] = not present
        for tap in range(taps):
            level = levels[tap]
            for other in range(taps):
                level += excess[other] * ringing[tap, other]
            if present and level > false_path:
                first, last = min(first, tap), max(last, tap)
            # No tap within reach is ruled out: one that hides under the training's noise may yet show in the data.
            levels[tap] = max(level - 1, _HIDDEN_TAP / np.sqrt(antennas)) * (noise_gain / path_gain)
    arena.top = top
    if last < 0:  # Where there is no path, both ends fall on the grid's own.
        first, last = 0, taps
    return max(first - _RINGING // 2, 0), min(last + 1 + _RINGING // 2, taps)


@inner_kernel
def _blur(
    arena: Arena, tables: PdpTables, comb: int, ls: np.ndarray, precision: np.ndarray, blurred: np.ndarray
) -> float:
    """Summed over antennas, and over their noise: a user's power in each tap. Gives that on its mean bin."""
    top, taps = arena.top, empty(arena, (len(ls), 2, len(blurred)))
    own, inverse_weights = tables.combs.bins[comb][: tables.combs.counts[comb]], tables.inverse_weights
    matrix_product(ls, own, tables.windows[comb], tables.counting, 0, len(blurred), taps)
    for lane in range(0, len(blurred), WIDTH):
        total = broadcast(0.0)
        for antenna in range(len(ls)):
            total += power(load_complex(taps, (antenna, lane))) * precision[antenna]
        store(blurred, (lane,), total)
    total = broadcast(0.0)
    for antenna in range(len(ls)):
        part = broadcast(0.0)
        for lane in range(0, ls.shape[2], WIDTH):
            part += power(load_complex(ls, (antenna, lane))) * load(inverse_weights, (comb, lane))
        total += part * precision[antenna]
    arena.top = top
    return lane_sum(total) / len(own)


@helper
def project_outside(tables: PdpTables, comb: int, ls: np.ndarray, out: np.ndarray) -> None:
    """From one user's `ls` [M, 2, P] to what no likely channel could give, [M, 2, direction]."""
    own = tables.combs.bins[comb][: tables.combs.counts[comb]]
    matrix_product(ls, own, tables.outside[comb], tables.counting, 0, out.shape[2], out)
