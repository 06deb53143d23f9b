"""Whether a frame's channel should be tracked, and whether that has helped."""

import numpy as np

from ...core.arena import empty
from ...core.slot import Group, alphabets_of, is_wanted
from ...modulation.demapping import ERASED
from ...modulation.evm import fill_evm_db
from ...simd.jit import inner_kernel
from ...simd.selection import nth_smallest
from ..irc import has_dominant_direction
from ..noise import count_live
from .records import BurstEstimate
from .residual import keep_residual

# The residual over the training's noise. Wrong decisions keep it under 2 wherever a payload can pass, and a user's
# amplifier under the second figure.
_MISFIT, _GROSS_MISFIT = 2.5, 30.0
_GROSS_DISTORTION = 0.1  # Of a user's power: more than an amplifier at its saturation point adds.
_LEAST_PILOTS = 48  # In a block of symbols. Noise alone gives _MISFIT in so many once in 1e14.
_LEAST_RATE_GAIN = 1.03  # A tracked channel has more freedom, and so a slightly better EVM even on a still one.


@inner_kernel
def count_failed(group: Group) -> int:
    failed = 0
    for user in group.users:
        failed += is_wanted(user)
    return failed


@inner_kernel
def has_spare_antennas(estimate: BurstEstimate) -> bool:
    return count_live(estimate.level) > len(estimate.absent) - estimate.absent.sum()


@inner_kernel
def pilots_show_change(estimate: BurstEstimate) -> bool:
    """Whether their error in some block of symbols is far over the noise, and over that in another block."""
    users, count = len(estimate.absent) - estimate.absent.sum(), len(estimate.group.rows)
    pilots = len(estimate.tables.pilots.bins) * users
    length, least, most = -(-_LEAST_PILOTS // max(pilots, 1)), np.inf, 0.0
    for start in range(count - length + 1 if pilots else 0):
        level = estimate.pilot_misfit[start : start + length].sum() / (length * pilots)
        least, most = min(least, level), max(most, level)
    return most > _MISFIT * max(least, 1)


@inner_kernel
def decisions_show_change(estimate: BurstEstimate, is_failing: bool) -> bool:
    """Whether the residual of a still channel does; or, if payloads fail, whether it comes from one direction."""
    if estimate.changes or estimate.misfit > (_MISFIT if is_failing else _GROSS_MISFIT):
        return True
    variance, count = estimate.linear.variance[0], estimate.tables.subcarriers
    for user, distortion in enumerate(estimate.noise.distortion):
        if distortion > _GROSS_DISTORTION:  # Near the noise, wrong decisions pass for distortion too.
            ordered = empty(estimate.arena, variance.shape[1] * count, np.float64)
            for place in range(len(ordered)):
                ordered[place] = variance[user, place // count, place % count]
            if distortion > nth_smallest(ordered, len(ordered) // 2):
                return True
    if not (is_failing and has_spare_antennas(estimate)):
        return False
    top = estimate.arena.top
    keep_residual(estimate)
    is_directional = has_dominant_direction(estimate.arena, estimate.noise_vectors, float(estimate.noise_count))
    estimate.arena.top = top
    return is_directional


@inner_kernel
def has_better_evm(estimate: BurstEstimate, before: Group) -> bool:
    """Whether the group's symbols lie nearer their points than they did. Unlike SINR, EVM owes nothing to claims."""
    return _rate_from_evm(estimate, estimate.group) > _LEAST_RATE_GAIN * _rate_from_evm(estimate, before)


@inner_kernel
def _rate_from_evm(estimate: BurstEstimate, outputs: Group) -> float:
    variance, evm_db, nats = outputs.variance[0], empty(estimate.arena, len(estimate.absent)), 0.0
    fill_evm_db(outputs.symbols[0], variance, alphabets_of(estimate.slot, estimate.group), evm_db)
    for user in range(len(variance)):
        known = 0
        for each in variance[user].flat:
            known += each < ERASED
        nats += known * np.log1p(10 ** (-evm_db[user] / 10))
    return nats
