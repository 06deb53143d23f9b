import itertools
import pickle

import numpy as np
import pytest
from gnuradio import xlmimo
from support.codewords import control_places, control_sizes, low_papr_sequence, scrambled_bits, scrambling_of

CARRIER = xlmimo.Carrier(30, 24)
PLAIN = {"rnti": 1, "num_prbs": 10, "mcs_index": 10}
GRANT = xlmimo.Grant(**PLAIN)


@pytest.mark.parametrize(
    ("changes", "rule"),
    [
        ({"first_symbol": 1}, "table 6.1.2.1-1"),
        ({"num_symbols": 3}, "table 6.1.2.1-1"),
        ({"mapping_type": "B", "first_symbol": 5, "num_symbols": 10}, "table 6.1.2.1-1"),
        ({"mapping_type": "B", "num_symbols": 4, "dmrs_length": 2}, "at least 5"),
        ({"num_symbols": 4, "dmrs_length": 2, "dmrs_type_a_position": 3}, "at least 5"),
        ({"mapping_type": "B", "num_symbols": 1, "cdm_groups_without_data": 2}, "no element for data"),
        ({"dmrs_length": 2, "dmrs_additional_position": 2}, "table 6.4.1.1.3-4"),
        ({"dmrs_additional_position": 3, "dmrs_type_a_position": 3}, "needs dmrs_type_a_position 2"),
        ({"dmrs_ports": [4]}, "dmrs_ports 0 to 3"),
        ({"dmrs_ports": [1000]}, "counted from 0"),
        ({"dmrs_ports": [0, 0]}, "different ports"),
        ({"dmrs_ports": []}, "different ports"),
        ({"dmrs_ports": [0, 1, 2, 3, 4], "dmrs_length": 2}, "1 to 4"),
        ({"dmrs_ports": [0], "layers": 2}, "layers is 1"),
        ({"dmrs_ports": [2], "cdm_groups_without_data": 1}, "clause 6.2.2"),
        ({"cdm_groups_without_data": 3}, "clause 6.2.2"),
        ({"mcs_index": 29}, "reserved for retransmissions"),
        ({"mcs_table": 4}, "clause 6.1.4.1"),
        ({"modulation_order": 1}, "modulation_order is 4"),
        ({"code_rate_x1024": 0.33}, "code_rate_x1024 is 340"),
        ({"tbs": 1000}, "tbs is 1800"),
        ({"tbs": 0}, "needs uci"),
        ({"transform_precoding": True, "mcs_table": 1}, "clause 6.1.4.1"),
        ({"transform_precoding": True, "num_prbs": 7}, "no factors but 2, 3 and 5"),
        ({"transform_precoding": True, "layers": 2}, "one layer"),
        ({"transform_precoding": True, "dmrs_config_type": 2}, "dmrs_config_type 1"),
        ({"transform_precoding": True, "cdm_groups_without_data": 1}, "cdm_groups_without_data 2"),
        ({"transform_precoding": "false"}, "true or false"),
        ({"antenna_ports": 2, "tpmi": 6}, "at most 5"),
        ({"antenna_ports": 3, "tpmi": 0}, "no codebook"),
        ({"uci": {"csi2_bits": 4}}, "needs a part 1"),
        ({"uci": {"ack_bit": 4}}, "Did you mean 'ack_bits'"),
        ({"uci": {"ack_bits": 1000}, "mapping_type": "B"}, "uci leaves no element"),
        ({"uci": {"ack_bits": 4, "ack_coded_bits": 8}}, "ack_coded_bits is"),
        ({"ptrs": True}, "PT-RS is not supported"),
        ({"EnablePTRS": True}, "PT-RS is not supported"),
        ({"frequency_hopping": "intra"}, "frequency hopping is not supported"),
        ({"pucch_format": 2}, "PUCCH is not supported"),
        ({"prach": 1}, "PRACH is not supported"),
        ({"mcs_index": None}, "needs mcs_index; finding grants blindly"),
        ({"num_prb": 4}, "Did you mean 'num_prbs'"),
    ],
)
def test_a_forbidden_grant_names_the_rule(changes, rule):
    with pytest.raises(ValueError, match=rule):
        xlmimo.Grant(**PLAIN | changes)


