"""The first stage of frame sync: windows of the stream that look like a training symbol.

A channel changes little from one of a user's training bins to the next, so the product of one bin with the
conjugate of its neighbour, with the known values taken out, has one phase on all bins, antennas and users. That
phase is the timing. Only the products' phases are summed, so that scale, DC, tones and a loud antenna count for
nothing, and the score has the same law on any input that is not training.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special

from ...kernels.jit import helper, kernel
from .frame import Frame
from .tones import line_frequency

_THRESHOLD = 8.0  # Nats: about one window in 3,000 goes on to the second stage by chance.
_DOMINANT = 0.25  # Of a window's energy: a line with more is a tone, whose skirts would bury the training.
_MAX_NOTCHES = 3


class Sighting(NamedTuple):
    """A window that holds training, and the frame starts that would explain it."""

    position: int
    starts: np.ndarray


class NeighbourPattern:
    """What the products of neighbouring training bins are when the channel is flat and the timing right."""

    def __init__(self, frame: Frame) -> None:
        values = np.zeros((frame.num_users, frame.fft_size), np.complex64)
        values[:, frame.used_indices] = frame.training
        steps = [np.diff(np.sort(frame.frequencies[row != 0])) for row in frame.training]
        self.lag = int(np.bincount(np.concatenate(steps)).argmax())
        self.period = frame.fft_size / self.lag  # Timing is known only up to a multiple of this.
        products = np.roll(values, -self.lag, axis=1).conj() * values
        products[:, frame.fft_size // 2 - self.lag : frame.fft_size // 2] = 0  # These pairs span the band's two ends.
        self.by_user = np.where(products != 0, np.exp(1j * np.angle(products)), 0).astype(np.complex64)

    def delay(self, sums: np.ndarray) -> np.ndarray:
        """Samples by which the symbol lags its window."""
        return np.angle(sums) * (-self.period / (2 * np.pi))


class TrainingSearch:
    """Scores windows, one every `hop` samples, against each distinct training slot."""

    def __init__(self, frame: Frame, pattern: NeighbourPattern, antennas: np.ndarray) -> None:
        self._frame, self._pattern, self._antennas = frame, pattern, antennas
        # With two repeats some window of any grid lies wholly within the slot.
        self.hop = frame.fft_size if frame.training_repeats > 1 else frame.fft_size // 4
        slots = np.unique(frame.slots)
        by_slot = np.array([pattern.by_user[frame.slots == slot].sum(axis=0) for slot in slots])
        self._templates, kinds = np.unique(by_slot, axis=0, return_inverse=True)
        self._slots_of = [slots[kinds.ravel() == kind] for kind in range(len(self._templates))]
        # A window is judged with those that follow it through the training, short of the next frame's.
        reach = min(frame.training_length, frame.length - frame.training_length - 2 * frame.fft_size)
        self.lookahead = max(reach, 0) // self.hop + 1
        lags = np.rint((slots - slots[0]) * frame.slot_length / self.hop).astype(np.int64)
        self._chain = np.c_[lags, kinds.ravel()][lags < self.lookahead].astype(np.int64)
        self._chain_threshold = float(scipy.special.gammainccinv(len(self._chain), np.exp(-_THRESHOLD)))
        pairs = np.count_nonzero(self._templates, axis=1).min()
        self._threshold = float(min(_THRESHOLD + np.log(len(self._templates)), 0.6 * max(pairs, 1)))
        self._dominant = max(_DOMINANT, 10 / len(frame.used_indices))

    def scan(self, samples: np.ndarray, position: int, count: int, judged: int) -> Sighting | None:
        """The first sighting in `judged` of the `count` windows of `samples`, which start at `position`."""
        windows = _windows(samples, self._antennas, self._frame.fft_size, self.hop, count)
        spectra = scipy.fft.fft(windows, axis=1, overwrite_x=True)
        _notch_tones(spectra, self._dominant)
        products = neighbour_products(spectra, self._pattern.lag)
        window, template, total = _first_passing(
            products, self._templates, self._chain, judged, self.lookahead, self._threshold, self._chain_threshold
        )
        return None if window < 0 else self._sighting(position + window * self.hop, template, total)

    def _sighting(self, position: int, template: int, total: complex) -> Sighting:
        frame, period = self._frame, self._pattern.period
        delay = float(self._pattern.delay(np.asarray(total)))
        # The first repeat may start anywhere that leaves the window overlapping the slot.
        earliest, latest = -frame.training_repeats * frame.fft_size, frame.fft_size + frame.training_prefix
        turns = np.arange(np.ceil((earliest - delay) / period), (latest - delay) / period)
        bodies = position + np.rint(delay + turns * period).astype(np.int64)
        offsets = self._slots_of[template] * frame.slot_length + frame.training_prefix
        return Sighting(position, (bodies - offsets[:, None]).ravel())


@kernel
def _windows(samples: np.ndarray, antennas: np.ndarray, size: int, hop: int, count: int) -> np.ndarray:
    """[window, F, antenna], with zero for what is not finite."""
    windows = np.empty((count, size, len(antennas)), np.complex64)
    for window in range(count):
        for t in range(size):
            for a in range(len(antennas)):
                value = samples[window * hop + t, antennas[a]]
                windows[window, t, a] = value if abs(value.real) + abs(value.imag) < 1e30 else np.complex64(0)
    return windows


@helper
def _subtract_line(spectrum: np.ndarray, peak: int) -> None:
    """Take out of a spectrum [F, antenna] the tone that fits the bins around `peak`."""
    size, width = spectrum.shape
    frequency = line_frequency(spectrum, peak)
    frequency += 1e-6 if abs(frequency - peak) < 1e-6 else 0.0
    shape = np.empty(size, np.complex128)
    angle, step = 2 * np.pi * (frequency - peak) / size, -2 * np.pi / size
    phasor, turn = complex(np.cos(angle), np.sin(angle)), complex(np.cos(step), np.sin(step))
    at_peak = 1 - phasor
    for k in range(size):
        shape[k] = at_peak * (1 - phasor).conjugate() * (1 / ((1 - phasor.real) ** 2 + phasor.imag**2))
        phasor *= turn
    for a in range(width):
        amplitude = spectrum[peak, a]
        for k in range(size):
            spectrum[peak + k - size, a] -= amplitude * np.complex64(shape[k])


@kernel
def _notch_tones(spectra: np.ndarray, dominant: float) -> None:
    for spectrum in spectra:
        for _ in range(_MAX_NOTCHES):
            peak, highest, total = 0, 0.0, 0.0
            for k in range(1, len(spectrum)):  # DC stays in its own bin.
                power = 0.0
                for value in spectrum[k]:
                    wide = np.complex128(value)
                    power += float(wide.real * wide.real + wide.imag * wide.imag)
                total += power
                if power > highest:
                    peak, highest = k, power
            if not highest > dominant * total:
                break
            _subtract_line(spectrum, peak)


@kernel
def neighbour_products(spectra: np.ndarray, lag: int) -> np.ndarray:
    """[window, bin]: over antennas, the sum of the phasors of bin + lag times the conjugate of bin."""
    count, size, width = spectra.shape
    products = np.empty((count, size), np.complex64)
    for window in range(count):
        for k in range(size):
            above = k + lag if k + lag < size else k + lag - size
            real = imag = 0.0
            for a in range(width):
                product = np.complex128(spectra[window, above, a]) * np.complex128(spectra[window, k, a]).conjugate()
                scale = 1 / (abs(product.real) + abs(product.imag) + 1e-300)
                real += float(product.real * scale)
                imag += float(product.imag * scale)
            products[window, k] = complex(real, imag)
    return products


@helper
def _fit(products: np.ndarray, template: np.ndarray) -> tuple[float, complex]:
    """Minus the log of the chance of so good a fit, and the sum that holds the timing."""
    real = imag = energy = pairs = np.float32(0)
    for k in range(len(template)):
        term = products[k] * template[k]
        real += term.real
        imag += term.imag
        energy += term.real * term.real + term.imag * term.imag
        pairs += template[k].real * template[k].real + template[k].imag * template[k].imag
    coherence = (real * real + imag * imag) / (pairs * energy + 1e-30)
    return (1 - pairs) * np.log(1 - 0.995 * coherence), complex(real, imag)


@kernel
def match(products: np.ndarray, templates: np.ndarray, windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The evidence in nats and the sum for each template, in its own window."""
    evidence, sums = np.empty(len(templates)), np.empty(len(templates), np.complex128)
    for i in range(len(templates)):
        evidence[i], sums[i] = _fit(products[windows[i]], templates[i])
    return evidence, sums


@kernel
def _first_passing(
    products: np.ndarray,
    templates: np.ndarray,
    chain: np.ndarray,
    judged: int,
    lookahead: int,
    threshold: float,
    chain_threshold: float,
) -> tuple[int, int, complex]:
    """A window passes alone, or with those in which the later slots would be. The best near it is returned."""
    count = len(products)
    evidence = np.empty((count, len(templates)))
    for window in range(count):
        for kind in range(len(templates)):
            evidence[window, kind] = _fit(products[window], templates[kind])[0]
    for first in range(judged):
        alone = together = 0.0
        for kind in range(len(templates)):
            alone = max(alone, evidence[first, kind])
        for link in range(len(chain)):
            together += evidence[first + chain[link, 0], chain[link, 1]] if first + chain[link, 0] < count else 0.0
        if alone > threshold or together > chain_threshold:
            best, best_kind = first, 0
            for window in range(first, min(first + lookahead, count)):
                for kind in range(len(templates)):
                    if evidence[window, kind] > evidence[best, best_kind]:
                        best, best_kind = window, kind
            return best, best_kind, _fit(products[best], templates[best_kind])[1]
    return -1, 0, 0j
