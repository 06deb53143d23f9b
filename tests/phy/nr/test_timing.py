import numpy as np
import pytest
from gnuradio import xlmimo

CARRIER = xlmimo.Carrier(carrier_prbs=12, carrier_frequency_hz=3.5e9)
GRANT = xlmimo.Grant(rnti=1, num_prbs=12, mcs_index=2)
OTHER = GRANT.replace(rnti=2, dmrs_ports=[1])


def heard(cell, first, cut, snr_db=5):
    air = xlmimo.SimulatedCell(cell, 4, snr_db, "tdl-c300", frequency_offsets=600, power_control=True)
    slots = [air.send(first + number) for number in range(3)]
    return np.concatenate([slot.samples for slot in slots])[cut : cut + 2 * cell.carrier.slot_length(0)], slots[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("carrier", "schedule", "first", "number"),
    [
        (CARRIER, [GRANT, OTHER], 26, 7),
        (CARRIER.replace(subcarrier_spacing_khz=60), [GRANT.replace(dmrs_config_type=2)], 30, 31),
        (CARRIER.replace(subcarrier_spacing_khz=15), [[], [GRANT], []], 12, 13),
        (CARRIER, [GRANT.replace(transform_precoding=True)], 4, 0),  # The same DM-RS in every slot.
    ],
)
def test_the_slot_that_is_found_decodes(carrier, schedule, first, number):
    cell = xlmimo.Cell(carrier, schedule)
    samples, slot = heard(cell, first, 1234)
    timing = xlmimo.find_slot_timing(samples, cell)
    assert timing.slot_number == number and 0 <= timing.start - (carrier.slot_length(first) - 1234) <= 3
    results = xlmimo.PuschReceiver(carrier, 4).receive(samples[timing.start :], cell.grants(number), number)
    assert all(each.crc_ok and (each.bits == bits).all() for each, bits in zip(results, slot.payloads, strict=True))


def test_a_ue_under_the_noise_is_found_despite_a_bad_sample_and_a_dead_antenna():
    cell = xlmimo.Cell(CARRIER, [GRANT])
    samples = heard(cell, 2, 100, -6)[0] * 1e20
    samples[50, 0], samples[:, 1] = np.nan, 0
    assert xlmimo.find_slot_timing(samples, cell)[:2] == (pytest.approx(CARRIER.slot_length(0) - 100, abs=4), 3)


def test_silence_noise_and_another_cell_are_no_slot():
    cell, rng = xlmimo.Cell(CARRIER, [GRANT]), np.random.default_rng(0)
    neighbour = heard(xlmimo.Cell(CARRIER.replace(cell_id=9), [GRANT]), 0, 700, 30)[0]
    for samples in (neighbour * 0, rng.normal(size=(len(neighbour), 4)).view(complex), neighbour):
        assert xlmimo.find_slot_timing(samples, cell) is None
    with pytest.raises(ValueError, match=r"\[time, antenna\]"):
        xlmimo.find_slot_timing(neighbour.T, cell)


def test_a_slot_that_is_cut_off_is_not_found_half_a_symbol_late():
    cell = xlmimo.Cell(CARRIER, [[], [GRANT], [], []])
    assert xlmimo.find_slot_timing(heard(cell, 0, CARRIER.slot_length(0) + 60, 20)[0], cell) is None
