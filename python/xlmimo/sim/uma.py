"""3GPP TR 38.901 (v19.2) urban macro cell without line of sight, for a planar array and single-antenna users.

Steps are those of clause 7.5. The standard is written for the downlink, so its departure angles are the ones at
the array. Elements are vertical and omnidirectional; there is no path loss or shadowing; users are outdoors.
"""

import math
from dataclasses import dataclass, fields

import numpy as np

from .paths import Paths, phasor_of_turns

_ARRAY_HEIGHT, _USER_HEIGHT = 25.0, 1.5
_NEAREST, _FARTHEST, _SECTOR_DEGREES = 35.0, 200.0, 120.0

# Table 7.5-6. The spreads are in the order delay, array azimuth, user azimuth, array zenith, user zenith.
_CLUSTERS, _DELAY_SCALING, _CLUSTER_SHADOWING_DB = 20, 2.3, 3.0
_CORRELATION_DISTANCES = (40.0, 50.0, 50.0, 50.0, 50.0)
_SPREAD_CORRELATION = np.array(
    [
        [1.0, 0.4, 0.6, -0.5, 0.0],
        [0.4, 1.0, 0.4, 0.5, -0.1],
        [0.6, 0.4, 1.0, 0.0, 0.0],
        [-0.5, 0.5, 0.0, 1.0, 0.0],
        [0.0, -0.1, 0.0, 0.0, 1.0],
    ]
)
_WEAKEST_CLUSTER = 10**-2.5  # Step 6 drops those 25 dB below the strongest.
_SPREAD_LIMITS = np.array([np.inf, 104.0, 104.0, 52.0, 52.0])
_ARRAY_RAY_AZIMUTH, _USER_RAY_AZIMUTH, _USER_RAY_ZENITH = 1.8, 15.0, 7.0
# Tables 7.5-2 and 7.5-4, for 20 clusters.
_AZIMUTH_SCALING, _ZENITH_SCALING = 1.289, 1.178
# Table 7.5-3.
_RAY_OFFSETS = np.outer(
    [0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551], [1, -1]
).ravel()
# Table 7.5-5: the two strongest clusters each split in three, this many cluster delay spreads apart.
_SUBCLUSTER_OF_RAY = np.array([0] * 8 + [1] * 4 + [2] * 4 + [1] * 2 + [0] * 2)
_SUBCLUSTER_DELAYS = np.array([0.0, 1.28, 2.56])
_SPLIT_CLUSTERS = 2
RAYS_PER_USER = _CLUSTERS * len(_RAY_OFFSETS)
_USERS_IN_CACHE = 8


@dataclass(frozen=True)
class Rays:
    """A drop before it is spread over the array, which keeps a large pool cheap. Each field is [N, cluster, ray]."""

    weights: np.ndarray
    delays: np.ndarray
    doppler: np.ndarray
    across: np.ndarray  # Turns of phase from one column of the array to the next,
    upward: np.ndarray  # and from one row to the next.

    def of_users(self, users: np.ndarray | slice) -> "Rays":
        return Rays(*(getattr(self, field.name)[users] for field in fields(self)))

    def response(self, frequencies: np.ndarray, rows: int, columns: int) -> np.ndarray:
        """[K, M, N] at time 0."""
        by_user = []
        for first in range(0, len(self.weights), _USERS_IN_CACHE):
            some = self.of_users(slice(first, first + _USERS_IN_CACHE))
            flat = (len(some.weights), RAYS_PER_USER)
            by_column = _steering(some.across.reshape(flat), columns)
            by_row = _steering(some.upward.reshape(flat), rows)
            turned = some.weights.reshape(flat) * phasor_of_turns(
                -frequencies[:, None, None] * some.delays.reshape(flat)
            )
            by_user.append(by_column.swapaxes(1, 2) @ (turned[..., None] * by_row))
        return np.concatenate(by_user, axis=1).reshape(len(frequencies), -1, rows * columns).swapaxes(1, 2)

    def paths(self, rows: int, columns: int) -> Paths:
        """Rays that share a delay merge into one path, unless each has a Doppler shift of its own."""
        by_column, by_row = _steering(self.across, columns), _steering(self.upward, rows) * self.weights[..., None]
        users = len(self.weights)
        if self.doppler.any():
            gains = (by_column[..., None] * by_row[..., None, :]).reshape(users, -1, rows * columns)
            return Paths(gains.transpose(2, 0, 1), self.delays.reshape(users, -1), self.doppler.reshape(users, -1))
        groups = [(slice(_SPLIT_CLUSTERS), np.flatnonzero(part == _SUBCLUSTER_OF_RAY)) for part in range(3)]
        merged = [by_column[:, which, rays].swapaxes(2, 3) @ by_row[:, which, rays] for which, rays in groups]
        merged.append(by_column[:, _SPLIT_CLUSTERS:].swapaxes(2, 3) @ by_row[:, _SPLIT_CLUSTERS:])
        delays = np.hstack(
            [self.delays[:, which, rays[0]] for which, rays in groups] + [self.delays[:, _SPLIT_CLUSTERS:, 0]]
        )
        gains = np.concatenate(merged, axis=1).reshape(users, -1, rows * columns)
        return Paths(gains.transpose(2, 0, 1), delays, np.zeros_like(delays))


