"""The faults of real radios that the simulated uplink can apply."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..phy.checks import real_number, suggestion, whole_number
from .paths import complex_normal, phasor_of_turns

_MAX_DELAY = 4096
_MAX_OFFSET = 64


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
    interference_start, interference_stop: the part of each frame in which that noise is on, from 0 to 1.
    gain_step_db, gain_step_at, gain_step_antennas: a change of gain, from that part of each frame until the next
        frame; on those antennas, or on all if none is listed.
    swapped_antennas: those whose I and Q are swapped.
    antenna_offsets: each antenna's own carrier offset, in subcarriers; a number spreads them evenly from 0 to that.
    iq_gain_db, iq_phase_degrees: the Q branch's gain over the I branch's, and its skew; one for all, or a list.
    phase_noise: the linewidth, in subcarriers, of the oscillator that the antennas share.
    user_phase_noise: the linewidth of each user's own oscillator; one for all, or a list.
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
    interference_start: float = 0.0
    interference_stop: float = 1.0
    gain_step_db: float = 0.0
    gain_step_at: float = 0.5
    gain_step_antennas: Sequence[int] = ()
    swapped_antennas: Sequence[int] = ()
    antenna_offsets: float | Sequence[float] = 0.0
    iq_gain_db: float | Sequence[float] = 0.0
    iq_phase_degrees: float | Sequence[float] = 0.0
    phase_noise: float = 0.0
    user_phase_noise: float | Sequence[float] = 0.0


def checked_snr_db(value: float) -> float:
    """Infinity means no noise."""
    return np.inf if value == np.inf else real_number("snr_db", value, -100, 300)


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


class FramePlacement(NamedTuple):
    """Where frames lie in the antennas' stream, in samples."""

    start: int
    length: int
    period: int

    def progress(self, times: np.ndarray) -> np.ndarray:
        """How much of its frame has passed at each time; 1 in the silence that follows."""
        return np.minimum((times - self.start) % self.period / self.length, 1)


class PhaseNoise:
    """Free-running oscillators, whose phases are Wiener processes. Each line is `linewidths` subcarriers wide."""

    def __init__(self, linewidths: np.ndarray, fft_size: int, seed: np.random.SeedSequence) -> None:
        self._steps = np.sqrt(linewidths / fft_size / (2 * np.pi))  # In cycles: 2 pi linewidth t square radians.
        self._cycles, self._rng = np.zeros(len(linewidths)), np.random.default_rng(seed)

    def apply(self, samples: np.ndarray) -> None:
        """Rotate the next `samples` [T, oscillator] in place; or [T, any], if there is one oscillator."""
        if self._steps.any() and len(samples):
            cycles = self._cycles + np.cumsum(self._steps * self._rng.normal(size=(len(samples), len(self._steps))), 0)
            self._cycles = cycles[-1] % 1
            samples *= phasor_of_turns(cycles % 1)


class UserFaults:
    """Each user's gain, delay, carrier offset and linewidth in subcarriers, clock error as a fraction, saturation."""

    def __init__(self, faults: Impairments, num_users: int) -> None:
        self.gains = 10 ** (one_each("user_gains_db", faults.user_gains_db, num_users, (0, 1), -200, 200) / 20)
        self.gains[_indices("absent_users", faults.absent_users, num_users)] = 0
        self.delays = one_each("user_delays", faults.user_delays, num_users, (0, 1), 0, _MAX_DELAY)
        self.offsets = one_each("user_offsets", faults.user_offsets, num_users, (-0.5, 0.5), -_MAX_OFFSET, _MAX_OFFSET)
        self.offsets += real_number("carrier_offset (in subcarriers)", faults.carrier_offset, -_MAX_OFFSET, _MAX_OFFSET)
        self.clock_errors = 1e-6 * one_each("clock_ppm", faults.clock_ppm, num_users, (1, 1), -1000, 1000)
        self.saturation = _power(faults, "saturation_db")
        self.linewidths = one_each("user_phase_noise", faults.user_phase_noise, num_users, (1, 1), 0, 1)


