import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo import qa
from support.definitions import mapped

FRAME = xlmimo.Frame(num_users=4, data_symbols=30, training_comb=2, training_prefix=24, training_repeats=3)
BITS = np.random.default_rng(0).integers(0, 2, FRAME.coded_bits(3))


@pytest.mark.parametrize("delay", [-6, 0, 10])
def test_a_delay_within_the_prefix_only_turns_the_bins_and_a_short_packet_is_dropped(delay):
    burst = np.roll(xlmimo.transmit(FRAME, [None, None, None, BITS])[:, 3], delay)[:, None] * [1, 2j]
    block = xlmimo.ofdm_demodulator(FRAME, 2)
    (grid,) = qa.run(block, qa.tagged_stream([burst[:10], burst])).outputs[0].packets()
    bins = np.c_[mapped("16qam", BITS).reshape(30, 48), FRAME.pilots[:, :, 3]]
    turn = np.sqrt(64 / 52) * np.exp(-2j * np.pi * FRAME.frequencies * delay / 64)
    expected = np.r_[np.zeros((3, 52)), [FRAME.training[3]] * 3, bins] * turn
    np.testing.assert_allclose(grid, expected.reshape(-1, 1) * [1, 2j], atol=1e-5)
    assert block.dropped() == 1
