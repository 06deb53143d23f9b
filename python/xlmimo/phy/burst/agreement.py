"""Whether the antennas agree about a frame, as each one's own prefixes and training show it.

Every frame is checked, so the kernels look at a few hundred samples of prefix and at the training's symbols alone.
"""

from typing import NamedTuple

import numpy as np

from ..core.arena import Arena, empty, with_arena, zeros
from ..simd.jit import lean_kernel
from ..simd.memory import load_complex, store
from ..simd.planes import to_planes
from ..simd.products import complex_sum
from ..simd.vectors import (
    WIDTH,
    at_least,
    broadcast,
    conj,
    lane_max,
    lane_numbers,
    lane_sum,
    padded,
    power,
    sqrt,
    where,
)
from .frame import Frame
from .ofdm import backoff, used_slots
from .sync.correlation import training_lag

# Samples of prefix that are looked at: enough to see it down to about 0 or -3 dB. The second holds where that takes
# no more than `_CHEAP` samples of the frame.
_PREFIX_SAMPLES, _CHEAP = np.array([128, 256]), 2048
_CLEAR = 4.5  # Times the root mean square of chance, which noise passes once in 10^9.
_MISFIT, _MISFIT_SIGMAS = 0.5, 3.0  # Of the fit that an antenna's SNR promises its training, and how far under it.
_OFFSET_SIGMAS = 6.0
_MOST_COHERENT = np.array([0.95, 0.999])[:, None, None]  # The prefixes' own power is known only to a few percent.
# Cycles over a frame by which an antenna may turn against the others: twice what moving users can be followed through.
# It is at least so many subcarriers, which the phase noise of separate radios gives.
_DRIFT, _LEAST_OFFSET = 0.5, 0.005
_USERS_APART = 0.15  # Subcarriers. Prefixes mix the users, whose own offsets each antenna weighs differently.
_NONE_TO_SPARE = 3.0  # Times as much offset is put up with where the users need every antenna.

_Arrays = tuple[np.ndarray, ...]


