"""More UEs than the DM-RS has orthogonal ports."""

import logging
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from gnuradio import xlmimo

pytestmark = pytest.mark.slow

MOST_PORTS = {"dmrs_config_type": 2, "dmrs_length": 2, "cdm_groups_without_data": 3}


def ues(count, own=lambda ue: {}, **settings):
    return [
        xlmimo.Grant(**{"rnti": 1 + ue, "num_prbs": 12, "mcs_index": 14} | settings | own(ue)) for ue in range(count)
    ]


def air_of(grants, antennas, snr_db, channel, **options):
    carrier = xlmimo.Carrier(30, max(grant.first_prb + grant.num_prbs for grant in grants), carrier_frequency_hz=3.5e9)
    options = {"power_control": True, "seed": 1} | options
    return xlmimo.SimulatedCell(xlmimo.Cell(carrier, grants), antennas, snr_db, channel, **options)


def draws(air, count):
    return [(air.redraw(), air.send(number))[1] for number in range(count)]


def delivered(results, slot):
    """Which blocks passed. Each of those must have the bits that were sent."""
    assert all(
        np.array_equal(each.bits, sent) for each, sent in zip(results, slot.payloads, strict=True) if each.crc_ok
    )
    return np.array([each.crc_ok for each in results])


def lost(air, slots, **options):
    receiver = xlmimo.PuschReceiver(air.cell.carrier, air.num_antennas, **options)
    each = (delivered(receiver.receive(slot.samples, slot.grants, number), slot) for number, slot in enumerate(slots))
    return sum(int((~passed).sum()) for passed in each)


