"""A sharper PDP than a window gives, which on a narrow band shows even a flat channel as a long one.

The filter would then follow the noise between and beyond the pilots. So the mean delay is taken out, and the LS
estimates are expanded in orthogonal polynomials over frequency. A short channel has power only in the first few, and
the PDP is fitted to those powers.
"""

import numpy as np

from ...core.arena import Arena, clear, copy, empty
from ...core.slot import Layer, Smoother
from ...simd.jit import inner_kernel
from ...simd.memory import load, load_complex, load_lanes, store
from ...simd.planes import to_planes
from ...simd.products import complex_sum, matrix_product
from ...simd.vectors import WIDTH, broadcast, complex_of, conj, lane_numbers, lane_sum, phasor, power
from ..noise import count_live

_MOST_ROWS = 16  # Antennas and sub-bands. They give a mode's power to 1 dB.
_STEPS = 8  # Of the fit. Twelve gained nothing on TDL-A30 at 35 dB.
# With several occasions the error is small, unless the band has at most this many subcarriers and the window's skirts
# stand over the noise. They do so from about this SNR of the strongest tap, over the whole band.
_NARROW, _HIGH_SNR = 96, 1000.0
# With one occasion the noise may be a high guess, and on up to two PRBs the PDP is all skirts. A far lower SNR will
# then do: over the band, or on one bin.
_NARROWEST = 24
_LEAST_SNR, _LEAST_SNR_A_BIN = 30.0, 1.0
# A path between two taps needs the further ones too, the more so the coarser they are. Each has at least this share of
# its inner neighbour's power, at a spacing of the band's resolution. Tuned on TDL-A30 at 35 dB.
_TAIL = 0.4
_HIDDEN_PATHS = 0.1  # The least SNR over the band that paths are given, in each delay that it resolves.


def polynomial_tables(step: int, count: int, delays: np.ndarray) -> dict[str, np.ndarray]:
    """Smoother's two fields, for `count` LS estimates that are `step` subcarriers apart."""
    basis = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, count), count - 1))[0]
    paths = np.exp(-2j * np.pi * step * np.outer(delays - delays[0], np.arange(count)))
    return {"polynomials": to_planes(basis), "polynomial_gains": to_planes(np.abs(paths @ basis) ** 2)[:, 0]}


@inner_kernel
def shift_delay(rows: np.ndarray, delay: float) -> None:
    """Make the channels in rows [M, 2, lanes] later by `delay` FFT lengths."""
    for lane in range(0, rows.shape[2], WIDTH):
        rotation = phasor((lane_numbers() + lane) * (-2 * np.pi * delay))
        for row in range(len(rows)):
            store(rows, (row, lane), load_complex(rows, (row, lane)) * rotation)


@inner_kernel
def is_worth_sharpening(pdp: np.ndarray, bins: int, layer: Layer, occasions: int) -> bool:
    strongest = 0.0
    for variance in pdp:
        strongest = max(strongest, variance)
    if occasions > 1 and layer.end - layer.first > _NARROWEST:
        return layer.end - layer.first <= _NARROW and strongest * bins > _HIGH_SNR
    return strongest * bins > _LEAST_SNR or strongest > _LEAST_SNR_A_BIN


