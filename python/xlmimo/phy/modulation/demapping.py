"""Soft demapping: symbols and the variance of their error to LLRs, or to the posterior's mean and variance.

The kernels take the arrays of `planes`: F frames, N users, S symbols, B bits and P subcarriers.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..checks import numbers, one_of, real_number
from ..core.arena import Arena, empty, with_arena
from ..simd import transposition
from ..simd.hints import merged, one_vector_wide
from ..simd.jit import helper, inline, inner_kernel, lean_kernel
from ..simd.memory import load, load_complex, store
from ..simd.planes import aligned_empty
from ..simd.transposition import as_rows, from_lanes, swapped, to_lanes
from ..simd.vectors import WIDTH, Vector, absolute, at_least, at_most, broadcast, exp, imag, log, power, real, where
from .constellation import Constellation, per_user, user_groups
from .posterior import LARGEST_PRIOR, Alphabets, alphabets, bounded_prior, level_log_odds, log_likelihood, user_moments
from .qam import QAM16, max_log_llr, qam16_llrs, qpsk_llr

METHODS = ("exact", "max-log")
# A symbol with this variance or more says nothing: its LLRs are zero.
ERASED = 1e12
# Error rates of e^-30 are past measuring, and a decoder can still overturn such a bit.
CLIP = 30.0
# The `settings` of `demap_frames`: whether it is exact, the clip, the sign, and whether the LLRs are extrinsic.
FOR_DECODER = True, CLIP, 1.0, True
NO_PRIOR = np.empty((0, 0, 0, 0, 0), np.float32)

# These three keep every metric within single precision's range.
_LEAST_VARIANCE = 1e-20
_LARGEST_SYMBOL = 1e9
_LARGEST_LLR = 1e30
# Up to this LLR, both sides of every bit can be summed from one set of exponentials without underflow.
_SHARED_RANGE = 50.0
# `demap` converts this many symbols at a time, which stay in the second-level cache.
_CHUNK = 1 << 14


def demap(
    symbols: ArrayLike,
    variance: ArrayLike,
    constellation: Any,
    method: str = "exact",
    clip: float | None = CLIP,
    positive_means: int = 1,
    prior: ArrayLike | None = None,
    extrinsic: bool = False,
) -> np.ndarray:
    """LLRs [..., N, B] of unbiased `symbols` [..., N] whose complex error has `variance`.

    Args:
        constellation: a name, points in label order, or a gr-digital object; or a list with one for each user.
            B is then the largest, and the LLRs past a user's own bits are zero.
        method: "exact" or "max-log".
        clip: the largest magnitude returned, or None.
        positive_means: the bit that a positive LLR stands for, in `prior` as in the result.
        prior: LLRs [..., N, B] known beforehand, as from a decoder.
        extrinsic: leave each bit's own prior out of its LLR.

    A symbol or variance that is NaN or infinite is an erasure, and adds nothing to the prior.
    """
    exact = one_of("method", method, METHODS) == "exact"
    limit = _LARGEST_LLR if clip is None or clip == np.inf else min(real_number("clip", clip, 1e-6), _LARGEST_LLR)
    if positive_means not in (0, 1):
        raise ValueError(f"positive_means must be 1 or 0, not {positive_means!r}")
    sign = 1.0 if positive_means else -1.0
    symbols = numbers("symbols", symbols, np.complex64)
    variance = numbers("variance", variance, np.float32, symbols.shape)
    if (variance < 0).any():
        raise ValueError(f"variance must not be negative, and one is {np.nanmin(variance):g}")
    groups = user_groups(per_user(constellation, max(symbols.shape[-1], 1) if symbols.ndim else 1))
    width = max(member.bits_per_symbol for member, _ in groups)
    known = None if prior is None else sign * checked_prior(prior, (*symbols.shape, width))
    settings = (exact, limit, sign, bool(extrinsic))
    if len(groups) == 1:
        return _demap_alike(symbols, variance, known, groups[0][0], settings)
    llr = np.zeros((*symbols.shape, width), np.float32)
    for member, users in groups:
        own = np.s_[..., users, : member.bits_per_symbol]
        own_prior = None if known is None else known[own]
        llr[own] = _demap_alike(symbols[..., users], variance[..., users], own_prior, member, settings)
    return llr


def prepare() -> None:
    """Compile or load the kernels now."""
    transposition.prepare()
    demap([0j], 1.0, "qpsk")


def checked_prior(prior: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Prior LLRs of the given shape, bounded, and zero where they were NaN."""
    return np.nan_to_num(np.clip(numbers("prior", prior, np.float32, shape), -LARGEST_PRIOR, LARGEST_PRIOR))


@merged
def _scratch(arena: Arena, tables: Alphabets) -> tuple[np.ndarray, np.ndarray]:
    """Room for the levels' log-odds [F, L, WIDTH], and for their metrics and weights [L, 2, WIDTH]."""
    _, factors, levels, _ = tables.log_odds.shape
    return empty(arena, (factors, levels, WIDTH)), empty(arena, (levels, 2, WIDTH))


