"""Blocks that decode only from all of their transmissions together."""

import numpy as np
import pytest
from gnuradio import xlmimo

CARRIER = xlmimo.Carrier(carrier_prbs=8)
GRANT = xlmimo.Grant(rnti=1, num_prbs=8, mcs_index=16)
ANTENNAS = 4


def air_for(grants, snr_db):
    return xlmimo.SimulatedCell(xlmimo.Cell(CARRIER, grants), ANTENNAS, snr_db, power_control=True, seed=1)


def is_delivered(receiver, air, number, grants):
    slot = air.send(number, grants)
    results = zip(receiver.receive(slot.samples, slot.grants, number), slot.payloads, strict=True)
    return [result.crc_ok and np.array_equal(result.bits, sent) for result, sent in results]


# One transmission needs over 2 dB. Each SNR is at least 1 dB more than all need together, and too low for half.
@pytest.mark.slow
@pytest.mark.parametrize(("rvs", "snr_db"), [((2, 0), -1), ((3, 0), -1), ((0, 2, 3, 1), -5), ((0, 0, 0, 0), -2.5)])
def test_every_earlier_transmission_is_combined_at_its_own_redundancy_version(rvs, snr_db):
    air, receiver = air_for([GRANT], snr_db), xlmimo.PuschReceiver(CARRIER, ANTENNAS)
    grants = [GRANT.replace(rv=rvs[0]), *(GRANT.retransmission(rv=rv) for rv in rvs[1:])]
    for _ in range(4):
        air.redraw()
        passed = [is_delivered(receiver, air, number, [grant])[0] for number, grant in enumerate(grants)]
        assert passed[-1] and not any(passed[: len(rvs) // 2])


@pytest.mark.parametrize(("rnti", "expected"), [(1, [False, True]), (2, [True, False]), (None, [False, False])])
def test_forget_empties_the_soft_buffers_of_the_ue_named_or_else_of_all(rnti, expected):
    grants = [GRANT.replace(num_prbs=4), GRANT.replace(rnti=2, first_prb=4, num_prbs=4)]
    air, receiver = air_for(grants, -1), xlmimo.PuschReceiver(CARRIER, ANTENNAS)
    assert is_delivered(receiver, air, 0, grants) == [False, False]
    receiver.forget(rnti)
    assert is_delivered(receiver, air, 1, [grant.retransmission(rv=2) for grant in grants]) == expected
