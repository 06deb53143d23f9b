"""Order statistics inside kernels."""

import numpy as np

from .jit import inner_kernel


@inner_kernel
def nth_smallest(values: np.ndarray, n: int) -> float:
    """By Hoare's selection, which changes the order of `values`. The smallest has an `n` of 0."""
    low, high = 0, len(values) - 1
    while low < high:
        pivot, left, right = values[n], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while pivot < values[right]:
                right -= 1
            if left <= right:
                values[left], values[right], left, right = values[right], values[left], left + 1, right - 1
        low, high = left if right < n else low, right if n < left else high
    return values[n]
