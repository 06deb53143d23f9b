"""A symbol's posterior on its constellation, for the detectors and the demapper alike.

    P(x) is proportional to prior(x) exp(2 Re(conj(x) pull) - precision |x|^2)

The Gaussian likelihood is given as its `precision` and its `pull`, which is precision times mean. Both are zero for
an erasure, where mean and variance would be undefined. A constellation is F factors of L levels whose terms add up
to a point: the two axes of a QAM, or else all the points as one factor.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..simd.jit import helper, inline
from ..simd.memory import load, load_complex, store
from ..simd.planes import aligned_zeros
from ..simd.vectors import (
    WIDTH,
    Vector,
    at_least,
    at_most,
    broadcast,
    complex_of,
    exp,
    imag,
    multiply_add,
    power,
    real,
    where,
)
from .constellation import Constellation, resolve
from .qam import QAM16, QPSK, qam16_moments, qpsk_moments

# Bounds a prior, so that a certain bit cannot swamp the others of its symbol in single precision.
LARGEST_PRIOR = 1000.0
_IMPOSSIBLE = -1e30
_REMEMBERED = 64


class Alphabets(NamedTuple):
    """The D distinct constellations of N users, each broadcast to all lanes."""

    points: np.ndarray  # [D, F, L, 2, WIDTH]
    log_odds: np.ndarray  # [D, F, L, WIDTH]: zero, but for ruling out the levels that pad a smaller factor
    bits: np.ndarray  # [D, F, log2 L]: which bit of the label each place of a level's number is, lowest first
    places: np.ndarray  # [D, 2]: how many bits each factor has. Only a QAM has any in the second.
    closed_form: np.ndarray  # [D]: QPSK, QAM16 or 0
    of_user: np.ndarray  # [N]: each user's index among the D


class LanePoints(NamedTuple):
    """The points and priors of the WIDTH symbols from `lane` on."""

    points: np.ndarray  # [F, L, 2, P]
    log_odds: np.ndarray  # [F, L, P]
    lane: int
    used: int  # How many of the L.
    weights: np.ndarray  # [L, 2, WIDTH], scratch


_by_identity: dict[tuple[int, ...], tuple[tuple[Constellation, ...], Alphabets]] = {}


def alphabets(constellations: tuple[Constellation, ...]) -> Alphabets:
    """Looked up by identity first, since hashing every user's points takes longer than demapping a small frame."""
    key = tuple(map(id, constellations))
    known = _by_identity.get(key)
    if known is None:
        if len(_by_identity) >= _REMEMBERED:
            _by_identity.clear()
        known = _by_identity[key] = tuple(constellations), _alphabets(tuple(constellations))
    return known[1]


@functools.lru_cache(maxsize=_REMEMBERED)
def _alphabets(constellations: tuple[Constellation, ...]) -> Alphabets:
    distinct = list(dict.fromkeys(constellations))
    factors = max(len(member.factors) for member in distinct)
    depth = max(len(factor.bits) for member in distinct for factor in member.factors)
    shape = (len(distinct), factors, 1 << depth)
    closed_forms = {resolve("qpsk"): QPSK, resolve("16qam"): QAM16}
    made = Alphabets(
        aligned_zeros(*shape, 2, WIDTH),
        aligned_zeros(*shape, WIDTH),
        np.zeros((*shape[:2], depth), np.int64),
        np.zeros((len(distinct), 2), np.int64),
        np.array([closed_forms.get(member, 0) for member in distinct], np.int64),
        np.array([distinct.index(member) for member in constellations], np.uintp),
    )
    made.log_odds[:, :, 1:] = _IMPOSSIBLE
    for kind, member in enumerate(distinct):
        for row, (bits, points) in enumerate(member.factors):
            made.points[kind, row, : len(points)] = np.stack([points.real, points.imag], axis=1)[..., None]
            made.log_odds[kind, row, : len(points)] = 0
            made.bits[kind, row, : len(bits)], made.places[kind, row] = bits[::-1], len(bits)
    return made


@helper
def point_of(tables: Alphabets, kind: int, label: int) -> complex:
    """The point whose bits, the first of them highest, are `label`."""
    width, point = tables.places[kind, 0] + tables.places[kind, 1], 0j
    for factor in range(tables.points.shape[1]):
        level = 0
        for place in range(tables.places[kind, factor]):
            level |= (label >> width - 1 - tables.bits[kind, factor, place] & 1) << place
        point += complex(tables.points[kind, factor, level, 0, 0], tables.points[kind, factor, level, 1, 0])
    return point


@inline
def bounded_prior(llr: Vector) -> Vector:
    """Within LARGEST_PRIOR, and zero for NaN."""
    return where(llr == llr, at_most(at_least(llr, -LARGEST_PRIOR), LARGEST_PRIOR), 0.0)


@helper
def level_log_odds(tables: Alphabets, kind: int, llr: np.ndarray, lane: int, log_odds: np.ndarray) -> None:
    """Fill `log_odds` [F, L, WIDTH] from the bits' prior `llr` [B, P] at `lane`.

    Only the cost of going against a prior is added, so the likely levels keep their precision.
    """
    for factor in range(len(log_odds)):
        places = tables.places[kind, factor]
        store(log_odds, (factor, 0, 0), broadcast(0.0))
        for place in range(places):
            known = bounded_prior(load(llr, (tables.bits[kind, factor, place], lane)))
            for level in range(1 << place):
                so_far = load(log_odds, (factor, level, 0))
                store(log_odds, (factor, level, 0), so_far - at_least(known, 0.0))
                store(log_odds, (factor, level + (1 << place), 0), so_far + at_most(known, 0.0))
        for level in range(1 << places, log_odds.shape[1]):
            store(log_odds, (factor, level, 0), broadcast(_IMPOSSIBLE))