def _demap_alike(
    symbols: np.ndarray, variance: np.ndarray, prior: np.ndarray | None, constellation: Constellation, settings: Any
) -> np.ndarray:
    """As a grid of one user, with a run of WIDTH symbols in each lane."""
    width, tables, count = constellation.bits_per_symbol, alphabets((constellation,)), symbols.size
    llr = np.empty((-(-count // WIDTH), WIDTH * width), np.float32)
    flat = symbols.reshape(count, 1), variance.reshape(count, 1), None if prior is None else prior.reshape(count, width)
    for start in range(0, count, _CHUNK):
        planes, errors, known = (NO_PRIOR if part is None else _as_grid(part[start : start + _CHUNK]) for part in flat)
        found = aligned_empty(len(planes), 1, WIDTH, width, WIDTH)
        with_arena(demap_frames, planes, errors[:, :, :, 0], known, tables, settings, found)
        from_lanes(found, swapped(1, WIDTH, width), llr[start // WIDTH : (start + _CHUNK) // WIDTH])
    return llr.reshape(-1)[: count * width].reshape(*symbols.shape, width)


def _as_grid(values: np.ndarray) -> np.ndarray:
    """[count, parts] as [F, 1, WIDTH, floats, WIDTH]."""
    if spare := -len(values) % WIDTH:
        values = np.concatenate([values, np.zeros((spare, values.shape[1]), values.dtype)])
    rows = as_rows(values.reshape(len(values) // WIDTH, -1), values.dtype.type)
    grid = aligned_empty(-(-len(rows) // WIDTH), 1, WIDTH, rows.shape[1] // WIDTH, WIDTH)
    to_lanes(rows, swapped(1, WIDTH, grid.shape[3]), grid)
    return grid


@inline
def likelihood(symbol: Vector, variance: Vector) -> tuple[Vector, Vector, Vector]:
    """Where the symbol is not an erasure, and its pull and precision."""
    usable = (variance < ERASED) & (power(symbol) < _LARGEST_SYMBOL**2)
    precision = where(usable, 1.0 / at_least(variance, _LEAST_VARIANCE), 0.0)
    return usable, where(usable, symbol * precision, 0.0), precision


@inline
def _shared_log_ratio(levels: np.ndarray, count: int, place: int) -> Vector:
    """The LLR of one bit from the levels' weights."""
    mask = 1 << place
    sum0 = sum1 = broadcast(0.0)
    for pair in range(count // 2):
        zero = pair + (pair & -mask)
        sum0 += load(levels, (zero, 1, 0))
        sum1 += load(levels, (zero + mask, 1, 0))
    return log(sum1 / sum0)


@inline
def _log_ratio(levels: np.ndarray, count: int, place: int, exact: bool) -> Vector:
    """The LLR of one bit from the levels' metrics, however large it is."""
    mask = 1 << place
    best0 = best1 = broadcast(-np.inf)
    sum0 = sum1 = broadcast(0.0)
    for pair in range(count // 2):
        zero = pair + (pair & -mask)
        best0 = at_least(load(levels, (zero, 0, 0)), best0)
        best1 = at_least(load(levels, (zero + mask, 0, 0)), best1)
    if not exact or count == 2:
        return best1 - best0
    for pair in range(count // 2):
        zero = pair + (pair & -mask)
        sum0 += exp(load(levels, (zero, 0, 0)) - best0)
        sum1 += exp(load(levels, (zero + mask, 0, 0)) - best1)
    return best1 - best0 + log(sum1 / sum0)


@inline
def _clipped(llr: Vector, limit: float) -> Vector:
    return at_most(at_least(llr, -limit), limit)


@helper
def _demap_in_closed_form(
    symbols: np.ndarray, variance: np.ndarray, llr: np.ndarray, closed_form: int, limit: float, sign: float
) -> None:
    for symbol in range(len(variance)):
        for lane in range(0, variance.shape[1], WIDTH):
            _, pull, precision = likelihood(load_complex(symbols, (symbol, lane)), load(variance, (symbol, lane)))
            if closed_form == QAM16:
                first, third = qam16_llrs(real(pull), precision)
                second, fourth = qam16_llrs(imag(pull), precision)
                store(llr, (symbol, 2, lane), _clipped(third * sign, limit))
                store(llr, (symbol, 3, lane), _clipped(fourth * sign, limit))
            else:
                first, second = qpsk_llr(real(pull)), qpsk_llr(imag(pull))
            store(llr, (symbol, 0, lane), _clipped(first * sign, limit))
            store(llr, (symbol, 1, lane), _clipped(second * sign, limit))


@inner_kernel
def demap_max_log(symbols: np.ndarray, variance: np.ndarray, width: int, llr: np.ndarray) -> None:
    """Clipped `llr` [B, P] of one row [2, P] of 5G's square QAM with `width` bits. For QPSK they are exact.

    Gray labels mirror each axis, so folding it about one bit's boundary leaves the same problem for the next bit.
    """
    units = np.float32(np.sqrt(2 * ((1 << width) - 1) / 3))  # In a symbol of unit power.
    for lane in range(0, len(variance), WIDTH):
        symbol = load_complex(symbols, (lane,))
        usable, _, precision = likelihood(symbol, load(variance, (lane,)))
        symbol, scale = where(usable, symbol * -units, 0.0), precision * (4 / (units * units))
        in_phase, quadrature, levels = real(symbol), imag(symbol), 1 << width // 2 - 1
        for bit in range(0, width, 2):
            store(llr, (bit, lane), _clipped(max_log_llr(in_phase, levels) * scale, CLIP))
            store(llr, (bit + 1, lane), _clipped(max_log_llr(quadrature, levels) * scale, CLIP))
            in_phase, quadrature, levels = absolute(in_phase) - levels, absolute(quadrature) - levels, levels >> 1
        for bit in range(width, len(llr)):
            store(llr, (bit, lane), broadcast(0.0))


@lean_kernel
def demap_frames(
    arena: Arena,
    symbols: np.ndarray,
    variance: np.ndarray,
    prior: np.ndarray,
    tables: Alphabets,
    settings: tuple[bool, float, float, bool],
    llr: np.ndarray,
) -> None:
    """Fill `llr` [F, N, S, B, P] from `symbols` [F, N, S, 2, P], as `demap` would. `prior` may be empty."""
    tables, (log_odds, levels) = one_vector_wide((tables, _scratch(arena, tables)))
    (frames, users, length, lanes), (exact, limit, sign, extrinsic) = variance.shape, settings
    informed, shareable = prior.size > 0, exact and limit <= _SHARED_RANGE and prior.size == 0
    for row in range(frames * users):
        frame, user = divmod(row, users)
        kind = tables.of_user[user]
        for symbol in range(length):
            for bit in range(tables.places[kind, 0] + tables.places[kind, 1], llr.shape[3]):
                for lane in range(0, lanes, WIDTH):
                    store(llr, (frame, user, symbol, bit, lane), broadcast(0.0))
        if shareable and tables.closed_form[kind]:
            own = symbols[frame, user], variance[frame, user], llr[frame, user]
            _demap_in_closed_form(*own, tables.closed_form[kind], limit, sign)
            continue
        for place_in_grid in range(length * lanes // WIDTH):
            symbol, lane = divmod(np.uint32(place_in_grid * WIDTH), np.uint32(lanes))
            at, out = (frame, user, symbol, lane), llr[frame, user, symbol]
            usable, pull, precision = likelihood(load_complex(symbols, at), load(variance, at))
            if informed:
                level_log_odds(tables, kind, prior[frame, user, symbol], np.intp(lane), log_odds)
            for factor in range(len(log_odds)):
                places, best = tables.places[kind, factor], broadcast(-np.inf)
                count, shared = 1 << places, shareable and places > 1
                for level in range(count):
                    point = load_complex(tables.points, (kind, factor, level, 0))
                    metric = log_likelihood(point, pull * 2.0, precision)
                    if informed:
                        metric += load(log_odds, (factor, level, 0))
                    store(levels, (level, 0, 0), metric)
                    best = at_least(metric, best)
                for level in range(count if shared else 0):
                    store(levels, (level, 1, 0), exp(load(levels, (level, 0, 0)) - best))
                for place in range(places):
                    bit = tables.bits[kind, factor, place]
                    ratio = (
                        _shared_log_ratio(levels, count, place) if shared else _log_ratio(levels, count, place, exact)
                    )
                    if informed:
                        known = bounded_prior(load(prior, (frame, user, symbol, bit, lane)))
                        ratio = where(usable, ratio, known) - (known if extrinsic else broadcast(0.0))
                    store(out, (bit, lane), _clipped(ratio * sign, limit))


@lean_kernel
def decide_frames(
    arena: Arena,
    symbols: np.ndarray,
    variance: np.ndarray,
    prior: np.ndarray,
    tables: Alphabets,
    mean: np.ndarray,
    posterior_variance: np.ndarray,
) -> None:
    """Each symbol's posterior `mean` [F, N, S, 2, P] and variance [F, N, S, P]. An erasure gives the prior's."""
    tables, (log_odds, weights) = one_vector_wide((tables, _scratch(arena, tables)))
    frames, users, length, lanes = variance.shape
    for row in range(frames * users):
        frame, user = divmod(row, users)
        for symbol in range(length):
            for lane in range(0, lanes, WIDTH):
                at = (frame, user, symbol, lane)
                _, pull, precision = likelihood(load_complex(symbols, at), load(variance, at))
                if prior.size:
                    level_log_odds(tables, tables.of_user[user], prior[frame, user, symbol], lane, log_odds)
                centre, scatter = user_moments(
                    tables, np.uintp(user), prior.size > 0, log_odds, weights, pull, precision
                )
                store(mean, at, centre)
                store(posterior_variance, at, scatter)
