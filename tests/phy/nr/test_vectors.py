"""The waveform against MATLAB's and Sionna's results."""

import csv

import numpy as np
from gnuradio import xlmimo
from gnuradio.xlmimo.phy.nr.codeword import codeword_layout, multiplex
from gnuradio.xlmimo.phy.nr.low_papr import base_sequence
from numpy.testing import assert_allclose, assert_array_equal
from support.codewords import demultiplex
from support.pusch_cases import cases


def test_grids_and_samples(shared):
    for name, case, carrier, arrays in cases(shared("pusch/transmit")):
        grant, slot = xlmimo.Grant(**case["ues"][0]), case["slot_number"]
        for precoder in (None, arrays.get("precoder_0")):
            grid = xlmimo.pusch_grid(carrier, grant, slot, arrays["payload_0"], precoder)
            assert_allclose(grid, arrays["grid_0"], atol=1e-5, err_msg=name)
        if "samples" in arrays:
            assert_allclose(xlmimo.pusch_modulate(carrier, grid, slot).T, arrays["samples"], atol=1e-5, err_msg=name)


def test_codewords_and_symbols(shared):
    for name, case, carrier, arrays in cases(shared("pusch/codeword")):
        ue, payload = case["ues"][0], arrays["payload_0"]
        for index, rv in enumerate(ue["rv"]):
            grant, expected = xlmimo.Grant(**ue | {"rv": rv}), arrays["codeword_0"][index]
            layout = codeword_layout(carrier, grant)
            control = {part: expected[places] for part, places in layout.control.items()}
            assert_array_equal(np.sort(layout.ones), np.flatnonzero(expected == -1), name)
            assert_array_equal(np.sort(layout.repeats), np.flatnonzero(expected == -2), name)
            assert_array_equal(multiplex(layout, payload, rv, control)[expected >= 0], expected[expected >= 0], name)
            if "symbols_0" in arrays:
                grid = xlmimo.pusch_grid(carrier, grant, 0, payload, control=control)
                sent = grid[:, layout.symbols, layout.subcarriers]
                assert_allclose(sent, arrays["symbols_0"][index], atol=1e-4, err_msg=name)


def test_matlabs_codewords_decode_around_their_control_bits(shared):
    for name, case, carrier, arrays in cases(shared("pusch/codeword")):
        layout = codeword_layout(carrier, xlmimo.Grant(**case["ues"][0] | {"rv": 0}))
        data, control = demultiplex(layout, 8.0 * ((arrays["codeword_0"][0] > 0) ^ layout.scrambling) - 4)
        if layout.code:
            bits, ok = layout.code.decode(data)
            assert ok and np.array_equal(bits, arrays["payload_0"]), name
        if "ack_0" in arrays and arrays["ack_0"].shape[1] <= 2:
            assert (control["ack"][0] > 0) == arrays["ack_0"][0, 0], name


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
            assert_allclose(base_sequence(int(u), int(v), len(expected)) * shift, expected, atol=1e-5)
