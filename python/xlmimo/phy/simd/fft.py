"""Discrete Fourier transforms inside kernels, WIDTH of them side by side in the lanes.

A library's FFT cannot be called without the GIL from compiled code, and spends more on the call than on 64 points.
This is Stockham's form, which needs no bit reversal. Any size works; a prime factor p costs p products a point.
"""

import functools
from typing import NamedTuple

import numpy as np

from .hints import one_vector_wide
from .jit import inline, inner_kernel, lean_kernel
from .planes import aligned_zeros
from .vectors import (
    WIDTH,
    broadcast_complex,
    complex_of,
    imag,
    load_complex,
    multiply_add,
    padded,
    real,
    store,
    transpose,
)


class FftPlan(NamedTuple):
    radices: np.ndarray
    twiddles: np.ndarray  # [2, size]: exp(-2j pi k / size)


@functools.lru_cache(maxsize=32)
def fft_plan(size: int) -> FftPlan:
    radices, twiddles = np.empty(int(size).bit_length(), np.int64), np.empty((2, size), np.float32)
    return FftPlan(radices[: fill_plan(radices, twiddles)], twiddles)


@lean_kernel
def fill_plan(radices: np.ndarray, twiddles: np.ndarray) -> int:
    """Gives how many of the `radices` are used. A 2 comes first, where it needs no twiddles."""
    size = twiddles.shape[1]
    for k in range(size):
        twiddles[0, k], twiddles[1, k] = np.cos(2 * np.pi * k / size), -np.sin(2 * np.pi * k / size)
    rest, count, twos = size, 0, size & -size
    radix = 2 if twos & 0xAAAAAAAA else 4  # An odd power of two.
    while rest > 1:
        if rest % radix == 0:
            radices[count], rest, count = radix, rest // radix, count + 1
            radix = 4 if radix == 2 else radix
        else:
            radix = 3 if radix == 4 else radix + 2
    return count


def fft_work(size: int) -> np.ndarray:
    """Room for `transform_lanes` and `transform_rows`: two halves, between which the passes go to and fro."""
    return aligned_zeros(2 * padded(size), 2, WIDTH)


@inline
def _radix_4(twiddles: np.ndarray, work: np.ndarray, source: int, target: int, done: int, rest: int) -> None:
    quarter = done * rest
    for j in range(done):
        w1, w2 = broadcast_complex(twiddles, (j * rest,)), broadcast_complex(twiddles, (2 * j * rest,))
        w3 = broadcast_complex(twiddles, (3 * j * rest,))
        for i in range(rest):
            at, to = source + 4 * j * rest + i, target + j * rest + i
            a, b = load_complex(work, (at, 0)), load_complex(work, (at + rest, 0))
            c, d = load_complex(work, (at + 2 * rest, 0)), load_complex(work, (at + 3 * rest, 0))
            if j:
                b, c, d = b * w1, c * w2, d * w3
            crossed = complex_of(imag(b - d), real(d - b))
            store(work, (to, 0), (a + c) + (b + d))
            store(work, (to + quarter, 0), (a - c) + crossed)
            store(work, (to + 2 * quarter, 0), (a + c) - (b + d))
            store(work, (to + 3 * quarter, 0), (a - c) - crossed)


@inline
def _any_radix(
    twiddles: np.ndarray, work: np.ndarray, source: int, target: int, done: int, rest: int, radix: int
) -> None:
    size = twiddles.shape[1]
    for j in range(done):
        for i in range(rest):
            at = source + radix * j * rest + i
            for k in range(radix):
                step, angle, total = (j + k * done) * rest, 0, load_complex(work, (at, 0))
                for term in range(1, radix):
                    angle += step - size if angle + step >= size else step
                    total = multiply_add(
                        load_complex(work, (at + term * rest, 0)), broadcast_complex(twiddles, (angle,)), total
                    )
                store(work, (target + step + i, 0), total)


@inner_kernel
def transform_lanes(plan: FftPlan, work: np.ndarray) -> int:
    """Transform each lane of the first rows of `work`, unscaled. Gives the row at which the result starts."""
    work = one_vector_wide(work)
    source, target, done, rest = 0, len(work) // 2, 1, plan.twiddles.shape[1]
    for stage in range(len(plan.radices)):
        radix = plan.radices[stage]
        rest //= radix
        if radix == 4:
            _radix_4(plan.twiddles, work, source, target, done, rest)
        elif radix == 2:  # It comes first, where it needs no twiddles.
            for i in range(rest):
                a, b = load_complex(work, (source + i, 0)), load_complex(work, (source + rest + i, 0))
                store(work, (target + i, 0), a + b)
                store(work, (target + rest + i, 0), a - b)
        else:
            _any_radix(plan.twiddles, work, source, target, done, rest, radix)
        source, target, done = target, source, done * radix
    return source


@inner_kernel
def transform_rows(
    plan: FftPlan, rows: np.ndarray, bins: np.ndarray, work: np.ndarray, spectra: np.ndarray, first: int
) -> None:
    """From rows [WIDTH, 2, padded size] to the `bins`, a whole number of vectors, of spectra[first : first + WIDTH]."""
    work = one_vector_wide(work)
    for start in range(0, plan.twiddles.shape[1], WIDTH):
        for plane in range(2):
            transpose(rows, (0, plane, start), 2 * rows.shape[2], work, (start, plane, 0), 2 * WIDTH)
    result = transform_lanes(plan, work)
    spare = len(work) // 2 - result
    for start in range(0, len(bins), WIDTH):
        for lane in range(WIDTH):
            store(work, (spare + lane, 0), load_complex(work, (result + bins[start + lane], 0)))
        for plane in range(2):
            transpose(work, (spare, plane, 0), 2 * WIDTH, spectra, (first, plane, start), 2 * spectra.shape[2])
