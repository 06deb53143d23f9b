"""Transport blocks through Gaussian noise."""

import numpy as np

LIFTING_SIZES = sorted(a << j for a in (2, 3, 5, 7, 9, 11, 13, 15) for j in range(8) if a << j <= 384)
# Payload bits, coded bits, SNR, and how many of the blocks that `send` makes of 100,000 bits it loses there.
BELIEF_PROPAGATION = [(1000, 1200, 5.5, 18), (4000, 12000, -1.7, 2), (1000, 5080, -4.1, 6), (40, 112, 2, 297)]


def send(code, blocks, snr_db, rv=0):
    rng, variance = np.random.default_rng(5), 10 ** (-snr_db / 10)
    payloads = rng.integers(0, 2, (blocks, code.payload_bits), np.uint8)
    signs = 2.0 * code.encode(payloads, rv) - 1
    return payloads, 2 * (signs + rng.normal(0, variance**0.5, signs.shape)) / variance


def noisy(code, payloads, rv, snr_db):
    variance = 10 ** (-snr_db / 10)
    signs = 2.0 * code.encode(payloads, rv) - 1
    noise = np.random.default_rng([rv, code.coded_bits]).normal(0, variance**0.5, signs.shape)
    return (2 * (signs + noise) / variance).astype(np.float32)


def payloads_for(code, count):
    return np.random.default_rng(0).integers(0, 2, (count, code.payload_bits), np.uint8)
