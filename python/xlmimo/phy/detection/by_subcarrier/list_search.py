"""Soft-output list detection: a search for nearly exact LLRs, on the vectors where EP's leave something to gain.

A user's *clearing* is the SINR that it would gain if the others were known, in units of its points' density.
Where every user's is small, the interference is as good as Gaussian and EP is as good as exact. The larger it is,
the more a node's weight changes further down the tree, and so the longer the list.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core.arena import Arena, empty, zeros
from ...modulation.demapping import CLIP, ERASED, FOR_DECODER, decide_frames, demap_frames
from ...modulation.posterior import Alphabets
from ...simd.hints import merged
from ...simd.jit import helper, inline, inner_kernel
from ...simd.masks import lane_bits
from ...simd.memory import load, load_complex, store, transpose
from ...simd.vectors import (
    WIDTH,
    Vector,
    absolute,
    at_least,
    at_most,
    broadcast,
    complex_of,
    conj,
    exp,
    imag,
    lane_max,
    log,
    real,
    where,
)
from ..sites import first_precision
from .batch import Block, LaneBatch, locate, rotation
from .cholesky import LaneFactors, dot, factor, factors
from .ordering import (
    LEAST_VARIANCE,
    LOG_SCALE,
    MEAN_IMAG,
    MEAN_REAL,
    PRECISION,
    UNHEARD,
    Ordering,
    empty_ordering,
    order,
)
from .tree import Tree, make_tree, search


class Lists(NamedTuple):
    per_clearing: float  # The size of list for each unit of clearing.
    shortest: float  # Under this size, EP's LLRs stand.
    longest: float
    sure: float  # They also stand for a vector whose every LLR from LMMSE is past this.


# Chosen by GMI against the exact detector, on the cases of benchmarks/list_detection.py.
THOROUGH = Lists(200.0, 40.0, 2048.0, 8.0)
# For a receiver, which must keep up. It gives up at most 0.01 bit more on Rayleigh channels.
QUICK = Lists(64.0, 32.0, 256.0, 5.0)
# A surer prior would push its counter-hypothesis under the least weight that single precision holds.
_SUREST_PRIOR = 25.0
_LEAST_WEIGHT = 1e-32


class _Given(NamedTuple):
    """The prior's three and the phase may be empty."""

    llr: np.ndarray  # [F, N, S, B, P], as are the next two
    linear_llr: np.ndarray
    prior: np.ndarray
    prior_mean: np.ndarray  # [F, N, S, 2, P]
    prior_variance: np.ndarray  # [F, N, S, P], as is the next
    phase: np.ndarray
    widths: np.ndarray  # [N]: bits a symbol
    lists: Lists


