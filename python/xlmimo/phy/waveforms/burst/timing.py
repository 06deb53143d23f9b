"""The second stage of frame sync: which of a sighting's starts is the frame's, if any, and the carrier offset."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special

from ...kernels.jit import kernel
from .frame import Frame
from .ofdm import backoff, cyclic_stretches
from .search import NeighbourPattern, match, neighbour_products

_FALSE_ALARM = 1e-11  # For one start, on anything that is not training.
_HEARD = 12.0  # Nats of evidence from which a user counts as present.
_CONTENDER, _MAX_CONTENDERS = 0.7, 6
_QUIET = 0.1  # Of the data's power: anything less is silence.
_NATS_PER_SAMPLE = 0.25  # The weight of silence in the wrong place. It settles ties, and must not overrule training.


class Timing(NamedTuple):
    start: int
    carrier_offset: float  # Subcarriers.
    unbroken: bool  # Whether the last symbols have their prefixes where they should.


class _Trial(NamedTuple):
    score: float
    start: int
    evidence: np.ndarray
    sums: np.ndarray


class FrameTiming:
    """Weighs starts by their cyclic prefixes, the users' training, and where they expect silence and data.

    Training alone cannot tell an absent first user from an absent last one when all send the same symbol.
    """

    def __init__(self, frame: Frame, pattern: NeighbourPattern) -> None:
        self._frame, self._pattern = frame, pattern
        self._slots = frame.slots.astype(np.int64)
        self._used_slots = np.unique(frame.slots)
        self._cyclic = cyclic_stretches(frame)
        self._first_cyclic, prefixes = np.split(self._cyclic, [len(self._used_slots)])
        self._symbols, self._slot_starts = prefixes[:, 0], self._first_cyclic[:, 0]
        self._last_cyclic = self._cyclic[-max(frame.data_symbols // 8, 1) :]
        self._any_user = np.log(frame.num_users / _FALSE_ALARM)
        self._all_users = scipy.special.gammainccinv(frame.num_users, _FALSE_ALARM)

    def find(self, segment: np.ndarray, starts: np.ndarray, known: tuple[int, int]) -> Timing | None:
        """`segment` [T, A] has unit power and holds a frame at any of `starts`; outside `known` it is padding."""
        lagged, energy = _running_sums(segment, self._frame.fft_size)
        sums, strength = _cyclic_sums(lagged, energy, self._frame.fft_size, self._cyclic, starts)
        fit = np.abs(sums) ** 2 / strength
        contenders = np.argsort(-fit, kind="stable")[:_MAX_CONTENDERS]
        contenders = contenders[fit[contenders] >= _CONTENDER * fit[contenders[0]]]
        trials = []
        for index in contenders:
            start = int(starts[index])
            evidence, totals = self._training(segment, start, float(np.angle(sums[index])))
            score = 0.0
            if len(contenders) > 1:
                score = evidence.sum() + fit[index] / segment.shape[1] - self._misplaced(energy, start, evidence, known)
            trials.append(_Trial(score, start, evidence, totals))
        best = max(trials, key=lambda trial: trial.score)
        if best.evidence.max() < self._any_user and best.evidence.sum() < self._all_users:
            return None
        start = min(max(best.start + self._lateness(best), 0), len(segment) - self._frame.length)
        where = np.array([start])
        whole, whole_strength = _cyclic_sums(lagged, energy, self._frame.fft_size, self._cyclic, where)
        first, first_strength = _cyclic_sums(lagged, energy, self._frame.fft_size, self._first_cyclic, where)
        last, last_strength = _cyclic_sums(lagged, energy, self._frame.fft_size, self._last_cyclic, where)
        # After an early break the whole frame fits as badly as its end, and only the training shows a good fit.
        expected = max(abs(whole[0]) / whole_strength[0], abs(first[0]) / first_strength[0])
        unbroken = abs(last[0]) / last_strength[0] > 0.6 * expected
        return Timing(start, float(np.angle(whole[0])) / (2 * np.pi), bool(unbroken))

    def _training(self, segment: np.ndarray, start: int, turn: float) -> tuple[np.ndarray, np.ndarray]:
        frame = self._frame
        first = start + frame.training_prefix - backoff(frame.training_prefix)
        folded = _folded_slots(
            segment, first, frame.slot_length, frame.num_slots, frame.training_repeats, frame.fft_size, turn
        )
        products = neighbour_products(scipy.fft.fft(folded, axis=1, overwrite_x=True), self._pattern.lag)
        return match(products, self._pattern.by_user, self._slots)

    def _misplaced(self, energy: np.ndarray, start: int, evidence: np.ndarray, known: tuple[int, int]) -> float:
        """Nats against a start for silence among its data symbols, and for power in slots where nobody trains."""
        frame = self._frame
        symbols = start + self._symbols
        symbols = symbols[(symbols >= known[0]) & (symbols + frame.symbol_length <= known[1])]
        power = (energy[symbols + frame.symbol_length] - energy[symbols]) / frame.symbol_length
        usual = power.mean() if len(power) else 0.0
        if usual <= 0:
            return 0.0
        against = -frame.symbol_length * np.log(np.maximum(power / usual, _QUIET)).sum()
        heard = np.bincount(self._slots, evidence > _HEARD)[self._used_slots] > 0
        empty = start + self._slot_starts[~heard]
        loudness = (energy[empty + frame.slot_length] - energy[empty]) / (frame.slot_length * usual * _QUIET)
        return _NATS_PER_SAMPLE * (against + frame.slot_length * np.log(np.clip(loudness, 1, 1 / _QUIET)).sum())

    def _lateness(self, trial: _Trial) -> int:
        """Samples from the trial's start to midway between the users, so long as the earliest stays in the window."""
        heard = trial.evidence > 2 * _HEARD
        sums = trial.sums[heard] if heard.any() else trial.sums.sum(keepdims=True)
        early = np.exp(2j * np.pi * backoff(self._frame.training_prefix) / self._pattern.period)
        delays = self._pattern.delay(sums * early)
        return round(min((delays.min() + delays.max()) / 2, delays.min() + 0.6 * backoff(self._frame.prefix)))


