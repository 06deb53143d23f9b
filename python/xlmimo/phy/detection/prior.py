"""What is known of a symbol beforehand, and what follows once a Gaussian likelihood is added to it.

A likelihood is given as its `precision` and its `pull`, which is precision times mean. Both are zero for a silent
user, where mean and variance would be undefined.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..constellation import Constellation, label_bits, user_groups
from ..kernels.jit import helper, inline
from ..kernels.simd import (
    WIDTH,
    Vector,
    at_least,
    conj,
    exp,
    imag,
    load,
    load_complex,
    multiply_add,
    padded,
    power,
    real,
    spread,
    store,
)
from .batch import Workspace, to_planes

_IMPOSSIBLE = -1e30
_LEAST_PRIOR_VARIANCE = 1e-4


class Prior(NamedTuple):
    """Each user's constellation in its lane, as F factors of L levels whose terms add up to a point."""

    points: np.ndarray  # [F, L, 2, P]
    log_odds: np.ndarray  # [C, S, F, L, P] from a decoder's LLRs, else [1, 1, F, L, P]
    rotation: np.ndarray  # [C, S, 2, P], each user's oscillator; or empty
    weights: np.ndarray  # [L, WIDTH], scratch
    informed: bool  # whether there are LLRs


@functools.lru_cache(maxsize=16)
def _tables(constellations: tuple[Constellation, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The points, and log-odds that rule out the levels which pad a smaller constellation."""
    groups, lanes = user_groups(constellations), padded(len(constellations))
    count = max(len(member.factors) for member, _ in groups)
    levels = max(len(factor.points) for member, _ in groups for factor in member.factors)
    points = np.zeros((count, levels, len(constellations)), np.complex64)
    log_odds = np.full((1, 1, count, levels, lanes), _IMPOSSIBLE, np.float32)
    log_odds[..., 0, :] = 0
    for member, users in groups:
        for row, factor in enumerate(member.factors):
            points[row][: len(factor.points), users] = factor.points[:, None]
            log_odds[0, 0, row][: len(factor.points), users] = 0
    return to_planes(points, np.zeros((count, levels, 2, lanes), np.float32)), log_odds


def make_prior(
    constellations: tuple[Constellation, ...], llr: np.ndarray | None, phase: np.ndarray | None, work: Workspace
) -> Prior:
    """From LLRs [C, S, N, B] and phases [C, S, N], where there are any."""
    points, log_odds = _tables(constellations)
    if llr is not None:
        log_odds = np.tile(log_odds, (*llr.shape[:2], 1, 1, 1))
        for member, users in user_groups(constellations):
            for row, factor in enumerate(member.factors):
                own = llr[:, :, users][..., factor.bits].swapaxes(-1, -2)
                bits = label_bits(len(factor.bits)).astype(np.float32)
                against = bits @ np.minimum(own, 0) - (1 - bits) @ np.maximum(own, 0)
                log_odds[:, :, row][:, :, : len(bits), users] = against
    rotation = work.array("rotation", *((0, 0) if phase is None else phase.shape[:2]), 2, work.lanes)
    if phase is not None:
        # Phases are often the same on every subcarrier.
        distinct = phase[:1] if phase.strides[0] == 0 else phase
        rotation[..., 0, : work.num_users], rotation[..., 1, : work.num_users] = np.cos(distinct), np.sin(distinct)
    return Prior(points, log_odds, rotation, work.array("level weights", points.shape[1], WIDTH), llr is not None)


@helper
def moments(
    points: np.ndarray, log_odds: np.ndarray, lane: int, weights: np.ndarray, pull: Vector, precision: Vector
) -> tuple[Vector, Vector]:
    """Mean and variance of points [F, L, 2, lanes] under log_odds [F, L, lanes] and the likelihood."""
    mean, variance = spread(0j), spread(0.0)
    pull = pull * 2.0
    for factor in range(points.shape[0]):
        best = spread(-np.inf)
        for level in range(points.shape[1]):
            point = load_complex(points, (factor, level, lane))
            slope = multiply_add(point, -precision, pull)
            metric = multiply_add(real(slope), real(point), load(log_odds, (factor, level, lane)))
            metric = multiply_add(imag(slope), imag(point), metric)
            store(weights, (level, 0), metric)
            best = at_least(metric, best)
        total, centre, scatter = spread(0.0), spread(0j), spread(0.0)
        for level in range(points.shape[1]):
            weight = exp(load(weights, (level, 0)) - best)
            store(weights, (level, 0), weight)
            total += weight
            centre = multiply_add(load_complex(points, (factor, level, lane)), weight, centre)
        share = 1.0 / total
        centre = centre * share
        for level in range(points.shape[1]):
            distance = power(load_complex(points, (factor, level, lane)) - centre)
            scatter = multiply_add(distance, load(weights, (level, 0)), scatter)
        mean += centre
        variance = multiply_add(scatter, share, variance)
    return mean, variance


@inline
def discrete_posterior(
    prior: Prior, channel: int, vector: int, lane: int, pull: Vector, precision: Vector
) -> tuple[Vector, Vector]:
    """Mean and variance of WIDTH users' symbols on their constellations, as turned by their oscillators."""
    log_odds = prior.log_odds[channel if prior.informed else 0, vector if prior.informed else 0]
    turn = load_complex(prior.rotation, (channel, vector, lane)) if prior.rotation.size else spread(1 + 0j)
    mean, variance = moments(prior.points, log_odds, lane, prior.weights, pull * conj(turn), precision)
    return mean * turn, variance


@inline
def prior_moments(prior: Prior, channel: int, vector: int, lane: int) -> tuple[Vector, Vector]:
    """The Gaussian that stands for the prior alone."""
    if not prior.informed:
        return spread(0j), spread(1.0)
    mean, variance = discrete_posterior(prior, channel, vector, lane, spread(0j), spread(0.0))
    return mean, at_least(variance, _LEAST_PRIOR_VARIANCE)


@inline
def posterior(
    prior: Prior, gaussian: bool, channel: int, vector: int, lane: int, pull: Vector, precision: Vector
) -> tuple[Vector, Vector]:
    """Mean and variance of WIDTH users' symbols, under the Gaussian prior or the constellation's."""
    if not gaussian:
        return discrete_posterior(prior, channel, vector, lane, pull, precision)
    mean, variance = prior_moments(prior, channel, vector, lane)
    shrink = 1.0 / multiply_add(variance, precision, 1.0)
    return multiply_add(pull, variance, mean) * shrink, variance * shrink
