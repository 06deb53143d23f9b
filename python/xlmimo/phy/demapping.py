"""Soft demapping: symbols and the variance of their error to LLRs."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .checks import numbers, one_of, real_number
from .constellation import Constellation, per_user, user_groups
from .kernels.jit import helper, lean_kernel
from .kernels.simd import (
    WIDTH,
    aligned_zeros,
    at_least,
    at_most,
    exp,
    imag,
    load,
    load_interleaved,
    log,
    power,
    real,
    spread,
    store,
    where,
)

METHODS = ("exact", "max-log")
# A symbol with this variance or more says nothing: its LLRs are zero.
ERASED = 1e12

_LEAST_VARIANCE = 1e-20
_LARGEST_SYMBOL = 1e9
_LARGEST_LLR = 1e30
# Bounds a prior, so that a certain bit cannot swamp the others of its symbol in single precision.
LARGEST_PRIOR = 1000.0
# Up to this LLR, both sides of every bit can be summed from one set of exponentials without underflow.
_SHARED_RANGE = 50.0


def demap(
    symbols: ArrayLike,
    variance: ArrayLike,
    constellation: Any,
    method: str = "exact",
    clip: float | None = 30.0,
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
    """Compile or load the kernel now."""
    demap([0j], 1.0, "qpsk")


def checked_prior(prior: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Prior LLRs of the given shape, bounded, and zero where they were NaN."""
    return np.nan_to_num(np.clip(numbers("prior", prior, np.float32, shape), -LARGEST_PRIOR, LARGEST_PRIOR))


def _demap_alike(
    symbols: np.ndarray, variance: np.ndarray, prior: np.ndarray | None, constellation: Constellation, settings: Any
) -> np.ndarray:
    width = constellation.bits_per_symbol
    llr = np.empty((*symbols.shape, width), np.float32)
    points, bits = _tables(constellation)
    flat_prior = np.empty(0, np.float32) if prior is None else _flat(prior)
    scratch = aligned_zeros(2 * points.shape[1] + width + 3, WIDTH)
    _demap(_flat(symbols).view(np.float32), _flat(variance), flat_prior, points, bits, *settings, scratch, _flat(llr))
    return llr


def _flat(values: np.ndarray) -> np.ndarray:
    """Writable too, as a read-only array is another type to Numba and would be compiled for anew."""
    flat = values.ravel()
    return flat if flat.flags.writeable and flat.flags.aligned else flat.copy()


@functools.lru_cache(maxsize=64)
def _tables(constellation: Constellation) -> tuple[np.ndarray, np.ndarray]:
    """Points [factor, level] and bits [factor, place], last bit first and padded with -1."""
    factors = constellation.factors
    places = max(len(factor.bits) for factor in factors)
    points, bits = np.zeros((len(factors), 1 << places), np.complex64), np.full((len(factors), places), -1)
    for row, factor in enumerate(factors):
        points[row, : len(factor.points)] = factor.points
        bits[row, : len(factor.bits)] = factor.bits[::-1]
    return points, bits


@helper
def _log_ratio(metrics: np.ndarray, weights: np.ndarray, levels: int, place: int, exact: bool, shared: bool) -> Any:
    """The LLR of one bit from the levels' log-probabilities, or from their `shared` exponentials."""
    mask = 1 << place
    best0 = best1 = spread(-np.inf)
    sum0 = sum1 = spread(0.0)
    for pair in range(levels // 2):
        zero = pair + (pair & -mask)
        if shared:
            sum0 += load(weights, (zero, 0))
            sum1 += load(weights, (zero + mask, 0))
        else:
            best0 = at_least(load(metrics, (zero, 0)), best0)
            best1 = at_least(load(metrics, (zero + mask, 0)), best1)
    if shared:
        return log(sum1 / sum0)
    if not exact:
        return best1 - best0
    for pair in range(levels // 2):
        zero = pair + (pair & -mask)
        sum0 += exp(load(metrics, (zero, 0)) - best0)
        sum1 += exp(load(metrics, (zero + mask, 0)) - best1)
    return best1 - best0 + log(sum1 / sum0)


@lean_kernel
def _demap(
    symbols: np.ndarray,
    variance: np.ndarray,
    prior: np.ndarray,
    points: np.ndarray,
    bits: np.ndarray,
    exact: bool,
    limit: float,
    sign: float,
    extrinsic: bool,
    scratch: np.ndarray,
    llr: np.ndarray,
) -> None:
    """WIDTH symbols at a time, one in each lane."""
    count, most_levels = variance.size, points.shape[1]
    metrics, weights = scratch[:most_levels], scratch[most_levels : 2 * most_levels]
    per_bit, tail = scratch[2 * most_levels : -3], scratch[-3:]
    width = len(per_bit)
    shared = exact and limit <= _SHARED_RANGE and prior.size == 0
    for start in range(0, count, WIDTH):
        lanes = min(WIDTH, count - start)
        if lanes == WIDTH:
            symbol, spread_of_error = load_interleaved(symbols, (2 * start,)), load(variance, (start,))
        else:
            for part in range(2 * lanes):
                tail[part // WIDTH, part % WIDTH] = symbols[2 * start + part]
                tail[2, part // 2] = variance[start + part // 2]
            symbol, spread_of_error = load_interleaved(tail, (0, 0)), load(tail, (2, 0))
        usable = (spread_of_error < ERASED) & (power(symbol) < _LARGEST_SYMBOL**2)
        precision = where(usable, 1.0 / at_least(spread_of_error, _LEAST_VARIANCE), 0.0)
        pull = where(usable, symbol * (2.0 * precision), 0.0)
        for lane in range(lanes if prior.size else 0):
            for bit in range(width):
                per_bit[bit, lane] = prior[(start + lane) * width + bit]

        for factor in range(len(points)):
            places = bits.shape[1]
            while bits[factor, places - 1] < 0:
                places -= 1
            levels, best = 1 << places, spread(-np.inf)
            for level in range(levels):
                x, y = points[factor, level].real, points[factor, level].imag
                metric = real(pull) * x + imag(pull) * y - precision * (x * x + y * y)
                for place in range(places if prior.size else 0):
                    # Only the cost of going against a prior is added, so the likely levels keep their precision.
                    known = load(per_bit, (bits[factor, place], 0))
                    metric += at_most(known if level >> place & 1 else -known, 0.0)
                store(metrics, (level, 0), metric)
                best = at_least(metric, best)
            for level in range(levels if shared else 0):
                store(weights, (level, 0), exp(load(metrics, (level, 0)) - best))
            for place in range(places):
                ratio = _log_ratio(metrics, weights, levels, place, exact, shared)
                if prior.size:
                    known = load(per_bit, (bits[factor, place], 0))
                    ratio = where(usable, ratio, known) - (known if extrinsic else spread(0.0))
                store(per_bit, (bits[factor, place], 0), at_most(at_least(ratio * sign, -limit), limit))

        for bit in range(width):
            for lane in range(lanes):
                llr[np.uintp((start + lane) * width + bit)] = per_bit[bit, lane]
