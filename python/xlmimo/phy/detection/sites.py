"""The steps of expectation propagation that act on one symbol. A site is the Gaussian that stands for its prior."""

import numpy as np

from ..simd.jit import inline
from ..simd.vectors import Vector, absolute, at_least, at_most, power, sqrt, where
from .batch import TINY

# FLOOR, CEILING and `hedged` are not in the published EP. They were tuned by GMI on UMa and Rayleigh channels, and
# `hedged` on users who are close together too: those of benchmarks/close_users.py.
# The posterior's variance is held between these shares of the likelihood's. The ceiling keeps a site's precision
# positive; the floor keeps an early wrong decision from becoming a certainty.
FLOOR, CEILING = 0.25, 0.9
# A site far surer than the channel would drown the likelihood in rounding error.
_SUREST = 1e3
# A site says at least a tenth of what the unit-power prior does, so that a singular K stays invertible.
_LEAST_PRECISION = 0.1
# Under this SINR, LMMSE's bias is lost in rounding.
LEAST_GAIN = 1e-5
# In `hedged`: how much of the first posterior's variance comes back; how a long step from LMMSE is shortened; and
# the `variance_ratio` from which that applies in full.
_HEDGE, _RESTRAINT, _FULL_VARIANCE_RATIO = 2.0, 2.5, 0.005
# With more users than these, EP's errors average out, and the first two shrink in proportion.
_HEDGE_USERS, _RESTRAINT_USERS = 12, 5
# The share of two users' distance that `pair_limit` allows, and how it grows as they part.
_PAIR_SHARE, _PAIR_GROWTH = 0.8, 6.0


@inline
def first_precision(prior_variance: Vector, snr: Vector) -> Vector:
    return at_most(1.0 / prior_variance, 1.0 + _SUREST * snr)


@inline
def cavity(site_mean: Vector, site_precision: Vector, correction: Vector, error: Vector) -> tuple[Vector, Vector]:
    """Mean and variance with the symbol's own site left out.

    `correction` is the joint posterior's mean less the site's, and `error` its variance.
    """
    gain = 1.0 - site_precision * error
    known = gain > LEAST_GAIN
    return where(known, site_mean + correction / gain, 0.0), where(known, error / gain, np.inf)


@inline
def next_precision(site_precision: Vector, variance: Vector, precision: Vector, damping: float) -> tuple[Vector, ...]:
    """From the posterior's `variance` and the cavity's `precision`: the damped site's, and the posterior's bounded."""
    bounded = at_most(
        at_least(1.0 / at_least(variance, TINY), precision * (1 / CEILING)), precision * (1 / FLOOR) + 1.0
    )
    bounded = at_least(bounded, precision + _LEAST_PRECISION)
    return site_precision + (bounded - precision - site_precision) * damping, bounded


@inline
def next_site_mean(site_mean: Vector, old: Vector, new: Vector, pull: Vector, damping: float) -> Vector:
    """The site's precision goes from `old` to `new`, and its pull moves towards `pull`."""
    return (site_mean * (old * (1 - damping)) + pull * damping) / new


@inline
def pair_limit(own_snr: Vector, other_snr: Vector, cross: Vector) -> Vector:
    """The most precision to believe of two users whose errors can hide each other.

    Their distance is the least |h_n - e^(j angle) h_j|^2 over the noise.
    """
    both = own_snr + other_snr
    distance = at_least(both - 2.0 * sqrt(power(cross)), 0.0)
    return distance * (_PAIR_SHARE + _PAIR_GROWTH * distance / (both + TINY))


@inline
def hedged(
    last: tuple[Vector, Vector],
    first: tuple[Vector, Vector, Vector],
    limit: Vector,
    misfit: Vector,
    variance_ratio: Vector,
    users: int,
) -> tuple[Vector, Vector]:
    """EP's `last` mean and variance, guarded by its `first`, which are LMMSE's and have their posterior's variance.

    Where users are close together the posterior has several peaks, and EP grows sure of one. So the further it has
    narrowed a variance, the more of the first posterior's comes back, and the shorter the step from LMMSE's LLRs to
    EP's. Nor may the precision pass `limit`, the least `pair_limit` with any other user.

    Two sums over the users describe the vector. `misfit` is of the squared distance from likelihood to posterior
    mean, in variances: with more than noise explains, the first result stands. `variance_ratio` is of the first
    posterior's variance over LMMSE's: with none, there is no second peak to fear.
    """
    (mean, variance), (first_mean, first_variance, posterior_variance) = last, first
    first_precision = 1.0 / first_variance
    narrowed = at_least(1.0 - variance * first_precision, 0.0)
    narrowed *= narrowed
    precision = 1.0 / (variance + posterior_variance * narrowed * (_HEDGE * min(_HEDGE_USERS / users, 1.0)))
    gain, room = precision - first_precision, at_least(limit - first_precision, 0.0)
    restraint = 1.0 + narrowed * (_RESTRAINT * min(_RESTRAINT_USERS / users, 1.0))
    too_far = absolute(gain) > room
    step = where(too_far, room, 1.0) / (where(too_far, absolute(gain), 1.0) * restraint)
    step = 1.0 - (1.0 - step) * at_most(variance_ratio * (1 / _FULL_VARIANCE_RATIO), 1.0)
    # Noise alone gives a misfit of mean N and variance N at most, so this allows two standard deviations.
    fits = misfit < users + 2 * np.sqrt(np.float32(users))
    variance = 1.0 / (first_precision + gain * step)
    mean = first_mean + (mean - first_mean) * (precision * step * variance)
    return where(fits, mean, first_mean), where(fits, variance, first_variance)