@pytest.mark.parametrize(
    ("changes", "rule"),
    [
        ({"subcarrier_spacing_khz": 30000}, "15, 30 or 60"),
        ({"fft_size": 256}, "288 subcarriers"),
        ({"fft_size": 600}, "multiple of 128"),
        ({"fft_size": 512, "sample_rate": 1e7}, "sample_rate is 15360000"),
        ({"sample_rate": 1e7}, "sample_rate over the spacing"),
        ({"carrier_prbs": 274}, "1 to 273"),
    ],
)
def test_a_wrong_carrier_names_the_rule(changes, rule):
    with pytest.raises(ValueError, match=rule):
        CARRIER.replace(**changes)


def test_what_does_not_fit_together_is_refused():
    bits = np.zeros(GRANT.tbs, int)
    for grant, payload, rule in [
        (GRANT.replace(first_prb=15), bits, "beyond the carrier's 24"),
        (GRANT, bits[1:], "tbs = 1800"),
        (GRANT, bits + 2, "0 or 1"),
        (GRANT.replace(antenna_ports=2), bits, "a tpmi or a precoder"),
    ]:
        with pytest.raises(ValueError, match=rule):
            xlmimo.pusch_grid(CARRIER, grant, 0, payload)
    with pytest.raises(ValueError, match="in slot 1, RNTIs 1 and 2 send the same DM-RS"):
        xlmimo.Cell(CARRIER, [[], [GRANT, GRANT.replace(rnti=2, first_prb=9)]])
    with pytest.raises(ValueError, match="overlap in time"):
        xlmimo.Cell(CARRIER, [GRANT, GRANT.replace(first_prb=10)])
    xlmimo.Cell(CARRIER, [GRANT, GRANT.replace(rnti=2, first_prb=10), GRANT.replace(rnti=3, n_scid=1)])


def test_settings_are_values():
    grant = xlmimo.Grant(**PLAIN, layers=2, uci={"ack_bits": 3}, rv=2.0)
    assert {grant, pickle.loads(pickle.dumps(grant)), xlmimo.Grant(**grant.stated()), grant.replace()} == {grant}
    assert xlmimo.Grant(**PLAIN, tbs=1800, coded_bits=5280, antenna_ports=1).replace(num_prbs=20).tbs == 3496
    assert grant.replace(layers=1, uci=None, rv=0) == GRANT != grant
    with pytest.raises(AttributeError, match="replace"):
        grant.rv = 1
    assert CARRIER.replace(carrier_prbs=273).sample_rate == 122.88e6
    assert CARRIER.replace(sample_rate=23.04e6).fft_size == 768


@pytest.mark.parametrize(
    ("prbs", "layers", "index", "size"),
    [(25, 1, 2, 1352), (273, 1, 2, 14856), (51, 1, 16, 18960), (106, 1, 20, 50184), (273, 2, 16, 200808)],
)
def test_sizes_of_the_reference_channels(prbs, layers, index, size):
    assert xlmimo.Grant(rnti=1, num_prbs=prbs, layers=layers, mcs_index=index, dmrs_additional_position=1).tbs == size


def test_sizes_at_the_edges_of_the_formula():
    choices = itertools.product(range(1, 9), range(29), (4, 7, 10, 12, 14))
    sizes = {GRANT.replace(num_prbs=prbs, mcs_index=index, num_symbols=count).tbs for prbs, index, count in choices}
    assert len({size for size in sizes if size <= 3824}) == 93  # All of TS 38.214 table 5.1.3.2-1.
    tie = GRANT.replace(num_prbs=168, num_symbols=11, layers=4, mcs_index=11)  # N_info - 24 is 46.5 steps of 2048.
    assert tie.tbs == 96264  # It rounds up.
    assert GRANT.replace(x_overhead=6).tbs == 1672 < GRANT.tbs  # For 10 * 126 elements.


def test_the_largest_limited_buffer_is_that_of_the_largest_block():
    carrier, grant = xlmimo.Carrier(30, 273), GRANT.replace(num_prbs=273, layers=4, mcs_table=2, mcs_index=27, rv=3)
    payload = np.random.default_rng(0).integers(0, 2, grant.tbs)
    by_layers, stated, smaller = (
        xlmimo.pusch_grid(carrier, grant.replace(**limit), 0, payload)
        for limit in ({"lbrm_layers": 4}, {"tbs_lbrm": 1277992}, {"tbs_lbrm": 1277992 - 200})
    )
    assert np.array_equal(by_layers, stated) and not np.array_equal(by_layers, smaller)


