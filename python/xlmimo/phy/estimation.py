"""From a frame's grid to what the detector needs: the channel, the noise at each antenna, and each user's phase."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .checks import numbers, whole_number
from .detection import api
from .estimation_distortion import whiten_along_users
from .estimation_fit import ChannelFit, Tools
from .estimation_noise import RepeatCombiner, power_by_row, whitening
from .frame import Frame
from .ofdm import demodulate, grid_shape, modulate
from .sync import check_array

MAX_ROUNDS = 16
_LEAST_NOISE = 1e-6  # Of an antenna's power: about where single precision gives out.
_ASSUMED_NOISE = 1e-2  # Where the training leaves no room to measure it.
_LEAST_NOISE_VECTORS = 8


class Estimate(NamedTuple):
    """In units in which the noise is near 1, whatever the scale of the samples."""

    y: np.ndarray  # [S, K, M]; NaN in a symbol that was lost, which `detect` erases
    h: np.ndarray  # [K, N, M]
    noise_var: np.ndarray  # [M], the error of h included
    phase: np.ndarray  # [S, N], for `expand_phase`
    drift: np.ndarray  # [N], likewise
    user_offsets: np.ndarray  # [N], subcarriers from the common carrier offset
    absent: np.ndarray  # [N]; h is zero for these users


class ChannelEstimator:
    """Estimates from training and pilots, and then for up to `rounds` rounds from decisions on the data.

    With `reject_interference`, y and h are whitened by the covariance of what the users do not explain.
    """

    def __init__(
        self, frame: Frame, num_antennas: int, rounds: int = 2, reject_interference: bool = False, threads: int = 1
    ) -> None:
        self._frame, self._shape = frame, (check_array(frame, num_antennas),)
        self._shape = (*grid_shape(frame), *self._shape)
        self.rounds, self.reject_interference = rounds, reject_interference
        api.prepare("qpsk", frame.num_users, "lmmse", None, None, True, threads)
        self._tools, self._combiner = Tools(frame, threads), RepeatCombiner(frame)
        if frame != _WARMING_FRAME:
            bits = np.arange(_WARMING_FRAME.coded_bits(0)) % 7 % 2
            burst = modulate(_WARMING_FRAME, 0, bits)[:, None]
            ChannelEstimator(_WARMING_FRAME, 1).estimate(demodulate(_WARMING_FRAME, burst))

    @property
    def rounds(self) -> int:
        return self._rounds

    @rounds.setter
    def rounds(self, value: int) -> None:
        self._rounds = whole_number("rounds", value, 0, MAX_ROUNDS)

    def estimate(self, grid: ArrayLike) -> Estimate:
        """`grid` is [G, U, M], as `demodulate` gives it. A symbol that is all zero or not finite counts as lost."""
        grid = np.ascontiguousarray(numbers("grid", grid, np.complex64))
        if grid.shape != self._shape:
            raise ValueError(f"grid must have shape {self._shape} for this frame and array, not {grid.shape}")
        rounds, reject = self._rounds, self.reject_interference
        if not grid.flags.writeable:
            grid = grid.copy()
        fit, units = self._fit(grid, rounds, reject)
        if reject and rounds:
            fit, units = self._fit(fit.grid @ whitening(*fit.residual_covariance()), rounds, False)
        return self._handed_over(fit, np.ones_like(units) if reject else units)

    def _fit(self, grid: np.ndarray, rounds: int, reject: bool) -> tuple[ChannelFit, np.ndarray]:
        """The fit to the grid at unit noise, and each antenna's noise amplitude in the grid's own units."""
        grid, kept, size = _at_unit_power(grid)
        split = len(grid) - self._frame.data_symbols
        training, noise, offsets = self._combiner.combine(grid[:split], kept[:split])
        if len(noise) < _LEAST_NOISE_VECTORS:
            noise = self._tools.smoother.unexplained(training)
        measured = len(noise) >= _LEAST_NOISE_VECTORS
        if reject and measured:
            covariance = noise.conj().T @ noise / len(noise) + np.diag(_LEAST_NOISE * (size > 0))
            return self._fit(grid @ whitening(covariance, len(noise)), rounds, False)
        share = power_by_row(noise[None])[0] / len(noise) if measured else _ASSUMED_NOISE
        noise_size = np.sqrt(np.maximum(share, _LEAST_NOISE)) * np.ones_like(size)
        _scale_antennas(grid, 1 / noise_size)
        _scale_antennas(training, 1 / noise_size)
        fit = ChannelFit(self._tools, grid, training, kept[split:], size > 0, offsets)
        for _ in range(rounds):
            if fit.refine():
                break
        return fit, noise_size * size

    def _handed_over(self, fit: ChannelFit, units: np.ndarray) -> Estimate:
        """Back to the antennas' own proportions, with h as it is at the middle data symbol."""
        frame, tracker = self._frame, self._tools.tracker
        bins, live = frame.num_subcarriers, units > 0
        units = np.where(live, units / np.sort(units)[-(live.sum() + 1) // 2], 1) if live.any() else units + 1
        units = units.clip(1e-12, 1e12)
        y, h, noise, present = fit.y[:, :bins].copy(), fit.h[:bins], fit.noise, ~fit.absent
        if fit.compression is not None:
            y -= (fit.compression[:bins] @ h).swapaxes(0, 1)
        if (doubted := np.flatnonzero(fit.bin_trust[:bins] < 1)).size:
            y[:, doubted] *= fit.bin_trust[doubted, None]
            h[doubted] *= fit.bin_trust[doubted, None, None]
        if noise.distortion.any():
            whiten_along_users(y, h, noise.variance, noise.distortion)
        tilt = np.outer(frame.frequencies[:bins], fit.track.drift * tracker.elapsed.mean(axis=0))
        h *= np.exp(1j * tilt).astype(np.complex64)[..., None]
        _scale_antennas(h, units)
        _scale_antennas(y, units)
        y[~fit.kept] = np.nan
        return Estimate(
            y,
            h,
            (noise.variance * units**2).astype(np.float32),
            (fit.track.phase * present).astype(np.float32),
            (fit.track.drift * present).astype(np.float32),
            fit.track.rate * present / tracker.radians_per_subcarrier,
            fit.absent,
        )


_WARMING_FRAME = Frame(num_users=1, data_symbols=3)


def _at_unit_power(grid: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A copy at unit power on each antenna, which symbols hold anything, and the antennas' amplitudes before."""
    grid, power = grid.copy(), power_by_row(grid)
    if not (finite := np.isfinite(power)).all():
        spoiled = ~finite.any(axis=0) | ((~finite).mean(axis=0) > 0.5)
        grid[:, :, spoiled] = 0
        grid[~finite[:, ~spoiled].all(axis=1)] = 0
        power = power_by_row(grid)
    size = np.sqrt(power.mean(axis=0) / grid.shape[1])
    size[size < 1e-35] = 0
    _scale_antennas(grid, np.divide(1, size, out=np.zeros_like(size), where=size > 0))
    return grid, power.any(axis=1), size


def _scale_antennas(values: np.ndarray, factors: np.ndarray) -> None:
    """In place on [A, B, M]. Whole rows at a time, since NumPy is slow on a short last axis."""
    rows = values.view(np.float32).reshape(len(values), -1)
    rows *= np.tile(factors.astype(np.float32).repeat(2), values.shape[1])
