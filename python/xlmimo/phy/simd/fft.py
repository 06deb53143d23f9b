"""Discrete Fourier transforms inside kernels, WIDTH of them side by side in the lanes.

A library's FFT cannot be called without the GIL from compiled code, and spends more on the call than on 64 points.
This is decimation in frequency, in place, and so leaves the bins out of order. Any size works; a prime factor p costs p
products a point.
"""

import functools
from typing import NamedTuple

import numpy as np

from .hints import one_vector_wide, prefetch_address
from .jit import inline, inner_kernel, lean_kernel
from .memory import broadcast_complex, load_complex, store, transpose
from .planes import aligned_zeros
from .vectors import WIDTH, complex_of, imag, multiply_add, padded, real

MOST_RADICES = 32
_CACHE_LINE = 64
_CACHED_VALUES = 4096  # 32 KiB.


class FftPlan(NamedTuple):
    radices: np.ndarray
    twiddles: np.ndarray  # [2, size]: exp(-2j pi k / size)
    places: np.ndarray  # [size]: the row in which each bin ends


@functools.lru_cache(maxsize=32)
def fft_plan(size: int) -> FftPlan:
    plan = FftPlan(np.empty(MOST_RADICES, np.int64), np.empty((2, size), np.float32), np.empty(size, np.int64))
    return plan._replace(radices=plan.radices[: fill_plan(*plan)])


@lean_kernel
def fill_plan(radices: np.ndarray, twiddles: np.ndarray, places: np.ndarray) -> int:
    """Gives how many of the `radices` are used. Odd ones come first, and a 2 last, where it needs no twiddles."""
    size = len(places)
    for k in range(size):
        twiddles[0, k], twiddles[1, k] = np.cos(2 * np.pi * k / size), -np.sin(2 * np.pi * k / size)
    done, count, odd, places[0] = 1, 0, 3, 0
    while done < size:
        rest = size // done
        while rest & rest - 1 and rest % odd:
            odd += 2
        radices[count] = radix = odd if rest & rest - 1 else min(rest, 4)
        for k in range(done, done * radix):
            places[k] = places[k - done] + rest // radix
        done, count = done * radix, count + 1
    return count


def fft_work(size: int) -> np.ndarray:
    """Room for `transform_lanes` and `transform_rows`. The second half is spare."""
    return aligned_zeros(2 * padded(size), 2, WIDTH)


@inline
def _radix_4(twiddles: np.ndarray, work: np.ndarray, first: int, end: int, length: int, ahead: int, pace: int) -> int:
    """One pass over the transforms of this `length` in the rows from `first` to `end`. Gives the new `ahead`."""
    quarter, step = length // 4, twiddles.shape[1] // length
    for j in range(quarter):
        w1, w2 = broadcast_complex(twiddles, (j * step,)), broadcast_complex(twiddles, (2 * j * step,))
        w3 = broadcast_complex(twiddles, (3 * j * step,))
        at = first + j
        while at < end:
            a, b = load_complex(work, (at, 0)), load_complex(work, (at + quarter, 0))
            c, d = load_complex(work, (at + 2 * quarter, 0)), load_complex(work, (at + 3 * quarter, 0))
            crossed = complex_of(imag(b - d), real(d - b))
            store(work, (at, 0), (a + c) + (b + d))
            b, c, d = (a - c) + crossed, (a + c) - (b + d), (a - c) - crossed
            if j:
                b, c, d = b * w1, c * w2, d * w3
            store(work, (at + quarter, 0), b)
            store(work, (at + 2 * quarter, 0), c)
            store(work, (at + 3 * quarter, 0), d)
            prefetch_address(ahead)
            prefetch_address(ahead + pace // 2)
            at, ahead = at + length, ahead + pace
    return ahead


@inline
def _odd_radix(twiddles: np.ndarray, work: np.ndarray, first: int, end: int, length: int, radix: int) -> None:
    size, part, spare = twiddles.shape[1], length // radix, len(work) // 2
    for start in range(first, end, length):
        for j in range(part):
            for term in range(radix):
                store(work, (spare + term, 0), load_complex(work, (start + j + term * part, 0)))
            for k in range(radix):
                step, angle, total = k * (size // radix), 0, load_complex(work, (spare, 0))
                for term in range(1, radix):
                    angle += step - size if angle + step >= size else step
                    total = multiply_add(
                        load_complex(work, (spare + term, 0)), broadcast_complex(twiddles, (angle,)), total
                    )
                store(work, (start + j + k * part, 0), total * broadcast_complex(twiddles, (j * k * (size // length),)))


@inner_kernel
def transform_lanes(plan: FftPlan, work: np.ndarray, ahead: int, count: int) -> None:
    """Transform each lane of the first rows of `work`, unscaled. Bin k ends in the row plan.places[k].

    Meanwhile `count` bytes from the address `ahead` on are fetched into the cache.
    """
    work, size, butterflies = one_vector_wide(work), len(plan.places), 1
    for radix in plan.radices:
        butterflies += size // 4 if radix == 4 else 0
    ahead, pace = ahead or np.intp(work.ctypes.data), min(count // butterflies, 2 * _CACHE_LINE)
    # Depth first: each piece that fits the first cache takes all its passes before the next piece takes any.
    piece = size
    for radix in plan.radices:
        piece //= radix if piece * WIDTH > _CACHED_VALUES else 1
    for first in range(0, size, piece):
        length = size
        for radix in plan.radices:
            end = first + max(length, piece)
            if first % length == 0 and radix == 4:
                ahead = _radix_4(plan.twiddles, work, first, end, length, ahead, pace)
            elif radix == 2:
                for at in range(first, end, 2):
                    a, b = load_complex(work, (at, 0)), load_complex(work, (at + 1, 0))
                    store(work, (at, 0), a + b)
                    store(work, (at + 1, 0), a - b)
            elif first % length == 0:
                _odd_radix(plan.twiddles, work, first, end, length, radix)
            length //= radix


@inner_kernel
def transform_rows(
    plan: FftPlan, rows: np.ndarray, bins: np.ndarray, work: np.ndarray, spectra: np.ndarray, first: int
) -> None:
    """From rows [WIDTH, 2, padded size] to the `bins`, a whole number of vectors, of spectra[first : first + WIDTH]."""
    work = one_vector_wide(work)
    for start in range(0, plan.twiddles.shape[1], WIDTH):
        for plane in range(2):
            transpose(rows, (0, plane, start), 2 * rows.shape[2], work, (start, plane, 0), 2 * WIDTH)
    transform_lanes(plan, work, 0, 0)
    spare = len(work) // 2
    for start in range(0, len(bins), WIDTH):
        for lane in range(WIDTH):
            store(work, (spare + lane, 0), load_complex(work, (plan.places[np.uintp(bins[start + lane])], 0)))
        for plane in range(2):
            transpose(work, (spare, plane, 0), 2 * WIDTH, spectra, (first, plane, start), 2 * spectra.shape[2])
