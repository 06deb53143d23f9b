"""What the PUSCH receiver makes of UEs that disturb one another, and of its own channel estimate's error.

The comments give means over eight seeds, with their standard deviations.
"""

import numpy as np
import pytest
from gnuradio import xlmimo

CARRIER = xlmimo.Carrier(carrier_prbs=8)


def ue(port, **settings):
    return xlmimo.Grant(**{"rnti": 1 + port, "dmrs_ports": [port], "num_prbs": 8, "mcs_index": 4} | settings)


def received(grants, antennas, snr_db, slots, channel="tdl-a30", **options):
    """Each result with the bits that were sent. Each slot has an independent channel."""
    cell, receiver = xlmimo.Cell(CARRIER, grants), xlmimo.PuschReceiver(CARRIER, antennas)
    air = xlmimo.SimulatedCell(cell, antennas, snr_db, channel, power_control=True, seed=1, **options)
    for number in range(slots):
        air.redraw()
        slot = air.send(number)
        yield from zip(receiver.receive(slot.samples, slot.grants, number), slot.payloads, strict=True)


def delivered(results, rnti):
    return sum(each.crc_ok and np.array_equal(each.bits, sent) for each, sent in results if each.grant.rnti == rnti)


@pytest.mark.slow
def test_llrs_predict_their_own_error_rate_although_the_channel_estimate_is_noisy():
    only_control = {"tbs": 0, "uci": {"csi1_bits": 20}}  # The simulated UEs send control bits of zero.
    grants = [ue(port, num_prbs=4, dmrs_additional_position=0, **only_control) for port in range(4)]
    llr = np.concatenate([each.control["csi1"] for each, _ in received(grants, 6, 2, 48, "tdl-c300")])
    predicted_over_counted = np.sum(1 / (1 + np.exp(np.abs(llr)))) / np.sum(llr > 0)
    # 0.98 +- 0.02 with the estimate's error added to the noise, and 0.70 +- 0.01 without.
    assert 0.83 < predicted_over_counted < 1.2


def test_a_ue_that_has_passed_is_cancelled_so_that_another_decodes_on_the_same_antenna():
    count = delivered(received([ue(0), ue(2, mcs_index=16)], 1, 11, 24), rnti=3)
    # Of 24 blocks, 23 +- 1 pass with the decoder's feedback to the detector, and none without.
    assert count >= 12


def test_a_ues_data_decodes_where_it_lies_on_anothers_dmrs():
    grants = [ue(0, dmrs_additional_position=3), ue(2, mcs_index=26, dmrs_additional_position=0)]
    count = delivered(received(grants, 4, 20, 24), rnti=3)
    # Of 24 blocks, 21 +- 2 pass if those DM-RS are subtracted, and 1 +- 1 if not.
    assert count >= 11


def test_ues_that_share_a_cdm_group_keep_their_sinr_although_their_paths_come_late():
    results = received([ue(0), ue(1)], 8, 25, 32, "tdl-c300", delays=1e-6)
    sinr_db = np.mean([each.sinr_db for each, _ in results])
    # 30.1 +- 0.2 dB if the smoother parts the two ports, and 27.2 +- 1.2 dB if they are only averaged over the OCC.
    assert sinr_db > 28.7