class PrefixPeaks:
    """[F, M]: the offset at which an antenna's prefixes fit best, and their complex coherence there.

    Also how many samples that is worth, which is fewer where some are much louder than the rest.
    """

    def __init__(self, frame: Frame, frames: int, antennas: int) -> None:
        self._frame, self._width = frame, 1 << max(frame.prefix.bit_length() - 1, 0)
        count = np.clip(_CHEAP // frame.symbol_length, *-(-_PREFIX_SAMPLES // self._width))
        # The offsets reach into the next symbol, so the last one cannot be used.
        self._starts = frame.symbol_starts[:-1][: count if frame.prefix else 0]
        self.samples = np.ones((frames, antennas))
        self.offsets, self.coherence = np.zeros((frames, antennas)), np.zeros((frames, antennas), complex)

    def measure(
        self, part: slice, samples: np.ndarray, firsts: np.ndarray, cfo: np.ndarray, dc: np.ndarray, gains: np.ndarray
    ) -> None:
        """Of the frames `part`, from their samples and each antenna's `dc` and gain."""
        size, period = self._frame.fft_size, self._frame.symbol_length
        found = self.offsets[part], self.coherence[part], self.samples[part]
        with_arena(
            _find_peaks, (samples, firsts, dc, gains), self._starts - period // 2, (size, period, self._width), found
        )
        self.offsets[part] -= period // 2 + (self._frame.prefix - self._width) / 2
        self.coherence[part] *= np.exp(-2j * np.pi * cfo)[:, None]


class AntennaEvidence(NamedTuple):
    """[F, M], or [M] for one frame."""

    apart: np.ndarray  # Its frame seems to lie earlier or later.
    mismatched: np.ndarray  # It hears symbols, but not this training, or not in their places.
    # [2, ...]: its own carrier offset in subcarriers by prefixes and by repeats, and its sigma, infinite if unknown.
    offsets: np.ndarray
    sigmas: np.ndarray


class AgreementCheck:
    """Threads may share one."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._lag, slots = frame, training_lag(frame), used_slots(frame)
        energy, above = np.abs(frame.covers[:, slots].T) ** 2, np.roll(frame.training, -self._lag, axis=1)
        # Bins that are neighbours in frequency and in the grid too, which most are.
        paired = np.roll(frame.frequencies, -self._lag) - frame.frequencies == self._lag
        paired[-self._lag :] = False
        products = energy @ (above.conj() * frame.training * paired)
        known = np.abs(products) > 1e-6 * np.abs(products).max()
        self._templates = to_planes(np.where(known, np.exp(1j * np.angle(products)), 0))
        self._rows, self._pairs = (slots * frame.training_repeats).astype(np.int64), max(int(known.sum()), 1)
        # A training bin's SNR over that of the data's samples.
        power_sent = (energy @ np.abs(frame.training) ** 2)[known].sum() / self._pairs
        self._boost = float(power_sent) * frame.fft_size / (frame.num_users * len(frame.used_indices))
        limit = max(_DRIFT * min(frame.num_trainings, 2) * frame.fft_size / frame.length, _LEAST_OFFSET)
        self._limits = np.array([limit if frame.num_users == 1 else max(limit, _USERS_APART), limit])

    def evidence(self, grid: np.ndarray, peaks: PrefixPeaks) -> AntennaEvidence:
        frame, sums = self._frame, np.empty((2, *grid.shape[:2]), complex)
        with_arena(_match_training, grid, self._rows, frame.training_repeats, self._lag, self._templates, sums)
        fit, both = sums[0], np.stack([peaks.coherence, sums[1]])
        sizes = np.abs(both).clip(1e-9, _MOST_COHERENT)
        counts = np.stack([peaks.samples, np.full(fit.shape, self._pairs)])
        clear, chance = sizes * np.sqrt(counts) > _CLEAR, self._pairs**-0.5
        sigmas = np.where(clear, np.sqrt((1 - sizes**2) / (2 * counts)) / (2 * np.pi * sizes), np.inf)

        surely = np.maximum(sizes[0] - peaks.samples**-0.5, 0)
        snr = self._boost * surely / (1 - surely)
        promised = snr / (1 + snr) * clear[0]
        if frame.training_repeats > 1:  # Interference during the training spoils its repeats as well.
            promised = np.minimum(promised, sizes[1])
        # A long channel lowers the fit of all the antennas.
        promised *= np.minimum((fit.real / (promised + 1e-9) * clear[0]).max(axis=1, keepdims=True), 1).clip(0)
        misfit = (fit.real < _MISFIT * promised) & (promised - fit.real > _MISFIT_SIGMAS * chance) & clear[0]
        away = np.abs(peaks.offsets) * clear[0]
        late = (np.abs(np.angle(fit)) - 2 * chance / (np.abs(fit) + 1e-9)) * (frame.fft_size / (2 * np.pi * self._lag))
        late *= np.abs(fit) > _CLEAR * chance
        apart = misfit | (away > frame.prefix / 2 + 2) | (late > max(backoff(frame.prefix) - 1, 1))
        return AntennaEvidence(apart, misfit | (away > frame.prefix + 2), np.angle(both) / (2 * np.pi), sigmas)

    def suspect_frames(self, evidence: AntennaEvidence) -> np.ndarray:
        """The frames that need a closer look. Two antennas that differ are each half of that from their mean."""
        allowed = np.maximum(self._limits[:, None, None], _OFFSET_SIGMAS * evidence.sigmas)
        return np.flatnonzero((evidence.apart | (2 * np.abs(evidence.offsets) > allowed).any(axis=0)).any(axis=1))

    def misleading(self, evidence: AntennaEvidence) -> np.ndarray:
        """Marks on the antennas [M] of a frame, already lined up, that one channel and carrier cannot describe."""
        excess = np.zeros(len(evidence.mismatched))
        for offsets, sigmas, limit in zip(evidence.offsets, evidence.sigmas, self._limits, strict=True):
            if (heard := np.flatnonzero(np.isfinite(sigmas) & ~evidence.mismatched)).size:
                middle = _medoid(offsets, heard)
                allowed = np.maximum(limit, _OFFSET_SIGMAS * np.hypot(sigmas, sigmas[middle]))
                excess = np.maximum(excess, np.abs(_wrapped(offsets - offsets[middle])) / allowed)
        to_spare = np.count_nonzero(~evidence.mismatched & (excess <= 1)) >= self._frame.num_users
        marks = evidence.mismatched | (excess > (1 if to_spare else _NONE_TO_SPARE))
        return marks & ~marks.all()


def _wrapped(cycles: np.ndarray) -> np.ndarray:
    return cycles - np.round(cycles)


def _medoid(offsets: np.ndarray, among: np.ndarray) -> int:
    """Of two equal groups it is in the earlier antenna's, so that every frame keeps the same one."""
    distances = np.abs(_wrapped(offsets[among, None] - offsets[among])).sum(axis=1)
    return int(among[np.argmax(distances <= 1.1 * distances.min())])


@lean_kernel
def _find_peaks(arena: Arena, given: _Arrays, starts: np.ndarray, sizes: tuple[int, ...], found: _Arrays) -> None:
    """Products one FFT apart are added over the symbols, and then over `width` samples by doubling."""
    (samples, firsts, dc, gains), (size, period, width), (offsets, coherence, worth) = given, sizes, found
    antennas, span = len(samples), period + width
    folded = zeros(arena, (2, padded(span) + width + WIDTH))
    for item in range(len(firsts) * antennas if len(starts) else 0):
        frame, antenna = divmod(item, antennas)
        mean, gain, level, steady = dc[frame, antenna], np.float32(gains[frame, antenna]), broadcast(0.0), broadcast(0j)
        scatter = broadcast(1e-20)
        for t in range(0, span, WIDTH):
            product, energy, squares = broadcast(0j), broadcast(0.0), broadcast(0.0)
            inside = lane_numbers() < period - t
            for symbol in range(len(starts)):
                at = firsts[frame] + starts[symbol] + t
                value = (load_complex(samples, (antenna, at)) - mean) * gain
                term = (load_complex(samples, (antenna, at + size)) - mean) * gain * conj(value)
                product, energy, squares = product + term, energy + power(value), squares + power(term)
            scatter += where(inside, squares, 0.0)
            store(folded, (t,), where(lane_numbers() < span - t, product, 0.0))
            level, steady = level + where(inside, energy, 0.0), steady + where(inside, product, 0.0)
        done = 1
        while done < width:
            for t in range(0, span, WIDTH):
                store(folded, (t,), load_complex(folded, (t,)) + load_complex(folded, (t + done,)))
            done *= 2
        # A tone matches itself at every offset.
        floor, highest, places = complex_sum(steady) * (width / period), broadcast(0.0), broadcast(0.0)
        for t in range(0, period, WIDTH):
            height = where(lane_numbers() < period - t, power(load_complex(folded, (t,)) - floor), 0.0)
            places = where(height > highest, lane_numbers() + t, places)
            highest = at_least(height, highest)
        place = int(lane_max(where(highest < lane_max(highest), 0.0, places)))
        most = (lane_sum(level) + 1e-20) * (width / period) * (1 - width / period)
        offsets[frame, antenna] = place
        worth[frame, antenna] = min(max(lane_sum(level) ** 2 / lane_sum(scatter) / period, 1.0), len(starts)) * width
        coherence[frame, antenna] = (complex(folded[0, place], folded[1, place]) - floor) * (1 / most)


@lean_kernel
def _match_training(
    arena: Arena, grid: np.ndarray, rows: np.ndarray, repeats: int, lag: int, templates: np.ndarray, sums: np.ndarray
) -> None:
    """sums [2, F, M]: the coherence of neighbouring bins with the training's, and of a slot's last repeat with the one
    before. That is against the rotation which the whole array shows on each bin, and so each user's own.
    """
    (frames, antennas, _, _, lanes), reference = grid.shape, empty(arena, (len(rows), 2, grid.shape[4]))
    for frame in range(frames):
        own = grid[frame]
        for slot in range(len(rows)):
            last = rows[slot] + repeats - 1
            for lane in range(0, lanes, WIDTH):
                total = broadcast(0j)
                for antenna in range(antennas if repeats > 1 else 0):
                    before = load_complex(own, (antenna, last - 1, lane))
                    total += load_complex(own, (antenna, last, lane)) * conj(before)
                weight = power(load_complex(templates, (slot, lane))) / sqrt(power(total) + 1e-30)
                store(reference, (slot, lane), conj(total) * weight)
        for antenna in range(antennas):
            fit, again, energy = broadcast(0j), broadcast(0j), broadcast(1e-20)
            for slot in range(len(rows)):
                first, last = rows[slot], rows[slot] + repeats - 1
                for lane in range(0, lanes, WIDTH):
                    template, value = load_complex(templates, (slot, lane)), load_complex(own, (antenna, last, lane))
                    before = load_complex(own, (antenna, max(last - 1, first), lane))
                    fit += load_complex(own, (antenna, last, lane + lag)) * conj(value) * template
                    again += value * conj(before) * load_complex(reference, (slot, lane))
                    energy += (power(value) + power(before)) * power(template)
            scale = 2 / lane_sum(energy)
            sums[0, frame, antenna], sums[1, frame, antenna] = complex_sum(fit) * scale, complex_sum(again) * scale
