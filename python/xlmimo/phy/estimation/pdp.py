"""Each user's power delay profile as its training shows it, and so who is there at all."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.special

from ..core.grid import Band, FrameLayout
from ..simd.jit import helper, lean_kernel
from ..simd.planes import aligned_empty, to_planes
from ..simd.products import matrix_product
from ..simd.vectors import WIDTH, broadcast, lane_sum, load, load_complex, padded, power, store

_RINGING = 4  # Taps each side of a path, for filters and fractional delays.
_FILTER_TAIL = 0.01  # Of a path, one tap away. Radios roll off at the band's edges, which the window all but hides.
_MAX_TAPS = 640  # Twice the prefix of the `paper` preset and its margins; the cost grows with the cube.
_FALSE_PRESENCE, _FALSE_PATH = 1e-4, 0.03  # The chance in a frame, for each user and for all.
_LOUD = 4.0  # Training this far over the noise is a user, whatever its profile.
# Unless it is so far under the strongest user of its slot, or of all, that it may be that user's leakage.
_LEAK, _FAINT = 0.03, 1e-3
_HIDDEN_TAP = 0.3  # Standard deviations of the noise's profile: the least power that a tap within reach is given.


class Pdp(NamedTuple):
    reach: np.ndarray  # [F, 2]: the first tap in which anything arrives, and the one after the last
    variances: np.ndarray  # [F, N, tap], over the noise
    absent: np.ndarray  # [F, N]


class Combs(NamedTuple):
    """The distinct ways in which users spread their training's energy over the bins."""

    of_user: np.ndarray  # [N]
    counts: np.ndarray  # [comb]
    bins: np.ndarray  # [comb, most]: places in the grid, by rising frequency
    weights: np.ndarray  # [comb, P]


def find_combs(layout: Band, weights: np.ndarray) -> Combs:
    _, firsts, kinds = np.unique(np.sqrt(weights).round(4), axis=0, return_index=True, return_inverse=True)
    counts = np.count_nonzero(weights[firsts], axis=1)
    rising = np.argsort(layout.frequencies)
    bins = [np.resize(rising[weights[first, rising] > 0], counts.max()) for first in firsts]
    return Combs(kinds.ravel().astype(np.int64), counts.astype(np.int64), np.array(bins, np.int64), weights[firsts])


def delay_grid(layout: FrameLayout, combs: Combs) -> np.ndarray:
    """Delays in samples over the layout's range, about as close as the band resolves; none that a comb confuses."""
    spacing = max(1.0, 0.8 * layout.fft_size / (np.ptp(layout.frequencies) + 1))
    teeth = max(
        np.median(np.diff(layout.frequencies[own[:count]])) for own, count in zip(combs.bins, combs.counts, strict=True)
    )
    early = -layout.delays[0] / spacing + 2 * _RINGING
    wanted = early + layout.delays[1] / spacing + _RINGING
    count = max(int(min(wanted, layout.fft_size / (teeth * spacing), _MAX_TAPS)), 1)
    return (np.arange(count) - int(min(early, 0.375 * count))) * spacing


