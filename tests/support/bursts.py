"""Seeded uplink bursts on a flat channel, for tests of what carries samples to the receiver."""

from typing import NamedTuple

import numpy as np
from gnuradio import xlmimo

GAP = 300


class Bursts(NamedTuple):
    samples: np.ndarray  # [sample, antenna]
    bits: np.ndarray  # [frame, user, bit]: the payload's if the frame has a code; short users end in zeros.
    starts: list


def over_the_air(users, num_antennas, snr_db=25, seed=0):
    """[sample, user] to [sample, antenna], through orthogonal channels so that no seed is unlucky."""
    rng = np.random.default_rng(seed)
    channel = np.linalg.qr(rng.standard_normal((num_antennas, users.shape[1], 2)) @ [1, 1j])[0]
    noise = rng.standard_normal((len(users), num_antennas, 2)) @ [1, 1j] * (0.5 * 10 ** (-snr_db / 10)) ** 0.5
    return (0.1 * (users @ channel.T + noise)).astype(np.complex64)


def make_bursts(frame, num_antennas, count, snr_db=25, silent=(), seed=0):
    """`silent` lists the (frame, user) pairs that are not sent."""
    rng = np.random.default_rng(seed)
    sizes = [
        8 * frame.payload_bytes(user) if frame.code_rate else frame.coded_bits(user) for user in range(frame.num_users)
    ]
    bits = np.zeros((count, frame.num_users, max(sizes)), np.uint8)
    starts = [GAP + index * (frame.length + GAP) for index in range(count)]
    users = np.zeros((starts[-1] + frame.length + GAP, frame.num_users), complex)
    for index, start in enumerate(starts):
        sent = [None] * frame.num_users
        for user, size in enumerate(sizes):
            if (index, user) not in silent:
                own = bits[index, user, :size] = rng.integers(0, 2, size, np.uint8)
                sent[user] = np.packbits(own).tobytes() if frame.code_rate else own
        users[start : start + frame.length] = xlmimo.transmit(frame, sent)
    return Bursts(over_the_air(users, num_antennas, snr_db, seed), bits, starts)