@kernel
def _running_sums(segment: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """Over antennas and all earlier samples: the products of samples `lag` apart, and the power."""
    count, width = segment.shape
    lagged, energy = np.zeros(count + 1, np.complex128), np.zeros(count + 1)
    for t in range(count):
        later = min(t + lag, count - 1)
        product, power = np.complex64(0), np.float32(0)
        for a in range(width):
            value = segment[t, a]
            product += segment[later, a] * value.conjugate()
            power += value.real * value.real + value.imag * value.imag
        lagged[t + 1], energy[t + 1] = lagged[t] + product, energy[t] + power
    return lagged, energy


@kernel
def _cyclic_sums(
    lagged: np.ndarray, energy: np.ndarray, lag: int, stretches: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each start, the correlation of the stretches with their copies, and the most that it could be."""
    sums, strength = np.zeros(len(starts), np.complex128), np.full(len(starts), 1e-9)
    for i in range(len(starts)):
        for stretch in range(len(stretches)):
            first, end = starts[i] + stretches[stretch, 0], starts[i] + stretches[stretch, 1]
            sums[i] += lagged[end] - lagged[first]
            strength[i] += 0.5 * (energy[end] - energy[first] + energy[end + lag] - energy[first + lag])
    return sums, strength


@kernel
def _folded_slots(
    segment: np.ndarray, first: int, stride: int, slots: int, repeats: int, size: int, turn: float
) -> np.ndarray:
    """[slot, F, antenna]: the sum of each slot's repeats, turned back by `turn` radians for each `size` samples."""
    folded = np.zeros((slots, size, segment.shape[1]), np.complex64)
    step = complex(np.cos(turn / size), -np.sin(turn / size))
    for slot in range(slots):
        phasor = complex(1, 0)
        for repeat in range(repeats):
            for t in range(size):
                source = first + slot * stride + repeat * size + t
                for a in range(segment.shape[1]):
                    folded[slot, t, a] += segment[source, a] * np.complex64(phasor)
                phasor *= step
    return folded
