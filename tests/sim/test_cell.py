import numpy as np
import pytest
from gnuradio import xlmimo
from support.codewords import data_of, scrambling_of

CARRIER = xlmimo.Carrier(30, 11, carrier_frequency_hz=3.50001e9)
FIRST = xlmimo.Grant(rnti=7, num_prbs=8, mcs_index=9)
SECOND = xlmimo.Grant(rnti=9, first_prb=4, num_prbs=7, mcs_index=4, dmrs_ports=[2, 3])
CELL, SOLO = xlmimo.Cell(CARRIER, [FIRST, SECOND]), xlmimo.Cell(CARRIER, [FIRST])


def decibels(values):
    return 10 * np.log10(np.mean(np.abs(values) ** 2))


def heard(cell, slot, *grants):
    return xlmimo.pusch_demodulate(CARRIER, cell.send(slot, grants or None).samples, slot)


@pytest.mark.parametrize("channel", ["tdl-b100", "near-field", "rayleigh"])
def test_the_slot_passes_through_the_response_that_is_reported(channel):
    faults = {"delays": [5e-7, -2e-7], "frequency_offsets": [40, -60], "powers_db": [0, -3], "doppler": 50}
    cell = xlmimo.SimulatedCell(CELL, 3, np.inf, channel, **faults)
    slot = cell.send(47)
    expected = sum(
        np.sum(cell.response(grant, 47) * xlmimo.pusch_grid(CARRIER, grant, 47, bits), axis=1)
        for grant, bits in zip(slot.grants, slot.payloads, strict=True)
    )
    assert decibels(xlmimo.pusch_demodulate(CARRIER, slot.samples, 47, 7) - expected) < decibels(expected) - 38


def test_delay_offset_and_power_are_in_seconds_hertz_and_decibels():
    plain = xlmimo.SimulatedCell(SOLO, 2, np.inf).send(3).samples
    moved = xlmimo.SimulatedCell(SOLO, 2, np.inf, "tdl-a30", delays=5 / 7.68e6, powers_db=6.0206).send(3).samples
    np.testing.assert_allclose(moved[5:], 2 * plain[:-5], atol=1e-4)
    plain, moved = (xlmimo.SimulatedCell(SOLO, 1, np.inf, "rayleigh", frequency_offsets=f).send(3) for f in (0, 900))
    rotation = np.exp(2j * np.pi * 900 * (1.5e-3 + np.arange(3840) / 7.68e6))
    np.testing.assert_allclose(moved.samples[:, 0], plain.samples[:, 0] * rotation, atol=1e-4)


def test_a_late_slot_runs_on_into_the_next():
    punctual, late = (xlmimo.SimulatedCell(SOLO, 1, np.inf, "rayleigh", delays=d / 7.68e6) for d in (0, 30))
    streams = [np.concatenate([cell.send(slot).samples for slot in range(2)]) for cell in (punctual, late)]
    np.testing.assert_allclose(streams[1][30:], streams[0][:-30], atol=1e-4)


@pytest.mark.parametrize(("antennas", "options"), [(400, {}), (2, {"power_control": True})])
@pytest.mark.parametrize("precoding", [{}, {"antenna_ports": 4, "tpmi": 14}])
def test_the_snr_is_that_of_one_layer_in_one_element(antennas, options, precoding):
    grant = SECOND.replace(**precoding)
    cell = xlmimo.SimulatedCell(xlmimo.Cell(CARRIER, [grant]), antennas, 10, "tdl-c300", **options)
    grid = heard(cell, 0)
    assert decibels(grid[..., :48]) == pytest.approx(-10, abs=0.4)
    assert decibels(grid[..., 48:]) == pytest.approx(10 * np.log10(2.1), abs=0.4)


def test_doppler_leaks_between_subcarriers_as_theory_says():
    cell = xlmimo.SimulatedCell(SOLO, 64, np.inf, "tdl-a30", doppler=1500)
    slot = cell.send(0)
    expected = cell.response(FIRST, 0)[:, 0] * xlmimo.pusch_grid(CARRIER, FIRST, 0, slot.payloads[0])
    leak = decibels(xlmimo.pusch_demodulate(CARRIER, slot.samples, 0, 2) - expected) - decibels(expected)
    assert leak == pytest.approx(10 * np.log10((np.pi * 0.05) ** 2 / 6), abs=1.5)


def test_seeds_and_redraws():
    one, same, other = (xlmimo.SimulatedCell(CELL, 2, seed=seed) for seed in (1, 1, 2))
    samples = one.send(0).samples
    assert np.array_equal(samples, same.send(0).samples) and not np.allclose(samples, other.send(0).samples)
    np.testing.assert_array_equal(one.response(FIRST, 0), one.response(FIRST, 9))
    one.redraw()
    assert not np.allclose(one.response(FIRST, 0), same.response(FIRST, 0))


def test_a_retransmission_with_a_reserved_mcs_saves_a_block():
    cell, buffer, outcomes = xlmimo.SimulatedCell(SOLO, 1, 1, "rayleigh", power_control=True), xlmimo.SoftBuffer(), []
    again = xlmimo.Grant(rnti=7, first_prb=5, num_prbs=6, mcs_index=29, rv=2, new_data=False)
    for number, grant in enumerate([FIRST, again]):
        slot, sized = cell.send(number, [grant]), grant.continuing(FIRST)
        matched = xlmimo.pusch_demodulate(CARRIER, slot.samples, number) * cell.response(grant, number)[:, 0].conj()
        llr = xlmimo.demap(data_of(sized, matched), cell.noise_var, "qpsk").ravel()
        code = xlmimo.TransportCode(FIRST.tbs, sized.coded_bits, 2, FIRST.code_rate_x1024 / 1024)
        bits, ok = code.decode(llr * (1 - 2.0 * scrambling_of(CARRIER, sized)), grant.rv, soft_buffer=buffer)
        outcomes.append(ok)
    assert outcomes == [False, True]
    np.testing.assert_array_equal(bits, slot.payloads[0])


def test_bad_use_is_refused():
    with pytest.raises(ValueError, match="list of 2"):
        xlmimo.SimulatedCell(CELL, 2, delays=[0])
    with pytest.raises(ValueError, match="in seconds"):
        xlmimo.SimulatedCell(CELL, 2, delays=3)
    with pytest.raises(ValueError, match="no UE with RNTI 9"):
        xlmimo.SimulatedCell(SOLO, 2).send(0, [SECOND])
    with pytest.raises(ValueError, match="first transmission"):
        xlmimo.SimulatedCell(SOLO, 2).send(0, [FIRST.replace(mcs_index=30, new_data=False)])
