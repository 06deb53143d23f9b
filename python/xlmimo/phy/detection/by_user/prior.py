"""What is known of the symbols beforehand, with the users across the lanes, and their posteriors."""

import functools
from typing import NamedTuple

import numpy as np

from ...core.arena import Arena, borrow
from ...modulation.constellation import Constellation, label_bits, user_groups
from ...modulation.posterior import LanePoints, alphabets, closed_form_moments, moments
from ...simd.jit import inline
from ...simd.memory import load_complex
from ...simd.planes import aligned_zeros, to_planes
from ...simd.vectors import WIDTH, Vector, at_least, broadcast, conj, multiply_add, padded

# A certain prior would give its site an infinite precision.
_LEAST_PRIOR_VARIANCE = 1e-4


class Prior(NamedTuple):
    """Each user's constellation in its lane, as F factors of L levels whose terms add up to a point."""

    points: np.ndarray  # [F, L, 2, P]
    log_odds: np.ndarray  # [C, S, F, L, P] from a decoder's LLRs, else [1, 1, F, L, P]
    rotation: np.ndarray  # [C, S, 2, P], each user's oscillator; or empty
    weights: np.ndarray  # [L, 2, WIDTH], scratch
    qam: bool  # whether every user has two real axes
    closed_form: int  # of the one constellation, where there are no LLRs; else 0
    informed: bool  # whether there are LLRs


@functools.lru_cache(maxsize=16)
def user_tables(constellations: tuple[Constellation, ...]) -> tuple[np.ndarray, np.ndarray, bool, int]:
    """A `Prior`'s points, log_odds, qam and closed_form where there are no LLRs."""
    tables, users = alphabets(constellations), len(constellations)
    shape = tables.points.shape[1:3]
    points, log_odds = aligned_zeros(*shape, 2, padded(users)), aligned_zeros(1, 1, *shape, padded(users))
    points[..., :users] = np.moveaxis(tables.points[..., 0][tables.of_user], 0, -1)
    log_odds[..., :users] = np.moveaxis(tables.log_odds[..., 0][tables.of_user], 0, -1)
    return points, log_odds, bool(tables.places[:, 1].all()), int(tables.closed_form[0]) * (len(tables.points) == 1)


def make_prior(
    constellations: tuple[Constellation, ...], llr: np.ndarray | None, phase: np.ndarray | None, arena: Arena
) -> Prior:
    """From LLRs [C, S, N, B] and phases [C, S, N], where there are any."""
    points, log_odds, qam, closed_form = user_tables(constellations)
    if llr is not None:
        log_odds = np.tile(log_odds, (*llr.shape[:2], 1, 1, 1))
        for member, users in user_groups(constellations):
            for row, factor in enumerate(member.factors):
                own = llr[:, :, users][..., factor.bits].swapaxes(-1, -2)
                bits = label_bits(len(factor.bits)).astype(np.float32)
                against = bits @ np.minimum(own, 0) - (1 - bits) @ np.maximum(own, 0)
                log_odds[:, :, row][:, :, : len(bits), users] = against
    rotation = borrow(arena, *((0, 0) if phase is None else phase.shape[:2]), 2, points.shape[-1])
    if phase is not None:
        # Phases are often the same on every subcarrier.
        distinct = phase[:1] if phase.strides[0] == 0 else phase
        rotation[:] = to_planes(np.cos(distinct) + 1j * np.sin(distinct))
    weights = borrow(arena, points.shape[1], 2, WIDTH)
    return Prior(points, log_odds, rotation, weights, qam, closed_form * (llr is None), llr is not None)


@inline
def discrete_posterior(
    prior: Prior, channel: int, vector: int, lane: int, pull: Vector, precision: Vector
) -> tuple[Vector, Vector]:
    """Mean and variance of WIDTH users' symbols on their constellations, as rotated by their oscillators."""
    rotation = broadcast(1 + 0j)
    if prior.rotation.size:
        rotation = load_complex(prior.rotation, (channel, vector, lane))
        pull *= conj(rotation)
    if prior.closed_form:
        mean, variance = closed_form_moments(prior.closed_form, pull, precision)
    else:
        log_odds = prior.log_odds[channel, vector] if prior.informed else prior.log_odds[0, 0]
        own = LanePoints(prior.points, log_odds, lane, prior.points.shape[1], prior.weights)
        mean, variance = moments(own, prior.qam, pull, precision)
    return mean * rotation if prior.rotation.size else mean, variance


@inline
def prior_moments(prior: Prior, channel: int, vector: int, lane: int) -> tuple[Vector, Vector]:
    """The Gaussian that stands for the prior alone."""
    if not prior.informed:
        return broadcast(0j), broadcast(1.0)
    own = LanePoints(prior.points, prior.log_odds[channel, vector], lane, prior.points.shape[1], prior.weights)
    mean, variance = moments(own, prior.qam, broadcast(0j), broadcast(0.0))
    if prior.rotation.size:
        mean *= load_complex(prior.rotation, (channel, vector, lane))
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
