"""`sent` says that this UE's DM-RS is there, and not that something is."""

import numpy as np
import pytest
from gnuradio import xlmimo
from support.links import complex_normal

pytestmark = pytest.mark.slow

GRANTS = {
    "wide": xlmimo.Grant(rnti=1, num_prbs=51, mcs_index=16),
    "one DM-RS symbol": xlmimo.Grant(rnti=1, num_prbs=24, mcs_index=16, dmrs_additional_position=0),
    "narrow": xlmimo.Grant(rnti=1, num_prbs=4, mcs_index=16),
}


def slots_of(grants, antennas, snr_db, count, **options):
    """The carrier, and slots from 0 on that each have a channel of their own."""
    carrier = xlmimo.Carrier(carrier_prbs=grants[0].num_prbs)
    air = xlmimo.SimulatedCell(xlmimo.Cell(carrier, grants), antennas, snr_db, power_control=True, seed=1, **options)
    return carrier, [(air.redraw(), air.send(number))[1] for number in range(count)]


@pytest.mark.parametrize("antennas", [1, 2, 32])
@pytest.mark.parametrize("name", GRANTS)
def test_dc_another_cell_and_a_wrong_slot_number_are_not_heard(name, antennas):
    grant, rng = GRANTS[name], np.random.default_rng(0)
    carrier, slots = slots_of([grant], antennas, 20, 20)
    receiver, heard = xlmimo.PuschReceiver(carrier, antennas), np.zeros(4, int)
    for number, slot in enumerate(slots):
        dc = complex_normal(rng, slot.samples.shape) + (0.3, 3)[number % 2] * complex_normal(rng, (antennas,))
        cases = [(dc, grant, number), (slot.samples, grant.replace(dmrs_n_id=9), number)]
        cases += [(slot.samples, grant, number + 4), (slot.samples, grant.replace(rnti=2), number)]
        heard += [receiver.receive(samples, [told], at)[0].sent for samples, told, at in cases]
    assert heard[:3].max() <= 1 and heard[3] == 20  # The last has this DM-RS, and only its CRC fails.


@pytest.mark.parametrize("changes", [{}, {"dmrs_additional_position": 0}])
def test_a_ue_35_db_under_its_neighbour_decodes(changes):
    loud = xlmimo.Grant(rnti=1, num_prbs=24, mcs_index=16, **changes)
    carrier, slots = slots_of([loud, loud.replace(rnti=2, dmrs_ports=[2], mcs_index=0)], 8, -5, 10, powers_db=[35, 0])
    receiver = xlmimo.PuschReceiver(carrier, 8)
    results = [receiver.receive(slot.samples, slot.grants, number)[1] for number, slot in enumerate(slots)]
    assert all(each.sent and each.crc_ok for each in results)


def test_such_a_ue_is_heard_even_if_it_fails_but_a_moving_neighbours_leakage_is_not():
    loud = xlmimo.Grant(rnti=1, num_prbs=24, mcs_index=16)
    weak, heard = loud.replace(rnti=2, dmrs_ports=[2], mcs_index=20), []
    for sent, options in (([loud, weak], {"powers_db": [35, 0]}), ([loud], {"powers_db": 35, "doppler": 300})):
        carrier, slots = slots_of(sent, 8, -5, 10, **options)
        receiver = xlmimo.PuschReceiver(carrier, 8)
        results = [receiver.receive(slot.samples, [loud, weak], number)[1] for number, slot in enumerate(slots)]
        assert not any(each.crc_ok for each in results)
        heard.append(sum(each.sent for each in results))
    assert heard == [10, 0]


def test_a_ue_whose_paths_lie_outside_the_delays_sought_is_heard():
    grant = GRANTS["wide"]
    carrier, slots = slots_of([grant], 2, 20, 10, delays=-2.5e-6)
    receiver = xlmimo.PuschReceiver(carrier, 2)
    assert all(receiver.receive(slot.samples, [grant], number)[0].sent for number, slot in enumerate(slots))