class PdpEstimator:
    def __init__(self, layout: Band, combs: Combs, delays: np.ndarray, rows: np.ndarray) -> None:
        """Users with the same one of `rows` [N] send together, and may leak into each other."""
        self._combs, self._layout, self._delays = combs, layout, delays
        matrices, gains = zip(*map(self._windowed, range(len(combs.counts))), strict=True)
        self._windows = _stacked(matrices, combs)
        self._gains = np.array(gains)[combs.of_user]
        apart = np.abs(np.subtract.outer(*[np.arange(len(delays))] * 2))
        self._ringing = _FILTER_TAIL / np.maximum(apart, 1.0) ** 2
        self._shares_slot = rows[:, None] == rows
        self._inverse_weights = np.divide(1, combs.weights, out=np.zeros_like(combs.weights), where=combs.weights > 0)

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
        filling = np.array([np.interp(even, bins, unit) for unit in np.eye(len(bins))]).T
        window = np.sin(np.pi * np.arange(1, len(even) + 1) / (len(even) + 1)) ** 2
        windowed = (np.exp(2j * np.pi * np.outer(self._delays, even) / self._layout.fft_size) * window) @ filling
        noise_gain = np.mean(np.sum(np.abs(windowed) ** 2, axis=1))
        return (windowed / sizes).T, (noise_gain, np.sum(np.abs(windowed @ steering[:, len(windowed) // 2]) ** 2))

    @functools.cached_property
    def _outside(self) -> tuple[np.ndarray, int]:
        """For each comb, orthonormal directions that all but miss the paths of the nearer delays; and their number."""
        matrices = []
        for comb in range(len(self._combs.counts)):
            _, sizes, steering = self._own(comb)
            vectors, values, _ = np.linalg.svd(steering[:, : 3 * steering.shape[1] // 4 + 1])
            matrices.append(vectors[:, np.count_nonzero(values > 1e-3 * values[0]) :].conj() / sizes[:, None])
        return _stacked(matrices, self._combs), sum(matrices[comb].shape[1] for comb in self._combs.of_user)

    def unexplained(self, ls: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, int]:
        """Noise alone, [F, M, N, 2, lanes]: the training that no likely channel could give; and its size."""
        matrices, count = self._outside
        vectors = aligned_empty(len(chosen), *ls.shape[1:4], matrices.shape[-1])
        _project(ls, chosen, self._combs, matrices, np.arange(matrices.shape[1]), vectors)
        return np.ascontiguousarray(vectors.swapaxes(1, 2)), count

    def estimate(self, ls: np.ndarray, precision: np.ndarray, chosen: np.ndarray) -> Pdp:
        """`precision` [chosen, M] is one over each antenna's noise, and zero for one that is left out."""
        users, taps = ls.shape[1], len(self._delays)
        blurred, energy = aligned_empty(len(chosen), users, padded(taps)), np.empty((len(chosen), users))
        scratch = np.arange(self._windows.shape[1]), aligned_empty(ls.shape[2], 2, padded(taps))
        _measure(ls, precision, chosen, self._combs, self._windows, self._inverse_weights, *scratch, blurred, energy)
        frames, counts = len(chosen), [max(len(row) - row.count(0), 1) for row in precision.tolist()]
        chances = np.array([_chances(count, users, taps) for count in counts]).reshape(frames, 3)
        found = Pdp(np.empty((frames, 2), np.int64), np.empty((frames, users, taps)), np.empty(energy.shape, bool))
        _judge(blurred, energy, chances, self._gains, self._ringing, self._shares_slot, np.empty(taps), found)
        return found


def _stacked(matrices: "tuple[np.ndarray, ...] | list[np.ndarray]", combs: Combs) -> np.ndarray:
    """Planes [comb, bin, 2, lanes], from a matrix [own bin, column] for each comb."""
    whole = np.zeros((len(matrices), combs.bins.shape[1], max(each.shape[1] for each in matrices)), complex)
    for target, matrix in zip(whole, matrices, strict=True):
        target[: matrix.shape[0], : matrix.shape[1]] = matrix
    return to_planes(whole)


@functools.lru_cache(maxsize=256)
def _chances(count: int, users: int, taps: int) -> tuple[float, float, float]:
    """`count`, and the mean powers over that many antennas at which noise shows a false user, and a false path."""
    user, path = scipy.special.gammainccinv(count, [_FALSE_PRESENCE / taps, _FALSE_PATH / (users * taps)]) / count
    return float(count), float(user), float(path)


@helper
def _is_present(peak: float, energy: np.ndarray, user: int, shares_slot: np.ndarray, by_chance: float) -> bool:
    least = _LOUD
    for other in range(len(energy)):
        least = max(least, (_LEAK if shares_slot[other] else _FAINT) * energy[other])
    return peak > by_chance * max(energy[user], 1) or energy[user] > least


@lean_kernel
def _judge(
    blurred: np.ndarray,
    energy: np.ndarray,
    chances: np.ndarray,
    gains: np.ndarray,
    ringing: np.ndarray,
    shares_slot: np.ndarray,
    excess: np.ndarray,
    found: Pdp,
) -> None:
    """From what `_measure` gives. `gains` [N, 2] are the window's, for noise and for a path."""
    frames, users, taps = found.variances.shape
    for frame in range(frames):
        antennas, first, last = chances[frame, 0], taps, -1
        for user in range(users):
            energy[frame, user] /= antennas
        for user in range(users):
            levels, peak = found.variances[frame, user], 0.0
            for tap in range(taps):
                levels[tap] = blurred[frame, user, tap] / (antennas * gains[user, 0])
                excess[tap], peak = max(levels[tap] - 1, 0), max(peak, levels[tap])
            present = _is_present(peak, energy[frame], user, shares_slot[user], chances[frame, 1])
            found.absent[frame, user] = not present
            for tap in range(taps):
                level = levels[tap]
                for other in range(taps):
                    level += excess[other] * ringing[tap, other]
                if present and level > chances[frame, 2]:
                    first, last = min(first, tap), max(last, tap)
                # No tap within reach is ruled out: one that hides under the training's noise may yet show in the data.
                levels[tap] = max(level - 1, _HIDDEN_TAP / np.sqrt(antennas)) * (gains[user, 0] / gains[user, 1])
        if last < 0:  # Where there is no path, both ends fall on the grid's own.
            first, last = 0, taps
        found.reach[frame, 0] = max(first - _RINGING // 2, 0)
        found.reach[frame, 1] = min(last + 1 + _RINGING // 2, taps)


@lean_kernel
def _project(
    ls: np.ndarray, chosen: np.ndarray, combs: Combs, matrices: np.ndarray, counting: np.ndarray, out: np.ndarray
) -> None:
    for index in range(len(chosen)):
        for user in range(ls.shape[1]):
            comb = combs.of_user[user]
            own, left = combs.bins[comb][: combs.counts[comb]], ls[chosen[index], user]
            matrix_product(left, own, matrices[comb], counting, np.int64(0), out.shape[4], out[index, user])


@lean_kernel
def _measure(
    ls: np.ndarray,
    precision: np.ndarray,
    chosen: np.ndarray,
    combs: Combs,
    windows: np.ndarray,
    inverse_weights: np.ndarray,
    counting: np.ndarray,
    taps: np.ndarray,
    blurred: np.ndarray,
    energy: np.ndarray,
) -> None:
    """Summed over antennas, and over their noise: each user's power in each tap, and on its mean bin."""
    _, users, antennas, _, lanes = ls.shape
    for index in range(len(chosen)):
        for user in range(users):
            comb, left = combs.of_user[user], ls[chosen[index], user]
            own = combs.bins[comb][: combs.counts[comb]]
            matrix_product(left, own, windows[comb], counting, np.int64(0), taps.shape[2], taps)
            for lane in range(0, taps.shape[2], WIDTH):
                total = broadcast(0.0)
                for antenna in range(antennas):
                    total += power(load_complex(taps, (antenna, lane))) * precision[index, antenna]
                store(blurred, (index, user, lane), total)
            total = broadcast(0.0)
            for antenna in range(antennas):
                for lane in range(0, lanes, WIDTH):
                    weight = load(inverse_weights, (comb, lane)) * precision[index, antenna]
                    total += power(load_complex(left, (antenna, lane))) * weight
            energy[index, user] = lane_sum(total) / len(own)
