"""From bursts to their resource grids, free of DC, tones, the carrier offset, and values that cannot be right."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..core.arena import Arena, with_arena
from ..core.grid import ResourceGrid
from ..samples.demodulation import Windows, demodulate_windows
from ..samples.stream import as_planes
from ..simd.jit import inline, lean_kernel
from ..simd.memory import load_complex
from ..simd.planes import aligned_empty, aligned_zeros, from_planes
from ..simd.products import complex_sum
from ..simd.vectors import WIDTH, broadcast, lane_numbers, phasor, where
from .agreement import PrefixPeaks
from .frame import Frame
from .ofdm import cyclic_stretches, frame_windows
from .screening import fill_with_mean, has_dropout, lost_samples, moments
from .sync.repair import repair
from .tone_fit import steady_near, subtract_tones

_REFUTED = 10.0  # Nats of evidence that lines are the signal's own.
_SIGNIFICANT_DC = 20.0  # Times the power of a mean that the data on the DC bin would give by chance.
_CACHED_SAMPLES = 1 << 16  # Half a megabyte.
_NO_GRID = ResourceGrid(np.empty((0,) * 5, np.float32), np.empty((0, 0)), np.empty((0, 0, 0), np.float32))


class Burst(NamedTuple):
    """A frame as it lies in the stream."""

    start: int  # Index in the stream of the frame's first sample, at the users' mean delay.
    carrier_offset: float  # Subcarriers.
    tones: tuple[float, ...]  # Cycles a sample.
    planes: np.ndarray  # [M, 2, T], shared with other bursts; not to be written
    first: int  # Where the frame starts in them.
    step: float = 1.0  # Samples of the stream for each of theirs, where it was resampled.
    # Where antennas were lined up: how many samples after `start` the frame is in each one's own stream.
    antenna_delays: tuple[int, ...] = ()
    antennas_left_out: tuple[int, ...] = ()

    def detached(self, frame: Frame) -> "Burst":
        """With a copy of just its own samples and `antenna_reach` on each side, to be changed or sent elsewhere."""
        reach = antenna_reach(frame)
        low, width = self.first - reach, frame.length + 2 * reach + WIDTH
        planes, held = aligned_zeros(len(self.planes), 2, width), self.planes[..., max(low, 0) : low + width - WIDTH]
        planes[..., max(-low, 0) :][..., : held.shape[2]] = held
        return self._replace(planes=planes, first=reach)


def antenna_reach(frame: Frame) -> int:
    """How early or late an antenna may be and still be lined up: a symbol, and a little for its channel."""
    return 5 * frame.symbol_length // 4


class _Levels(NamedTuple):
    dc: np.ndarray  # [F, M]
    gain: np.ndarray  # [F, M]: it brings each to unit power, and is zero for an antenna that is stuck
    sound: np.ndarray  # [F]: whether there is no sample to mend


class BurstCleaner:
    """Threads may share one."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._windows = frame, frame_windows(frame)
        self._loud = np.c_[frame.symbol_starts, frame.symbol_starts + frame.prefix + frame.fft_size].astype(np.int64)
        self._dc_bin_is_free = 0 not in frame.used_indices
        edge = frame.prefix // 4  # Here the channel mixes in the neighbouring symbol.
        self._cyclic = np.concatenate([np.arange(first + edge, end - edge) for first, end in cyclic_stretches(frame)])

    def grids(self, bursts: Sequence[Burst], peaks: PrefixPeaks | None = None) -> ResourceGrid:
        """`peaks` is filled from the same clean samples."""
        antennas, done = len(bursts[0].planes), 0
        values = aligned_empty(len(bursts), antennas, *self._windows.factors.shape)
        grid = ResourceGrid(values, np.empty(values.shape[:2]), np.empty(values.shape[:3], np.float32))
        for _, group in groupby(bursts, lambda burst: id(burst.planes)):
            own = list(group)
            sound = self._demodulate(own, grid, peaks, done)
            for index, burst in enumerate(own):
                if burst.tones or not sound[index]:
                    clean = Burst(0, 0.0, (), as_planes(self.samples(burst), WIDTH), 0)
                    self._demodulate([clean], grid, peaks, done + index, True)
            done += len(own)
        return grid

    def samples(self, burst: Burst) -> np.ndarray:
        """A corrected copy [length, M], at the stream's own scale. What was lost beyond repair is zero."""
        frame, levels = self._frame, self._levels([burst])
        samples = from_planes(burst.planes[..., burst.first :], frame.length).T.copy()
        lost = None
        if not levels.sound[0]:
            loud = np.zeros(frame.length, bool)
            loud[self._loud[:, :1] + np.arange(frame.prefix + frame.fft_size)] = True
            lost = lost_samples(samples, loud)
            fill_with_mean(samples, lost)
            lost = lost if lost.any() else None
        if burst.tones:
            samples = self._without_tones(samples, burst, lost)
        if burst.tones or not levels.sound[0]:
            levels = self._levels([burst._replace(planes=as_planes(samples, WIDTH), first=0)], lost is None)
        samples -= levels.dc[0]
        samples[:, levels.gain[0] == 0] = 0
        cycles = -burst.carrier_offset / frame.fft_size * np.arange(frame.length)
        samples *= np.exp(2j * np.pi * cycles).astype(np.complex64)[:, None]
        if lost is not None:
            repair(frame, samples, lost)
        return samples

    def _levels(
        self, bursts: Sequence[Burst], whole: bool = True, grid: ResourceGrid = _NO_GRID, clean: bool = False
    ) -> _Levels:
        """Measure the bursts, and fill their `grid` if one is given. No DC is taken from bursts that are `clean`."""
        shape, placing = (len(bursts), len(bursts[0].planes)), _placing(bursts)
        levels = _Levels(np.empty(shape, np.complex64), np.empty(shape), np.empty(len(bursts), bool))
        rules = self._loud, self._frame.length, self._dc_bin_is_free, whole, clean
        with_arena(_measure, self._windows, bursts[0].planes, *placing, rules, levels, grid)
        return levels

    def _demodulate(
        self, bursts: Sequence[Burst], grid: ResourceGrid, peaks: PrefixPeaks | None, first: int, clean: bool = False
    ) -> np.ndarray:
        part = slice(first, first + len(bursts))
        levels = self._levels(bursts, True, ResourceGrid(*(each[part] for each in grid)), clean)
        if peaks is not None:
            peaks.measure(part, bursts[0].planes, *_placing(bursts), levels.dc, levels.gain)
        return levels.sound

    def _without_tones(self, samples: np.ndarray, burst: Burst, lost: np.ndarray | None) -> np.ndarray:
        without = samples - samples.mean(axis=0, dtype=complex).astype(np.complex64)
        before = self._mismatch(without, burst.carrier_offset)
        # The search measured them over more than the frame. The strongest needs its frequency here to the last digit.
        planes, count = as_planes(without if lost is None else without * ~lost, WIDTH), len(samples)
        strongest = steady_near(planes, 0, count, burst.tones[0]) or burst.tones[0]
        subtract_tones(planes, 0, count, (strongest, *burst.tones[1:]))
        without = from_planes(planes, count).T.copy()
        # Data that repeats from symbol to symbol makes lines too. Taking those out spoils the prefixes.
        against = len(self._cyclic) * np.log(self._mismatch(without, burst.carrier_offset) / before).sum()
        return without if against < _REFUTED else samples

    def _mismatch(self, samples: np.ndarray, carrier_offset: float) -> np.ndarray:
        """Each antenna's energy in the differences between prefixes and what they copy."""
        expected = samples[self._cyclic] * np.complex64(np.exp(2j * np.pi * carrier_offset))
        difference = np.abs(samples[self._cyclic + self._frame.fft_size] - expected)
        return np.square(difference, dtype=float).sum(axis=0) + 1e-100


