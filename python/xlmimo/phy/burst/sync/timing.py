"""The second stage of frame sync: which of a sighting's starts is the frame's, if any, and the carrier offset."""

from typing import NamedTuple

import numpy as np
import scipy.special

from ...simd.fft import FftPlan, fft_plan, fft_work, transform_rows
from ...simd.jit import helper, inline
from ...simd.memory import load_complex, store
from ...simd.planes import aligned_zeros
from ...simd.vectors import WIDTH, broadcast, lane_numbers, multiply_add, padded, phasor
from ..frame import Frame
from ..ofdm import backoff, cyclic_stretches, used_slots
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
from .prefixes import QUIET, all_fit, coherence, prefix_fit, running_sums

_FALSE_ALARM = 1e-11  # For one start, on anything that is not training.
# Prefixes that fit are evidence too, but anyone's OFDM may have them. So they give only so many nats, and only under
# the noise, where they are needed.
_PREFIX_NATS, _UNDER_NOISE = 15.0, 0.5
_CHANCE_FIT = 1.5  # Sigmas that noise alone gives in the mean, and a little more.
# Where a frame has this many FFTs' worth of prefix, one that can be found fits by twice so many sigmas.
_RICH_IN_PREFIX, _LEAST_FIT = 8, 3.0
_HEARD = 12.0  # Nats of evidence from which a user counts as present.
# A start is tried if its prefixes fit this well against the best, or worse by no more than noise explains.
_CONTENDER, _CONTENDER_SIGMAS, _MAX_CONTENDERS = 0.7, 3.0, 6
_NATS_PER_SAMPLE = 0.25  # The weight of silence in the wrong place. It settles ties, and must not overrule training.
# A chirp fits nearly as well one subcarrier off, so another shift must beat no shift by this factor.
_SHIFT_MARGIN = 1.15
_LATE_PENALTY = 0.4  # But it then seems early or late: a peak loses this share when it is a whole prefix off.
_STILL_FITS = 0.6  # Of the frame's coherence, in its last prefixes.


class _TimingTables(NamedTuple):
    stretches: np.ndarray  # Those of the slots, and then those of the data symbols.
    # [probe, 2]: where its slot's prefix starts, and its template. A probe is one user's training in one slot.
    probes: np.ndarray
    steering: np.ndarray
    bins: np.ndarray


class _TimingSettings(NamedTuple):
    symbols: int
    repeats: int
    prefix: int
    training_prefix: int
    backoff: int
    training_backoff: int
    lag: int
    shifts: int
    delay_step: float
    cells_per_pair: float
    any_user: float
    all_users: float
    least_fit: float


class _TimingScratch(NamedTuple):
    rows: np.ndarray  # [WIDTH, 2, F]
    work: np.ndarray
    spare: np.ndarray
    spectra: np.ndarray  # [antenna, 2, bin]
    products: np.ndarray
    sums: np.ndarray  # [lag, 2, shift]
    # [probe, 2, 2, shift]: the delay profile's peak and its place; and the first lag's sum
    peaks: np.ndarray
    notes: np.ndarray  # [probe, 4]: effective cells; and for the chosen shift, evidence, delay and its weight


class Timer(NamedTuple):
    """All that `time_frame` needs."""

    plan: FftPlan
    templates: Templates
    layout: _TimingTables
    settings: _TimingSettings
    scratch: _TimingScratch
    sums: np.ndarray  # [sample, 3], for `running_sums`


