"""The simulated uplink as a stream: the users' samples in, the antennas' samples out."""

import functools
import math
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from ..phy.burst.frame import Frame
from ..phy.burst.ofdm import transmit_gain
from ..phy.burst.sync.finder import check_array
from ..phy.checks import real_number, whole_number
from ..phy.simd.jit import kernel
from .channels import channel_model, model_name
from .impairments import FramePlacement, FrontEnd, Impairments, PhaseNoise, UserFaults, as_impairments, checked_snr_db
from .paths import Paths, complex_normal, phasor_of_turns

_HALF_TAPS = 16  # Each side of a fractional delay: errors stay under -55 dB over 85% of the band.
_KAISER_BETA = 6.5
_FRACTIONS = 4096
_PIECE = 1 << 21  # Values in the largest working array.
_MAX_DELAY = 1 << 14


class _Drop(NamedTuple):
    """One period's paths, ready for the time domain."""

    number: int
    doppler: np.ndarray  # [N * P]
    ages: np.ndarray  # [N, P]: how long ago the first sample under each path's filter was sent
    taps: np.ndarray  # [N, P, 2 * _HALF_TAPS + 1]
    gains: np.ndarray  # [N * P, M]


class UplinkChannel:
    """Multipath, noise and faults. The output does not depend on how the stream is divided among calls.

    snr_db: the mean power of all users at an antenna over the noise power, per sample; gains and absences aside.
    channel, delay_spread, doppler, pool: as for `channel_model`, but Rayleigh spreads over a tenth of the prefix.
    period: samples from one burst to the next. Users time each burst afresh, so their clock errors start again,
        and with `redraw` each period has a new channel.
    signal_power: of each user's samples. The antennas receive that power from all users together.
    """

    def __init__(
        self,
        frame: Frame,
        num_antennas: int,
        snr_db: float = 20.0,
        channel: str | os.PathLike[str] = "rayleigh",
        *,
        delay_spread: float | None = None,
        doppler: float = 0.0,
        pool: int | None = None,
        impairments: Impairments | Mapping[str, Any] | None = None,
        period: int | None = None,
        redraw: bool = True,
        signal_power: float = 1.0,
        seed: int = 0,
    ) -> None:
        self._frame, self._width = frame, check_array(frame, num_antennas)
        self.snr_db = snr_db
        if delay_spread is None and model_name(channel) == "rayleigh":
            delay_spread = frame.prefix / 10 / frame.sample_rate
        self._model = channel_model(
            channel, self._width, frame.num_users, pool=pool, delay_spread=delay_spread, doppler=doppler
        )
        self._period = frame.length if period is None else whole_number("period", period, 1)
        self._redraw, self._seed = redraw, whole_number("seed", seed, 0)
        self._power = real_number("signal_power", signal_power, 1e-30, 1e30)
        faults = as_impairments(impairments)
        self._users = UserFaults(faults, frame.num_users)
        self._phase_noise = PhaseNoise(self._users.linewidths, frame.fft_size, self._seeds(3))

        # A clock's error builds up over a frame, and stays as it is in the silence that follows.
        slip = math.ceil(np.abs(self._users.clock_errors).max() * frame.length)
        self._clock_latency = _HALF_TAPS + slip + 1 if slip else 0
        self.latency = _HALF_TAPS + self._clock_latency
        timing = FramePlacement(self.latency, frame.length, self._period)
        self._front_end = FrontEnd(faults, self._width, frame.fft_size, self._power, timing, self._seeds(0))
        self._longest = min(4 * frame.fft_size, _MAX_DELAY)  # Later paths are left out.
        self.tail = self.latency + _HALF_TAPS + slip + frame.symbol_length
        self.tail += math.ceil(self._users.delays.max() + self._front_end.delays.max())
        self._sent = np.zeros((frame.num_users, 2 * self._clock_latency), np.complex64)
        memory = 2 * _HALF_TAPS + 1 + self._longest + math.ceil(self._users.delays.max())
        self._radiated = np.zeros((frame.num_users, memory), np.complex64)
        self._index, self._drop = 0, self._prepared(0)
        # Compile now, and not in the first call.
        _delayed(self._radiated, 0, self._drop.ages, self._drop.taps)
        _resampled(self._radiated, np.zeros((frame.num_users, 0)), _fractional_delays())

    @property
    def snr_db(self) -> float:
        return self._snr_db

    @snr_db.setter
    def snr_db(self, value: float) -> None:
        self._snr_db = checked_snr_db(value)

    @property
    def noise_var(self) -> np.ndarray:
        """[M], per sample and per bin of `demodulate` alike."""
        return (self._power * 10 ** (-self._snr_db / 10) * self._front_end.noise_gains).astype(np.float32)

    def response(self, index: int = 0) -> np.ndarray:
        """The channel [K, N, M] of a burst cut at index * period + latency, midway through, oscillators aside."""
        frame = self._frame
        bins = frame.frequencies[: frame.num_subcarriers]
        paths = self._draw(index)
        middle = (self._elapsed(index * self._period) + (frame.training_length + frame.length) / 2) / frame.sample_rate
        turns = paths.doppler[:, None] * middle - bins[:, None] * frame.subcarrier_spacing * paths.delays[:, None]
        found = np.empty((len(bins), frame.num_users, self._width), np.complex64)
        for user, weights in enumerate(phasor_of_turns(turns % 1)):
            found[:, user] = weights @ paths.gains[:, user].T
        scale = self._front_end.alive * np.float32(transmit_gain(frame) * np.sqrt(self._power))
        found *= (phasor_of_turns(-np.outer(bins, self._front_end.delays) / frame.fft_size % 1) * scale)[:, None]
        return found

    def receive_subcarriers(self, symbols: np.ndarray, index: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Symbols [S, K, N] to y [S, K, M] and the true h [K, N, M], with noise but without OFDM and its faults."""
        h = self.response(index)
        y = complex_normal(np.random.default_rng(self._seeds(2, index)), (*symbols.shape[:2], self._width))
        y *= np.sqrt(self.noise_var) * self._front_end.alive
        y += (symbols.astype(np.complex64, copy=False).transpose(1, 0, 2) @ h).transpose(1, 0, 2)
        return y, h

    def process(self, samples: ArrayLike) -> np.ndarray:
        """The users' next samples [T, N] to the antennas' [T, M], `latency` samples late."""
        samples = np.asarray(samples)
        if samples.ndim != 2 or samples.shape[1] != self._frame.num_users:
            raise ValueError(f"samples must be [time, {self._frame.num_users} users], not of shape {samples.shape}")
        received = np.empty((len(samples), self._width), np.complex64)
        done = 0
        while done < len(samples):
            period, within = divmod(self._index - self.latency, self._period)
            if self._redraw and period > self._drop.number:
                self._drop = self._prepared(period)
            count = min(len(samples) - done, self._period - within, max(_PIECE // max(self._drop.gains.shape), 64))
            arrived = self._propagate(self._radiate(samples[done : done + count].T.astype(np.complex64, order="C")))
            noise_var = self._power * 10 ** (-self._snr_db / 10)
            received[done : done + count] = self._front_end.apply(arrived, self._index, noise_var)
            done, self._index = done + count, self._index + count
        return received

    def _seeds(self, *purpose: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._seed, spawn_key=purpose)

    def _elapsed(self, index: int) -> int:
        """Samples since the channel was drawn."""
        return index % self._period if self._redraw else index

    def _draw(self, index: int) -> Paths:
        frame, index = self._frame, index if self._redraw else 0
        rng = np.random.default_rng(self._seeds(1, index))
        paths = self._model.draw(rng, index, frame.frequencies * frame.subcarrier_spacing)
        in_reach = paths.delays * frame.sample_rate < self._longest
        scale = (self._users.gains[:, None] * in_reach / np.sqrt(frame.num_users)).astype(np.float32)
        delays = paths.delays * in_reach + self._users.delays[:, None] / frame.sample_rate
        return Paths(paths.gains * scale, delays, paths.doppler)

    def _prepared(self, index: int) -> _Drop:
        paths = self._draw(index)
        delays = paths.delays * self._frame.sample_rate
        ages = np.ceil(delays).astype(np.int64) + 2 * _HALF_TAPS
        taps = _interpolator(np.arange(-_HALF_TAPS, _HALF_TAPS + 1) - (np.ceil(delays) - delays)[..., None])
        gains = np.ascontiguousarray(paths.gains.reshape(self._width, -1).T)
        return _Drop(index, paths.doppler.ravel(), np.ascontiguousarray(ages), np.ascontiguousarray(taps), gains)

    def _radiate(self, samples: np.ndarray) -> np.ndarray:
        """[N, T] through each user's sample clock, amplifier and oscillator."""
        times = self._index + np.arange(samples.shape[1])
        if self._clock_latency:
            joined = np.ascontiguousarray(np.concatenate([self._sent, samples], axis=1))
            self._sent = joined[:, samples.shape[1] :]
            running = np.minimum((times - self._clock_latency) % self._period, self._frame.length)
            places = times - self._index + self._clock_latency + np.outer(self._users.clock_errors, running)
            samples = _resampled(joined, places, _fractional_delays())
        if self._users.saturation:
            samples /= np.sqrt(1 + np.abs(samples) ** 2 / np.float32(self._users.saturation * self._power))
        if self._users.offsets.any():
            samples *= phasor_of_turns(np.outer(self._users.offsets / self._frame.fft_size, times) % 1)
        self._phase_noise.apply(samples.T)
        return samples

    def _propagate(self, radiated: np.ndarray) -> np.ndarray:
        count, drop = radiated.shape[1], self._drop
        joined = np.ascontiguousarray(np.concatenate([self._radiated, radiated], axis=1))
        self._radiated = joined[:, count:]
        delayed = _delayed(joined, count, drop.ages, drop.taps)
        if drop.doppler.any():
            first = self._index - self.latency
            seconds = ((self._elapsed(first) if first >= 0 else first) + np.arange(count)) / self._frame.sample_rate
            delayed *= phasor_of_turns(np.outer(drop.doppler, seconds) % 1)
        return delayed.T @ drop.gains


@functools.cache
def _fractional_delays() -> np.ndarray:
    return _interpolator(np.arange(-_HALF_TAPS, _HALF_TAPS + 1) - np.linspace(0, 1, _FRACTIONS + 1)[:, None])


def _interpolator(offsets: np.ndarray) -> np.ndarray:
    """A windowed sinc at `offsets` samples from its centre."""
    weights = np.zeros(offsets.shape, np.float32)
    near = np.abs(offsets) < _HALF_TAPS
    window = scipy.special.i0(_KAISER_BETA * np.sqrt(1 - (offsets[near] / _HALF_TAPS) ** 2))
    weights[near] = np.sinc(offsets[near]) * window / scipy.special.i0(_KAISER_BETA)
    return weights


@kernel
def _resampled(samples: np.ndarray, places: np.ndarray, filters: np.ndarray) -> np.ndarray:
    """Each row of `samples` at the fractional `places` of that row."""
    out = np.empty(places.shape, np.complex64)
    for user in range(len(places)):
        for t in range(places.shape[1]):
            whole = int(places[user, t])
            weights = filters[int((places[user, t] - whole) * _FRACTIONS + 0.5)]
            near = samples[user, whole - _HALF_TAPS :]
            real = imag = np.float32(0)
            for tap in range(len(weights)):
                real += weights[tap] * near[tap].real
                imag += weights[tap] * near[tap].imag
            out[user, t] = complex(real, imag)
    return out


@kernel
def _delayed(samples: np.ndarray, count: int, ages: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """The last `count` of each user's samples [N, T] along each of its paths, [N * P, count]."""
    users, paths, length = taps.shape
    out = np.zeros((users * paths, count), np.complex64)
    sources, targets = samples.view(np.float32), out.view(np.float32)
    for user in range(users):
        for path in range(paths):
            target = targets[user * paths + path]
            for tap in range(length):
                source = sources[user, 2 * (samples.shape[1] - count - ages[user, path] + tap) :]
                weight = taps[user, path, tap]
                for i in range(2 * count):
                    target[i] += weight * source[i]
    return out
