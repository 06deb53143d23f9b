"""Between the layers' frequency correlations and matrices over the DM-RS elements, with a waveform in each lane.

A waveform is what one mode of one layer's channel multiplies: u[q] on element q. The elements are in the order of their
subcarriers. The channel's correlation depends only on the lag between two subcarriers, so neither kernel costs more for
a finer grid of delays. Matrices hold their upper triangle in Fortran's order, as LAPACK takes them.
"""

import numpy as np

from ....simd.jit import lean_kernel
from ....simd.memory import load_complex, store
from ....simd.products import complex_sum
from ....simd.vectors import WIDTH, broadcast, conj, multiply_add


@lean_kernel
def fill_covariance(waveforms: np.ndarray, subcarriers: np.ndarray, correlations: np.ndarray, out: np.ndarray) -> None:
    """The covariance [Q, Q] of the sum of the waveforms [Q, 2, lanes] through channels with these [lag, 2, lanes]."""
    for one in range(len(waveforms)):
        for other in range(one + 1):
            lag, total = subcarriers[one] - subcarriers[other], broadcast(0j)
            for lane in range(0, waveforms.shape[2], WIDTH):
                product = load_complex(waveforms, (one, lane)) * conj(load_complex(waveforms, (other, lane)))
                total = multiply_add(product, load_complex(correlations, (lag, lane)), total)
            out[one, other] = np.conj(complex_sum(total))


@lean_kernel
def sum_by_lag(
    waveforms: np.ndarray,
    subcarriers: np.ndarray,
    symbols: np.ndarray,
    seen: np.ndarray,
    expected: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to sums [lag, 3, 2, lanes] each waveform's quadratic form with three Hermitian matrices, lag by lag.

    They are `seen`, `expected`, and their difference times the elements' distance in symbols. Only lags from 0 on are
    summed, and half the diagonal, so a whole form is twice the real part.
    """
    for one in range(len(waveforms)):
        for other in range(one + 1):
            lag, share = subcarriers[one] - subcarriers[other], np.float32(0.5 if one == other else 1.0)
            first, second = seen[one, other] * share, expected[one, other] * share
            third = (first - second) * np.float32(symbols[one] - symbols[other])
            for lane in range(0, waveforms.shape[2], WIDTH):
                product = load_complex(waveforms, (one, lane)) * conj(load_complex(waveforms, (other, lane)))
                store(sums, (lag, 0, lane), multiply_add(product, first, load_complex(sums, (lag, 0, lane))))
                store(sums, (lag, 1, lane), multiply_add(product, second, load_complex(sums, (lag, 1, lane))))
                store(sums, (lag, 2, lane), multiply_add(product, third, load_complex(sums, (lag, 2, lane))))
