"""The layers' PDPs, Doppler shifts and CFOs, and the noise, by sparse Bayesian learning from all the antennas.

Each round scales a tap's variance by MacKay's rule: by the power that a^H C^-1 y is seen to have, over the a^H C^-1 a
that the model expects. The other unknowns climb the same likelihood. Constants were tuned on 72 UMa drops at 256x48.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ....simd.planes import aligned_zeros, from_planes, to_planes
from ...noise import pool_noise
from ...time_modes import DOPPLERS
from ..noise import FEW_ELEMENTS
from .lags import sum_by_lag
from .model import ChannelStatistics, DmrsModel, SubbandSystem, whitened
from .subbands import JointSubband

# The first guess: the delay in FFT lengths from which a PDP falls, the noise's share of what an antenna hears, and the
# Doppler shift in radians a symbol.
_FIRST_DELAY, _FIRST_NOISE, _FIRST_DOPPLER = 0.04, 0.03, 0.01
_FIRST_ROUNDS, _MOST_ROUNDS, _LATER_ROUNDS = 3, 12, 2
_FALL_A_ROUND = 2.7  # Of a tap that nothing supports, at the least. The higher the SNR, the further it has to fall.
_SETTLED_NOISE, _SETTLED_CFO = 1.3, 0.005  # More rounds follow while these move by such a factor, or angle a symbol.
_LONGEST_CFO_STEP, _CFO_SIGMAS = 0.1, 5.0  # In radians a symbol; and what tells a step from chance.
_OVER_RELAXATION = 1.3  # The power to which MacKay's ratio is raised. It saves about one round.
# The DM-RS cannot tell a late path from the alias of an early one, which is far more likely. So every round discounts
# the taps outside the usual delays, and they last only where nothing else explains the elements.
_DISCOUNT_DELAYS, _DISCOUNTS = (-0.02, -0.005, 0.03, 0.15), (0.7, 1.0, 1.0, 0.7)
# For the same reason, no later tap may be stronger than the layer's strongest between these delays.
_MIDWAY = 0.05, 0.125
_HIDDEN_TAP = 3e-3  # The least SNR that a tap is given over all its elements, so that it can grow again.
_MOST_SNR = 3e3  # Beyond this, single precision loses a^H C^-1 a of the strongest taps.
_ENOUGH_SNAPSHOTS = 32  # Antennas times sub-bands, for each layer.
_DOPPLER_STEP = np.log(DOPPLERS[1] / DOPPLERS[0])
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class _Evidence(NamedTuple):
    """Sums over the sub-bands. The first three are [N, mode, tap], and are weighted by the modes' powers."""

    seen: np.ndarray  # The antennas' mean of |a^H C^-1 y|^2.
    expected: np.ndarray  # a^H C^-1 a.
    slopes: np.ndarray  # Of the likelihood with the layer's CFO, for a tap of unit variance.
    subbands: np.ndarray  # [N]: how many hold each layer.
    residual: np.ndarray  # [M]: its energy over the noise,
    dimensions: float  # and how many dimensions it has.
    freedom: float  # As in ChannelStatistics.


def learn(model: DmrsModel, y: np.ndarray, level: np.ndarray) -> ChannelStatistics:
    """From the reference rows y [M, R, subcarrier] alone. `level` [M] is each antenna's power."""
    known, antennas = _first_guess(model, level), np.count_nonzero(level)
    subbands = _enough_subbands(model, antennas)
    for done in range(1, _MOST_ROUNDS + 1):
        evidence = _gather(model, subbands, y, known, model.mode_counts(known, 2))
        known.peak = _peaks(model, known, evidence)
        is_turning = _update_motion(model, known, evidence, antennas)
        _update_pdps(model, known, evidence, antennas)
        moved = _update_noise(model, known, evidence, y, level)
        is_sharp = done >= _FIRST_ROUNDS and _FALL_A_ROUND**done > known.pdp.sum(axis=1).max()
        if is_sharp and moved < _SETTLED_NOISE and not is_turning:
            break
    return known


