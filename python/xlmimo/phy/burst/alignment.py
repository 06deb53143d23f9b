"""Lining up antennas that are early or late, and leaving out those that would mislead."""

import functools
from collections.abc import Sequence
from itertools import groupby

import numpy as np
import scipy.fft

from ..core.grid import ResourceGrid
from ..samples.stream import as_planes
from ..simd.planes import from_planes
from ..simd.vectors import WIDTH
from .agreement import AgreementCheck, AntennaEvidence, PrefixPeaks
from .cleaning import Burst, BurstCleaner, antenna_reach
from .frame import Frame
from .ofdm import backoff, cyclic_stretches, modulate_training
from .tone_fit import subtract_tones

_MOST_FILTERS = 16  # Users' slots that time an antenna. More would only cost time.
_CLEAR_SIGMAS = 6.0
_FAINT = 0.01  # Of the loudest stretch. Under that a silent slot is not scaled up, with whatever leaks into it.
_WORTH_MOVING = 1.1  # Times the power that the prefix holds as the antenna lies.
_NEARER = 0.1  # The preference for no delay over the largest, where slots are alike and fit as well one further on.


class AntennaAligner:
    """Each frame is judged by itself, so threads may share one."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._check, self.cleaner = frame, AgreementCheck(frame), BurstCleaner(frame)
        self._reach, self._window = antenna_reach(frame), max(frame.prefix, 2) + 1

    def grids(self, bursts: Sequence[Burst]) -> tuple[list[Burst], ResourceGrid]:
        """The bursts with their antennas in agreement, and their grids."""
        (grid, evidence), agreed = self._examined(bursts), list(bursts)
        for index in self._check.suspect_frames(evidence) if len(bursts[0].planes) > 1 else ():
            agreed[index] = self._agreed(bursts[index], AntennaEvidence(*(part[..., index, :] for part in evidence)))
            if agreed[index] is not bursts[index]:
                for whole, own in zip(grid, self.cleaner.grids([agreed[index]]), strict=True):
                    whole[index] = own[0]
        return agreed, grid

    def _examined(self, bursts: Sequence[Burst]) -> tuple[ResourceGrid, AntennaEvidence]:
        peaks = PrefixPeaks(self._frame, len(bursts), len(bursts[0].planes))
        grid = self.cleaner.grids(bursts, peaks)
        return grid, self._check.evidence(grid.values, peaks)

    def _agreed(self, burst: Burst, evidence: AntennaEvidence) -> Burst:
        if evidence.apart.any() and (delays := self._delays(burst, evidence.apart)) is not None:
            lined_up = self._retuned(self._moved(burst, delays))
            evidence = AntennaEvidence(*(part[..., 0, :] for part in self._examined([lined_up])[1]))
        else:
            lined_up, delays = burst, np.zeros(len(burst.planes), int)
        if (misleading := self._check.misleading(evidence)).any():
            lined_up = lined_up.detached(self._frame)
            lined_up.planes[misleading] = 0
            lined_up = self._retuned(lined_up)._replace(antennas_left_out=tuple(np.flatnonzero(misleading).tolist()))
        if not delays.any():
            return lined_up
        first = delays[np.argmin(misleading)]
        own = np.rint(np.where(misleading, 0, delays - first) * burst.step).astype(int) + (burst.antenna_delays or 0)
        start = burst.start + round(first * burst.step)
        return lined_up._replace(start=start, antenna_delays=tuple(own.tolist()) if own.any() else ())

    def _moved(self, burst: Burst, delays: np.ndarray) -> Burst:
        moved, length = burst.detached(self._frame), self._frame.length
        for delay in np.unique(delays[delays != 0]):
            own, first = delays == delay, moved.first + delay
            moved.planes[own, :, moved.first : moved.first + length] = moved.planes[own, :, first : first + length]
        return moved

    def _retuned(self, burst: Burst) -> Burst:
        """With the carrier offset that its prefixes show now. What was found had the other antennas in it."""
        clean, size = self.cleaner.samples(burst), self._frame.fft_size
        early, late = (clean[self._cyclic + shift].astype(complex) for shift in (0, size))
        match = (late * early.conj()).sum(axis=0) / ((np.abs(early) ** 2).sum(axis=0) + 1e-100)
        return burst._replace(carrier_offset=burst.carrier_offset + float(np.angle(match.sum())) / (2 * np.pi))

    @functools.cached_property
    def _cyclic(self) -> np.ndarray:
        return np.concatenate([np.arange(first, end) for first, end in cyclic_stretches(self._frame)])

    @functools.cached_property
    def _filters(self) -> list[tuple[int, np.ndarray]]:
        """Where some users' slots start, and the spectra of their matched filters."""
        frame, sent = self._frame, np.argwhere(self._frame.covers.T)
        size = scipy.fft.next_fast_len(frame.slot_length + 2 * self._reach)
        chosen = sent[np.unique(np.linspace(0, len(sent) - 1, _MOST_FILTERS).round().astype(int))]
        # Users who train together on the same bins are told apart by their covers, but need not be for their timing.
        return [
            (int(frame.slot_starts[0, slot]), scipy.fft.fft(modulate_training(frame, user), size).conj())
            for slot, user in chosen
        ]

    def _around_training(self, burst: Burst, antennas: np.ndarray) -> np.ndarray:
        """Clean samples [antenna, T] from `reach` before the training to as far after it."""
        frame = self._frame
        low, count = burst.first - self._reach, frame.training_length + 2 * self._reach + 1
        held = burst.planes[antennas, :, max(low, 0) : low + count].astype(float)
        samples = np.pad(held[:, 0] + 1j * held[:, 1], ((0, 0), (max(-low, 0), WIDTH)))[:, :count]
        samples[~np.isfinite(samples)] = 0
        samples -= samples.mean(axis=1, keepdims=True)
        samples /= np.abs(samples).max(axis=1, keepdims=True) + 1e-100
        if burst.tones:
            planes = as_planes(samples.T, WIDTH)
            subtract_tones(planes, 0, samples.shape[1], burst.tones)
            samples = from_planes(planes, samples.shape[1])
        samples *= np.exp(-2j * np.pi * burst.carrier_offset / frame.fft_size * np.arange(samples.shape[1]))
        return samples.astype(np.complex64)

    def _profiles(self, burst: Burst, antennas: np.ndarray) -> np.ndarray:
        """[antenna, delay]: the share of the power that the matched filters explain, from -reach to reach."""
        frame, samples, lags = self._frame, self._around_training(burst, antennas), 2 * self._reach + 1
        length, profiles = frame.slot_length - frame.zero_prefix - frame.zero_suffix, np.zeros((len(samples), lags))
        running = np.cumsum(np.pad(np.abs(samples) ** 2, ((0, 0), (1, 0))), axis=1, dtype=float)
        powers = running[:, length:] - running[:, :-length]
        powers += _FAINT * powers.max(axis=1, keepdims=True) + 1e-30
        for start, filters in groupby(self._filters, lambda each: each[0]):
            matched = [each[1] for each in filters]
            spectra = scipy.fft.fft(samples[:, start : start + length + lags - 1], len(matched[0]))
            outputs = sum(np.abs(scipy.fft.ifft(spectra * each)[:, :lags]) ** 2 for each in matched)
            profiles += outputs / powers[:, start : start + lags]
        return profiles

    def _delays(self, burst: Burst, suspects: np.ndarray) -> np.ndarray | None:
        """Each antenna's, or None if moving the suspects would bring no more of their paths within the prefix."""
        profiles = np.zeros((len(suspects), 2 * self._reach + 1))
        profiles[suspects] = self._profiles(burst, suspects)
        if not self._centres(profiles[suspects])[1].any():
            return None
        if not suspects.all():
            profiles[~suspects] = self._profiles(burst, ~suspects)
        centres = self._centres(profiles)[0]
        heard = np.flatnonzero(np.isfinite(centres))
        heard = heard[np.argsort(centres[heard])]
        delays = np.zeros(len(centres))
        # Antennas of one radio differ only by their channels, and move together.
        for group in np.split(heard, np.flatnonzero(np.diff(centres[heard]) > self._window / 4) + 1):
            delays[group] = centres[group].mean() if np.ptp(centres[group]) < self._window / 2 else centres[group]
        # One that does not show its own is likeliest to be on its neighbour's radio.
        return np.rint(delays[heard[np.abs(np.arange(len(delays))[:, None] - heard).argmin(axis=1)]]).astype(int)

    def _centres(self, profiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each antenna's mean delay, NaN if its training does not show; and whether it is worth moving."""
        window, reach, rows = self._window, self._reach, np.arange(len(profiles))
        running = np.cumsum(np.pad(profiles, ((0, 0), (1, 0))), axis=1)
        held, delays = running[:, window:] - running[:, :-window], np.arange(-reach, reach + 1)
        floor = np.median(held, axis=1, keepdims=True)
        best = np.argmax(held * (1 - _NEARER * np.abs(delays[: held.shape[1]] + window // 2) / reach), axis=1)
        cells = len(self._filters) * window * len(self._frame.used_indices) / self._frame.fft_size
        clear = held[rows, best] > floor[:, 0] * (1 + _CLEAR_SIGMAS / np.sqrt(cells))
        excess, centres = np.maximum(profiles - floor / window, 1e-30), delays[best] + window / 2
        for _ in range(2):
            near = excess * (np.abs(delays - centres[:, None]) <= window / 2 + 1)
            centres = near @ delays / near.sum(axis=1)
        as_it_lies = held[:, reach - max(backoff(self._frame.prefix), 1)] - floor[:, 0]
        return np.where(clear, centres, np.nan), clear & (held[rows, best] - floor[:, 0] > _WORTH_MOVING * as_it_lies)
