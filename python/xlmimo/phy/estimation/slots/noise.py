"""Each antenna's noise, on the elements of each port group's reference signals."""

import numpy as np

from ...simd.jit import helper, lean_kernel
from ...simd.vectors import WIDTH, broadcast, lane_sum, load, load_complex, power

LEAST_NOISE = 3e-6  # Of an antenna's power: about where single precision gives out.
LEAST_NOISE_VECTORS = 6
# Where a fit leaves less than this share of the elements, the noise may only fall part of the way.
_LEAST_FREEDOM = 0.15
_CHANCE_SPREAD = 1.5  # A margin on the variance of a measurement's logarithm, which is 1 / count.


@helper
def _pool(noise: np.ndarray, count: float, level: np.ndarray) -> None:
    """Draw measurements from `count` samples together, as far as chance explains their spread (James and Stein)."""
    live, mean, squares, common = 0, 0.0, 1e-9, 0.0
    for antenna in range(len(noise)):
        if level[antenna] > 0:
            noise[antenna] = np.log(max(noise[antenna], LEAST_NOISE * level[antenna]))
            live, mean = live + 1, mean + noise[antenna]
    for antenna in range(len(noise)):
        squares += (noise[antenna] - mean / live) ** 2 if level[antenna] > 0 else 0
    trust = max(1 - _CHANCE_SPREAD * (live - 1) / (count * squares), 0)
    for antenna in range(len(noise)):
        common += np.exp((1 - trust) * noise[antenna]) / live if level[antenna] > 0 else 0
    for antenna in range(len(noise)):
        noise[antenna] = common * np.exp(trust * noise[antenna]) if level[antenna] > 0 else np.inf


@lean_kernel
def first_noise(
    vectors: np.ndarray, count: int, scale: float, guess: float, level: np.ndarray, noise: np.ndarray
) -> None:
    """From vectors [sub-band, M, floats] of noise alone, `count` in each sub-band, whose power lacks `scale`.

    With too few, the share `guess` of what an antenna hears is taken for noise, and later passes correct that.
    """
    count *= len(vectors)
    for antenna in range(len(noise)):
        total = broadcast(0.0)
        for subband in range(len(vectors)):
            for lane in range(0, vectors.shape[2], WIDTH):
                total += load(vectors, (subband, antenna, lane)) * load(vectors, (subband, antenna, lane))
        measured = count >= LEAST_NOISE_VECTORS
        noise[antenna] = lane_sum(total) * scale / count if measured else guess * level[antenna]
    _pool(noise, float(max(count, LEAST_NOISE_VECTORS)), level)


@lean_kernel
def measure_noise(
    residual: np.ndarray,
    rows: np.ndarray,
    masks: np.ndarray,
    overlaps: np.ndarray,
    freedom: np.ndarray,
    level: np.ndarray,
    noise: np.ndarray,
) -> float:
    """Renew noise [port group, M] from the residual on `masks` [port group, R, P]. Gives the largest factor of change.

    The fit took `freedom` [N] from each of the `overlaps` [port group, N] elements that a layer has in a mask.
    """
    moved = 1.0
    for port_group in range(len(masks)):
        mask, counted, before, after = masks[port_group], broadcast(0.0), 0.0, 0.0
        for place in range(len(rows)):
            for lane in range(0, residual.shape[3], WIDTH):
                counted += load(mask, (place, lane))
        free = elements = max(lane_sum(counted), 1.0)
        for layer in range(len(freedom)):
            free -= overlaps[port_group, layer] * freedom[layer]
        count = max(free, _LEAST_FREEDOM * elements)
        for antenna in range(len(residual)):
            total = broadcast(0.0)
            for place in range(len(rows)):
                for lane in range(0, residual.shape[3], WIDTH):
                    total += power(load_complex(residual, (antenna, rows[place], lane))) * load(mask, (place, lane))
            before += 1 / noise[port_group, antenna]
            standing = (count - max(free, 0)) * noise[port_group, antenna] if level[antenna] > 0 else 0
            noise[port_group, antenna] = max(lane_sum(total), standing) / count
        _pool(noise[port_group], count, level)
        for antenna in range(len(residual)):
            after += 1 / noise[port_group, antenna]
        moved = max(moved, after / before, before / after)
    return moved
