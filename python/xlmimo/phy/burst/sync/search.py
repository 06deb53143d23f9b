"""The first stage of frame sync: windows of the stream that look like training, and the starts that they suggest.

A window passes alone, at high SNR, or as the first of a chain of windows that lie where the slots of a frame would.
One that is unmistakable may be given without a look at the windows after it.
"""

from typing import NamedTuple

import numpy as np

from ...simd.fft import FftPlan, fft_plan, fft_work, transform_rows
from ...simd.jit import helper, inline, lean_kernel
from ...simd.memory import broadcast_complex, load_complex, store
from ...simd.planes import aligned_zeros
from ...simd.vectors import (
    WIDTH,
    absolute,
    at_least,
    broadcast,
    imag,
    lane_max,
    lane_numbers,
    multiply_add,
    padded,
    power,
    real,
    where,
)
from ..frame import Frame
from ..ofdm import used_slots
from ..screening import LARGEST_SAMPLE
from .correlation import (
    Correlator,
    Templates,
    correlate,
    effective_antennas,
    lag_products,
    make_templates,
    neighbour_evidence,
    pairs_of,
    profile_evidence,
    profile_peaks,
)
from .notch import notch_tones

FAINT, PLAIN, UNMISTAKABLE = range(3)

_THRESHOLD = 8.0  # Nats: about one window in 3,000 passes alone by chance.
# The same for a chain of `_SHORT_CHAIN` pairs of bins, by Chernoff's bound. One window in 100 then passes by chance,
# and costs as much as 20 others. A longer chain reaches far enough with fewer.
_CHAIN_THRESHOLD, _SHORT_CHAIN = 2.0, 100
_PLAIN_NATS = 3.0  # Over that, a chain is as rare by chance as a window that passes alone.
_UNMISTAKABLE_FIT = 0.6  # Of the first lag's power, in the training's pattern.
_CHAINED_SLOTS = 16  # Later slots only pass alone, which bounds the work and the look-ahead.
# Of a window's energy: a line with more is a tone, whose skirts would bury the training.
_DOMINANT, _DOMINANT_BINS = 0.25, 10
_RIVAL_SHIFT = 0.8  # A chirp fits nearly as well at another carrier offset and delay; such shifts are tried too.


class _Chain(NamedTuple):
    links: np.ndarray  # [link, 2]: how many windows after the first it lies, and its template
    rotations: np.ndarray  # [link, 2, lag]: they refer a link's delay to the frame's start
    steering: np.ndarray


class _SearchSettings(NamedTuple):
    hop: int
    lag: int
    shifts: int
    lookahead: int  # Windows that are needed to judge the first of them.
    rivals: int  # Windows, from one that passes, among which the best is taken.
    cells: float
    threshold: float
    chain_threshold: float
    unmistakable: float
    dominant: float


class _SearchScratch(NamedTuple):
    rows: np.ndarray  # [WIDTH, 2, F]
    work: np.ndarray
    spare: np.ndarray  # [bin]
    spectra: np.ndarray  # [windows * antennas, 2, bin]
    products: np.ndarray  # [lag, 3, bin]
    sums: np.ndarray  # [2 * lag + 1, 2, shift]: a template's or a chain's, that between shifts, and their peaks
    # A ring of windows. The chain that each begins; the first lag's sums of its best template; and that template's
    # evidence, its number and the window's effective antennas.
    chains: np.ndarray  # [window, lag, 2, shift]
    alone: np.ndarray  # [window, 2, shift]
    notes: np.ndarray  # [window, 3]
    sigmas: np.ndarray  # [half shift]: the peaks of the last chain to be judged
    places: np.ndarray


class _Starts(NamedTuple):
    """From a delay in a window to the frame starts that would explain it."""

    slots: np.ndarray  # [slot, 2]: where its first repeat begins in the frame, and its template
    chained: np.ndarray  # Where a chain's first window may lie in the frame.
    period: float
    delay_step: float
    repeats: int
    prefix: int


class Searcher(NamedTuple):
    """All that the kernels need."""

    plan: FftPlan
    bins: np.ndarray
    templates: Templates
    chain: _Chain
    settings: _SearchSettings
    scratch: _SearchScratch
    found: np.ndarray
    starts: _Starts