@inner_kernel
def improve(arena: Arena, llr: np.ndarray, linear: LaneBatch, tables: Alphabets, lists: Lists) -> None:
    """Improve EP's extrinsic `llr` [F, N, S, B, P], given the same batch as LMMSE finished it."""
    (frames, users, symbols, lanes), prior, phase = linear.variance.shape, linear.prior, linear.phase
    linear_llr = empty(arena, llr.shape)
    demap_frames(arena, linear.symbols, linear.variance, prior, tables, FOR_DECODER, linear_llr)
    mean = zeros(arena, (frames if prior.size else 0, users, symbols, 2, lanes))
    variance = zeros(arena, (len(mean), users, symbols, lanes))
    if prior.size:
        variance[:] = ERASED
        decide_frames(arena, mean, variance, prior, tables, mean, variance)
    widths = empty(arena, users, np.int64)
    for user in range(users):
        widths[user] = tables.places[tables.of_user[user], 0] + tables.places[tables.of_user[user], 1]
    given = _Given(llr, linear_llr, prior, mean, variance, phase, widths, lists)
    using, ordering = factors(arena, users), empty_ordering(arena, users)
    tree = make_tree(arena, tables, widths, int(lists.longest))
    by_point = zeros(arena, (len(tree.real) // users, WIDTH))
    for block in range(len(linear.gram)):
        at, gram, factored = locate(linear, block), linear.gram[block], False
        for symbol in range(at.start, at.stop):
            unreliable, list_size, heard = _effort(linear, gram, given, at, symbol)
            if not lane_bits(unreliable):
                continue
            _read_priors(gram, given, at, symbol, using, ordering.users, tree.log_prior, by_point)
            if given.prior.size or not factored:
                factor(gram, using)
                factored = True
            _read_posterior(linear, given.phase, at, symbol, using, ordering, given.widths)
            depth = np.uintp(lane_max(heard))
            order(ordering, depth)
            search(tree, ordering, depth, lane_bits(unreliable), list_size)
            _write_llrs(linear, given, at, symbol, unreliable, tree, by_point)


@merged
def _effort(linear: LaneBatch, gram: np.ndarray, given: _Given, at: Block, symbol: int) -> tuple[Vector, ...]:
    """Which vectors are worth a search, with what size of list, and how many of their users can be heard."""
    least, heard, clearing, strength, bits = broadcast(np.inf), broadcast(0.0), broadcast(0.0), broadcast(0.0), 0
    narrowest = given.widths[0]
    for user in range(len(gram)):
        variance, width = load(linear.variance, (at.frame, user, symbol, at.lane)), given.widths[user]
        audible, gained = variance < ERASED, load(gram, (user, user, 0, 0)) - 1.0 / variance
        heard, bits, narrowest = heard + where(audible, 1.0, 0.0), bits + width, min(narrowest, width)
        clearing = where(audible, at_least(gained * (1 / (1 << width)), clearing), clearing)
        for bit in range(width):
            size = absolute(load(given.linear_llr, (at.frame, user, symbol, bit, at.lane)))
            least = where(audible, at_most(size, least), least)
            if given.prior.size:
                size = absolute(_prior(given.prior, at, user, symbol, bit))
                strength += where(size < _SUREST_PRIOR, size, 0.0)
    list_size, longest = clearing * given.lists.per_clearing, given.lists.longest
    if given.prior.size:
        # An extrinsic LLR also needs the points that the priors speak against, short of certainty.
        list_size = list_size / exp(strength * (-1 / bits))
        if bits - narrowest <= np.log2(longest):  # Even the whole tree is no longer than the longest list.
            longest = 1 / _LEAST_WEIGHT
    unreliable = (least < given.lists.sure) & (list_size > given.lists.shortest) & (heard > 1.0)
    return unreliable, at_most(list_size, longest), heard


@inline
def _prior(prior: np.ndarray, at: Block, user: int, symbol: int, bit: int) -> Vector:
    if not prior.size:
        return broadcast(0.0)
    known = load(prior, (at.frame, user, symbol, bit, at.lane))
    return where(known == known, at_most(at_least(known, -_SUREST_PRIOR), _SUREST_PRIOR), 0.0)


@helper
def _read_priors(
    gram: np.ndarray,
    given: _Given,
    at: Block,
    symbol: int,
    using: LaneFactors,
    users: np.ndarray,
    log_prior: np.ndarray,
    by_point: np.ndarray,
) -> None:
    """Each user's Gaussian, as LMMSE had it, and the prior of each of its points."""
    for user in range(len(users)):
        width, snr = given.widths[user], load(gram, (user, user, 0, 0))
        mean, precision, log_scale = broadcast(0j), broadcast(1.0), broadcast(-math.log(2) * width)
        if given.prior.size:
            index, scale = (at.frame, user, symbol, at.lane), broadcast(1.0)
            mean = load_complex(given.prior_mean, index)
            precision = first_precision(load(given.prior_variance, index), snr)
            store(by_point, (0, 0), broadcast(0.0))
            for place in range(width):
                known = _prior(given.prior, at, user, symbol, width - 1 - place)
                scale *= 1.0 + exp(-absolute(known))
                for point in range(1 << place):
                    so_far = load(by_point, (point, 0))
                    store(by_point, (point, 0), so_far - at_least(known, 0.0))
                    store(by_point, (point + (1 << place), 0), so_far + at_most(known, 0.0))
            for first in range(0, 1 << width, WIDTH):
                transpose(
                    by_point, (first, 0), WIDTH, log_prior, (user * len(by_point) + first,), len(log_prior) // WIDTH
                )
            log_scale = -log(scale)
        store(using.precision, (user, 0), precision)
        store(users, (user, MEAN_REAL, 0), real(mean))
        store(users, (user, MEAN_IMAG, 0), imag(mean))
        store(users, (user, PRECISION, 0), precision)
        store(users, (user, LEAST_VARIANCE, 0), 1.0 / (snr + precision))
        store(users, (user, LOG_SCALE, 0), log_scale)


@helper
def _read_posterior(
    linear: LaneBatch, phase: np.ndarray, at: Block, symbol: int, using: LaneFactors, into: Ordering, widths: np.ndarray
) -> None:
    """The Gaussian posterior, with each user's rotation undone. LMMSE's unbiased symbols give its mean."""
    users = np.uintp(len(widths))
    for row in range(users):
        rotated, index = rotation(phase, at, row, symbol), (at.frame, row, symbol, at.lane)
        store(using.between, (row, 0), rotated)
        for column in range(row + np.uintp(1)):
            entry = dot(using.inverse[row], using.inverse[column], row, users)
            entry *= conj(rotated) * load_complex(using.between, (column, 0))
            store(into.covariance, (column, row, 0), conj(entry))
            store(into.covariance, (row, column, 0), entry)
        audible = load(linear.variance, index) < ERASED
        gain = 1.0 - load(using.precision, (row, 0)) * load(using.inverse_diagonal, (row, 0))
        mean = complex_of(load(into.users, (row, MEAN_REAL, 0)), load(into.users, (row, MEAN_IMAG, 0)))
        shift = (load_complex(linear.symbols, index) - mean) * gain
        store(into.shifts, (row, 0), where(audible, shift, 0.0))
        store(into.sizes, (row, 0), where(audible, 1 << widths[row], UNHEARD))


@helper
def _write_llrs(
    linear: LaneBatch, given: _Given, at: Block, symbol: int, searched: Vector, tree: Tree, by_point: np.ndarray
) -> None:
    """Where the search has not decided a user, EP's posterior stands in."""
    for user in range(len(given.widths)):
        width, undecided = given.widths[user], load(tree.undecided, (user, 0))
        wanted = searched & (load(linear.variance, (at.frame, user, symbol, at.lane)) < ERASED)
        least_share = _LEAST_WEIGHT / (undecided + _LEAST_WEIGHT)
        for first in range(0, 1 << width, WIDTH):
            transpose(tree.weights, (user * len(by_point) + first,), len(tree.real), by_point, (first, 0), WIDTH)
        for bit in range(width):
            index, mask = (at.frame, user, symbol, bit, at.lane), 1 << (width - 1 - bit)
            before, known = load(given.llr, index), _prior(given.prior, at, user, symbol, bit)
            odds = exp(-absolute(before + known))
            major = undecided / (1.0 + odds) + _LEAST_WEIGHT
            minor = major * at_least(odds, least_share)
            sum0, sum1 = where(before + known > 0.0, minor, major), where(before + known > 0.0, major, minor)
            for pair in range(1 << (width - 1)):
                zero = pair + (pair & -mask)
                sum0, sum1 = sum0 + load(by_point, (zero, 0)), sum1 + load(by_point, (zero + mask, 0))
            ratio = sum1 / sum0
            found = at_most(at_least(log(ratio) - known, -CLIP), CLIP)
            store(given.llr, index, where(wanted & (ratio > 0.0), found, before))
