"""Complex sums and products on planes."""

import numpy as np

from .jit import inline, inner_kernel
from .memory import broadcast_complex, load, load_complex, store
from .structs import reshaped
from .vectors import WIDTH, Vector, broadcast, complex_of, conj, imag, lane_sum, multiply_add, power, real


@inline
def combined(modes: np.ndarray, count: int, weights: np.ndarray, antenna: int, lane: int) -> Vector:
    """The weighted sum of the first `count` of modes [mode, M, 2, P]."""
    total = broadcast(0j)
    for mode in range(count):
        total = multiply_add(load_complex(modes, (mode, antenna, lane)), weights[mode], total)
    return total


@inline
def rotation_by(angle: float) -> complex:
    return complex(np.cos(angle), np.sin(angle))


@inline
def complex_sum(lanes: Vector) -> complex:
    return complex(lane_sum(real(lanes)), lane_sum(imag(lanes)))


@inline
def energy_of(planes: np.ndarray) -> Vector:
    """Summed over planes [..., 2, P], but for the sum over the lanes."""
    floats, total = reshaped(planes, (planes.size,)), broadcast(0.0)
    for place in range(0, len(floats), 2 * WIDTH):
        total += power(complex_of(load(floats, (place,)), load(floats, (place + WIDTH,))))
    return total


@inline
def correlation_of(one: np.ndarray, other: np.ndarray) -> Vector:
    """The same for `one` times the conjugate of `other`, both [row, 2, P]."""
    total = broadcast(0j)
    for row in range(len(one)):
        for lane in range(0, one.shape[2], WIDTH):
            total += load_complex(one, (row, lane)) * conj(load_complex(other, (row, lane)))
    return total


@inline
def weigh(planes: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out = planes times `weights` [P], for each row of [..., 2, P]."""
    shape = planes.size // len(weights), len(weights)
    source, target = reshaped(planes, shape), reshaped(out, shape)
    for row in range(len(source)):
        for lane in range(0, len(weights), WIDTH):
            store(target, (row, lane), load(source, (row, lane)) * load(weights, (lane,)))


@inner_kernel
def matrix_product(
    left: np.ndarray, picks: np.ndarray, right: np.ndarray, rows: np.ndarray, lane: int, width: int, out: np.ndarray
) -> None:
    """out[r, :, :width] = the sum over k of left[r, :, picks[k]] times right[rows[k], :, lane : lane + width]."""
    last = len(left) - 1  # Four rows at a time keep the multipliers busy on one load.
    for r0 in range(0, len(left), 4):
        r1, r2, r3 = min(r0 + 1, last), min(r0 + 2, last), min(r0 + 3, last)
        for at in range(0, width, WIDTH):
            sum0 = sum1 = sum2 = sum3 = broadcast(0j)
            for k in range(len(picks)):
                pick, entry = picks[k], load_complex(right, (rows[k], lane + at))
                sum0 = multiply_add(broadcast_complex(left, (r0, pick)), entry, sum0)
                sum1 = multiply_add(broadcast_complex(left, (r1, pick)), entry, sum1)
                sum2 = multiply_add(broadcast_complex(left, (r2, pick)), entry, sum2)
                sum3 = multiply_add(broadcast_complex(left, (r3, pick)), entry, sum3)
            store(out, (r0, at), sum0)
            store(out, (r1, at), sum1)
            store(out, (r2, at), sum2)
            store(out, (r3, at), sum3)
