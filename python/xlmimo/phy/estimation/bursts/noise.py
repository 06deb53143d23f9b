"""White noise at each antenna, the channel estimate's error, and each user's distortion along its own channel."""

import numpy as np

from ...core.arena import empty
from ...core.grid import measure_energy
from ...simd.jit import inline, inner_kernel
from ..noise import count_live
from .records import BurstEstimate

_LEAST_NOISE = 0.05  # Of what the training showed.
_DISTORTED = 1.5  # A user's errors over those that the noise explains; 160 pilots exceed it by chance once in 1e8.
_DISTORTION_SLACK = 0.3  # How far off the distortion's share of an antenna's residual may be.
_SEPARATING_PASSES = 3

# The rows of a round's `errors` [3, N]: the mean posterior variance of each user's decisions, the squared error of its
# equalised symbols, and the variance that was claimed for them.
POSTERIOR, SQUARED, STATED = range(3)


@inner_kernel
def start_noise(estimate: BurstEstimate, channel_error: float) -> None:
    noise = estimate.noise
    noise.in_residual = noise.in_detector = 1 + channel_error
    noise.thermal[:], noise.excess = 1, 1
    _update_variance(estimate)


@inner_kernel
def channel_moved(estimate: BurstEstimate, channel_error: float, trust: float) -> None:
    """The channel now fits the data's noise too: the residual shrinks, and wrong decisions look surer."""
    noise = estimate.noise
    noise.in_residual = max(1 - trust * channel_error, 0.5)
    noise.in_detector = (1 + channel_error) / noise.in_residual
    _update_variance(estimate)


@inline
def _update_variance(estimate: BurstEstimate) -> None:
    noise = estimate.noise
    for antenna, thermal in enumerate(noise.thermal):
        noise.variance[antenna] = thermal * noise.in_detector * noise.excess
        estimate.linear.noise_var[0, 0, antenna] = noise.variance[antenna] * noise.unit[antenna]


@inline
def find_distortion(estimate: BurstEstimate, user: int, error: float, explained: float) -> None:
    """From a user's squared error, and the part of it that noise explains."""
    is_distorted = error > _DISTORTED * explained and not estimate.absent[user]
    estimate.noise.distortion[user] = error - explained if is_distorted else 0


@inner_kernel
def measure_noise(estimate: BurstEstimate, residual: np.ndarray, errors: np.ndarray) -> float:
    """Take in a round, whose `residual` [M] is over the training's noise.

    Gives the worth of a data symbol against a training symbol.
    """
    arena, noise, (users, antennas, _, _) = estimate.arena, estimate.noise, estimate.ls.shape
    gains, rows = empty(arena, (users, antennas)), empty(arena, (4, antennas), np.float64)
    signal, wrong, along, white, from_noise = rows[0], rows[1], rows[2], rows[3], empty(arena, users, np.float64)
    measure_energy(estimate.h[0, 0], gains)
    quality, rise, measured = 0.0, 1.0, 1.0
    for antenna, unit in enumerate(noise.unit):
        for user in range(users):
            gains[user, antenna] /= unit * estimate.tables.num_bins
        signal[antenna], wrong[antenna] = gains[:, antenna].sum() + 1e-30, _through(errors[POSTERIOR], gains, antenna)
        quality += signal[antenna] / noise.variance[antenna] * noise.in_detector / noise.in_residual
    for user, stated in enumerate(errors[STATED]):
        from_noise[user] = max(stated - noise.distortion[user], 1e-3 * stated)
    for _ in range(_SEPARATING_PASSES):
        for user in range(users):
            find_distortion(estimate, user, errors[SQUARED, user], from_noise[user] * rise)
        total = 0.0
        for antenna, left in enumerate(residual):
            own, expected = _through(noise.distortion, gains, antenna), noise.thermal[antenna] * noise.in_residual
            # Wrong decisions can move the residual either way. Within that, the training's word stands.
            slack = wrong[antenna] + _DISTORTION_SLACK * own
            level = min(max(expected, left - own - slack), left - own + slack)
            level = max(level, _LEAST_NOISE + 0.1 * own * (level < expected)) if estimate.level[antenna] else 1.0
            along[antenna], white[antenna], total = own, level, total + signal[antenna] / level
        rise = measured = quality / total
        if not along.sum():
            break
    # What is still unexplained raises all noise, by the measure of the users whose decisions are at risk.
    unexplained = weights = confusion = 0.0
    for user, error in enumerate(errors[SQUARED]):
        at_risk = (not estimate.absent[user]) * (error / (error + estimate.tables.spacing[user] / 4)) ** 2 + 1e-30
        unexplained += at_risk * (error - noise.distortion[user]) / (from_noise[user] * measured)
        weights += at_risk
    noise.excess = max(unexplained / weights, 1)
    # Were the users' errors independent, this would be under 1. Far over, they are not, and decisions mislead.
    for antenna in range(antennas):
        noise.thermal[antenna] = white[antenna] / noise.in_residual
        confusion += wrong[antenna] / (noise.thermal[antenna] + along[antenna]) / count_live(estimate.level)
    return 1 / (1 + confusion) ** 2


@inline
def _through(by_user: np.ndarray, gains: np.ndarray, antenna: int) -> float:
    total = 0.0
    for user, value in enumerate(by_user):
        total += value * gains[user, antenna]
    return total
