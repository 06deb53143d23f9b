"""The pipeline's arrays: subcarriers run along the last axis, padded to whole vectors, and so lie across the lanes.

A complex array is float32 planes [..., 2, P], real then imaginary. P is `padded(count)`, and the padding is zero.
"""

import ctypes
import math

import numpy as np

from .vectors import aligned_zeros, padded

_CACHE_LINE_FLOATS = 16


def aligned_empty(*shape: int) -> np.ndarray:
    """Float32 that starts on a cache line, for a kernel that writes all of it."""
    size = math.prod(shape)
    store = np.empty(size + _CACHE_LINE_FLOATS, np.float32)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(store)) // 4 % _CACHE_LINE_FLOATS
    return store[start : start + size].reshape(shape)


def to_planes(values: np.ndarray) -> np.ndarray:
    """Complex [..., count] as planes [..., 2, P]."""
    count = values.shape[-1]
    planes = aligned_zeros(*values.shape[:-1], 2, padded(count))
    with np.errstate(over="ignore", invalid="ignore"):
        planes[..., 0, :count], planes[..., 1, :count] = values.real, values.imag
    return planes


def from_planes(planes: np.ndarray, count: int) -> np.ndarray:
    """The first `count` lanes of planes [..., 2, P] as complex64 [..., count]."""
    values = np.empty((*planes.shape[:-2], count), np.complex64)
    values.real, values.imag = planes[..., 0, :count], planes[..., 1, :count]
    return values
