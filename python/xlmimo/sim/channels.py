"""Channel models behind one factory, for the link sweep and the simulated source alike."""

import hashlib
import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..files.channels import StoredChannels, channel_files, load_channels, split_source
from ..phy.checks import MAX_ANTENNAS, MAX_USERS, real_number, suggestion, whole_number
from . import near_field, tdl, uma
from .paths import Paths, complex_normal
from .scheduling import schedule

MODELS = ("rayleigh", "uma", "uma-independent", "near-field", *tdl.PROFILES)
MAX_POOL = 4096
DEFAULT_CARRIER, LOWEST_CARRIER = 6.7e9, 0.5e9
_MAX_GAINS = 1 << 28
_SCHEDULING_FREQUENCIES = 4
_RAYLEIGH_TAPS, _RAYLEIGH_DECAY_DB, _RAYLEIGH_SINUSOIDS = 12, 20.0, 16


@dataclass(frozen=True)
class ChannelModel(ABC):
    name: str
    num_antennas: int
    num_users: int
    pool: int

    @abstractmethod
    def draw(self, rng: np.random.Generator, index: int = 0, frequencies: ArrayLike = (0.0,)) -> Paths:
        """Drop number `index`. With a pool, the users are those that suit `frequencies`, in hertz from the carrier."""

    def settings(self) -> dict[str, Any]:
        """All that decides the drops, in plain values."""
        return {"channel" if key == "name" else key: value for key, value in vars(self).items()}

    def _scheduled(self, candidates: Paths, frequencies: ArrayLike) -> Paths:
        if self.pool == self.num_users:
            return candidates
        return candidates.of_users(schedule(candidates.response(_spanning(frequencies)), self.num_users))


