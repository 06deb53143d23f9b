import numpy as np
import pytest
from gnuradio.xlmimo import Frame
from gnuradio.xlmimo.phy.burst import ofdm

FRAME = Frame(num_users=4, data_symbols=30, training_comb=2, training_prefix=24, training_repeats=3)
BITS = np.random.default_rng(0).integers(0, 2, FRAME.coded_bits(3))
BINS = np.c_[FRAME.constellations[3].map(BITS).reshape(30, 48), FRAME.pilots[:, :, 3]]


def test_samples_are_sums_of_subcarriers():
    def waves(values, prefix, body):
        times = np.arange(-prefix, body)
        return values @ np.exp(2j * np.pi * np.outer(FRAME.used_indices, times) / 64) / np.sqrt(52)

    expected = np.r_[np.zeros(24 + 192), waves(FRAME.training[3], 24, 192), waves(BINS, 16, 64).ravel()]
    np.testing.assert_allclose(ofdm.modulate(FRAME, 3, BITS), expected, atol=1e-5)
    assert np.mean(np.abs(expected[FRAME.training_length :]) ** 2) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("delay", [-6, 0, 10])
def test_a_delay_within_the_prefix_only_turns_the_bins(delay):
    grid = ofdm.demodulate(FRAME, np.roll(ofdm.modulate(FRAME, 3, BITS), delay)[:, None] * [1, 2j])
    turn = ofdm.transmit_gain(FRAME) * np.exp(-2j * np.pi * FRAME.frequencies * delay / 64)
    expected = np.r_[np.zeros((3, 52)), [FRAME.training[3]] * 3, BINS] * turn
    np.testing.assert_allclose(grid, expected[..., None] * [1, 2j], atol=1e-5)


def test_wrong_sizes_are_refused():
    with pytest.raises(ValueError, match="5760"):
        ofdm.modulate(FRAME, 0, BITS[1:])
    with pytest.raises(ValueError, match="burst must be"):
        ofdm.demodulate(FRAME, np.zeros((10, 2)))
