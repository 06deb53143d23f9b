"""Changing the sample rate by any ratio, with a polyphase Kaiser-windowed sinc.

Output sample n is the signal at input position `n * step`, where `step` is the input rate over the output rate. So
the two streams start together, and the filter adds no delay. Before the first sample and after the last, the input
counts as zero. Within 90% of the lower rate's band the error, aliases included, is under -50 dB.
"""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from ..checks import MAX_ANTENNAS, real_number, whole_number
from ..simd.jit import lean_kernel
from ..simd.memory import load, store
from ..simd.vectors import WIDTH, broadcast, multiply_add

MAX_RATIO = 1024
# Kaiser's formulas, for 58 dB across a transition from 0.45 to 0.55 of the lower rate.
_TAPS, _KAISER_BETA = 36, 5.4
_PHASES = 64  # A line between neighbouring phases errs by (2 pi 0.45 / 64)^2 / 8, which is -72 dB.
_MAX_DENOMINATOR = 1 << 48  # Positions are kept as whole numbers, so they never drift.


class Resampler:
    """Takes a stream [time, antenna] in pieces of any size; the output is the same however it is cut.

    An output needs the `reach` inputs on each side of its position, so `push` gives it that much later, and one
    NaN spoils that many outputs.
    """

    def __init__(self, input_rate: float, output_rate: float, num_antennas: int) -> None:
        rates = real_number("the input rate", input_rate, 1e-9), real_number("the output rate", output_rate, 1e-9)
        if max(rates) > MAX_RATIO * min(rates):
            raise ValueError(
                f"cannot resample from {rates[0]:g} to {rates[1]:g} S/s: they are over {MAX_RATIO} times apart; "
                "check both rates"
            )
        self.step = (Fraction(rates[0]) / Fraction(rates[1])).limit_denominator(_MAX_DENOMINATOR)
        self._num_antennas = whole_number("num_antennas", num_antennas, 1, MAX_ANTENNAS)
        stretch = max(float(self.step), 1.0)  # Decimation stretches the filter.
        self._phases = _filter_phases(stretch)
        self.reach = _reach(stretch)
        self._held = np.empty((0, self._num_antennas), np.complex64)
        self._first_held = self._given = 0
        self.between(lambda start, stop: self._held, 0, 0, 1)  # Compile now, and not when a radio is running.

    def output_index(self, input_index: int) -> int:
        """The first output at or after an input sample; so also how many outputs that many inputs give."""
        return math.ceil(input_index / self.step)

    def push(self, samples: np.ndarray) -> np.ndarray:
        """The outputs that these samples complete."""
        if samples.ndim != 2 or samples.shape[1] != self._num_antennas:
            raise ValueError(f"samples must be [time, {self._num_antennas} antennas], not {list(samples.shape)}")
        self._held = np.concatenate([self._held, samples.astype(np.complex64, copy=False)])
        return self._give(self._first_held + len(self._held) - self.reach)

    def flush(self) -> np.ndarray:
        """The last outputs of the stream. The next `push` starts a new one, at index 0."""
        outputs = self._give(self._first_held + len(self._held))
        self._held, self._first_held, self._given = self._held[:0], 0, 0
        return outputs

    def between(self, read: Callable[[int, int], np.ndarray], length: int, start: int, stop: int) -> np.ndarray:
        """Outputs `start` to `stop` of a stored stream of `length` samples, which `read(first, last)` gives."""
        count, width = max(stop - start, 0), 2 * self._num_antennas
        index, remainder = divmod(start * self.step.numerator, self.step.denominator)
        first = index - self.reach + 1
        last = math.floor((start + count) * self.step) + self.reach + 1
        # The kernel works on whole vectors, so both arrays have room for one more at the end.
        inputs = np.zeros((last - first) * width + WIDTH, np.float32)
        outputs = np.empty(count * width + WIDTH, np.float32)
        low, high = max(first, 0), min(last, length)
        if low < high:
            rows = inputs[:-WIDTH].view(np.complex64).reshape(-1, self._num_antennas)
            rows[low - first : high - first] = read(low, high)
        taps = np.empty(self._phases.shape[1], np.float32)
        ratio = self.step.numerator, self.step.denominator
        _filter(inputs, outputs, width, self._phases, taps, 2 * self.reach, remainder, *ratio)
        return outputs[:-WIDTH].view(np.complex64).reshape(count, self._num_antennas)

    def _give(self, input_end: int) -> np.ndarray:
        held, origin = self._held, self._first_held
        stop = max(self.output_index(input_end), self._given)
        outputs = self.between(
            lambda low, high: held[low - origin : high - origin], origin + len(held), self._given, stop
        )
        needed = math.floor(stop * self.step) - self.reach + 1
        self._first_held = min(max(needed, 0), origin + len(held))
        self._held, self._given = held[self._first_held - origin :], stop
        return outputs


def _reach(stretch: float) -> int:
    """Half of a number of taps that divides by four."""
    return 2 * round(_TAPS * stretch / 4)


def _filter_phases(stretch: float) -> np.ndarray:
    """[phase, tap], for positions from one input to the next, ends included; padded to whole vectors."""
    reach = _reach(stretch)
    fractions = np.linspace(0, 1, math.ceil(_PHASES / stretch) + 1)
    distance = np.arange(1 - reach, reach + 1) - fractions[:, None]
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (distance / reach) ** 2)) / np.i0(_KAISER_BETA)
    taps = np.sinc(distance / stretch) / stretch * window
    return np.pad(taps, [(0, 0), (0, -2 * reach % WIDTH)]).astype(np.float32)


@lean_kernel
def _filter(
    inputs: np.ndarray,
    outputs: np.ndarray,
    width: int,
    phases: np.ndarray,
    taps: np.ndarray,
    num_taps: int,
    remainder: int,
    numerator: int,
    denominator: int,
) -> None:
    """The antennas' I and Q lie across the lanes. What a store spills into the next row is written over in turn."""
    whole, part = divmod(numerator, denominator)
    scale, row = (len(phases) - 1) / denominator, 0
    for target in range(0, len(outputs) - WIDTH, width):
        phase = min(int(remainder * scale), len(phases) - 2)
        share = np.float32(remainder * scale - phase)
        for tap in range(0, num_taps, WIDTH):
            before = load(phases, (phase, tap))
            store(taps, (tap,), multiply_add(load(phases, (phase + 1, tap)) - before, share, before))
        for lane in range(0, width, WIDTH):
            a = b = c = d = broadcast(np.float32(0))  # Four sums, so that none waits for the one before.
            for group in range(num_taps // 4):
                tap = 4 * group
                at = (row + tap) * width + lane
                a = multiply_add(load(inputs, (at,)), taps[tap], a)
                b = multiply_add(load(inputs, (at + width,)), taps[tap + 1], b)
                c = multiply_add(load(inputs, (at + 2 * width,)), taps[tap + 2], c)
                d = multiply_add(load(inputs, (at + 3 * width,)), taps[tap + 3], d)
            store(outputs, (target + lane,), (a + b) + (c + d))
        remainder += part
        carry = remainder >= denominator
        remainder -= denominator * carry
        row += whole + carry