class FrameTiming:
    """Weighs starts by their cyclic prefixes, the users' training, and where they expect silence and data.

    Training alone cannot tell an absent first user from an absent last one when all send the same symbol.
    """

    def __init__(self, frame: Frame, correlator: Correlator, num_antennas: int, longest_segment: int) -> None:
        products = [correlator.products_of([user]) for user in range(frame.num_users)]
        names = [each.tobytes() for each in products]
        distinct = list(dict.fromkeys(names))
        templates = make_templates([products[names.index(name)] for name in distinct])
        probes = sorted({
            (int(frame.slot_starts[0, slot]), distinct.index(names[user]))
            for slot in used_slots(frame)
            for user in np.flatnonzero(frame.covers[:, slot])
        })  # fmt: skip
        steering, step = correlator.delay_grid(0.75 * max(frame.prefix, frame.training_prefix))
        layout = _TimingTables(cyclic_stretches(frame), np.array(probes, np.int64), steering, correlator.bins)
        chance = _FALSE_ALARM / correlator.num_shifts
        self._settings = _TimingSettings(
            frame.data_symbols,
            frame.training_repeats,
            frame.prefix,
            frame.training_prefix,
            backoff(frame.prefix),
            backoff(frame.training_prefix),
            correlator.lag,
            correlator.num_shifts,
            step,
            correlator.cells(1e6) / 1e6,
            float(np.log(len(probes) / chance)),
            float(scipy.special.gammainccinv(len(probes), chance)),
            _LEAST_FIT * min(float(np.ptp(layout.stretches, axis=1).sum()) / (_RICH_IN_PREFIX * frame.fft_size), 1.0),
        )
        self._check_findable([np.count_nonzero(products[names.index(distinct[kind])][0]) for _, kind in probes])
        scratch = _TimingScratch(
            aligned_zeros(WIDTH, 2, padded(frame.fft_size)),
            fft_work(frame.fft_size),
            aligned_zeros(len(correlator.bins)),
            aligned_zeros(padded(num_antennas), 2, len(correlator.bins)),
            aligned_zeros(correlator.num_lags, 3, correlator.product_lanes),
            aligned_zeros(correlator.num_lags, 2, correlator.shift_lanes),
            aligned_zeros(len(probes), 2, 2, correlator.shift_lanes),
            np.zeros((len(probes), 4)),
        )
        sums = np.zeros((longest_segment + 1, 3))
        self.timer = Timer(fft_plan(frame.fft_size), templates, layout, self._settings, scratch, sums)

    def _check_findable(self, pairs: list[int]) -> None:
        best = [neighbour_evidence.py_func(count, count) for count in pairs]
        if max(best) < self._settings.any_user and sum(best) < self._settings.all_users:
            raise ValueError(
                f"this frame cannot be found: its training has only {sum(pairs)} pairs of evenly spaced bins, too few "
                "to tell from chance even without noise; use more used_bins, or a lower training_comb"
            )


@helper
def _fold_slot(
    segment: np.ndarray, first: int, cfo: float, repeats: int, plan: FftPlan, bins: np.ndarray, scratch: _TimingScratch
) -> None:
    """The spectra of the sum of a slot's repeats, with the carrier offset taken out."""
    size = plan.twiddles.shape[1]
    step, between = -2 * np.pi * cfo / size, phasor(broadcast(2 * np.pi * cfo))
    for tile in range(0, len(segment), WIDTH):
        for t in range(0, size, WIDTH):
            rotation = phasor((lane_numbers() + t) * step)
            for row in range(min(WIDTH, len(segment) - tile)):
                total = broadcast(0j)
                for repeat in range(repeats):
                    total = multiply_add(total, between, load_complex(segment, (tile + row, first + repeat * size + t)))
                store(scratch.rows, (row, t), total * rotation)
        transform_rows(plan, scratch.rows, bins, scratch.work, scratch.spectra, tile)


@helper
def _probe(
    segment: np.ndarray,
    start: int,
    cfo: float,
    plan: FftPlan,
    templates: Templates,
    layout: _TimingTables,
    settings: _TimingSettings,
    scratch: _TimingScratch,
) -> None:
    """Fill `scratch.peaks` for a start, at every shift."""
    antennas, size, sums = len(segment), plan.twiddles.shape[1], scratch.sums
    unit = 1.0
    for probe in range(len(layout.probes)):
        slot, template = layout.probes[probe, 0], layout.probes[probe, 1]
        if probe == 0 or slot != layout.probes[probe - 1, 0]:
            first = start + slot + settings.training_prefix - settings.training_backoff
            _fold_slot(segment, first, cfo, settings.repeats, plan, layout.bins, scratch)
            unit = lag_products(scratch.spectra[:antennas], settings.lag, scratch.spare, scratch.products)
        mean_power = correlate(scratch.products, templates, template, sums)
        cells = max(pairs_of(templates, template) * settings.cells_per_pair, 1.0)
        scratch.notes[probe, 0] = cells * effective_antennas(antennas, mean_power / unit)
        for index in range(len(sums)):
            early = phasor(broadcast(2 * np.pi * (index + 1) * settings.lag * settings.training_backoff / size))
            for lane in range(0, sums.shape[2], WIDTH):
                store(sums, (index, lane), load_complex(sums, (index, lane)) * early)
                store(scratch.peaks, (probe, 1, lane), load_complex(sums, (0, lane)))
        profile_peaks(sums, layout.steering, scratch.peaks[probe, 0])


