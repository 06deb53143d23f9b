"""LLRs by their definition, and constellations of each kind to try them on."""

import numpy as np
from scipy.special import logsumexp

from .definitions import label_bits, points_of, width_of

EIGHT_PSK = np.exp(2j * np.pi * np.array([0, 1, 3, 2, 7, 6, 4, 5]) / 8)
AXIS = np.array([-3, -1, 3, 1])
ROW_MAJOR_QAM = (AXIS[:, None] + 1j * AXIS).ravel()
RECTANGLE = (AXIS[:, None] + 1j * np.array([1, -1])).ravel()
CONSTELLATIONS = ["bpsk", "qpsk", "16qam", "64qam", "256qam", EIGHT_PSK, ROW_MAJOR_QAM, RECTANGLE, AXIS]


def demapped(symbols, variance, spec, reduce=logsumexp, prior=None):
    points = points_of(spec)
    bits = label_bits(width_of(spec))
    metric = -(np.abs(symbols[..., None] - points) ** 2) / variance[..., None]
    if prior is not None:
        metric = metric + prior @ bits.T
    return np.stack([reduce(metric[..., b == 1], axis=-1) - reduce(metric[..., b == 0], axis=-1) for b in bits.T], -1)


def random_symbols(shape=(7, 5)):
    """And their variances."""
    rng = np.random.default_rng(1)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape), 10 ** rng.uniform(-3, 1, shape)
