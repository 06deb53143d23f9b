"""Finding steady tones under OFDM, and taking them out."""

from typing import NamedTuple

import numpy as np

from ..simd.fft import FftPlan, fft_plan, fft_work, transform_lanes
from ..simd.jit import helper, lean_kernel
from ..simd.memory import load, load_complex, store, transpose
from ..simd.planes import aligned_zeros, to_planes
from ..simd.vectors import WIDTH, at_least, broadcast, lane_max, lane_numbers, power, where
from .frame import Frame
from .tone_fit import steady_near, subtract_tones

# A tone's line over the third highest of those in the subcarriers around it. Data alone stays under about 2.
_PROMINENCE = 3.0
_PILOT_REACH = 3  # Subcarriers each side of a pilot in which it makes lines.
_NEIGHBOURS = 4
_SKIRT = 0.2
_MAX_ROUNDS, _MAX_TONES_A_ROUND = 4, 4
_LEAST_SYMBOLS = 4
_MAX_SAMPLES = 1 << 17
_ANTENNAS = 8  # A tone that this many do not show is too local to matter, and counts as its antenna's noise.
_BRANCHES = 4  # They are added into this many streams, which keeps a tone's share and halves the transforms.


class _Spectrum(NamedTuple):
    """A long transform in two steps: along each lane of the samples, and then across the lanes."""

    along: FftPlan
    across: FftPlan
    twiddles: np.ndarray  # [row, 2, WIDTH]
    work: np.ndarray
    tile: np.ndarray
    lines: np.ndarray  # [2, WIDTH + line + WIDTH]: each line's power, and that with its stronger neighbour's


class LineSearch(NamedTuple):
    """All that `prominent_lines` needs."""

    spectrum: _Spectrum
    pilots: np.ndarray
    symbol_length: int
    pilot_line: float
    seen: np.ndarray
    cells: np.ndarray  # [3, subcarrier]
    enough: bool  # Whether the frame is long enough to tell a tone from data.