class TrainingSearch:
    """Scores windows, one every `hop` samples, against each distinct training slot."""

    def __init__(self, frame: Frame, correlator: Correlator, num_antennas: int) -> None:
        self._frame, self._correlator, size = frame, correlator, frame.fft_size
        # With two repeats some window of any grid lies wholly within the slot.
        self.hop = size if frame.training_repeats > 1 else size // 4
        slots = used_slots(frame)
        products = [correlator.products_of(np.flatnonzero(frame.covers[:, slot])) for slot in slots]
        names = [each.tobytes() for each in products]
        distinct = list(dict.fromkeys(names))
        kinds = np.array([distinct.index(name) for name in names])
        chained = kinds[:_CHAINED_SLOTS]
        self._templates = make_templates(
            [products[names.index(name)][: None if kind in chained else 1] for kind, name in enumerate(distinct)]
        )
        bodies = frame.slot_starts[0, slots] + frame.training_prefix
        # Where slots are alike, a chain also passes when it is some slots off.
        alike = bodies[kinds == 0][:_CHAINED_SLOTS]
        heads = sorted({alike[0] + sign * (body - alike[0]) for body in alike for sign in (1, -1)})
        self._chain, step = self._make_chain(bodies[:_CHAINED_SLOTS], chained)
        self._settings = self._make_settings(
            min(np.count_nonzero(each[0]) for each in products), len(distinct), int(np.ptp(alike))
        )
        self.lookahead = self._settings.lookahead
        slot_rows, period = np.c_[bodies, kinds].astype(np.int64), correlator.period
        starts = _Starts(slot_rows, np.array(heads), period, step, frame.training_repeats, frame.training_prefix)
        known = fft_plan(size), correlator.bins, self._templates, self._chain, self._settings
        self.searcher = Searcher(
            *known, self._make_scratch(num_antennas), np.zeros(4 + 3 * correlator.num_shifts), starts
        )
        # The starts that one sighting gives are no more than this many, and lie within this many samples.
        window = (frame.training_repeats + 2) * size + frame.training_prefix
        self.most_starts = int(window / period + 1) * (
            correlator.num_shifts * (2 * len(heads) + int(np.bincount(kinds).max()))
        )
        self.widest_spread = 3 * frame.training_length + 2 * window

    def _make_chain(self, bodies: np.ndarray, kinds: np.ndarray) -> tuple[_Chain, float]:
        frame, correlator = self._frame, self._correlator
        repeats = (bodies[:, None] + np.arange(frame.training_repeats) * frame.fft_size).ravel() - bodies[0]
        windows = np.rint(repeats / self.hop).astype(np.int64)
        cycles = np.outer(repeats - windows * self.hop, np.arange(1, correlator.num_lags + 1)) / correlator.period
        rotations = np.exp(2j * np.pi * cycles) / np.sqrt(len(windows))
        steering, step = correlator.delay_grid(np.inf)
        planes = np.stack([rotations.real, rotations.imag], axis=1).astype(np.float32)
        return _Chain(np.c_[windows, kinds.repeat(frame.training_repeats)].astype(np.int64), planes, steering), step

    def _make_settings(self, pairs: int, num_kinds: int, earliness: int) -> _SearchSettings:
        frame, correlator, links = self._frame, self._correlator, self._chain.links
        # The best window is sought through the training, short of the next frame's.
        reach = min(
            frame.training_length,
            frame.symbol_starts[-1] + frame.symbol_length - frame.training_length - 2 * frame.fft_size,
        )
        # But a chain may pass `earliness` before the frame, on a window that barely touches it and times it poorly.
        rivals = int(max(reach, earliness + 2 * frame.fft_size * (earliness > 0)) // self.hop + 1)
        trials = np.log(2 * correlator.num_shifts * 2 * correlator.num_lags)
        return _SearchSettings(
            self.hop,
            correlator.lag,
            correlator.num_shifts,
            max(rivals, int(links[-1, 0]) + 1),
            rivals,
            float(correlator.cells(pairs) * len(links)),
            float(min(_THRESHOLD + np.log(num_kinds * correlator.num_shifts), 0.6 * max(pairs, 1))),
            float(_CHAIN_THRESHOLD + trials + np.log(max(pairs * len(links) / _SHORT_CHAIN, 1))),
            float(max(neighbour_evidence.py_func(_UNMISTAKABLE_FIT * pairs, pairs), 4 * _THRESHOLD)),
            max(_DOMINANT, _DOMINANT_BINS / len(frame.used_indices)),
        )

    def _make_scratch(self, antennas: int) -> _SearchScratch:
        correlator, size, ring = self._correlator, self._frame.fft_size, self.lookahead
        return _SearchScratch(
            aligned_zeros(WIDTH, 2, padded(size)),
            fft_work(size),
            aligned_zeros(len(correlator.bins)),
            aligned_zeros(padded(antennas), 2, len(correlator.bins)),
            aligned_zeros(correlator.num_lags, 3, correlator.product_lanes),
            aligned_zeros(2 * correlator.num_lags + 1, 2, correlator.shift_lanes),
            aligned_zeros(ring, correlator.num_lags, 2, correlator.shift_lanes + WIDTH),
            aligned_zeros(ring, 2, correlator.shift_lanes),
            np.zeros((ring, 3)),
            *np.zeros((2, 2 * correlator.num_shifts - 1)),
        )

    def metric(self, samples: np.ndarray, count: int, judged: int) -> np.ndarray:
        """[window, half subcarrier]: the evidence that training starts there, over its threshold. It sights nothing."""
        metric = np.empty((judged, len(self.searcher.scratch.sigmas)))
        scan(samples, 0, count, judged, count, self.searcher, metric)
        return metric / self._settings.chain_threshold


@helper
def _add_aliases(
    delay: float, period: float, earliest: int, latest: int, origin: int, starts: np.ndarray, count: int
) -> int:
    body = delay - np.floor((delay - earliest) / period) * period
    while body <= latest:
        starts[count] = origin + np.floor(body + 0.5)
        body, count = body + period, count + 1
    return count


@helper
def list_starts(position: int, size: int, hop: int, found: np.ndarray, table: _Starts, starts: np.ndarray) -> int:
    """Fill `starts` for the window at `position` that `scan` has just sighted, and give their number."""
    count, whole = np.int64(0), table.repeats * size
    for listed in range(int(found[0])):
        for head in range(len(table.chained)):
            delay, origin = found[len(found) - 1 - listed] * table.delay_step, position - table.chained[head]
            count = _add_aliases(delay, table.period, -size, whole + hop, origin, starts, count)
    for listed in range(int(found[3])):
        for slot in range(len(table.slots)):
            if table.slots[slot, 1] == found[2]:
                # The first repeat may start anywhere that leaves the window overlapping the slot.
                delay, origin = found[4 + listed] * table.period, position + int(found[1]) * hop - table.slots[slot, 0]
                count = _add_aliases(delay, table.period, -whole, size + table.prefix, origin, starts, count)
    return count


@inline
def _load_window(samples: np.ndarray, antenna: int, start: int, size: int, rows: np.ndarray, row: int) -> None:
    """With its largest part brought to 1, and zero for what is not a sound number."""
    largest = broadcast(0.0)
    for t in range(0, size, WIDTH):
        value = load_complex(samples, (antenna, start + t))
        extent = absolute(real(value)) + absolute(imag(value))
        sound = (extent < LARGEST_SAMPLE) & (lane_numbers() < size - t)
        largest = at_least(where(sound, extent, 0.0), largest)
        store(rows, (row, t), where(sound, value, 0.0))
    gain = 1 / max(lane_max(largest), 1 / LARGEST_SAMPLE)
    for t in range(0, size, WIDTH):
        store(rows, (row, t), load_complex(rows, (row, t)) * gain)


@helper
def _score(
    window: int, antennas: int, unit: float, templates: Templates, chain: _Chain, shifts: int, scratch: _SearchScratch
) -> None:
    """Note how a window's products fit each template, and add them to the chains that it belongs to."""
    ring, lags, sums = len(scratch.notes), len(scratch.products), scratch.sums
    own = window % ring
    for index in range(lags):
        for lane in range(0, sums.shape[2], WIDTH):
            store(scratch.chains, (own, index, lane), broadcast(0j))
    scratch.notes[own, 0] = -1.0
    for kind in range(len(templates.rows) - 1):
        mean_power, highest = correlate(scratch.products, templates, kind, sums), broadcast(0.0)
        for lane in range(0, shifts, WIDTH):
            highest = at_least(
                where(lane_numbers() < shifts - lane, power(load_complex(sums, (0, lane))), 0.0), highest
            )
        evidence = neighbour_evidence(lane_max(highest), pairs_of(templates, kind))
        if evidence > scratch.notes[own, 0]:
            scratch.notes[own, 0], scratch.notes[own, 1] = evidence, kind
            scratch.notes[own, 2] = effective_antennas(antennas, mean_power / unit)
            for lane in range(0, shifts, WIDTH):
                store(scratch.alone, (own, lane), load_complex(sums, (0, lane)))
        for link in range(len(chain.links)):
            if chain.links[link, 1] == kind and chain.links[link, 0] <= window:
                head = (window - chain.links[link, 0]) % ring
                for index in range(lags):
                    rotation = broadcast_complex(chain.rotations, (link, index))
                    for lane in range(0, shifts, WIDTH):
                        at = (head, index, lane)
                        store(
                            scratch.chains,
                            at,
                            multiply_add(load_complex(sums, (index, lane)), rotation, load_complex(scratch.chains, at)),
                        )


@helper
def _chain_peak(head: int, steering: np.ndarray, shifts: int, scratch: _SearchScratch) -> float:
    """Note the peak of a chain's delay profile at whole shifts and between them, and give the highest in sigmas."""
    lags, best = len(scratch.products), 0.0
    sums, peaks = scratch.sums[:lags], scratch.sums[-1]
    for between in range(min(2, shifts)):
        for index in range(lags):
            for lane in range(0, sums.shape[2], WIDTH):
                value = load_complex(scratch.chains, (head, index, lane))
                if between:
                    value = (value + load_complex(scratch.chains, (head, index, lane + 1))) * 0.5**0.5
                store(sums, (index, lane), value)
        profile_peaks(sums, steering, peaks)
        for shift in range(shifts - between):
            scratch.sigmas[2 * shift + between], scratch.places[2 * shift + between] = peaks[0, shift], peaks[1, shift]
            best = max(best, float(peaks[0, shift]))
    return best


@inline
def _report_chain(highest: float, scratch: _SearchScratch, found: np.ndarray) -> None:
    """How many shifts fit about as well as the best, and from the end of `found` backwards their peaks' places."""
    listed = 0
    for half in range(len(scratch.sigmas)):
        if scratch.sigmas[half] ** 2 >= _RIVAL_SHIFT * highest * highest:
            found[len(found) - 1 - listed], listed = scratch.places[half], listed + 1
    found[0] = listed


@helper
def _report_best(head: int, count: int, settings: _SearchSettings, scratch: _SearchScratch, found: np.ndarray) -> None:
    """Of the best window from `head` on: how far on it is, its template, and a count and list of delays in periods."""
    ring, best = len(scratch.notes), head
    for window in range(head, min(head + settings.rivals, count)):
        best = window if scratch.notes[window % ring, 0] > scratch.notes[best % ring, 0] else best
    sums, highest, listed = scratch.alone[best % ring], 0.0, 0
    for shift in range(settings.shifts):
        highest = max(highest, sums[0, shift] ** 2 + sums[1, shift] ** 2)
    for shift in range(settings.shifts if scratch.notes[best % ring, 0] > settings.threshold else 0):
        if sums[0, shift] ** 2 + sums[1, shift] ** 2 >= _RIVAL_SHIFT * highest:
            found[4 + listed] = -np.arctan2(sums[1, shift], sums[0, shift]) / (2 * np.pi)
            listed += 1
    found[1], found[2], found[3] = best - head, scratch.notes[best % ring, 1], listed


@lean_kernel
def scan(
    samples: np.ndarray, first: int, count: int, judged: int, eager_from: int, searcher: Searcher, metric: np.ndarray
) -> tuple[int, int]:
    """The first to pass of `judged` of the `count` windows of samples [M, 2, T] from `first` on, or -1.

    And how well it passes. From window `eager_from` on, one that is UNMISTAKABLE is given as soon as it is seen.
    `searcher.found` gets `_report_chain` and `_report_best`.
    A window that has a row in `metric` does not pass, and its chain's evidence goes there.
    """
    plan, bins, templates, chain, settings, scratch, found, _ = searcher
    antennas, size = len(samples), plan.twiddles.shape[1]
    group = len(scratch.spectra) // antennas
    for window in range(judged + settings.lookahead - 1):
        if window < count and window % group == 0:
            rows = min(group, count - window) * antennas
            for tile in range(0, rows, WIDTH):
                for row in range(min(WIDTH, rows - tile)):
                    later, antenna = divmod(tile + row, antennas)
                    _load_window(samples, antenna, first + (window + later) * settings.hop, size, scratch.rows, row)
                transform_rows(plan, scratch.rows, bins, scratch.work, scratch.spectra, tile)
        if window < count:
            spectra = scratch.spectra[window % group * antennas :][:antennas]
            notch_tones(spectra, size, (size - bins[0]) % size, settings.dominant, scratch.spare)
            unit = lag_products(spectra, settings.lag, scratch.spare, scratch.products)
            _score(window, antennas, unit, templates, chain, settings.shifts, scratch)
            if window >= eager_from and scratch.notes[window % len(scratch.notes), 0] > settings.unmistakable:
                found[0] = 0
                _report_best(window, window + 1, settings, scratch, found)
                return window, UNMISTAKABLE
        head = window - settings.lookahead + 1
        if head >= 0:
            own = head % len(scratch.notes)
            sigmas = _chain_peak(own, chain.steering, settings.shifts, scratch)
            evidence = profile_evidence(sigmas, settings.cells * scratch.notes[own, 2])
            chained, alone = evidence > settings.chain_threshold, scratch.notes[own, 0] > settings.threshold
            if head < len(metric):
                for half in range(metric.shape[1]):
                    metric[head, half] = profile_evidence(scratch.sigmas[half], settings.cells * scratch.notes[own, 2])
            elif chained or alone:
                _report_chain(sigmas if chained else np.inf, scratch, found)
                _report_best(head, count, settings, scratch, found)
                return head, PLAIN if alone or evidence > settings.chain_threshold + _PLAIN_NATS else FAINT
    return -1, FAINT
