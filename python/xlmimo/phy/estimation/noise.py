"""Each antenna's noise. That of an antenna which is left out is infinite."""

import numpy as np

from ..core.arena import Arena, empty
from ..simd.jit import inner_kernel, lean_kernel

LEAST_NOISE = 3e-6  # Of an antenna's power: about where single precision gives out.
LEAST_NOISE_VECTORS = 6
_CHANCE_SPREAD = 1.5  # A margin on the variance of a measurement's logarithm, which is 1 / count.


@inner_kernel
def count_live(weights: np.ndarray) -> int:
    """The antennas that are not left out."""
    live = 0
    for weight in weights:
        live += weight > 0
    return live


@inner_kernel
def noise_weights(arena: Arena, noise: np.ndarray) -> tuple[np.ndarray, float]:
    """One over each antenna's noise, and the sum of those."""
    weights, total = empty(arena, len(noise), np.float64), 0.0
    for antenna in range(len(noise)):
        weights[antenna] = 1 / noise[antenna]
        total += weights[antenna]
    return weights, total


@lean_kernel
def pool_noise(noise: np.ndarray, count: float, level: np.ndarray) -> None:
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