class ToneFinder:
    """A tone is a spectral line that stands over the subcarriers around it, and over any that the pilots make."""

    def __init__(self, frame: Frame) -> None:
        # Pseudo-random pilots make no lines. Others make them at most this much stronger than data.
        pilots = frame.pilot_indices.astype(np.int64) if frame.pilot_values is not None else np.empty(0, np.int64)
        pilot_line = frame.data_symbols * float(np.max(np.abs(frame.pilots), initial=0)) ** 2
        sizes = (256 * odd << power for odd in (1, 3, 5) for power in range(10))
        self._length = min(size for size in sizes if size >= min(frame.length, _MAX_SAMPLES))
        rows = self._length // WIDTH
        twiddles = to_planes(np.exp(-2j * np.pi * np.outer(np.arange(rows), np.arange(WIDTH)) / self._length))
        scratch = fft_work(rows), fft_work(WIDTH), aligned_zeros(2, self._length + 2 * WIDTH)
        self.search = LineSearch(
            _Spectrum(fft_plan(rows), fft_plan(WIDTH), twiddles, *scratch),
            pilots,
            frame.symbol_length,
            pilot_line,
            np.zeros((len(pilots), max(self._length // frame.symbol_length, 1))),
            np.zeros((3, frame.fft_size)),
            frame.length >= _LEAST_SYMBOLS * frame.fft_size,
        )

    def remove(self, segment: np.ndarray, first: int, end: int) -> tuple[float, ...]:
        """Take the tones out of samples `first` to `end` of `segment` [A, 2, T], in which zero is a lost sample.

        Gives their frequencies in cycles a sample.
        """
        found: list[float] = []
        for _ in range(_MAX_ROUNDS):
            if not (lines := self._lines(segment, first, end)):
                break
            if not (tones := [tone for line in lines if (tone := steady_near(segment, first, end, line)) is not None]):
                break
            found += tones
            subtract_tones(segment, first, end, tones)
            left = segment[..., first:end]
            left /= np.maximum(np.sqrt(np.einsum("apt,apt->a", left, left) / (end - first)), 1e-6)[:, None, None]
        return tuple(found)

    def _lines(self, segment: np.ndarray, first: int, end: int) -> list[float]:
        if not prominent_lines(segment, first, end, self.search):
            return []
        excess, peaks = self.search.cells[:2]
        # The skirts of a strong line may stand out too, and go when it does.
        standing = np.flatnonzero(excess > _SKIRT * excess.max())
        return (peaks[standing[np.argsort(-excess[standing])[:_MAX_TONES_A_ROUND]]] / self._length).tolist()


@helper
def _line_powers(segment: np.ndarray, first: int, end: int, using: _Spectrum) -> None:
    rows, lines = len(using.twiddles), using.lines
    length = rows * WIDTH
    for line in range(WIDTH, WIDTH + length, WIDTH):
        store(lines, (0, line), broadcast(0.0))
    for branch in range(min(len(segment), _BRANCHES)):
        for row in range(rows):
            at, total = min(first + row * WIDTH, end), broadcast(0j)
            for antenna in range(branch, len(segment), _BRANCHES):
                total += load_complex(segment, (antenna, at))
            store(using.work, (row, 0), where(lane_numbers() < end - at, total, 0.0))
        transform_lanes(using.along, using.work, 0, 0)
        for block in range(0, rows, WIDTH):
            for row in range(WIDTH):  # By way of the tile's spare half.
                value = load_complex(using.work, (using.along.places[block + row], 0))
                store(using.tile, (WIDTH + row, 0), value * load_complex(using.twiddles, (block + row, 0)))
            for plane in range(2):
                transpose(using.tile, (WIDTH, plane, 0), 2 * WIDTH, using.tile, (0, plane, 0), 2 * WIDTH)
            transform_lanes(using.across, using.tile, 0, 0)
            for row in range(WIDTH):
                place = (0, WIDTH + row * rows + block)
                store(lines, place, load(lines, place) + power(load_complex(using.tile, (using.across.places[row], 0))))
    lines[0, WIDTH - 1], lines[0, WIDTH + length] = lines[0, WIDTH + length - 1], lines[0, WIDTH]
    for line in range(WIDTH, WIDTH + length, WIDTH):  # A tone between two lines is shared by them.
        beside = at_least(load(lines, (0, line - 1)), load(lines, (0, line + 1)))
        store(lines, (1, line), load(lines, (0, line)) + beside)


@helper
def _backgrounds(paired: np.ndarray, length: int, least: float, cells: np.ndarray) -> float:
    """Put in cells[2] the third highest of the peaks in the subcarriers around each. Gives the most over that.

    `paired` has `length` lines and then a vector of padding, which a subcarrier's last load may reach into.
    """
    size, most = cells.shape[1], 0.0
    for cell in range(size):
        highest, end = broadcast(0.0), (cell + 1) * length // size
        for line in range(cell * length // size, end, WIDTH):
            highest = at_least(where(lane_numbers() < end - line, load(paired, (line,)), 0.0), highest)
        cells[0, cell] = lane_max(highest)
    for cell in range(size):
        first = second = third = least
        for apart in range(-_NEIGHBOURS, _NEIGHBOURS + 1):
            other = cells[0, cell + apart - (size if cell + apart >= size else 0)] if apart else 0.0
            first, second, third = max(first, other), max(second, min(first, other)), max(third, min(second, other))
        cells[2, cell], most = third, max(most, cells[0, cell] / third)
    return most


@helper
def _discount_pilots(
    excess: np.ndarray, size: int, pilots: np.ndarray, symbol_length: int, most: float, seen: np.ndarray
) -> None:
    """A pilot's lines have like ones near the other pilots, that rotate alike each symbol; a tone's do not."""
    length, rates = len(excess), seen.shape[1]
    reach = _PILOT_REACH * length // size
    for p in range(len(pilots)):
        for rate in range(rates):
            seen[p, rate] = 0.0
        for step in range(-reach, reach):
            line = (pilots[p] * length // size + step + length) % length
            rate = (line * symbol_length % length) * rates // length
            seen[p, rate] = max(seen[p, rate], excess[line])
    for p in range(len(pilots)):
        for step in range(-reach, reach):
            line = (pilots[p] * length // size + step + length) % length
            if excess[line] > _PROMINENCE:
                rate, like = (line * symbol_length % length) * rates // length, 0.0 if len(pilots) > 1 else most
                for other in range(len(pilots)):
                    for near in range(rate + rates - 1, rate + rates + 2):
                        like = max(like, seen[other, near % rates] if other != p else 0.0)
                excess[line] /= max(min(2 * like, most), 1.0)


@lean_kernel
def prominent_lines(samples: np.ndarray, first: int, end: int, search: LineSearch) -> bool:
    """Whether any line stands out. If so, `cells` has for each subcarrier how far one does, and which it is."""
    using, pilots, symbol_length, pilot_line, seen, cells, enough = search
    if not enough:
        return False
    segment, length, size = samples[:_ANTENNAS], len(using.twiddles) * WIDTH, cells.shape[1]
    first += max(end - first - length, 0) // 2
    threshold = _PROMINENCE * (1 + 0.7 / min(len(segment), _BRANCHES))  # Fading adds peaks.
    _line_powers(segment, first, end, using)
    powers, excess = using.lines[0], using.lines[1, WIDTH : WIDTH + length]
    least = 1e-2 * min(end - first, length) * len(segment)  # Less does no harm to samples of unit power.
    if _backgrounds(using.lines[1, WIDTH:], length, least, cells) <= threshold:
        return False
    for cell in range(size):
        for line in range(cell * length // size, (cell + 1) * length // size):
            excess[line] /= cells[2, cell]
    _discount_pilots(excess, size, pilots, symbol_length, pilot_line, seen)
    standing = False
    for cell in range(size):
        cells[0, cell] = 0.0
        for line in range(cell * length // size, (cell + 1) * length // size):
            below, at, above = powers[WIDTH + line - 1], powers[WIDTH + line], powers[WIDTH + line + 1]
            if excess[line] > max(cells[0, cell], threshold) and at >= max(below, above):
                cells[0, cell], cells[1, cell] = excess[line], line
        standing |= cells[0, cell] > threshold
    return standing