def learn_again(model: DmrsModel, y: np.ndarray, level: np.ndarray, known: ChannelStatistics) -> None:
    """Adapt the PDPs and the noise in `known` to other combinations of the antennas."""
    subbands = _enough_subbands(model, len(y))
    for _ in range(_LATER_ROUNDS):
        evidence = _gather(model, subbands, y, known, model.mode_counts(known))
        _update_pdps(model, known, evidence, len(y))
        _update_noise(model, known, evidence, y, level)


def _first_guess(model: DmrsModel, level: np.ndarray) -> ChannelStatistics:
    """Layers of equal power, whose paths are mostly early."""
    (firsts, ends), layers = model.bands.T, len(model.bands)
    overlapping = ((firsts[:, None] <= firsts) & (firsts < ends[:, None])).sum(axis=0).max()
    profile = 1 / (1 + np.abs(model.delays / _FIRST_DELAY) ** 3)
    pdp = np.tile(profile / (profile.sum() * overlapping * _FIRST_NOISE), (layers, 1))
    doppler = np.where(model.time.spreads > 0, float(np.searchsorted(DOPPLERS, _FIRST_DOPPLER)), 0.0)
    noise = np.where(level > 0, _FIRST_NOISE * level, np.inf)
    return ChannelStatistics(pdp, doppler, np.zeros(layers), noise, np.zeros(layers))


def _enough_subbands(model: DmrsModel, antennas: int) -> list[JointSubband]:
    """Those that show each layer often enough, from all over the band."""
    snapshots, chosen = np.zeros(len(model.bands)), []
    for index in np.argsort(np.arange(len(model.subbands)) * _GOLDEN_RATIO % 1):
        subband = model.subbands[index]
        if snapshots[subband.layers].min() < _ENOUGH_SNAPSHOTS:
            snapshots[subband.layers] += antennas
            chosen.append(subband)
    return chosen


def _gather(
    model: DmrsModel, subbands: list[JointSubband], y: np.ndarray, known: ChannelStatistics, counts: np.ndarray
) -> _Evidence:
    powers, antennas = model.mode_powers(known), np.isfinite(known.noise).sum()
    forms, visits = np.zeros((3, *powers.shape, len(model.delays))), np.zeros(len(powers))
    residual, dimensions, freedom = np.zeros(len(y)), 0.0, 1.0
    for subband in subbands:
        system = model.system(subband, known, counts, _MOST_SNR)
        solved = lapack.cpotrs(system.factor, whitened(y, subband, known.noise).T, overwrite_b=True)[0]
        seen, inverse = blas.cherk(1 / antennas, solved), lapack.cpotri(system.factor, overwrite_c=True)[0]
        forms[:, system.layers, system.modes] += _quadratic_forms(model, subband, system, seen, inverse)
        visits[subband.layers] += 1
        residual += system.noise**2 * np.square(solved.T.view(np.float32)).sum(axis=1)
        left = system.noise * float(inverse.diagonal().real.sum())
        dimensions, freedom = dimensions + left, min(freedom, left / len(inverse))
    seen, expected, slopes = forms * powers[..., None]
    seen, expected = np.maximum(seen, 0), np.maximum(expected, 1e-30)
    return _Evidence(seen, expected, slopes, np.maximum(visits, 1), residual, dimensions, freedom)


def _quadratic_forms(
    model: DmrsModel, subband: JointSubband, system: SubbandSystem, seen: np.ndarray, inverse: np.ndarray
) -> np.ndarray:
    """[3, column, tap]: the first three fields of `_Evidence`, for one sub-band and without their weights."""
    waveforms, lags, columns = to_planes(system.waveforms.T), len(subband.span), len(system.layers)
    sums = aligned_zeros(lags, 3, *waveforms.shape[1:])
    sum_by_lag(waveforms, subband.subcarriers, model.symbols[subband.rows], seen.T, inverse.T, sums)
    by_lag = from_planes(sums, columns)
    by_lag[:, 2] *= 1j
    return 2 * (by_lag.reshape(lags, -1).T @ model.steering[:, :lags].T).real.reshape(3, columns, -1)