@inline
def _best_shift(peaks: np.ndarray, shifts: int, prefixes_a_step: float) -> int:
    best, highest = shifts // 2, 0.0
    for shift in range(shifts):
        total = 0.0
        for probe in range(len(peaks)):
            late = min((peaks[probe, 0, 1, shift] * prefixes_a_step) ** 2, 1.0)
            total += peaks[probe, 0, 0, shift] ** 2 * (1 - _LATE_PENALTY * late)
        total *= _SHIFT_MARGIN if shift == shifts // 2 else 1.0
        if total > highest:
            best, highest = shift, total
    return best


@helper
def _weigh(
    templates: Templates, layout: _TimingTables, settings: _TimingSettings, period: float, scratch: _TimingScratch
) -> tuple[int, float, float, int]:
    """The carrier offset's whole subcarriers; the sum and the most of the probes' evidence; and the lateness.

    That is midway between the users, so long as the earliest stays in the window.
    """
    shift = _best_shift(scratch.peaks, settings.shifts, settings.delay_step / max(settings.prefix, 1))
    total = most = 0.0
    earliest, latest, moment, mass = np.inf, -np.inf, 0.0, 1e-9
    for probe in range(len(layout.probes)):
        sigmas, delay = scratch.peaks[probe, 0, 0, shift], scratch.peaks[probe, 0, 1, shift] * settings.delay_step
        x, y = scratch.peaks[probe, 1, 0, shift], scratch.peaks[probe, 1, 1, shift]
        neighbours = neighbour_evidence(x * x + y * y, pairs_of(templates, layout.probes[probe, 1]))
        profile = profile_evidence(sigmas, scratch.notes[probe, 0]) - np.log(len(layout.steering) / 2)
        evidence = max(max(neighbours, profile) - np.log(2.0), 0.0)
        scratch.notes[probe, 1], total, most = evidence, total + evidence, max(most, evidence)
        # The first lag gives the mean delay, which suits a long channel better than the strongest path's.
        mean_delay = -np.arctan2(y, x) * period / (2 * np.pi)
        if neighbours > 2 * _HEARD and (sigmas == 0 or abs(mean_delay - delay) < settings.prefix / 2 + 1):
            delay = mean_delay
        if evidence > 2 * _HEARD:
            earliest, latest = min(earliest, delay), max(latest, delay)
        moment, mass = moment + evidence * delay, mass + evidence
    lateness = min((earliest + latest) / 2, earliest + 0.6 * settings.backoff) if latest >= earliest else moment / mass
    return shift - settings.shifts // 2, total, most, int(np.floor(lateness + 0.5))


@helper
def _misplaced(
    sums: np.ndarray,
    start: int,
    first: int,
    end: int,
    size: int,
    layout: _TimingTables,
    symbols: int,
    notes: np.ndarray,
) -> float:
    """Nats against a start for silence among its data symbols, and for power in slots where nobody trains."""
    stretches, usual, count, against = layout.stretches, 0.0, 0, 0.0
    for measuring in range(2):
        for row in range(len(stretches) - symbols, len(stretches)):
            begin, stop = start + stretches[row, 0], start + stretches[row, 1] + size
            if begin >= first and stop <= end:
                level = (sums[stop, 2] - sums[begin, 2]) / (stop - begin)
                if measuring == 0:
                    usual, count = usual + level, count + 1
                elif usual > 0:
                    against -= (stop - begin) * np.log(max(level * count / usual, QUIET))
    length, heard = stretches[0, 1] - stretches[0, 0] + size, False
    quiet = max(QUIET, 1 - coherence(sums, size, stretches, start))  # What the prefixes do not copy is noise.
    for probe in range(len(layout.probes) if usual > 0 else 0):
        slot, heard = layout.probes[probe, 0], heard or notes[probe, 1] > _HEARD
        if probe + 1 == len(layout.probes) or layout.probes[probe + 1, 0] != slot:
            loudness = (sums[start + slot + length, 2] - sums[start + slot, 2]) * count / (length * usual * quiet)
            against += 0.0 if heard else length * np.log(min(max(loudness, 1.0), 1 / quiet))
            heard = False
    return _NATS_PER_SAMPLE * against