def test_a_retransmission_keeps_its_size_and_base_graph():
    first = xlmimo.Grant(rnti=1, num_prbs=4, mcs_index=25, lbrm_layers=1)
    payload = np.random.default_rng(0).integers(0, 2, first.tbs)
    for changes in ({"mcs_index": 29}, {"mcs_index": 3, "num_prbs": 20}):
        again = first.retransmission(2, **changes)
        assert again == first.replace(rv=2, new_data=False, **changes).continuing(first)
        assert (again.tbs, again.modulation_order) == (first.tbs, 2)
        code = xlmimo.TransportCode(first.tbs, again.coded_bits, 2, first.code_rate_x1024 / 1024)
        expected = code.encode(payload, 2) ^ scrambling_of(CARRIER, again)
        np.testing.assert_array_equal(scrambled_bits(CARRIER, again, payload), expected)
    assert again.replace(new_data=True).tbs != first.tbs


@pytest.mark.parametrize(("spacing", "fft_size"), [(15, 384), (30, 768), (60, 1536)])
def test_slots_are_the_standards_sum_of_subcarriers(spacing, fft_size):
    carrier, rng = xlmimo.Carrier(spacing, 2, fft_size, 3_500_010_000), np.random.default_rng(0)
    assert carrier.slot_start(carrier.slots_per_frame) == carrier.sample_rate / 100
    grids, expected, now = rng.normal(size=(spacing // 15, 1, 14, 24)), [], 0
    for symbol, values in enumerate(grids.reshape(-1, 24)):
        prefix = fft_size * (144 + 16 * spacing // 15 * (symbol % (7 * spacing // 15) == 0)) // 2048
        waves = np.exp(2j * np.pi * np.outer(np.arange(-prefix, fft_size), np.arange(-12, 12)) / fft_size)
        phase = np.exp(-2j * np.pi * 3_500_010_000 * (now + prefix) / carrier.sample_rate)
        expected, now = [*expected, waves @ values * phase / fft_size**0.5], now + prefix + fft_size
    slots = [xlmimo.pusch_modulate(carrier, grid, 8 + slot) for slot, grid in enumerate(grids)]
    np.testing.assert_allclose(np.concatenate(slots)[:, 0], np.concatenate(expected), atol=1e-5)
    np.testing.assert_allclose(xlmimo.pusch_demodulate(carrier, slots[-1], len(slots) - 1, 9), grids[-1], atol=1e-5)


@pytest.mark.parametrize(("kind", "count"), [(1, 8), (2, 12)])
def test_every_port_is_orthogonal_within_a_prb(kind, count):
    grids = np.zeros((count, 14, 288), complex)
    for port, grid in enumerate(grids):
        grant = GRANT.replace(dmrs_config_type=kind, dmrs_length=2, dmrs_ports=[port], cdm_groups_without_data=kind + 1)
        grid[:] = xlmimo.pusch_grid(CARRIER, grant, 3, np.zeros(grant.tbs))[0] / np.sqrt(kind + 1)
    pairs = grids[:, 2:4, :12].reshape(count, -1)
    np.testing.assert_allclose(pairs @ pairs.conj().T, np.eye(count) * 96 / count, atol=1e-5)


@pytest.mark.parametrize("length", [6, 12, 18, 24, 30, 36, 600])
def test_low_papr_sequences_have_low_peaks(length):
    sequences = np.array([low_papr_sequence(group, 0, length) for group in range(30)])
    peaks = np.abs(np.fft.fft(sequences, 8 * length)).max(axis=1) ** 2 / length
    assert 10 * np.log10(peaks.max()) < {6: 4, 12: 3, 18: 3, 24: 3}.get(length, 7)


@pytest.mark.parametrize(
    ("ports", "layers", "count"), [(1, 1, 1), (2, 1, 6), (2, 2, 3), (4, 1, 28), (4, 2, 22), (4, 3, 7), (4, 4, 5)]
)
def test_precoders_differ_and_have_orthogonal_layers(ports, layers, count):
    plain = GRANT.replace(layers=layers)
    payload = np.random.default_rng(0).integers(0, 2, plain.tbs)
    grants = [plain.replace(antenna_ports=ports, tpmi=tpmi) for tpmi in range(count)]
    sent, *precoded = (xlmimo.pusch_grid(CARRIER, grant, 0, payload)[:, 0] for grant in (plain, *grants))
    matrices = np.array(precoded) @ np.linalg.pinv(sent.astype(complex))
    assert len(np.unique(matrices.round(3) + 0, axis=0)) == count
    np.testing.assert_allclose(matrices.conj().swapaxes(1, 2) @ matrices * (1 - np.eye(layers)), 0, atol=1e-6)
    with pytest.raises(ValueError, match=f"tpmi.* {count - 1}"):
        plain.replace(antenna_ports=ports, tpmi=count)


def received(grant, grid, slot=0):
    return xlmimo.PuschReceiver(CARRIER, grant.layers).receive_grid(grid, [grant], slot)[0]


@pytest.mark.parametrize("ack_bits", [1, 2, 5])
def test_control_bits_come_back_and_only_one_or_two_of_harq_ack_puncture(ack_bits):
    grant = GRANT.replace(layers=2, uci={"ack_bits": ack_bits, "csi1_bits": 12, "csi2_bits": 20})
    places, rng = control_places(CARRIER, grant), np.random.default_rng(0)
    payload, control = (
        rng.integers(0, 2, grant.tbs),
        {part: rng.integers(0, 2, len(own)) for part, own in places.items()},
    )
    punctured = grant.ulsch_coded_bits + sum(map(len, places.values())) - grant.coded_bits
    assert punctured == (len(control["ack"]) if ack_bits < 3 else 0)
    result = received(grant, xlmimo.pusch_grid(CARRIER, grant, 0, payload, control=control))
    assert result.crc_ok and np.array_equal(result.bits, payload)
    np.testing.assert_array_equal(result.control["csi1"] > 0, control["csi1"])
    np.testing.assert_array_equal(np.sign(result.control["csi2"]), (2 * control["csi2"] - 1) * (places["csi2"] >= 0))
    np.testing.assert_array_equal(result.control["ack"][::4] > 0, control["ack"][::4])


@pytest.mark.slow
def test_any_grant_is_refused_or_fills_its_allocation_and_decodes():
    rng, sent = np.random.default_rng(0), 0
    choices = {
        "num_prbs": [1, 2, 3, 5, 8],
        "mapping_type": "AB",
        "num_symbols": range(1, 15),
        "mcs_index": range(17),
        "transform_precoding": [False, False, True],
        "dmrs_ports": [[0], [1], [3], [0, 1], [0, 4, 5]],
        "dmrs_config_type": [1, 1, 2],
        "dmrs_length": [1, 2],
        "dmrs_type_a_position": [2, 3],
        "cdm_groups_without_data": [None, None, 1],
        "tbs": [None, None, 0],
        "uci": [
            None,
            {"ack_bits": 1},
            {"ack_bits": 9, "csi1_bits": 1},
            {"ack_bits": 2, "csi1_bits": 30, "csi2_bits": 2},
        ],
    }
    for _ in range(600):
        settings = {key: list(own)[rng.integers(len(own))] for key, own in choices.items()}
        try:
            grant = xlmimo.Grant(rnti=5, **settings)
        except ValueError:
            continue
        payload, sizes, sent = rng.integers(0, 2, grant.tbs), control_sizes(CARRIER, grant), sent + 1
        assert grant.replace() == grant
        if grant.uci:  # Coded sizes that are stated are checked.
            grant.replace(uci=settings["uci"] | {f"{part}_coded_bits": size for part, size in sizes.items()})
        grid = xlmimo.pusch_grid(CARRIER, grant, 1, payload)
        assert not grid[:, grant.num_symbols :].any() and not grid[..., 12 * grant.num_prbs :].any()
        punctured = grant.ulsch_coded_bits + sum(sizes.values()) > grant.coded_bits
        if grant.tbs and grant.ulsch_coded_bits > 1.3 * (grant.tbs + 24) and not punctured:
            result = received(grant, grid, 1)
            assert result.crc_ok and np.array_equal(result.bits, payload), grant
    assert sent > 150
