"""The waveform against MATLAB's and Sionna's results."""

import csv

import numpy as np
import pytest
from gnuradio import xlmimo
from numpy.testing import assert_allclose, assert_array_equal
from support.codewords import control_places, data_of, low_papr_sequence, scrambled_bits, scrambling_of
from support.pusch_cases import cases


def test_grids_and_samples(shared):
    for name, case, carrier, arrays in cases(shared("pusch/transmit")):
        grant, slot = xlmimo.Grant(**case["ues"][0]), case["slot_number"]
        for precoder in (None, arrays.get("precoder_0")):
            grid = xlmimo.pusch_grid(carrier, grant, slot, arrays["payload_0"], precoder)
            assert_allclose(grid, arrays["grid_0"], atol=1e-5, err_msg=name)
        if "samples" in arrays:
            assert_allclose(xlmimo.pusch_modulate(carrier, grid, slot).T, arrays["samples"], atol=1e-5, err_msg=name)


@pytest.fixture(scope="module")
def codewords(shared):
    """Each case, with its grant in each redundancy version, and the control bits in that version's codeword."""
    found = []
    for name, case, carrier, arrays in cases(shared("pusch/codeword")):
        grants = [xlmimo.Grant(**case["ues"][0] | {"rv": rv}) for rv in case["ues"][0]["rv"]]
        places = control_places(carrier, grants[0])
        assert all((np.diff(own[own >= 0]) > 0).all() for own in places.values()), name
        controls = [{part: word[own].clip(0) for part, own in places.items()} for word in arrays["codeword_0"]]
        found.append((name, carrier, arrays, grants, controls))
    return found


@pytest.mark.slow
def test_codewords_and_symbols(codewords):
    for name, carrier, arrays, grants, controls in codewords:
        for index, (grant, control, word) in enumerate(zip(grants, controls, arrays["codeword_0"], strict=True)):
            # The placeholders of TS 38.211 clause 6.3.1.1: x is sent as 1, and y as the bit before it.
            expected = np.where(word == -1, 1, word ^ scrambling_of(carrier, grant))
            expected = np.where(word == -2, np.roll(expected, 1), expected)
            assert_array_equal(scrambled_bits(carrier, grant, arrays["payload_0"], control), expected, name)
            if "symbols_0" in arrays:
                grid = xlmimo.pusch_grid(carrier, grant, 0, arrays["payload_0"], control=control)
                assert_allclose(data_of(grant, grid), arrays["symbols_0"][index], atol=1e-4, err_msg=name)


def test_matlabs_codewords_decode_around_their_control_bits(codewords):
    """The test above shows that these grids hold them."""
    for name, carrier, arrays, (grant, *_), (control, *_) in codewords:
        grid = xlmimo.pusch_grid(carrier, grant, 0, arrays["payload_0"], np.eye(grant.layers), control=control)
        (result,) = xlmimo.PuschReceiver(carrier, grant.layers).receive_grid(grid, [grant], 0)
        if grant.tbs:
            assert result.crc_ok and np.array_equal(result.bits, arrays["payload_0"]), name
        if "ack_0" in arrays and arrays["ack_0"].shape[1] <= 2:
            assert (result.control["ack"][0] > 0) == arrays["ack_0"][0, 0], name


def test_ofdm(shared):
    for _, case, carrier, arrays in cases(shared("pusch/ofdm")):
        samples = xlmimo.pusch_modulate(carrier, arrays["grid"], case["slot_number"])
        assert_allclose(samples.T, arrays["samples"], atol=1e-5)
        assert_allclose(xlmimo.pusch_demodulate(carrier, arrays["samples"].T, 0), arrays["grid"], atol=1e-4)


def test_received_slots_hold_what_our_transmitter_sends(shared):
    """Over each PRB, our grids times a channel that is smooth in time and frequency must leave only the noise."""
    for name, case, carrier, arrays in cases(shared("pusch/receive")):
        slot, grants = case["slot_number"], [xlmimo.Grant(**ue) for ue in case["ues"]]
        heard = xlmimo.pusch_demodulate(carrier, arrays["samples"].T, slot, carrier.fft_size // 128)
        sent = np.concatenate(
            [xlmimo.pusch_grid(carrier, g, slot, arrays[f"payload_{n}"]) for n, g in enumerate(grants)]
        )
        time, frequency = np.indices((14, 12))
        left, ramps = [], np.array([time / 14, *((frequency / 6 - 1) ** power for power in range(5))])
        for first in range(12 * grants[0].first_prb, 12 * (grants[0].first_prb + grants[0].num_prbs), 12):
            basis = (sent[:, None, :, first : first + 12] * ramps).reshape(-1, 168).T
            target = heard[:, :, first : first + 12].reshape(-1, 168).T
            fit, _, rank, _ = np.linalg.lstsq(basis, target, rcond=None)
            left.append(np.mean(np.abs(target - basis @ fit) ** 2) * 168 / (168 - rank))
        assert np.mean(left) < 1.4 * case["noise_variance"], name  # Doppler and paths beyond the prefix add to it.


def test_transport_block_sizes(shared):
    rows = list(csv.DictReader(shared("pusch/tables/matlab-tbs.csv").read_text().splitlines()))
    assert rows
    for row in rows:
        settings = {key: float(value) for key, value in row.items()}
        expected = settings.pop("tbs"), settings.pop("coded_bits"), settings.pop("code_rate_x1024")
        grant = xlmimo.Grant(rnti=1, **settings)
        assert (grant.tbs, grant.coded_bits, grant.code_rate_x1024) == expected, row


def test_low_papr_sequences(shared):
    with np.load(shared("pusch/tables/matlab-low-papr.npz")) as table:
        for index, (u, v, alpha) in enumerate(zip(table["u"], table["v"], table["alpha"], strict=True)):
            expected = table[f"sequence_{index}"]
            shift = np.exp(1j * alpha * np.arange(len(expected)))
            assert_allclose(low_papr_sequence(int(u), int(v), len(expected)) * shift, expected, atol=1e-5)