def _placing(bursts: Sequence[Burst]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([each.first for each in bursts], np.int64), np.array([each.carrier_offset for each in bursts])


@inline
def _dc_under_signal(
    samples: np.ndarray, antenna: int, first: int, starts: np.ndarray, size: int, cfo: float, mean: complex
) -> complex:
    """DC as the signal's empty bin shows it. With a carrier offset, the plain mean would hold some of the signal."""
    total, gain = broadcast(0j), broadcast(0j)
    for t in range(0, size, WIDTH):
        column, inside = broadcast(0j), lane_numbers() < size - t
        for symbol in range(len(starts)):
            column += load_complex(samples, (antenna, first + starts[symbol] + t)) - mean
        weight = phasor((lane_numbers() + t) * (-2 * np.pi * cfo / size))
        total += where(inside, column * weight, 0.0)
        gain += where(inside, weight, 0.0)
    a, b = complex_sum(total), complex_sum(gain)
    return mean + a * b.conjugate() * (1 / ((b.real**2 + b.imag**2) * len(starts)))


@lean_kernel
def _measure(
    arena: Arena,
    windows: Windows,
    samples: np.ndarray,
    firsts: np.ndarray,
    cfo: np.ndarray,
    rules: tuple[np.ndarray, int, bool, bool, bool],
    levels: _Levels,
    grid: ResourceGrid,
) -> None:
    """A few antennas at a time, so that their samples are still in the cache for the FFT."""
    (loud, length, dc_bin_is_free, whole, clean), size = rules, len(windows.plan.places)
    together = max(_CACHED_SAMPLES // length // 4, 1) * 4
    for frame, first in enumerate(firsts):
        dc, gain, levels.sound[frame] = levels.dc[frame], levels.gain[frame], True
        for antenna in range(len(samples)):
            mean, variance, plausible = moments(samples, antenna, first, first + length)
            levels.sound[frame] &= plausible and not (variance > 0 and has_dropout(samples, antenna, first, loud))
            # From about half a subcarrier on, DC falls on the signal's next bin, and the empty one says little.
            if dc_bin_is_free and whole and variance > 0 and abs(cfo[frame]) < 0.55:
                mean = _dc_under_signal(samples, antenna, first, windows.starts, size, cfo[frame], mean)
            elif not dc_bin_is_free and (mean.real**2 + mean.imag**2) * length < _SIGNIFICANT_DC * variance:
                mean = complex(0, 0)
            dc[antenna], gain[antenna] = 0 if clean else mean, 1 / np.sqrt(variance) if variance > 0 else 0
            if len(grid.values):
                grid.scale[frame, antenna], own = np.sqrt(variance), slice(antenna // together * together, antenna + 1)
                if (antenna + 1) % together == 0 or antenna + 1 == len(samples):
                    found = grid.values[frame][own], grid.energy[frame][own]
                    demodulate_windows(arena, windows, samples[own], first, cfo[frame], dc[own], gain[own], *found)