@inline
def closed_form_moments(closed_form: int, pull: Vector, precision: Vector) -> tuple[Vector, Vector]:
    if closed_form == QPSK:
        in_phase, quadrature = qpsk_moments(real(pull)), qpsk_moments(imag(pull))
    else:
        in_phase, quadrature = qam16_moments(real(pull), precision), qam16_moments(imag(pull), precision)
    return complex_of(in_phase[0], quadrature[0]), in_phase[1] + quadrature[1]


@inline
def user_moments(
    tables: Alphabets,
    user: int,
    informed: bool,
    log_odds: np.ndarray,
    weights: np.ndarray,
    pull: Vector,
    precision: Vector,
) -> tuple[Vector, Vector]:
    """`moments` where every lane has this user's constellation. `log_odds` is read only if `informed`."""
    kind = tables.of_user[np.uintp(user)]
    if tables.closed_form[kind] and not informed:
        return closed_form_moments(tables.closed_form[kind], pull, precision)
    first, second = tables.places[kind, 0], tables.places[kind, 1]
    log_odds = log_odds if informed else tables.log_odds[kind]
    own = LanePoints(tables.points[kind], log_odds, np.intp(0), 1 << max(first, second), weights)
    return moments(own, second > 0, pull, precision)


@inline
def moments(own: LanePoints, qam: bool, pull: Vector, precision: Vector) -> tuple[Vector, Vector]:
    """The posterior's mean and variance."""
    return _axis_moments(own, pull * 2.0, precision) if qam else _point_moments(own, pull * 2.0, precision)


@helper
def _axis_moments(own: LanePoints, slope: Vector, precision: Vector) -> tuple[Vector, Vector]:
    """The in-phase and quadrature axes are two real problems, worked side by side."""
    points, log_odds, lane, levels, weights = own
    best_i = best_q = broadcast(-np.inf)
    for level in range(levels):
        i, q = load(points, (0, level, 0, lane)), load(points, (1, level, 1, lane))
        metric_i = multiply_add(multiply_add(i, -precision, real(slope)), i, load(log_odds, (0, level, lane)))
        metric_q = multiply_add(multiply_add(q, -precision, imag(slope)), q, load(log_odds, (1, level, lane)))
        store(weights, (level, 0), complex_of(metric_i, metric_q))
        best_i, best_q = at_least(metric_i, best_i), at_least(metric_q, best_q)
    total_i = total_q = mean_i = mean_q = square_i = square_q = broadcast(0.0)
    for level in range(levels):
        i, q = load(points, (0, level, 0, lane)), load(points, (1, level, 1, lane))
        metric = load_complex(weights, (level, 0))
        weight_i, weight_q = exp(real(metric) - best_i), exp(imag(metric) - best_q)
        store(weights, (level, 0), complex_of(weight_i, weight_q))
        total_i, total_q = total_i + weight_i, total_q + weight_q
        mean_i, mean_q = multiply_add(i, weight_i, mean_i), multiply_add(q, weight_q, mean_q)
    share_i, share_q = 1.0 / total_i, 1.0 / total_q
    mean_i, mean_q = mean_i * share_i, mean_q * share_q
    for level in range(levels):
        i, q = load(points, (0, level, 0, lane)) - mean_i, load(points, (1, level, 1, lane)) - mean_q
        weight = load_complex(weights, (level, 0))
        square_i, square_q = multiply_add(i * i, real(weight), square_i), multiply_add(q * q, imag(weight), square_q)
    return complex_of(mean_i, mean_q), square_i * share_i + square_q * share_q


@helper
def _point_moments(own: LanePoints, slope: Vector, precision: Vector) -> tuple[Vector, Vector]:
    points, log_odds, lane, levels, weights = own
    mean, variance = broadcast(0j), broadcast(0.0)
    for factor in range(len(points)):
        best = broadcast(-np.inf)
        for level in range(levels):
            metric = log_likelihood(load_complex(points, (factor, level, lane)), slope, precision)
            metric += load(log_odds, (factor, level, lane))
            store(weights, (level, 0, 0), metric)
            best = at_least(metric, best)
        total, centre, scatter = broadcast(0.0), broadcast(0j), broadcast(0.0)
        for level in range(levels):
            weight = exp(load(weights, (level, 0, 0)) - best)
            store(weights, (level, 0, 0), weight)
            total += weight
            centre = multiply_add(load_complex(points, (factor, level, lane)), weight, centre)
        share = 1.0 / total
        centre = centre * share
        for level in range(levels):
            distance = power(load_complex(points, (factor, level, lane)) - centre)
            scatter = multiply_add(distance, load(weights, (level, 0, 0)), scatter)
        mean += centre
        variance = multiply_add(scatter, share, variance)
    return mean, variance


@inline
def log_likelihood(point: Vector, slope: Vector, precision: Vector) -> Vector:
    """Up to a constant. `slope` is twice the pull."""
    rest = multiply_add(point, -precision, slope)
    return multiply_add(real(rest), real(point), imag(rest) * imag(point))
