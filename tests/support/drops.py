"""The channel models' drops, as a sweep hands them to a detector."""

import numpy as np
from gnuradio import xlmimo


def drops(channel, antennas, users, count=1, subcarriers=1, **options):
    """[drop, subcarrier, antenna, user], at the model's own scale."""
    seen = []

    def note(y, h, noise_var, constellation):
        seen.append(h * np.sqrt(antennas))
        return np.zeros((*y.shape[:2], users)), 1

    sizes = {"num_antennas": antennas, "num_users": users, "num_subcarriers": subcarriers, "num_symbols": 1}
    running = {"draws": count, "errors": 10**9, "workers": 1}
    xlmimo.sweep(note, 0, channel=channel, power_control=False, **sizes, **running, **options)
    return np.reshape(seen, (count, subcarriers, antennas, users))
