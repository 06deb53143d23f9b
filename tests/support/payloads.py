"""A frame's code as the manual describes it: a transport block for each user, scrambled."""

import numpy as np
from gnuradio import xlmimo

from .definitions import gold_sequence

# 700 elements for each user.
MIXED = xlmimo.Frame(
    num_users=4,
    used_bins=54,
    data_symbols=14,
    constellation=["qpsk", "64qam", "16qam", "qpsk"],
    code_rate=0.5,
    scrambling=[5, 6, 7, 8],
)
MIXED_PAYLOADS = [np.random.default_rng(user).bytes(MIXED.payload_bytes(user)) for user in range(4)]


def code_of(frame, user):
    width = frame.coded_bits(user) // (frame.data_symbols * frame.num_subcarriers)
    return xlmimo.TransportCode(8 * frame.payload_bytes(user), frame.coded_bits(user), width, frame.code_rate)


def scrambling_of(frame, user):
    return gold_sequence(frame.scrambling_ids[user], frame.coded_bits(user))


def encoded(frame, user, payload):
    return code_of(frame, user).encode(np.unpackbits(np.frombuffer(payload, np.uint8))) ^ scrambling_of(frame, user)
