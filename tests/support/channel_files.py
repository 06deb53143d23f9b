"""Channel files as a detector meets them in a sweep."""

import numpy as np
from gnuradio import xlmimo


def responses(source, draws, num_antennas=None, num_users=None, num_subcarriers=1, **options):
    """[draw, subcarrier, antenna, user], at the mean power of 1 to which a file is scaled."""
    seen = []

    def spy(y, h, noise_var, constellation):
        seen.append(h * h.shape[1] ** 0.5)
        return np.zeros((*y.shape[:2], h.shape[2])), 1

    sizes = {"num_antennas": num_antennas, "num_users": num_users, "num_subcarriers": num_subcarriers}
    xlmimo.sweep(
        [spy], 10, channel=source, draws=draws, errors=10**6, power_control=False, workers=1, **sizes, **options
    )
    return np.array(seen[-draws:])  # The function may be tried before the first draw.


def assert_drops(source, expected, *sizes):
    """The file holds these flat drops [drop, antenna, user], at any scale, and no others: the first comes again."""
    scaled = expected / np.sqrt(np.mean(np.abs(expected) ** 2))
    found = responses(source, len(expected) + 1, *sizes)[:, 0]
    np.testing.assert_allclose(found, [*scaled, scaled[0]], rtol=0, atol=1e-6)
