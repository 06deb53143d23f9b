"""The guarded CS-IGA: cross-splitting sweeps with O(N) state for each vector, and the best damping for each step.

Under the Gaussian prior a sweep is linear, so it can start afresh from the residual of A = K + I. To first order
in R - 1, with K' for K off its diagonal and w = 1 / diag(A):

    mu = w residual                          manifold n's mean for user n
    z  = w (residual - damping K' mu / 2)    the move that all beliefs about a user add up to

No fixed damping of z suits both ends of a real channel's spectrum. So z is made conjugate to the step before, and
its length is chosen to leave the least error. The fixed point is the paper's: the LMMSE mean.
"""

import numpy as np

from ...core.arena import Arena
from ...simd.hints import merged
from ...simd.jit import helper, inline, lean_kernel
from ...simd.memory import load, load_complex, store
from ...simd.vectors import WIDTH, Vector, broadcast, conj, lane_sum, power, real
from ..batch import TINY, Batch, take_pending, write
from .coupling import INTERFERENCE, assess, calibrated_precision
from .sweeps import COMPLEX_PLANES, Sweeps, make_sweeps, multiply, product, set_operand, state_of

# This damping keeps z a descent direction while the scaled A has no eigenvalue over 1 + 2 / DAMPING.
ITERATIONS, DAMPING = 20, 0.75
# A vector has settled when its error has about this share of the noise's power. This, and how it shrinks with
# the coupling, were tuned on the cases of benchmarks/accuracy.py.
_SETTLED = 0.008
# The fields of the state. _W is w, _A is diag(A), and _PER_SNR is 1 / diag(K).
_MU, _DIRECTION, _M, _RESIDUAL = (2, 0), (4, 0), (6, 0), (7, 0)
_W, _A, _PER_SNR = (3, 1, 0), (5, 1, 0), (8, 0, 0)


@lean_kernel
def settle(arena: Arena, batch: Batch, iterations: int, damping: float) -> None:
    """Finish the pending vectors that the iteration can settle. The others stay pending."""
    top, sweeps = arena.top, make_sweeps(arena, batch.snr.shape[1])
    vectors = sweeps.rows[0]
    for channel in range(len(batch.gram)):
        trusted, coupling = assess(batch, channel, sweeps)
        # The more the users are coupled, the larger the error that a given residual hides.
        tolerance = _SETTLED * (1 - coupling) ** 5 * batch.num_users
        count, start = take_pending(batch, channel, 0, vectors)
        while trusted and count:
            _settle_group(batch, channel, iterations, damping, tolerance, count, sweeps)
            count, start = take_pending(batch, channel, start, vectors)
    arena.top = top


@merged
def _settle_group(
    batch: Batch, channel: int, iterations: int, damping: float, tolerance: float, size: int, sweeps: Sweeps
) -> None:
    state, vectors, moving = sweeps.state, sweeps.rows[0], sweeps.rows[1]
    progress, left = sweeps.per_row[0], sweeps.per_row[1]
    for chunk in range(len(state)):
        d = load(batch.snr, (channel, chunk * WIDTH))
        w, per_snr = 1.0 / (d + 1.0), 1.0 / (d + TINY)
        for row in range(np.uintp(size)):
            moving[row], progress[row] = row, np.inf
            own = state_of(state, chunk, row)
            matched = load_complex(batch.matched, (channel, vectors[row], chunk * WIDTH))
            store(own, _M, broadcast(0j))
            store(own, _DIRECTION, broadcast(0j))
            store(own, _RESIDUAL, matched)
            set_operand(own, _MU, matched * w)
            store(own, _W, w)
            store(own, _A, d + 1.0)
            store(own, _PER_SNR, per_snr)

    count = np.uintp(size)
    for sweep in range(iterations):
        rows = moving[:count]
        multiply(sweeps.matrix, state, rows, _MU[0], COMPLEX_PLANES)
        _choose_directions(state, rows, damping, progress)
        multiply(sweeps.matrix, state, rows, _DIRECTION[0], COMPLEX_PLANES)
        _step(state, rows, progress, left)
        count = np.uintp(0)
        for index in range(np.uintp(len(rows))):
            row = rows[index]
            batch.iterations[np.uintp(channel), vectors[row]] = sweep + 1
            batch.pending[np.uintp(channel), vectors[row]] = not left[row] < tolerance
            rows[count] = row
            count += np.uintp((left[row] >= tolerance) & (progress[row] > 0))
        if count == 0:
            break

    for chunk in range(len(state)):
        lane = chunk * WIDTH
        d, interference = load(batch.snr, (channel, lane)), load(sweeps.per_user, (INTERFERENCE, lane))
        variance = 1.0 / (calibrated_precision(d, interference) + TINY)
        for row in range(np.uintp(size)):
            mean = load_complex(state_of(state, chunk, row), _M) * (1.0 + variance)
            write(batch, channel, vectors[row], lane, mean, variance)


@inline
def _inner(a: Vector, b: Vector) -> Vector:
    return real(conj(a) * b)


@helper
def _choose_directions(state: np.ndarray, rows: np.ndarray, damping: float, progress: np.ndarray) -> None:
    """`progress` becomes each row's residual^H z."""
    for row in rows:
        total = broadcast(0.0)
        for chunk in range(len(state)):
            own = state_of(state, chunk, row)
            z = load_complex(own, _MU) - product(own) * (load(own, _W) * (damping / 2))
            store(own, _MU, z)
            total += _inner(load_complex(own, _RESIDUAL), z)
        carry, progress[row] = lane_sum(total) / progress[row], lane_sum(total)
        for chunk in range(len(state)):
            own = state_of(state, chunk, row)
            set_operand(own, _DIRECTION, load_complex(own, _MU) + load_complex(own, _DIRECTION) * carry)


@helper
def _step(state: np.ndarray, rows: np.ndarray, progress: np.ndarray, left: np.ndarray) -> None:
    """Move along the directions. `left` becomes the power of each residual, in units of the noise."""
    for row in rows:
        curvature = broadcast(0.0)
        for chunk in range(len(state)):
            own = state_of(state, chunk, row)
            direction = load_complex(own, _DIRECTION)
            store(own, _MU, product(own) + direction * load(own, _A))
            curvature += _inner(direction, load_complex(own, _MU))
        left[row] = progress[row] / (lane_sum(curvature) + np.float32(TINY))
    # In a loop of its own, the next row need not wait for this one's sum and division.
    for row in rows:
        total, length = broadcast(0.0), left[row]
        for chunk in range(len(state)):
            own = state_of(state, chunk, row)
            residual = load_complex(own, _RESIDUAL) - load_complex(own, _MU) * length
            store(own, _M, load_complex(own, _M) + load_complex(own, _DIRECTION) * length)
            store(own, _RESIDUAL, residual)
            set_operand(own, _MU, residual * load(own, _W))
            total += power(residual) * load(own, _PER_SNR)
        left[row] = lane_sum(total)