@inline
def _prefix_evidence(sums: np.ndarray, size: int, data: np.ndarray, start: int, prefix: int, antennas: int) -> float:
    """Nats from the `data` symbols' prefixes. A tone fits as well beside them, and so gives none."""
    if coherence(sums, size, data, start) > _UNDER_NOISE:
        return 0.0
    beside = max(prefix_fit(sums, size, data, start + prefix, antennas)[0] - _CHANCE_FIT, 0.0)
    return min(max(prefix_fit(sums, size, data, start, antennas)[0] - beside, 0.0) ** 2 / 2, _PREFIX_NATS)


@inline
def _take_best(fits: np.ndarray, starts: np.ndarray, tolerance: int) -> tuple[int, float]:
    """The start whose prefixes fit best, and that fit. It and those that are nearly the same are struck out."""
    best = 0
    for index in range(len(starts)):
        best = index if fits[index] > fits[best] else best
    fit = fits[best]
    for index in range(len(starts)):
        fits[index] = -1.0 if abs(starts[index] - starts[best]) <= tolerance else fits[index]
    return starts[best], fit


@helper
def time_frame(
    segment: np.ndarray,
    first: int,
    end: int,
    width: int,
    latest: int,
    starts: np.ndarray,
    fits: np.ndarray,
    timer: Timer,
) -> tuple[int, float, float, bool, float]:
    """In `segment` [A, 2, width], which is known from `first` to `end`, the frame at one of `starts`.

    Gives its start, no later than `latest` and negative if there is none; its carrier offset in subcarriers; its
    score in nats; whether all its symbols have their prefixes where they should; and the best fit in sigmas.
    """
    plan, templates, layout, settings, scratch, sums = timer
    size, antennas, stretches = plan.twiddles.shape[1], len(segment), layout.stretches
    data = stretches[-settings.symbols :]
    running_sums(segment, width, size, sums, scratch.products[0])
    for index in range(len(starts)):
        fits[index] = prefix_fit(sums, size, stretches, starts[index], antennas)[0]
    best, best_shift, best_score, best_fit, accepted = 0, 0, -np.inf, 0.0, False
    for _ in range(_MAX_CONTENDERS):
        start, fit = _take_best(fits, starts, settings.prefix // 8 + 1)
        best_fit = max(best_fit, fit)
        beaten = fit * fit < _CONTENDER * best_fit * best_fit and fit < best_fit - _CONTENDER_SIGMAS
        if beaten or fit < settings.least_fit:
            break
        _, nats, cfo = prefix_fit(sums, size, stretches, start, antennas)
        _probe(segment, start, cfo, plan, templates, layout, settings, scratch)
        shift, total, most, lateness = _weigh(templates, layout, settings, size / settings.lag, scratch)
        score = total + nats - _misplaced(sums, start, first, end, size, layout, settings.symbols, scratch.notes)
        if score > best_score:
            best, best_shift, best_score = min(max(start + lateness, 0), latest), shift, score
            credit = _prefix_evidence(sums, size, data, start, settings.prefix, antennas)
            accepted = most + credit >= settings.any_user or total + credit >= settings.all_users
            # Half a subcarrier may read as either sign once the start has moved.
            best_shift += int(np.floor(cfo - prefix_fit(sums, size, stretches, best, antennas)[2] + 0.5))
    if best_score == -np.inf:
        return -1, 0.0, 0.0, False, best_fit
    # After an early break the whole frame fits as badly as its end, and only the training shows a good fit.
    expected = max(coherence(sums, size, stretches, best), coherence(sums, size, stretches[: -settings.symbols], best))
    unbroken = coherence(sums, size, stretches[-max(settings.symbols // 8, 1) :], best) > _STILL_FITS * expected
    unbroken = unbroken and all_fit(sums, size, data, best, antennas, expected)
    cfo = best_shift + prefix_fit(sums, size, stretches, best, antennas)[2]
    return best if accepted else -1, cfo, best_score, unbroken, best_fit
