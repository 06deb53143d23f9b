"""The drops of channel models and files, as a sweep and a simulated cell show them."""

import numpy as np
from gnuradio import xlmimo


def drops(channel, antennas=None, users=None, count=1, subcarriers=1, **options):
    """[drop, subcarrier, antenna, user], at the model's own scale. A file is scaled to a mean power of 1."""
    seen = []

    def note(y, h, noise_var, constellation):
        seen.append(h * np.sqrt(h.shape[1]))
        return np.zeros((*y.shape[:2], h.shape[2])), 1

    sizes = {"num_antennas": antennas, "num_users": users, "num_subcarriers": subcarriers, "num_symbols": 1}
    running = {"draws": count, "errors": 10**9, "workers": 1}
    xlmimo.sweep(note, 0, channel=channel, power_control=False, **sizes, **running, **options)
    return np.reshape(seen, (count, subcarriers, *seen[0].shape[1:]))


def assert_drops(source, expected, *sizes):
    """The file holds these flat drops [drop, antenna, user], at any scale, and no others: the first comes again."""
    scaled = expected / np.sqrt(np.mean(np.abs(expected) ** 2))
    found = drops(source, *sizes, count=len(expected) + 1)[:, 0]
    np.testing.assert_allclose(found, [*scaled, scaled[0]], rtol=0, atol=1e-6)


def moving(channel, antennas, users, **options):
    """Gives one drop's response [antenna, user, 14, 12] in a slot, which lasts 0.5 ms."""
    grants = [xlmimo.Grant(rnti=1 + user, num_prbs=1, mcs_index=0) for user in range(users)]
    cell = xlmimo.Cell(xlmimo.Carrier(30, 1, carrier_frequency_hz=6.7e9), [[grant] for grant in grants])
    air = xlmimo.SimulatedCell(cell, antennas, channel=channel, **options)
    return lambda slot: np.concatenate([air.response(grant, slot) for grant in grants], axis=1)


def spread(values, step):
    """The root mean square width, about its centre, of the spectrum of values [..., index, sample] `step` apart.

    It follows from how much they change from one index to the next, if they change little.
    """
    values = values.astype(complex)
    now, following = values[..., :-1, :], values[..., 1:, :]
    powers = [np.sum(np.abs(each) ** 2, axis=(-2, -1)) for each in (now, following)]
    correlation = np.abs(np.sum(following * now.conj(), axis=(-2, -1))) / np.sqrt(powers[0] * powers[1])
    return np.sqrt(np.maximum(-2 * np.log(correlation), 0)) / (2 * np.pi * step)


def eigenvalue_spreads_db(h):
    singular = np.linalg.svd(h / np.linalg.norm(h, axis=1, keepdims=True), compute_uv=False)
    return 20 * np.log10(singular[:, 0] / singular[:, -1])
