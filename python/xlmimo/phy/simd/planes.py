"""The pipeline's arrays: subcarriers run along the last axis, padded to whole vectors, and so lie across the lanes.

A complex array is float32 planes [..., 2, P], real then imaginary. P is `padded(count)`, and the padding is zero.
"""

import ctypes
import math

import numpy as np

from .checked import CHECKED
from .vectors import padded

_CACHE_LINE_FLOATS = 16


def aligned_empty(*shape: int) -> np.ndarray:
    """Float32 that starts on a cache line, where whole vectors load fastest, for a kernel that writes all of it."""
    size = math.prod(shape) + _CACHE_LINE_FLOATS
    return _aligned(np.full(size, np.nan, np.float32) if CHECKED else np.empty(size, np.float32), shape)


def aligned_zeros(*shape: int) -> np.ndarray:
    """Float32 zeros that start on a cache line."""
    return _aligned(np.zeros(math.prod(shape) + _CACHE_LINE_FLOATS, np.float32), shape)


def _aligned(store: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    start = -ctypes.addressof(ctypes.c_char.from_buffer(store)) // 4 % _CACHE_LINE_FLOATS
    return store[start : start + len(store) - _CACHE_LINE_FLOATS].reshape(shape)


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
