import numpy as np
import pytest
from gnuradio.xlmimo import Frame, transmit
from support.definitions import mapped

FRAME = Frame(num_users=4, data_symbols=30, training_comb=2, training_prefix=24, training_repeats=3)
BITS = np.random.default_rng(0).integers(0, 2, FRAME.coded_bits(3))
BINS = np.c_[mapped("16qam", BITS).reshape(30, 48), FRAME.pilots[:, :, 3]]


def test_samples_are_sums_of_subcarriers():
    def waves(values, prefix, body):
        times = np.arange(-prefix, body)
        return values @ np.exp(2j * np.pi * np.outer(FRAME.used_indices, times) / 64) / np.sqrt(52)

    expected = np.r_[np.zeros(24 + 192), waves(FRAME.training[3], 24, 192), waves(BINS, 16, 64).ravel()]
    np.testing.assert_allclose(transmit(FRAME, [None, None, None, BITS])[:, 3], expected, atol=1e-5)
    assert np.mean(np.abs(expected[FRAME.training_length :]) ** 2) == pytest.approx(1, abs=0.05)


def test_a_wrong_number_of_bits_is_refused():
    with pytest.raises(ValueError, match="5760"):
        transmit(FRAME, [BITS[1:], None, None, None])
