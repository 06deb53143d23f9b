"""Constellations, scrambling and measures of quality, written from their definitions."""

import functools

import numpy as np

BITS_PER_SYMBOL = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
ERASED = np.float32(1e12)  # The variance of an erased symbol.


def label_bits(width):
    """[label, bit], first bit highest."""
    return np.array([[int(bit) for bit in f"{label:0{width}b}"] for label in range(2**width)])


def points_of(constellation):
    """In label order and of unit power, from a list of points or a name of TS 38.211 clause 5.1."""
    if isinstance(constellation, str):
        signs = 1 - 2 * label_bits(BITS_PER_SYMBOL[constellation])
        real, imaginary = (signs, signs) if constellation == "bpsk" else (signs[:, ::2], signs[:, 1::2])
        constellation = _level(real) + 1j * _level(imaginary)
    points = np.asarray(constellation, complex)
    return points / np.sqrt(np.mean(np.abs(points) ** 2))


def _level(signs):
    count = signs.shape[1]
    return signs[:, 0] * (2 ** (count - 1) - _level(signs[:, 1:])) if count else 0


def width_of(constellation):
    return len(points_of(constellation)).bit_length() - 1


def mapped(constellation, bits):
    """Bits [..., n * B] to symbols [..., n]."""
    width, bits = width_of(constellation), np.asarray(bits)
    return points_of(constellation)[bits.reshape(*bits.shape[:-1], -1, width) @ 2 ** np.arange(width)[::-1]]


def gold_sequence(identity, length):
    """TS 38.211 clause 5.2.1."""
    stored = 1 << max(length, 4096).bit_length()
    return (_register(1, (0, 3), stored) ^ _register(int(identity), (0, 1, 2, 3), stored))[:length]


@functools.lru_cache(maxsize=16)
def _register(start, taps, length):
    """x(n + 31) is the sum of x(n + tap). No tap is above 3, so 28 values can be found at once."""
    x = np.zeros(1600 + length + 59, np.uint8)
    x[:31] = [start >> place & 1 for place in range(31)]
    for n in range(0, 1600 + length, 28):
        for tap in taps:
            x[n + 31 : n + 59] ^= x[n + tap : n + tap + 28]
    return x[1600 : 1600 + length]


def gmi(llr, bits):
    """The information per bit in LLRs that are positive for 1, and clipped to 30."""
    against = np.clip(llr, -30, 30) * (1 - 2.0 * np.asarray(bits))
    return float(1 - np.mean(np.log2(1 + np.exp(against))))


def evm_db(symbols, variance, constellation):
    """One user's distance from its nearest points, without erasures."""
    distances = np.abs(symbols[variance < ERASED][:, None] - points_of(constellation))
    return 10 * np.log10(np.mean(distances.min(axis=1) ** 2))


def sinr_db(variance):
    """For each user of variances [..., N], the SINR with the same mean of log(1 + SINR)."""
    nats = np.log1p(1 / variance.reshape(-1, variance.shape[-1]).astype(float))
    return 10 * np.log10(np.expm1(nats.mean(axis=0)))
