import numpy as np
import pytest
from gnuradio import xlmimo
from support import oracles
from support.links import link, own_uma, rayleigh

# Whole vectors, part of one, and several with a remainder.
SIZES = [(64, 16), (24, 3), (150, 37), (5, 1)]
EIGHT_PSK = np.exp(2j * np.pi * np.arange(8) / 8)


def assert_matches(found, expected, tolerance=1e-3):
    assert np.abs(found.symbols - expected[0]).max() < tolerance
    assert np.abs(found.variance / expected[1] - 1).max() < tolerance


def one_channel(size, constellation="16qam", snr_db=12, symbols=6):
    return link(rayleigh(1, *size)[0], constellation, snr_db, symbols)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(
    ("algorithm", "oracle"), [("lmmse", oracles.lmmse), ("zf", oracles.zero_forcing), ("mf", oracles.matched_filter)]
)
def test_direct_detectors(size, algorithm, oracle):
    case = one_channel(size)
    assert_matches(case.detect(algorithm), oracle(*case.whitened()), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(("iterations", "damping"), [(1, 0.7), (2, 1.0), (6, 0.6)])
@pytest.mark.parametrize(
    ("algorithm", "constellation"), [("cs-iga", "16qam"), ("ncs-iga", "16qam"), ("ncs-iga", EIGHT_PSK)]
)
def test_the_unguarded_form_is_the_papers_recursion(size, iterations, damping, algorithm, constellation):
    case = one_channel(size, constellation, symbols=3)
    found = case.detect(algorithm, iterations, damping, guard=False)
    points = case.points if algorithm == "ncs-iga" else None
    assert_matches(found, oracles.cross_splitting(*case.whitened(), points, iterations, damping))
    assert (found.iterations == iterations).all()
    assert not found.fell_back.any()


@pytest.mark.slow
@pytest.mark.parametrize("size", [(64, 16), (512, 128)])
def test_cs_iga_converges_to_the_lmmse_mean(size):
    """On the paper's kind of channel. Its page in the manual has the harder drops on which this form diverges."""
    case = link(own_uma(2, *size, "scheduled", "uma-independent"), symbols=3)
    found = case.detect("cs-iga", 100, guard=False)
    y, h = case.whitened()
    expected = np.linalg.solve(h.conj().swapaxes(1, 2) @ h + np.eye(h.shape[2]), (y @ h.conj()).swapaxes(1, 2))
    assert np.abs(found.symbols / (1 + found.variance) - expected.swapaxes(1, 2)).max() < 1e-4


@pytest.mark.parametrize("size", [*SIZES, (4, 4), (20, 20)])
@pytest.mark.parametrize("constellation", ["qpsk", "64qam", EIGHT_PSK])
def test_ep(size, constellation):
    case = one_channel(size, constellation, symbols=19)
    *_, last = oracles.ep_iterates(*case.whitened(), case.points, 4, 0.6, oracles.EP_BOUNDS)
    assert_matches(case.detect("ep", 4, 0.6, guard=False), last)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("gaussian", [False, True])
@pytest.mark.parametrize(("algorithm", "oracle"), [("amp", oracles.amp), ("iga", oracles.iga)])
def test_message_passing_peers(size, gaussian, algorithm, oracle):
    case = one_channel(size)
    expected = oracle(*case.whitened(), None if gaussian else case.points, 5, 0.7)
    assert_matches(case.detect(algorithm + "-gaussian" * gaussian, 5, 0.7), expected)


@pytest.mark.parametrize("size", [(8, 4), (40, 20)])
def test_lmmse_with_priors_cancels_soft_symbols(size):
    case = one_channel(size, "qpsk", 6, symbols=3)
    prior = np.random.default_rng(3).normal(0, 2, case.bits.shape)
    axes = -np.tanh(prior / 2) / np.sqrt(2)
    mean = axes[..., 0] + 1j * axes[..., 1]
    assert_matches(case.detect("lmmse", prior=prior), oracles.lmmse(*case.whitened(), mean, 1 - np.abs(mean) ** 2))


def test_noise_per_antenna_is_whitened():
    case = one_channel((12, 5))
    noise = case.noise_var * np.geomspace(0.1, 30, 12)
    expected = oracles.lmmse(case.y / np.sqrt(noise), case.h / np.sqrt(noise)[:, None])
    assert_matches(xlmimo.detect(case.y, case.h, noise, "16qam", "lmmse"), expected)


def test_the_largest_promised_array():
    case = link(rayleigh(1, 1024, 256), "16qam", 24, symbols=2)
    found = case.detect()
    assert not found.fell_back.any()
    assert np.array_equal(case.llr(found) > 0, case.bits)
