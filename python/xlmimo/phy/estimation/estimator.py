"""From a frame's grid to what the detector needs: the channel, the noise at each antenna, and each user's phase."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..checks import numbers, whole_number
from ..detection import api
from ..kernels.jit import kernel
from ..waveforms.burst.finder import WARMING_FRAME, check_array, warming_burst
from ..waveforms.burst.frame import Frame
from ..waveforms.burst.ofdm import demodulate, grid_shape
from .distortion import whiten_along_users
from .fit import ChannelFit, Received, Tools
from .noise import RepeatCombiner, power_by_row, whitening

MAX_ROUNDS = 16
_LEAST_NOISE = 1e-6  # Of an antenna's power: about where single precision gives out.
_ASSUMED_NOISE = 1e-2  # Where the training leaves no room to measure it.
_LEAST_NOISE_VECTORS = 8


class Estimate(NamedTuple):
    """In units in which the noise is near 1, whatever the scale of the samples.

    Where the noise is not white, as with a distorted user or interference that is rejected, y and h are whitened.
    """

    y: np.ndarray  # [S, K, M]; NaN in a symbol that was lost, which `detect` erases
    h: np.ndarray  # [K, N, M]
    noise_var: np.ndarray  # [M], the error of h included
    phase: np.ndarray  # [S, N], for `expand_phase`
    drift: np.ndarray  # [N], likewise
    user_offsets: np.ndarray  # [N], subcarriers from the common carrier offset
    absent: np.ndarray  # [N]; h is zero for these users


class ChannelEstimator:
    """Estimates from training and pilots, and then for up to `rounds` rounds from decisions on the data.

    `reject_interference` whitens by the covariance of what the users do not explain, at twice the cost.
    """

    def __init__(
        self, frame: Frame, num_antennas: int, rounds: int = 2, reject_interference: bool = False, threads: int = 1
    ) -> None:
        antennas = check_array(frame, num_antennas)
        self._frame, self._shape = frame, (*grid_shape(frame), antennas)
        self.rounds, self.reject_interference = rounds, reject_interference
        api.prepare("qpsk", frame.num_users, "lmmse", threads=threads)
        self._tools, self._combiner = Tools(frame, threads), RepeatCombiner(frame)
        if frame is not WARMING_FRAME:
            ChannelEstimator(WARMING_FRAME, 1).estimate(demodulate(WARMING_FRAME, warming_burst()))

    @property
    def rounds(self) -> int:
        return self._rounds

    @rounds.setter
    def rounds(self, value: int) -> None:
        self._rounds = whole_number("rounds", value, 0, MAX_ROUNDS)

    def estimate(self, grid: ArrayLike) -> Estimate:
        """`grid` is [G, U, M], as `demodulate` gives it. A symbol that is all zero or not finite counts as lost."""
        grid = np.require(numbers("grid", grid, np.complex64), requirements=["C", "W", "A"])
        if grid.shape != self._shape:
            raise ValueError(f"grid must have shape {self._shape} for this frame and array, not {grid.shape}")
        rounds, reject = self._rounds, self.reject_interference
        received, units = self._at_unit_noise(grid, reject)
        fit = ChannelFit(self._tools, received, rounds)
        if reject and rounds:
            received, units = self._at_unit_noise(fit.grid @ whitening(*fit.residual_covariance()), False)
            del fit
            fit = ChannelFit(self._tools, received, rounds)
        return self._handed_over(fit, units)

    def _at_unit_noise(self, grid: np.ndarray, whiten: bool) -> tuple[Received, np.ndarray]:
        """Also each antenna's noise amplitude in the grid's own units."""
        grid, power = _finite(grid)
        split, kept = len(grid) - self._frame.data_symbols, power.any(axis=1)
        size = np.sqrt(power.sum(axis=0) / (len(grid) * grid.shape[1]))
        live = size > 1e-33
        live &= ~self._unsteady(power[split:][kept[split:]], np.count_nonzero(live))
        gain = live / np.maximum(size, 1e-33)
        training, noise, offsets = self._combiner.combine(_scaled(grid[:split], gain), kept[:split])
        if len(noise) < _LEAST_NOISE_VECTORS:
            noise = self._tools.smoother.unexplained(training)
        if len(noise) < _LEAST_NOISE_VECTORS:
            share = np.full(len(live), _ASSUMED_NOISE)
        elif whiten:
            covariance = noise.conj().T @ noise / len(noise) + np.diag(_LEAST_NOISE * live)
            return self._at_unit_noise(_scaled(grid, gain) @ whitening(covariance, len(noise)), False)
        else:
            share = np.maximum(power_by_row(noise[None])[0] / len(noise), _LEAST_NOISE)
        lift = share**-0.5
        received = Received(_scaled(grid, gain * lift), _scaled(training, lift), kept[split:], live, offsets)
        return received, live * size / lift

    def _unsteady(self, power: np.ndarray, num_live: int) -> np.ndarray:
        """Antennas whose `power` [S, M] jumps in the frame, as from a pulse or a loose cable, if they can be spared.

        One noise variance and one channel cannot describe such an antenna, and it would mislead every decision.
        """
        by_chance = 2 * np.exp(8 / self._shape[1] ** 0.5)
        jumps = power.max(axis=0, initial=0) / by_chance > power.min(axis=0, initial=np.inf)
        spare = min(max(num_live // 4, 1), num_live - self._frame.num_users - 1)
        return jumps & (np.count_nonzero(jumps) <= spare)

    def _handed_over(self, fit: ChannelFit, units: np.ndarray) -> Estimate:
        """Back to the antennas' own proportions, with h as it is at the middle data symbol."""
        frame, tracker, noise, present = self._frame, self._tools.tracker, fit.noise, ~fit.absent
        bins, live = frame.num_subcarriers, units > 0
        usual = np.sort(units)[-(np.count_nonzero(live) + 1) // 2]
        units = np.where(live, np.minimum(np.maximum(units / max(usual, 1e-300), 1e-12), 1e12), 1)
        if fit.compression is not None:
            np.subtract(fit.y, (fit.compression @ fit.h).swapaxes(0, 1), out=fit.y)
        trust, drift = fit.bin_trust()[:bins, None], fit.track.drift * present
        tilt = (frame.frequencies[:bins, None] * (drift * tracker.elapsed_to_middle)).astype(np.float32)
        y, h = np.empty((frame.data_symbols, bins, len(units)), np.complex64), fit.h[:bins]
        _rescale(fit.y, np.repeat(trust.T.astype(np.complex64), len(y), axis=0), units, y)
        _rescale(h, (trust * (np.cos(tilt) + 1j * np.sin(tilt))).astype(np.complex64), units, h)
        noise_var = (noise.variance * units**2).astype(np.float32)
        if noise.distortion.any():
            whiten_along_users(y, h, noise_var, noise.distortion)
        y[~fit.kept] = np.nan
        phase = (fit.track.phase * present).astype(np.float32)
        offsets = fit.track.rate * present / tracker.radians_per_subcarrier
        return Estimate(y, h, noise_var, phase, drift.astype(np.float32), offsets, fit.absent)


def _finite(grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The grid without the symbols, or the antennas, that hold NaN or infinity; and its power [G, M]."""
    power = power_by_row(grid)
    if (finite := np.isfinite(power)).all():
        return grid, power
    grid, spoiled = grid.copy(), finite.mean(axis=0) < 0.5
    grid[:, :, spoiled] = 0
    grid[~finite[:, ~spoiled].all(axis=1)] = 0
    return grid, power_by_row(grid)


def _scaled(values: np.ndarray, by_antenna: np.ndarray) -> np.ndarray:
    out = np.empty_like(values)
    _rescale(values, np.ones(values.shape[:2], np.complex64), by_antenna, out)
    return out


@kernel
def _rescale(values: np.ndarray, by_row: np.ndarray, by_antenna: np.ndarray, out: np.ndarray) -> None:
    """out[a, b, m] = values[a, b, m] * by_row[a, b] * by_antenna[m]; `out` may be `values`."""
    factors, row = by_antenna.astype(np.float32), np.empty(len(by_antenna), np.complex64)
    for a in range(out.shape[0]):
        for b in range(out.shape[1]):
            common = by_row[a, b]
            for m in range(len(row)):
                value = values[a, b, m]
                row[m] = complex(value.real * factors[m], value.imag * factors[m]) * common
            for m in range(len(row)):
                out[a, b, m] = row[m]
