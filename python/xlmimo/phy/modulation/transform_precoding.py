"""Symbols that go through a DFT before the subcarriers (DFT-s-OFDM), on a layer's planes [S, 2, P]."""

import numpy as np

from ..core.arena import Arena, empty, zeros
from ..core.slot import Layer
from ..simd.fft import MOST_RADICES, FftPlan, fill_plan, transform_rows
from ..simd.jit import inner_kernel
from ..simd.vectors import WIDTH, padded
from .demapping import ERASED

_LEAST_GAIN = 1e-6


@inner_kernel
def deprecode(arena: Arena, layer: Layer, symbols: np.ndarray, variance: np.ndarray) -> None:
    """From linear estimates of the subcarriers to those of the symbols, in place; both are unbiased.

    Each subcarrier gets its Wiener gain first, or the weakest would set the noise of every symbol.
    """
    first, end = layer.first, layer.end
    for row in range(len(symbols)):
        errors, re, im = variance[row][first:end], symbols[row, 0][first:end], symbols[row, 1][first:end]
        gain = error = np.float32(0)
        for place in range(len(errors)):
            own = np.float32(1) / (np.float32(1) + errors[place])
            gain, error = gain + own, error + own * errors[place]
        for place in range(len(errors)):
            own = np.float32(len(errors) / gain) / (np.float32(1) + errors[place])
            re[place], im[place] = re[place] * own, im[place] * own
            errors[place] = error / gain if gain > _LEAST_GAIN * len(errors) else ERASED
    _transform(arena, layer, symbols, True)
    _turn_odd_symbols(layer, symbols, -1.0)


@inner_kernel
def precode(arena: Arena, layer: Layer, symbols: np.ndarray) -> None:
    """From symbols to their subcarriers, in place."""
    _turn_odd_symbols(layer, symbols, 1.0)
    _transform(arena, layer, symbols, False)


@inner_kernel
def _turn_odd_symbols(layer: Layer, symbols: np.ndarray, sign: float) -> None:
    """By a quarter of a turn, which is what makes BPSK pi/2-BPSK."""
    for row in range(len(symbols) if layer.bits_per_symbol == 1 else 0):
        for place in range(layer.first + 1, layer.end, 2):
            re, im = symbols[row, 0, place], symbols[row, 1, place]
            symbols[row, 0, place], symbols[row, 1, place] = -sign * im, sign * re


@inner_kernel
def _transform(arena: Arena, layer: Layer, symbols: np.ndarray, inverse: bool) -> None:
    """The unitary DFT of each row. Its inverse is the same with the bins in reverse."""
    top, first, size = arena.top, layer.first, layer.end - layer.first
    radices, twiddles = empty(arena, MOST_RADICES, np.int64), empty(arena, (2, size))
    places, bins = empty(arena, size, np.int64), zeros(arena, padded(size), np.int64)
    plan = FftPlan(radices[: fill_plan(radices, twiddles, places)], twiddles, places)
    for place in range(1, size):
        bins[place] = size - place if inverse else place
    rows, work = zeros(arena, (WIDTH, 2, len(bins))), empty(arena, (2 * len(bins), 2, WIDTH))
    spectra, scale = empty(arena, rows.shape), np.float32(1 / np.sqrt(size))
    for start in range(0, len(symbols), WIDTH):
        count = min(WIDTH, len(symbols) - start)
        for item in range(2 * count):
            source, target = symbols[start + item // 2, item % 2][first:], rows[item // 2, item % 2]
            for place in range(size):
                target[place] = source[place] * scale
        transform_rows(plan, rows, bins, work, spectra, 0)
        for item in range(2 * count):
            source, target = spectra[item // 2, item % 2], symbols[start + item // 2, item % 2][first:]
            for place in range(size):
                target[place] = source[place]
    arena.top = top
