"""Symbols that go through a DFT before the subcarriers (DFT-s-OFDM), on the arrays of `planes`."""

import numpy as np
import scipy.fft

from ..core.grid import SlotLayout
from ..simd.planes import from_planes
from .demapping import ERASED

_LEAST_GAIN = 1e-6


def deprecode(layout: SlotLayout, symbols: np.ndarray, variance: np.ndarray) -> None:
    """From linear estimates [N, S, 2, P] of the subcarriers to those of the symbols, in place; both are unbiased.

    Each subcarrier gets its Wiener gain first, or the weakest would set the noise of every symbol.
    """
    for layer, band in layout.transform_precoded.items():
        planes, errors = symbols[layer, ..., band.start : band.stop], variance[layer, :, band.start : band.stop]
        gains = 1 / (1 + errors)
        gain = gains.mean(axis=1, keepdims=True)
        values = scipy.fft.ifft(from_planes(planes, len(band)) * (gains / gain), norm="ortho")
        if layout.constellations[layer].bits_per_symbol == 1:
            values[:, 1::2] *= -1j
        planes[:, 0], planes[:, 1] = values.real, values.imag
        errors[...] = np.where(gain > _LEAST_GAIN, (errors * gains).mean(axis=1, keepdims=True) / gain, ERASED)


def precode(layout: SlotLayout, symbols: np.ndarray) -> None:
    """From symbols [N, S, 2, P] to their subcarriers, in place."""
    for layer, band in layout.transform_precoded.items():
        planes = symbols[layer, ..., band.start : band.stop]
        values = from_planes(planes, len(band))
        if layout.constellations[layer].bits_per_symbol == 1:
            values[:, 1::2] *= 1j
        values = scipy.fft.fft(values, norm="ortho")
        planes[:, 0], planes[:, 1] = values.real, values.imag