def _spanning(frequencies: ArrayLike) -> np.ndarray:
    """A few of `frequencies`, from the middle of equal parts of the band: a scheduler does not look at them all."""
    band = np.sort(np.ravel(frequencies))
    return np.array([part[len(part) // 2] for part in np.array_split(band, min(len(band), _SCHEDULING_FREQUENCIES))])


@dataclass(frozen=True)
class _Rayleigh(ChannelModel):
    """Independent antennas and users, an exponential or a tabulated delay profile, and Clarke's Doppler spectrum."""

    delay_spread: float
    doppler: float

    def draw(self, rng: np.random.Generator, index: int = 0, frequencies: ArrayLike = (0.0,)) -> Paths:
        delays, powers = self._taps()
        if self.doppler:
            delays, powers = np.repeat(delays, _RAYLEIGH_SINUSOIDS), np.repeat(powers, _RAYLEIGH_SINUSOIDS)
        shape = (self.pool, len(delays))
        gains = complex_normal(rng, (self.num_antennas, *shape)) * np.sqrt(powers / powers.sum(), dtype=np.float32)
        doppler = self.doppler * np.cos(rng.uniform(0, np.pi, shape))
        return self._scheduled(Paths(gains, np.tile(delays, (self.pool, 1)), doppler), frequencies)

    def _taps(self) -> tuple[np.ndarray, np.ndarray]:
        if self.name in tdl.PROFILES:
            return tdl.taps(self.name)
        if not self.delay_spread:
            return np.zeros(1), np.ones(1)
        delays = np.linspace(0, 1, _RAYLEIGH_TAPS)
        powers = 10 ** (-_RAYLEIGH_DECAY_DB / 10 * delays)
        return delays * (self.delay_spread / np.sqrt(np.cov(delays, aweights=powers, bias=True))), powers


@dataclass(frozen=True)
class _PlanarArray(ChannelModel):
    delay_spread: float | None
    doppler: float
    carrier: float
    rows: int


class _NearField(_PlanarArray):
    def draw(self, rng: np.random.Generator, index: int = 0, frequencies: ArrayLike = (0.0,)) -> Paths:
        wavelength, array = near_field.SPEED_OF_LIGHT / self.carrier, (self.rows, self.num_antennas // self.rows)
        scene = near_field.draw_scene(rng, self.pool, *array, wavelength)
        paths = scene.paths(near_field.element_places(*array, wavelength), wavelength, self.doppler, self.delay_spread)
        return self._scheduled(paths, frequencies)


class _Uma(_PlanarArray):
    def draw(self, rng: np.random.Generator, index: int = 0, frequencies: ArrayLike = (0.0,)) -> Paths:
        rays = uma.draw_rays(rng, self.pool, self.carrier, self.doppler, self.delay_spread, self.name != "uma")
        array = self.rows, self.num_antennas // self.rows
        if self.pool > self.num_users:
            rays = rays.of_users(schedule(rays.response(_spanning(frequencies), *array), self.num_users))
        return rays.paths(*array)


@dataclass(frozen=True)
class _Stored(ChannelModel):
    """The drops of a file, in turn and then again from the first."""

    stored: StoredChannels

    def settings(self) -> dict[str, Any]:
        digest = hashlib.sha256(self.stored.gains.data)
        digest.update(self.stored.delays.tobytes())
        settings = super().settings() | {"channel": f"{self.name} {digest.hexdigest()[:12]}"}
        del settings["stored"]
        return settings

    def draw(self, rng: np.random.Generator, index: int = 0, frequencies: ArrayLike = (0.0,)) -> Paths:
        drop = index % len(self.stored.gains)
        delays = self.stored.delays[drop, : self.pool]
        candidates = Paths(self.stored.gains[drop, :, : self.pool], delays, np.zeros_like(delays))
        return self._scheduled(candidates, frequencies)


def files_of_channel(spec: str | os.PathLike[str]) -> list[Path]:
    """The files that `spec` is read from; none for a built-in model."""
    return [] if model_name(spec) else channel_files(spec)


def model_name(spec: object) -> str | None:
    """The built-in model that `spec` names, or None where it names a file."""
    if isinstance(spec, str) and spec.strip().lower() in MODELS:
        return spec.strip().lower()
    if isinstance(spec, str | os.PathLike) and os.fspath(spec) and split_source(spec)[0].exists():
        return None
    raise ValueError(
        f"channel must be {', '.join(MODELS)}, a .npy, .npz or .mat file or a folder, "
        f"and there is no file {str(spec)!r}.{suggestion(spec, MODELS)}"
    )


def channel_model(
    spec: str | os.PathLike[str],
    num_antennas: int | None = None,
    num_users: int | None = None,
    *,
    pool: int | None = None,
    delay_spread: float | None = None,
    doppler: float = 0.0,
    carrier: float = DEFAULT_CARRIER,
    array_rows: int | None = None,
) -> ChannelModel:
    """The model that `spec` names: one of MODELS, or FILE[:VARIABLE], whose sizes may be left out.

    In "uma" neighbours have similar spreads, as in the standard, so some drops are far harder than others. In
    "uma-independent" they do not, and each drop is much like the median one.

    pool: schedule the users from this many candidates.
    delay_spread: root mean square, in seconds. By default Rayleigh is flat, UMa follows the standard and the near
        field its geometry. The TDL profiles have their own.
    doppler: the largest shift, in hertz: the users' speed over the wavelength.
    carrier, array_rows: the UMa or near-field array's frequency in hertz, and its height in elements.
    """
    name = model_name(spec)
    stored = None
    if name is None:
        if delay_spread or doppler:
            raise ValueError("channels from a file take no delay_spread or doppler; leave them out")
        stored = load_channels(spec, num_antennas, num_users if pool is None else pool)
        num_antennas, candidates = stored.gains.shape[1:3]
        num_users = candidates if num_users is None else num_users
    antennas = whole_number("num_antennas", num_antennas, 1, MAX_ANTENNAS)
    users = whole_number("num_users", num_users, 1, MAX_USERS)
    pool = users if pool is None else whole_number("pool", pool, users, MAX_POOL)
    if stored is not None:
        if pool > candidates:
            raise ValueError(
                f"{spec} holds {candidates} users for {antennas} antennas, fewer than the {pool} asked for"
            )
        return _Stored("file", antennas, users, pool, stored)

    doppler = real_number("doppler (in hertz)", doppler, 0, 1e6)
    if delay_spread is not None:
        delay_spread = real_number("delay_spread (in seconds)", delay_spread, 0, 1e-2)
    if doppler and antennas * pool * uma.RAYS_PER_USER > _MAX_GAINS:
        raise ValueError(f"with doppler, antennas times users (or pool) is at most {_MAX_GAINS // uma.RAYS_PER_USER}")
    if name in tdl.PROFILES and delay_spread is not None:
        raise ValueError(f"{name} has fixed delays; leave delay_spread out, or use the rayleigh channel")
    if name == "rayleigh" or name in tdl.PROFILES:
        return _Rayleigh(str(name), antennas, users, pool, delay_spread or 0.0, doppler)
    rows = uma.default_rows(antennas) if array_rows is None else whole_number("array_rows", array_rows, 1, antennas)
    if antennas % rows:
        raise ValueError(f"array_rows must divide the {antennas} antennas, and {rows} does not")
    carrier = real_number("carrier (in hertz)", carrier, LOWEST_CARRIER, 100e9)
    model = _NearField if name == "near-field" else _Uma
    return model(str(name), antennas, users, pool, delay_spread, doppler, carrier, rows)
