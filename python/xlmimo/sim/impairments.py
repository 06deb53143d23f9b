"""The faults of real radios that the simulated uplink can apply."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..phy.checks import real_number, suggestion, whole_number
from .paths import complex_normal, phasor

_MAX_DELAY = 4096


@dataclasses.dataclass(frozen=True, kw_only=True)
class Impairments:
    """Levels in dB are over the mean signal power of an antenna, and None means off.

    carrier_offset: common to all users, in subcarriers.
    user_offsets: each user's own, in subcarriers; a number spreads the users evenly over that span, about zero.
    clock_ppm: how fast the users' sample clocks run; one number for all, or a list.
    user_delays, antenna_delays: in samples, whole for antennas; a number spreads them evenly from 0 to that.
    user_gains_db: a list, or a number that spreads the users evenly from 0 dB to that.
    saturation_db: the power at which the users' amplifiers level off, over that of their samples.
    absent_users, dead_antennas, noisy_antennas, clipped_antennas: lists of indices.
    noisy_db: how much more noise the noisy antennas have.
    clip_db: the limit on the real and the imaginary part of clipped antennas, over their root mean square.
    dc_db, tone_db, interference_db: DC; a tone at `tone_frequency` subcarriers; white noise from one direction.
    """

    carrier_offset: float = 0.0
    user_offsets: float | Sequence[float] = 0.0
    clock_ppm: float | Sequence[float] = 0.0
    user_delays: float | Sequence[float] = 0.0
    antenna_delays: float | Sequence[float] = 0
    user_gains_db: float | Sequence[float] = 0.0
    saturation_db: float | None = None
    absent_users: Sequence[int] = ()
    dead_antennas: Sequence[int] = ()
    noisy_antennas: Sequence[int] = ()
    noisy_db: float = 20.0
    clipped_antennas: Sequence[int] = ()
    clip_db: float = 0.0
    dc_db: float | None = None
    tone_db: float | None = None
    tone_frequency: float = 10.3
    interference_db: float | None = None


def as_impairments(spec: Impairments | Mapping[str, Any] | None) -> Impairments:
    if isinstance(spec, Impairments):
        return spec
    if spec is not None and not isinstance(spec, Mapping):
        raise ValueError(f'impairments must be a dictionary such as {{"carrier_offset": 0.1}}, not {spec!r:.60}')
    names = [field.name for field in dataclasses.fields(Impairments)]
    for name in spec or {}:
        if name not in names:
            raise ValueError(f"there is no impairment {name!r}.{suggestion(name, names) or ' Use ' + ', '.join(names)}")
    return Impairments(**(spec or {}))


class UserFaults:
    """Each user's gain, delay, carrier offset in subcarriers, clock error as a fraction, and saturation."""

    def __init__(self, faults: Impairments, num_users: int) -> None:
        self.gains = 10 ** (_each("user_gains_db", faults.user_gains_db, num_users, (0, 1), -200, 200) / 20)
        self.gains[_indices("absent_users", faults.absent_users, num_users)] = 0
        self.delays = _each("user_delays", faults.user_delays, num_users, (0, 1), 0, _MAX_DELAY)
        self.offsets = _each("user_offsets", faults.user_offsets, num_users, (-0.5, 0.5), -64, 64)
        self.offsets += real_number("carrier_offset (in subcarriers)", faults.carrier_offset, -64, 64)
        self.clock_errors = 1e-6 * _each("clock_ppm", faults.clock_ppm, num_users, (1, 1), -1000, 1000)
        self.saturation = _power(faults, "saturation_db")


class FrontEnd:
    """What the antennas' radios do to a stream: delay, noise, DC, a tone, interference, clipping and death."""

    def __init__(
        self, faults: Impairments, num_antennas: int, fft_size: int, power: float, seed: np.random.SeedSequence
    ) -> None:
        self.delays = _each("antenna_delays", faults.antenna_delays, num_antennas, (0, 1), 0, _MAX_DELAY).round()
        self.alive = np.ones(num_antennas, np.float32)
        self.alive[_indices("dead_antennas", faults.dead_antennas, num_antennas)] = 0
        self.noise_gains = np.ones(num_antennas)
        self.noise_gains[_indices("noisy_antennas", faults.noisy_antennas, num_antennas)] = _power(faults, "noisy_db")
        self._clipped = _indices("clipped_antennas", faults.clipped_antennas, num_antennas)
        self._limit = np.sqrt(power * _power(faults, "clip_db") / 2)
        self._tone_step = real_number("tone_frequency (in subcarriers)", faults.tone_frequency) / fft_size
        setup, self._noise, self._interferer = (np.random.default_rng(child) for child in seed.spawn(3))
        self._dc, self._tone, self._interference = (
            phasor(setup.random(num_antennas)) * np.float32(np.sqrt(power * _power(faults, name)))
            for name in ("dc_db", "tone_db", "interference_db")
        )
        self._past = np.zeros((int(self.delays.max()), num_antennas), np.complex64)

    def apply(self, samples: np.ndarray, first: int, noise_var: float) -> np.ndarray:
        """`samples` [T, M] start at index `first` of the stream, and may be overwritten."""
        count = len(samples)
        if len(self._past):
            joined = np.concatenate([self._past, samples])
            rows = np.arange(count)[:, None] + (len(self._past) - self.delays.astype(int))
            samples, self._past = np.take_along_axis(joined, rows, axis=0), joined[count:]
        if noise_var:
            noise = complex_normal(self._noise, samples.shape)
            noise *= np.sqrt(noise_var * self.noise_gains).astype(np.float32)
            samples += noise
        if self._dc.any():
            samples += self._dc
        if self._tone.any():
            samples += phasor((first + np.arange(count)) * self._tone_step % 1)[:, None] * self._tone
        if self._interference.any():
            samples += complex_normal(self._interferer, (count, 1)) * self._interference
        for part in (samples.real, samples.imag):
            part[:, self._clipped] = part[:, self._clipped].clip(-self._limit, self._limit)
        samples[:, self.alive == 0] = 0
        return samples


def _power(faults: Impairments, name: str) -> float:
    level = getattr(faults, name)
    return 0.0 if level is None else 10 ** (real_number(name, level, -200, 200) / 10)


def _each(name: str, value: Any, count: int, span: tuple[float, float], least: float, most: float) -> np.ndarray:
    """A list as it is, or one number times factors that run evenly over `span`."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        return real_number(name, value, least, most) * (
            np.linspace(*span, count) if count > 1 else np.full(1, sum(span) / 2)
        )
    values = [real_number(f"each of {name}", entry, least, most) for entry in value]
    if len(values) != count:
        raise ValueError(f"{name} must be one number or a list of {count}, not of {len(values)}")
    return np.array(values)


def _indices(name: str, value: Any, count: int) -> list[int]:
    entries = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    return [whole_number(f"each of {name}", entry, 0, count - 1) for entry in entries]
