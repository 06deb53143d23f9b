"""Tones, whose value at any position is known, and rates to resample them from and to."""

import numpy as np

RATES = [(999024, 1e6), (1e6, 999024), (1e6, 1e6), (2e6, 1e6), (1.05e6, 1e6), (1e6, 3.3e6), (30.72e6, 1e6), (np.pi, 1)]


def tones(cycles, positions):
    return np.exp(2j * np.pi * np.outer(positions, cycles))
