"""From bursts to their resource grids, free of DC, tones, the carrier offset, and values that cannot be right."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..core.grid import ResourceGrid
from ..samples.demodulation import demodulate_windows
from ..samples.stream import as_planes
from ..simd.jit import inline, lean_kernel
from ..simd.planes import aligned_empty, aligned_zeros, from_planes
from ..simd.vectors import WIDTH, broadcast, imag, lane_numbers, lane_sum, load_complex, phasor, real, where
from .agreement import PrefixPeaks
from .frame import Frame
from .ofdm import cyclic_stretches, frame_windows
from .screening import fill_with_mean, has_dropout, lost_samples, moments
from .sync.repair import repair
from .tone_fit import steady_near, subtract_tones

_REFUTED = 10.0  # Nats of evidence that lines are the signal's own.
_SIGNIFICANT_DC = 20.0  # Times the power of a mean that the data on the DC bin would give by chance.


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
    amplitude: np.ndarray  # [F, M]; zero for an antenna that is stuck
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
        samples[:, levels.amplitude[0] == 0] = 0
        cycles = -burst.carrier_offset / frame.fft_size * np.arange(frame.length)
        samples *= np.exp(2j * np.pi * cycles).astype(np.complex64)[:, None]
        if lost is not None:
            repair(frame, samples, lost)
        return samples

    def _levels(self, bursts: Sequence[Burst], whole: bool = True) -> _Levels:
        frame, shape = self._frame, (len(bursts), len(bursts[0].planes))
        levels = _Levels(np.empty(shape, np.complex64), np.empty(shape), np.empty(len(bursts), bool))
        layout = self._windows.starts, self._loud, frame.fft_size, frame.length, self._dc_bin_is_free, whole
        _measure(bursts[0].planes, *_placing(bursts), *layout, *levels)
        return levels

    def _demodulate(
        self, bursts: Sequence[Burst], grid: ResourceGrid, peaks: PrefixPeaks | None, first: int, clean: bool = False
    ) -> np.ndarray:
        levels, part = self._levels(bursts), slice(first, first + len(bursts))
        dc = np.zeros_like(levels.dc) if clean else levels.dc
        gains = np.divide(1, levels.amplitude, out=np.zeros_like(levels.amplitude), where=levels.amplitude > 0)
        samples = bursts[0].planes, *_placing(bursts), dc, gains
        demodulate_windows(self._windows, *samples, grid.values[part], grid.energy[part])
        if peaks is not None:
            peaks.measure(part, *samples)
        grid.scale[part] = levels.amplitude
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
    a, b = complex(lane_sum(real(total)), lane_sum(imag(total))), complex(lane_sum(real(gain)), lane_sum(imag(gain)))
    return mean + a * b.conjugate() * (1 / ((b.real**2 + b.imag**2) * len(starts)))


@lean_kernel
def _measure(
    samples: np.ndarray,
    firsts: np.ndarray,
    cfo: np.ndarray,
    starts: np.ndarray,
    loud: np.ndarray,
    size: int,
    length: int,
    dc_bin_is_free: bool,
    whole: bool,
    dc: np.ndarray,
    amplitude: np.ndarray,
    sound: np.ndarray,
) -> None:
    for frame in range(len(firsts)):
        first, sound[frame] = firsts[frame], True
        for antenna in range(len(samples)):
            mean, variance, plausible = moments(samples, antenna, first, first + length)
            sound[frame] &= plausible and not (variance > 0 and has_dropout(samples, antenna, first, loud))
            # From about half a subcarrier on, DC falls on the signal's next bin, and the empty one says little.
            if dc_bin_is_free and whole and variance > 0 and abs(cfo[frame]) < 0.55:
                mean = _dc_under_signal(samples, antenna, first, starts, size, cfo[frame], mean)
            elif not dc_bin_is_free and (mean.real**2 + mean.imag**2) * length < _SIGNIFICANT_DC * variance:
                mean = complex(0, 0)
            dc[frame, antenna], amplitude[frame, antenna] = mean, np.sqrt(variance)
