"""The grid detector against double precision, on channels and noise that change within a frame."""

import numpy as np
import pytest
from oracles.scene import Scene, as_arrays
from support import oracles


@pytest.mark.slow
@pytest.mark.parametrize("size", [(1, 1), (2, 2), (8, 4), (9, 7), (20, 16), (24, 18)])
@pytest.mark.parametrize("algorithm", ["lmmse", "ep"])
def test_against_the_oracles(size, algorithm):
    scene = Scene(size)
    symbols, variance = as_arrays(scene.on_grid(algorithm, iterations=3, damping=0.6, guard=False))
    for frame, tile, at in scene.tiles():
        weights = scene.noise[frame, tile].astype(float) ** -0.5
        h = (scene.h[frame, tile] * weights[:, None])[:, None] * np.exp(1j * scene.phase[at])[:, :, None]
        y = (scene.y[at] * weights)[:, :, None]
        iterates = list(oracles.ep_iterates(y, h, scene.points, 3, 0.6, oracles.EP_BOUNDS))
        expected = iterates[0 if algorithm == "lmmse" else -1]
        np.testing.assert_allclose(symbols[at], expected[0][:, :, 0], atol=2e-3)
        np.testing.assert_allclose(variance[at], expected[1][:, :, 0], rtol=2e-3)