class FrontEnd:
    """What the antennas' radios do to a stream: delay, noise, spurs, interference, mixing, gain, clipping and death."""

    def __init__(
        self,
        faults: Impairments,
        num_antennas: int,
        fft_size: int,
        power: float,
        timing: FramePlacement,
        seed: np.random.SeedSequence,
    ) -> None:
        self.delays = one_each("antenna_delays", faults.antenna_delays, num_antennas, (0, 1), 0, _MAX_DELAY).round()
        self.alive = np.ones(num_antennas, np.float32)
        self.alive[_indices("dead_antennas", faults.dead_antennas, num_antennas)] = 0
        self.noise_gains = np.ones(num_antennas)
        self.noise_gains[_indices("noisy_antennas", faults.noisy_antennas, num_antennas)] = _power(faults, "noisy_db")
        self._clipped = _indices("clipped_antennas", faults.clipped_antennas, num_antennas)
        self._limit = np.sqrt(power * _power(faults, "clip_db") / 2)
        self._tone_step = real_number("tone_frequency (in subcarriers)", faults.tone_frequency) / fft_size
        setup, self._noise, self._interferer = (np.random.default_rng(child) for child in seed.spawn(3))
        self._dc, self._tone, self._interference = (
            phasor_of_turns(setup.random(num_antennas)) * np.float32(np.sqrt(power * _power(faults, name)))
            for name in ("dc_db", "tone_db", "interference_db")
        )
        self._past = np.zeros((int(self.delays.max()), num_antennas), np.complex64)
        self._timing, self._mixers = timing, _Mixers(faults, num_antennas, fft_size, seed.spawn(1)[0])
        self._interference_start = real_number(
            "interference_start (a part of the frame)", faults.interference_start, 0, 1
        )
        self._interference_stop = real_number(
            "interference_stop (a part of the frame)", faults.interference_stop, self._interference_start, 1
        )
        self._step_at = real_number("gain_step_at (a part of the frame)", faults.gain_step_at, 0, 1)
        self._step = np.ones(num_antennas, np.float32)
        stepping = _indices("gain_step_antennas", faults.gain_step_antennas, num_antennas) or slice(None)
        self._step[stepping] = 10 ** (real_number("gain_step_db", faults.gain_step_db, -200, 200) / 20)

    def apply(self, samples: np.ndarray, first: int, noise_var: float) -> np.ndarray:
        """`samples` [T, M] start at index `first` of the stream, and may be overwritten."""
        count = len(samples)
        times = first + np.arange(count)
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
            samples += phasor_of_turns(times * self._tone_step % 1)[:, None] * self._tone
        if self._interference.any():
            progress = self._timing.progress(times)[:, None]
            on = (self._interference_start <= progress) & (progress <= self._interference_stop)
            samples += complex_normal(self._interferer, (count, 1)) * on * self._interference
        self._mixers.apply(samples, times)
        if (self._step != 1).any():
            samples[self._timing.progress(times) >= self._step_at] *= self._step
        for part in (samples.real, samples.imag):
            part[:, self._clipped] = part[:, self._clipped].clip(-self._limit, self._limit)
        samples[:, self.alive == 0] = 0
        return samples


class _Mixers:
    """The antennas' oscillators, and their I and Q branches."""

    def __init__(self, faults: Impairments, num_antennas: int, fft_size: int, seed: np.random.SeedSequence) -> None:
        offsets = one_each("antenna_offsets", faults.antenna_offsets, num_antennas, (0, 1), -_MAX_OFFSET, _MAX_OFFSET)
        self._cycles_per_sample = offsets / fft_size
        linewidth = real_number("phase_noise (in subcarriers)", faults.phase_noise, 0, 1)
        self._phase_noise = PhaseNoise(np.array([linewidth]), fft_size, seed)
        gain = 10 ** (one_each("iq_gain_db", faults.iq_gain_db, num_antennas, (1, 1), -20, 20) / 20)
        skew = np.radians(one_each("iq_phase_degrees", faults.iq_phase_degrees, num_antennas, (1, 1), -90, 90))
        self._q_branch = (gain * np.exp(-1j * skew)).astype(np.complex64)
        self._swapped = _indices("swapped_antennas", faults.swapped_antennas, num_antennas)

    def apply(self, samples: np.ndarray, times: np.ndarray) -> None:
        if self._cycles_per_sample.any():
            samples *= phasor_of_turns(np.outer(times, self._cycles_per_sample) % 1)
        self._phase_noise.apply(samples)
        if (self._q_branch != 1).any():
            samples.imag = (samples * self._q_branch).imag
        samples[:, self._swapped] = 1j * samples[:, self._swapped].conj()


def _power(faults: Impairments, name: str) -> float:
    level = getattr(faults, name)
    return 0.0 if level is None else 10 ** (real_number(name, level, -200, 200) / 10)


def one_each(name: str, value: Any, count: int, span: tuple[float, float], least: float, most: float) -> np.ndarray:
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
