"""Users so close to a large array that wavefronts are spherical, and that each path reaches only a part of it.

Places are in metres. The array is centred on the origin, in the plane x = 0, with its rows along y and z upward.
A path's delay is that at the array's centre: the array is taken to be small against the inverse of the bandwidth.
"""

from dataclasses import dataclass

import numpy as np

from .paths import Paths, complex_normal, phasor_of_turns

SPEED_OF_LIGHT = 299_792_458.0
SCATTERERS = 12
# No standard fixes the rest. They describe a hall: the K-factor is that of TR 38.901's indoor office, table 7.5-6.
RICE_FACTOR = 10 ** (7 / 10)
_NEAREST, _FARTHEST = 2.0, 10.0  # In widths of the array. Its Rayleigh distance is as many widths as it has columns.
_LEAST_WIDTH = 0.5  # Around a smaller array the room does not shrink.
_AZIMUTH, _ELEVATION = np.radians(60), np.radians(15)
_LEAST_LIT, _LEAST_SCATTERED = 0.5, 0.25  # The share of the columns that a line of sight, or a scatterer, reaches.


@dataclass(frozen=True)
class Scene:
    """A drop's geometry. Path 0 of each user is its line of sight, and each other path bounces once."""

    users: np.ndarray  # [N, 3]
    sources: np.ndarray  # [N, P, 3]: where the wavefront is centred: the user, or the scatterer
    weights: np.ndarray  # [N, P]
    visible: np.ndarray  # [N, P, column]
    velocities: np.ndarray  # [N, 3], of length 1

    def paths(self, elements: np.ndarray, wavelength: float, doppler: float, delay_spread: float | None) -> Paths:
        """At `elements` [M, 3]. A `delay_spread` stretches the delays until they have it on average."""
        rows = len(elements) // self.visible.shape[-1]
        gains = np.empty((len(elements), *self.weights.shape), np.complex64)
        for user, sources in enumerate(self.sources):
            distances = np.linalg.norm(elements[:, None] - sources, axis=-1)
            amplitudes = np.repeat(self.visible[user].T, rows, axis=0) / distances
            amplitudes /= np.sqrt(np.mean(amplitudes**2, axis=0))
            gains[:, user] = self.weights[user] * amplitudes * phasor_of_turns(-distances / wavelength % 1)

        first_legs = self.sources - self.users[:, None]
        lengths = np.linalg.norm(first_legs, axis=-1) + np.linalg.norm(self.sources, axis=-1)
        delays = (lengths - lengths[:, :1]) / SPEED_OF_LIGHT
        if delay_spread is not None:
            spreads = [np.sqrt(np.cov(own, aweights=_powers(), bias=True)) for own in delays]
            delays *= delay_spread / np.array(spreads)[:, None]
        first_legs[:, 0] = -self.users
        directions = first_legs / np.linalg.norm(first_legs, axis=-1, keepdims=True)
        return Paths(gains, delays, doppler * np.einsum("npx,nx->np", directions, self.velocities))


def element_places(rows: int, columns: int, wavelength: float) -> np.ndarray:
    """[M, 3], half a wavelength apart. Antenna `column * rows + row` is as in the UMa array."""
    column, row = np.divmod(np.arange(rows * columns), rows)
    return wavelength / 2 * np.stack([0 * row, column - (columns - 1) / 2, row - (rows - 1) / 2], axis=1)


def draw_scene(rng: np.random.Generator, users: int, rows: int, columns: int, wavelength: float) -> Scene:
    shape = (users, 1 + SCATTERERS)
    distance = max(max(rows, columns) * wavelength / 2, _LEAST_WIDTH) * rng.uniform(_NEAREST, _FARTHEST, shape)
    azimuth, elevation = (rng.uniform(-limit, limit, shape) for limit in (_AZIMUTH, _ELEVATION))
    level = distance * np.cos(elevation)
    sources = np.stack([level * np.cos(azimuth), level * np.sin(azimuth), distance * np.sin(elevation)], axis=-1)

    weights = complex_normal(rng, shape)
    weights[:, 0] = phasor_of_turns(rng.random(users))
    widths = np.ceil(columns * rng.uniform([_LEAST_LIT] + [_LEAST_SCATTERED] * SCATTERERS, 1, shape))
    # A region may run off one end of the array and on at the other, so that every column is reached equally often.
    visible = (np.arange(columns) - rng.integers(columns, size=shape)[..., None]) % columns < widths[..., None]
    heading = rng.uniform(0, 2 * np.pi, users)
    velocities = np.stack([np.cos(heading), np.sin(heading), np.zeros(users)], axis=1)
    return Scene(sources[:, 0], sources, weights * np.sqrt(_powers()), visible, velocities)


def _powers() -> np.ndarray:
    return np.array([RICE_FACTOR] + [1 / SCATTERERS] * SCATTERERS) / (1 + RICE_FACTOR)