@inner_kernel
def sharpen_pdp(
    arena: Arena, smoother: Smoother, comb: int, ls: np.ndarray, precision: np.ndarray, pdp: np.ndarray, layer: Layer
) -> None:
    """With the arguments of `measure_pdp`, for one layer. Its paths then lie at the taps plus its `delay_shift`."""
    top, delays, bins = arena.top, smoother.delays, smoother.pdp.combs.bins[comb]
    step, spacing = bins[1] - bins[0], delays[1] - delays[0]
    rows, weights = _some_rows(arena, ls, precision)
    correlation = _lag_correlation(rows, weights, smoother.pdp.combs.weights[comb], step, bins[-2] + 1)
    mean_delay = (-np.arctan2(correlation.imag, correlation.real) / (2 * np.pi * step) - delays[0]) % (1 / step)
    centre = min(int(mean_delay / spacing + 0.5), len(delays) - 1)

    lanes = smoother.polynomials.shape[2]
    modes = empty(arena, (len(rows), 2, lanes))
    shift_delay(rows, -(delays[0] + mean_delay))
    matrix_product(rows, bins, smoother.polynomials, smoother.pdp.counting, 0, lanes, modes)
    powers = empty(arena, lanes)
    for lane in range(0, lanes, WIDTH):
        total = broadcast(0.0)
        for row, weight in enumerate(weights):
            total += power(load_complex(modes, (row, lane))) * weight
        store(powers, (lane,), total * (1 / len(rows)))
    least = _HIDDEN_PATHS * spacing * step / np.sqrt(len(rows))
    _fit(arena, smoother.polynomial_gains, centre, powers, least, pdp)

    tail = _TAIL * (spacing * step * len(bins)) ** 2
    for tap in range(centre + 2, len(pdp)):
        pdp[tap] = max(pdp[tap], tail * pdp[tap - 1])
    for tap in range(centre - 2, -1, -1):
        pdp[tap] = max(pdp[tap], tail * pdp[tap + 1])
    layer.first_tap, layer.end_tap = centre, centre + 1
    for tap, variance in enumerate(pdp):
        if variance > 2 * least:
            layer.first_tap, layer.end_tap = min(layer.first_tap, tap), max(layer.end_tap, tap + 1)
    layer.delay_shift, arena.top = mean_delay - centre * spacing, top


@inner_kernel
def _some_rows(arena: Arena, ls: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A copy of rows from all over the array and the band, without those that are left out; and their precisions."""
    live, seen, taken = count_live(precision), 0, 0
    count = min(live, _MOST_ROWS)
    rows, weights = empty(arena, (count, 2, ls.shape[2])), empty(arena, count, np.float64)
    for row, weight in enumerate(precision):
        seen += weight > 0
        if seen * count > taken * live and weight > 0 and taken < count:
            copy(ls[row], rows[taken])
            weights[taken], taken = weight, taken + 1
    return rows, weights


@inner_kernel
def _lag_correlation(ls: np.ndarray, precision: np.ndarray, is_bin: np.ndarray, step: int, end: int) -> complex:
    """Of each bin of the comb before subcarrier `end` with the next, `step` subcarriers on."""
    total = broadcast(0j)
    for lane in range(0, end, WIDTH):
        own, count = broadcast(0j), min(end - lane, WIDTH)
        for row, weight in enumerate(precision):
            re, im = load_lanes(ls, (row, 0, lane + step), 0, count), load_lanes(ls, (row, 1, lane + step), 0, count)
            own += complex_of(re, im) * conj(load_complex(ls, (row, lane))) * weight
        total += own * load(is_bin, (lane,))
    return complex_sum(total)


@inner_kernel
def _fit(arena: Arena, gains: np.ndarray, centre: int, powers: np.ndarray, least: float, pdp: np.ndarray) -> None:
    """The multiplicative update for the likelihood of independent modes, each with noise of unit power."""
    expected = empty(arena, len(powers))
    for _ in range(_STEPS):
        clear(expected)
        for tap, variance in enumerate(pdp):
            for lane in range(0, len(powers), WIDTH):
                store(expected, (lane,), load(expected, (lane,)) + load(gains, (abs(tap - centre), lane)) * variance)
        for lane in range(0, len(powers), WIDTH):
            store(expected, (lane,), 1.0 / (load(expected, (lane,)) + 1.0))
        for tap in range(len(pdp)):
            seen = usual = broadcast(0.0)
            for lane in range(0, len(powers), WIDTH):
                weight = load(gains, (abs(tap - centre), lane)) * load(expected, (lane,))
                seen, usual = seen + weight * load(powers, (lane,)) * load(expected, (lane,)), usual + weight
            pdp[tap] = max(pdp[tap] * lane_sum(seen) / lane_sum(usual), least)