def default_rows(num_antennas: int) -> int:
    """The tallest array at least twice as wide as it is high: 16 rows for 512 antennas, and 4 for 64."""
    return max(rows for rows in range(1, max(math.isqrt(num_antennas // 2), 1) + 1) if num_antennas % rows == 0)


def draw_rays(
    rng: np.random.Generator, users: int, carrier: float, doppler: float, delay_spread: float | None, independent: bool
) -> Rays:
    """Place `users` in the sector and draw their rays.

    A `delay_spread` replaces the standard's random one. Neighbours have similar spreads, unless `independent`.
    """
    log_carrier = math.log10(max(carrier / 1e9, 6.0))
    distance = np.sqrt(rng.uniform(_NEAREST**2, _FARTHEST**2, (users, 1)))
    bearing = rng.uniform(-_SECTOR_DEGREES / 2, _SECTOR_DEGREES / 2, (users, 1))
    downtilt = np.degrees(np.arctan2(_ARRAY_HEIGHT - _USER_HEIGHT, distance))
    log_zenith_spread = np.maximum(-0.5, 0.9 - 2.1 * distance / 1000)  # Table 7.5-7, as is the offset.
    offset_exponent = (0.208 * log_carrier - 0.782) * np.log10(distance) + 2.03 - 0.13 * log_carrier
    zenith_offset = 7.66 * log_carrier - 5.96 - 10**offset_exponent

    normal = rng.standard_normal((users, len(_SPREAD_CORRELATION)))
    if not independent:
        normal = _alike_when_near(normal, distance * np.exp(1j * np.radians(bearing)))
    spreads = _spreads(normal, log_carrier, log_zenith_spread[:, 0])
    delays, powers = _clusters(rng, users)
    delays = _ray_delays(delays * (spreads[0] if delay_spread is None else delay_spread), powers, log_carrier)
    kept = np.where(powers >= _WEAKEST_CLUSTER * powers[:, :1], powers, 0)
    amplitudes = np.sqrt(kept / kept.sum(axis=1, keepdims=True) / len(_RAY_OFFSETS), dtype=np.float32)
    weights = amplitudes[..., None] * phasor_of_turns(rng.random(delays.shape, np.float32))

    # Step 7: the weaker a cluster, the further it lies from the direct line.
    weakness = np.log(powers[:, :1] / powers)
    azimuth_reach, zenith_reach = 2 / 1.4 * np.sqrt(weakness) / _AZIMUTH_SCALING, weakness / _ZENITH_SCALING
    ray_zenith = 3 / 8 * 10 ** log_zenith_spread[..., None]
    azimuth = _angles(rng, bearing, spreads[1], azimuth_reach, _ARRAY_RAY_AZIMUTH)
    zenith = _angles(rng, 90 + downtilt + zenith_offset, spreads[3], zenith_reach, ray_zenith)
    shifts = np.zeros(delays.shape)
    if doppler:
        user_azimuth = _angles(rng, bearing + 180, spreads[2], azimuth_reach, _USER_RAY_AZIMUTH)
        user_zenith = _angles(rng, 90 - downtilt, spreads[4], zenith_reach, _USER_RAY_ZENITH)
        heading = rng.uniform(0, 2 * np.pi, (users, 1, 1))
        shifts += doppler * np.abs(np.sin(user_zenith)) * np.cos(user_azimuth - heading)
    # Elements are half a wavelength apart. The absolute value folds a zenith angle back into 0 to 180 degrees.
    across, upward = np.abs(np.sin(zenith)) * np.sin(azimuth) / 2, np.cos(zenith) / 2
    return Rays(weights, delays * (delay_spread != 0), shifts, across, upward)


def _alike_when_near(normal: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Correlate each column of `normal` over the users' complex `places` [N, 1]."""
    apart = np.abs(places - places.T)
    factors = {reach: np.linalg.cholesky(np.exp(-apart / reach)) for reach in set(_CORRELATION_DISTANCES)}
    return np.stack(
        [factors[reach] @ column for reach, column in zip(_CORRELATION_DISTANCES, normal.T, strict=True)], 1
    )


def _spreads(normal: np.ndarray, log_carrier: float, log_zenith_spread: np.ndarray) -> np.ndarray:
    """Step 4: [5, N, 1] log-normal spreads in seconds and degrees, correlated with each other."""
    means = np.broadcast_arrays(
        -6.47 - 0.134 * log_carrier, 1.09, 2.04 - 0.25 * log_carrier, log_zenith_spread, 1.445 - 0.2856 * log_carrier
    )
    deviations = np.array([0.39, 0.44, 0.17 - 0.03 * log_carrier, 0.49, 0.17])
    normal = normal @ np.linalg.cholesky(_SPREAD_CORRELATION).T
    return np.minimum(10 ** (np.stack(means, axis=1) + deviations * normal), _SPREAD_LIMITS).T[..., None]


def _ray_delays(clusters: np.ndarray, powers: np.ndarray, log_carrier: float) -> np.ndarray:
    """[N, cluster, ray] from the first cluster that counts. One that is dropped must not lengthen the channel."""
    counts = powers >= _WEAKEST_CLUSTER * powers[:, :1]
    first = np.where(counts, clusters, np.inf).min(axis=1, keepdims=True)
    delays = np.repeat(np.where(counts, clusters - first, 0)[..., None], len(_RAY_OFFSETS), axis=2)
    cluster_spread = max(0.25, 6.5622 - 3.4084 * log_carrier) * 1e-9
    delays[:, :_SPLIT_CLUSTERS] += cluster_spread * _SUBCLUSTER_DELAYS[_SUBCLUSTER_OF_RAY]
    return delays


def _clusters(rng: np.random.Generator, users: int) -> tuple[np.ndarray, np.ndarray]:
    """Steps 5 and 6: [N, cluster] delays, in delay spreads, and powers, strongest first."""
    delays = rng.exponential(_DELAY_SCALING, (users, _CLUSTERS))
    shadowing = 10 ** (rng.normal(0, _CLUSTER_SHADOWING_DB, delays.shape) / 10)
    powers = np.exp(-delays * (_DELAY_SCALING - 1) / _DELAY_SCALING) * shadowing
    order = np.argsort(-powers, axis=1)
    return np.take_along_axis(delays, order, 1), np.take_along_axis(powers, order, 1)


def _angles(
    rng: np.random.Generator, centre: np.ndarray, spread: np.ndarray, reach: np.ndarray, ray_spread: float | np.ndarray
) -> np.ndarray:
    """Steps 7 and 8: [N, cluster, ray] in radians. Shuffling the rays couples the four angles at random."""
    clusters = centre + spread * (rng.choice([-1, 1], reach.shape) * reach + rng.standard_normal(reach.shape) / 7)
    keys = rng.random((*reach.shape, len(_RAY_OFFSETS)), np.float32)
    keys[:, :_SPLIT_CLUSTERS] += 2 * _SUBCLUSTER_OF_RAY  # A ray stays within its sub-cluster.
    order = np.argsort(keys)
    order[:, :_SPLIT_CLUSTERS, np.argsort(_SUBCLUSTER_OF_RAY, kind="stable")] = order[:, :_SPLIT_CLUSTERS].copy()
    return np.radians(clusters[..., None] + ray_spread * _RAY_OFFSETS[order], dtype=np.float32)


def _steering(turns: np.ndarray, elements: int) -> np.ndarray:
    """[..., element] powers of a phasor, by doubling: a multiplication costs far less than a sine."""
    result = np.ones((*turns.shape[:-1], elements, turns.shape[-1]), np.complex64)
    done = 1
    while done < elements:
        step = min(done, elements - done)
        np.multiply(
            result[..., :step, :], phasor_of_turns(done * turns)[..., None, :], out=result[..., done : done + step, :]
        )
        done += step
    return result.swapaxes(-1, -2)
