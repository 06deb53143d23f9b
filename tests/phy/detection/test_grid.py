"""The receiver's detectors, against a function that is handed the same vectors and channels."""

import numpy as np
import pytest
from gnuradio import xlmimo
from support import oracles
from support.air import simulate
from support.definitions import points_of, sinr_db
from support.links import algorithms_of

FAULTS = {"user_offsets": 0.03, "noisy_antennas": [0], "noisy_db": 3}


def uplink(antennas, users, count=2, snr_db=20, **options):
    """19 data subcarriers, which fill no whole number of vectors."""
    frame = xlmimo.Frame(num_users=users, used_bins=23, data_symbols=7)
    return simulate(frame, antennas, snr_db, count, 50, FAULTS, **options)[0], frame


def assert_same(found, expected):
    assert len(found) == len(expected) > 0
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one.symbols, other.symbols, atol=2e-3)
        np.testing.assert_allclose(one.variance, other.variance, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "doppler"),
    [((1, 1), 0), ((2, 2), 0), ((8, 4), 0), ((8, 4), 300), ((9, 7), 0), ((20, 16), 0), ((24, 18), 0)],
)
@pytest.mark.parametrize(("algorithm", "iterate"), [("lmmse", 0), ("ep", 2)])
def test_against_the_oracles(size, algorithm, iterate, doppler):
    def oracle(y, h, noise_var, constellation):
        y, h = (each.astype(complex) / np.sqrt(noise_var) for each in (y, h))
        return list(oracles.ep_iterates(y, h, points_of(constellation), 3, 0.6, oracles.EP_BOUNDS))[iterate]

    heard, rounds = uplink(*size, count=1, doppler=doppler), 2 if doppler else 0  # Rounds follow a moving channel.
    found = xlmimo.receive(*heard, algorithm=algorithm, iterations=3, damping=0.6, guard=False, rounds=rounds)
    assert_same(found, xlmimo.receive(*heard, algorithm=oracle, rounds=rounds))


# A function gets one symbol at a time, so it has none to share precisions with.
@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [name for name in algorithms_of("mimo_detector") if name != "ep-shared"])
@pytest.mark.parametrize("size", [(12, 3), (64, 16), (70, 18)])
def test_every_algorithm_gives_what_detect_does(algorithm, size):
    heard, effort = uplink(*size, count=1, snr_db=10), []

    def by_detect(*arguments):
        found = xlmimo.detect(*arguments, algorithm)
        effort.append([found.fell_back.mean(), found.iterations.mean()])
        return found

    (found,), expected = (xlmimo.receive(*heard, algorithm=each, rounds=0) for each in (algorithm, by_detect))
    assert_same([found], expected)
    np.testing.assert_allclose([found.fell_back, found.iterations], np.mean(effort[-7:], axis=0), atol=1e-5)


@pytest.mark.parametrize("algorithm", ["lmmse", "cs-iga", "ncs-iga", "zf"])
@pytest.mark.parametrize("size", [(14, 4), (40, 16)])
def test_a_frame_is_the_same_alone_and_on_any_thread(algorithm, size):
    samples, frame = uplink(*size, count=3)
    together, apart = (xlmimo.receive(samples, frame, algorithm=algorithm, workers=workers) for workers in (1, 3))
    alone = xlmimo.receive(samples[: frame.length + 50], frame, algorithm=algorithm)
    for one, other in zip([*together, together[0]], apart + alone, strict=True):
        assert np.array_equal(one.symbols, other.symbols) and np.array_equal(one.variance, other.variance)


@pytest.mark.parametrize("snr_db", [5, 40])
def test_sinr_has_the_mean_capacity_of_the_variances(snr_db):
    frame, faults = xlmimo.Frame(num_users=3, used_bins=23), {"user_gains_db": [0, 0, -10], "absent_users": [1]}
    samples, _ = simulate(frame, 6, snr_db, 2, impairments=faults)
    samples[1000:1200] = np.nan
    first, second = xlmimo.receive(samples, frame)
    for found in (first, second):
        np.testing.assert_allclose(found.sinr_db, sinr_db(found.variance), atol=0.005)