def _peaks(model: DmrsModel, known: ChannelStatistics, evidence: _Evidence) -> np.ndarray:
    """The taps' powers are given back what the layer's own fit, there and at unresolved neighbours, has taken."""
    seen, expected = evidence.seen[:, 0], evidence.expected[:, 0]
    fitted, apart = known.pdp * expected / evidence.subbands[:, None], np.subtract.outer(model.delays, model.delays)
    for width in np.unique(model.widths):
        own = model.widths == width
        fitted[own] = fitted[own] @ np.sinc(apart * width) ** 2
    return (seen / expected / np.maximum(1 - fitted, 1e-3)).max(axis=1)


def _update_motion(model: DmrsModel, known: ChannelStatistics, evidence: _Evidence, antennas: int) -> bool:
    """A step of Fisher's scoring for the CFOs, and MacKay's rule for the later modes. Gives whether a CFO moved far."""
    moves = (model.time.spreads > 0) & (model.widths > 0)
    pdp, powers = known.pdp[moves, None], model.mode_powers(known)[moves]
    seen, expected, slopes = ((each[moves] * pdp).sum(axis=2) + 1e-30 for each in evidence[:3])
    information = 2 * model.time.spreads[moves] * expected[:, 1] * powers[:, 0] / powers[:, 1]
    steps = slopes.sum(axis=1) / information
    known.cfo[moves] += np.clip(steps, -_LONGEST_CFO_STEP, _LONGEST_CFO_STEP)
    # The later modes' power goes with the square of the Doppler shift.
    change = np.clip(seen[:, 1:].sum(axis=1) / expected[:, 1:].sum(axis=1), 1e-2, 1e2)
    known.doppler[moves] = np.clip(known.doppler[moves] + np.log(change) / (2 * _DOPPLER_STEP), 0, len(DOPPLERS) - 1)
    return bool(np.any(np.abs(steps) > np.maximum(_SETTLED_CFO, _CFO_SIGMAS / np.sqrt(information * antennas))))


def _update_pdps(model: DmrsModel, known: ChannelStatistics, evidence: _Evidence, antennas: int) -> None:
    expected, subbands = evidence.expected.sum(axis=1), evidence.subbands[:, None]
    # The variance held counts as one more snapshot, which steadies the rule on few antennas.
    ratio = (subbands * antennas * evidence.seen.sum(axis=1) / expected + 1) / (subbands * antennas + 1)
    pdp = known.pdp * ratio**_OVER_RELAXATION * np.interp(model.delays, _DISCOUNT_DELAYS, _DISCOUNTS)
    pdp = np.maximum(pdp, _HIDDEN_TAP * subbands / expected)
    is_late, is_midway = model.delays > _MIDWAY[1], (model.delays > _MIDWAY[0]) & (model.delays <= _MIDWAY[1])
    pdp[:, is_late] = np.minimum(pdp[:, is_late], pdp[:, is_midway].max(axis=1, keepdims=True))
    known.pdp = np.where(model.widths[:, None] > 0, pdp, 0)


def _update_noise(
    model: DmrsModel, known: ChannelStatistics, evidence: _Evidence, y: np.ndarray, level: np.ndarray
) -> float:
    """From the residual, and from some elements that nobody uses. Gives the factor by which it has moved."""
    is_live, is_empty = level > 0, model.is_empty & y.any(axis=0)
    energy, dimensions = evidence.residual * np.where(is_live, known.noise, 0), evidence.dimensions
    if count := min(np.count_nonzero(is_empty), FEW_ELEMENTS):
        energy, dimensions = energy + count * np.mean(np.abs(y[:, is_empty]) ** 2, axis=1), dimensions + count
    noise = energy / dimensions
    pool_noise(noise, dimensions, level)
    change = float(np.mean(known.noise[is_live] / noise[is_live]))
    known.noise, known.pdp, known.freedom = noise, known.pdp * change, evidence.freedom
    return max(change, 1 / change)
