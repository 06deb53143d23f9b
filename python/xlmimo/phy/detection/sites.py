"""The steps of expectation propagation that act on one symbol. A site is the Gaussian that stands for its prior."""

import numpy as np

from ..kernels.jit import inline
from ..kernels.simd import Vector, at_least, at_most, where
from .batch import TINY

# FLOOR, CEILING and _HEDGE are not in the published EP. They were tuned by GMI on UMa and Rayleigh channels.
# The posterior's variance is held between these shares of the likelihood's. The ceiling keeps a site's precision
# positive; the floor keeps an early wrong decision from becoming a certainty.
FLOOR, CEILING = 0.25, 0.9
# A site far surer than the channel would drown the likelihood in rounding error.
_SUREST = 1e3
# A site says at least a tenth of what the unit-power prior does, so that a singular K stays invertible.
_LEAST_PRECISION = 0.1
# Under this SINR, LMMSE's bias is lost in rounding.
LEAST_GAIN = 1e-5
# The most of the first posterior's variance that `hedged` adds back.
_HEDGE = 0.4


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
def hedged(
    mean: Vector,
    variance: Vector,
    first_mean: Vector,
    first_variance: Vector,
    posterior_variance: Vector,
    misfit: Vector,
    users: int,
) -> tuple[Vector, Vector]:
    """EP's last result, guarded by its first, which is LMMSE. On a bad channel EP can grow sure of a wrong answer.

    `misfit` sums over the users the squared distance from likelihood to posterior mean, in variances. A vector whose
    misfit is more than noise explains takes the first result. Otherwise, the further EP has narrowed a variance,
    the more it keeps of the `posterior_variance`, which is the variance of the posterior after the first iteration.
    """
    narrowed = at_least(1.0 - variance / first_variance, 0.0)
    narrowed *= narrowed
    # Noise alone gives a misfit of mean N and variance N at most, so this allows two standard deviations.
    fits = misfit < users + 2 * np.sqrt(np.float32(users))
    return where(fits, mean, first_mean), where(
        fits, variance + posterior_variance * narrowed * narrowed * _HEDGE, first_variance
    )