def test_24_ues_decode_on_64_antennas_with_sequences_that_differ_only_in_n_scid(caplog):
    air = air_of(
        ues(24, lambda ue: {"dmrs_ports": [ue % 12], "n_scid": ue // 12}, **MOST_PORTS), 64, 10, "uma", doppler=10
    )
    assert lost(air, draws(air, 8)) <= 2 and not caplog.records


def test_ues_that_fail_pass_in_their_own_subspace():
    air = air_of(xlmimo.assign_dmrs(ues(60, mcs_index=12, **MOST_PORTS)), 192, 0, "uma")
    slots = draws(air, 3)
    # Of 180 blocks, 1 is lost, and 65 if step 3 has only the decisions and the turbo iterations.
    assert lost(air, slots) <= 9 and lost(air, slots, rounds=0) >= 40


def test_paths_long_after_the_prefix_are_estimated():
    air = air_of(xlmimo.assign_dmrs(ues(16, num_prbs=24, **MOST_PORTS)), 64, 15, "uma", delay_spread=1.2e-6, seed=2)
    assert lost(air, draws(air, 3)) <= 1  # Of 48 blocks, none is lost; or 4, with paths sought only up to 0.125.


KINDS = {
    "transform precoding": ues(12, lambda ue: {"dmrs_ports": [ue % 4], "dmrs_n_id": ue // 4}, transform_precoding=True),
    "transform precoding on one port and other PRBs": ues(
        3, lambda ue: {"first_prb": 2 * ue, "num_prbs": (12, 8, 10)[ue]}, transform_precoding=True
    ),
    "both types, on other PRBs": ues(
        10,
        lambda ue: {
            "first_prb": ue,
            "dmrs_config_type": 1 + ue % 2,
            "cdm_groups_without_data": 2 + ue % 2,
            "dmrs_n_id": ue,
        },
    ),
    "data on the others' DM-RS": ues(6, lambda ue: {"dmrs_additional_position": 1 + ue % 2, "dmrs_n_id": ue}),
    "two layers each": xlmimo.assign_dmrs(ues(6, layers=2)),
    "several sub-bands": xlmimo.assign_dmrs(ues(12, num_prbs=51)),
    "two PRBs": ues(5, lambda ue: {"dmrs_n_id": ue}, num_prbs=2),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_sinr_is_near_that_of_the_true_channel_with(kind):
    grants, antennas, snr_db = KINDS[kind], 32, 20
    offsets = np.linspace(-300, 300, len(grants))
    air = air_of(grants, antennas, snr_db, "tdl-b100", frequency_offsets=list(offsets))
    slot = air.send(0)
    results = xlmimo.PuschReceiver(air.cell.carrier, antennas).receive(slot.samples, grants, 0)
    assert delivered(results, slot).all()
    by_zero_forcing = snr_db + 10 * np.log10(antennas - sum(grant.layers for grant in grants) + 1)
    assert np.median([each.sinr_db for each in results]) == pytest.approx(by_zero_forcing - 1.5, abs=2.5)
    np.testing.assert_allclose([each.frequency_offset for each in results], offsets, atol=15)


def test_a_few_ues_on_one_port_are_solved_jointly_if_iteration_leaves_one_failing():
    air = air_of(
        ues(4, lambda ue: {"dmrs_n_id": ue}, num_prbs=3, mcs_index=27, dmrs_additional_position=0), 8, 30, "tdl-b100"
    )
    slots = draws(air, 10)
    # Of 40 blocks, none is lost at step 2, and 19 if the estimate stays that of step 1.
    assert lost(air, slots, last_step=2) <= 2 and lost(air, slots, last_step=1) >= 10


def test_antennas_of_any_scale_and_noise_and_dead_ones_are_weighed():
    air, rng = air_of(xlmimo.assign_dmrs(ues(20, **MOST_PORTS)), 48, 12, "tdl-b100"), np.random.default_rng(0)
    slot = air.send(0)
    samples = slot.samples + 30 * rng.standard_normal(slot.samples.shape) * (np.arange(48) < 4)
    samples *= 1e-5 * 10 ** rng.uniform(-1, 1, 48) * (np.arange(48) != 7)
    receiver = xlmimo.PuschReceiver(air.cell.carrier, 48, erase_dc=True)
    assert delivered(receiver.receive(samples, slot.grants, 0), slot).all()


def test_the_subspace_of_a_flat_channel_leaves_out_dead_antennas():
    air = air_of(xlmimo.assign_dmrs(ues(20, **MOST_PORTS)), 64, 12, "rayleigh")
    slot = air.send(0)
    told = [slot.grants[0].replace(rnti=99), *slot.grants[1:]]  # It fails, and takes step 3.
    results = xlmimo.PuschReceiver(air.cell.carrier, 64).receive(slot.samples * (np.arange(64) % 2), told, 0)
    assert delivered(results, slot).sum() == 19 and results[0].step == 3 and results[0].sinr_db > 20


@pytest.mark.parametrize("lost_symbols", [[2], [2, 3], [2, 3, 10, 11], range(14)])
def test_lost_dmrs_symbols_give_sound_figures(lost_symbols):
    grants = xlmimo.assign_dmrs(ues(14, mcs_index=4, **MOST_PORTS))
    grants += [xlmimo.Grant(rnti=99, num_prbs=12, mcs_index=4, dmrs_n_id=99)]
    air = air_of(grants, 32, 15, "tdl-a30")
    slot = air.send(0)
    grid = xlmimo.pusch_demodulate(air.cell.carrier, slot.samples, 0)
    grid[:, list(lost_symbols)] = np.nan
    results = xlmimo.PuschReceiver(air.cell.carrier, 32).receive_grid(grid, grants, 0)
    assert delivered(results, slot)[:14].sum() == (14 if len(lost_symbols) < 4 else 0)
    assert np.isfinite([(each.sinr_db, each.timing_offset, each.frequency_offset) for each in results]).all()


def test_silent_ues_are_not_heard_and_the_others_keep_their_timing():
    grants, delays = xlmimo.assign_dmrs(ues(36, num_prbs=24, **MOST_PORTS)), np.linspace(0, 1e-6, 36)
    air, sends = air_of(grants, 64, 5, "tdl-a30", delays=list(delays)), np.arange(36) % 5 > 0
    slot = air.send(0, [grant for grant, own in zip(grants, sends, strict=True) if own])
    told = [grant.replace(rnti=100) if grant.rnti == 2 else grant for grant in grants]  # It fails, and takes step 3.
    results = xlmimo.PuschReceiver(air.cell.carrier, 64).receive(slot.samples, told, 0)
    assert [each.sent for each in results] == sends.tolist() and sum(each.crc_ok for each in results) == sends.sum() - 1
    np.testing.assert_allclose(np.array([each.timing_offset for each in results])[sends], delays[sends], atol=6e-8)


def test_retransmissions_combine_and_threads_change_nothing():
    grants = xlmimo.assign_dmrs(ues(24, mcs_index=20, **MOST_PORTS))
    air = air_of(grants, 32, -2, "tdl-b100")
    slots = [air.send(0), air.send(1, [grant.retransmission(2) for grant in grants])]
    outcomes = []
    for workers in (1, 2):
        receiver = xlmimo.PuschReceiver(air.cell.carrier, 32)
        jobs = [receiver.defer(slot.samples, slot.grants, number) for number, slot in enumerate(slots)]
        with ThreadPoolExecutor(workers) as pool:
            first, second = pool.map(lambda job: job(), jobs)
        assert delivered(first, slots[0]).sum() < 4 and delivered(second, slots[1]).sum() > 21
        outcomes.append([(each.crc_ok, each.sinr_db) for each in first + second])
    assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize(("count", "prbs"), [(96, 3), (200, 1)])
def test_too_many_ues_fail_with_one_warning(count, prbs, caplog):
    air = air_of(xlmimo.assign_dmrs(ues(count, num_prbs=prbs, **MOST_PORTS)), 128, 10, "tdl-c300")
    assert lost(air, draws(air, 2)) > count
    (record,) = caplog.records
    assert record.levelno == logging.WARNING and "too many UEs for the DM-RS" in record.message


@pytest.mark.parametrize(("antennas", "snr_db"), [(64, -20), (8, 20)])
def test_too_little_snr_or_too_few_antennas_are_not_blamed_on_the_dmrs(antennas, snr_db, caplog):
    air = air_of(xlmimo.assign_dmrs(ues(24, **MOST_PORTS)), antennas, snr_db, "tdl-a30")
    assert lost(air, draws(air, 1)) > 12 and not caplog.records


def test_a_ue_that_has_passed_is_not_subtracted_where_its_control_bits_lie():
    control = {"uci": {"csi1_bits": 60}, "mcs_index": 2}
    grants = xlmimo.assign_dmrs(ues(18, lambda ue: control if ue else {"mcs_index": 22}, **MOST_PORTS))
    air = air_of(grants, 24, 3, "tdl-a30", powers_db=[0] + [10] * 17)
    slots = draws(air, 6)
    assert (
        lost(air, slots) == 0 and lost(air, slots, last_step=1) == 6
    )  # If they are subtracted whole, 5 or 6 are lost.
