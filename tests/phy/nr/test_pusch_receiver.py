"""The PUSCH receiver, on simulated cells and on the vectors that are not part of the project."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from gnuradio import xlmimo
from support.codewords import control_sizes
from support.pusch_cases import cases

CARRIER = xlmimo.Carrier(carrier_prbs=24, carrier_frequency_hz=3.5e9)
pytestmark = pytest.mark.filterwarnings("error")


def ues(*changes, **common):
    common = {"num_prbs": 12, "mcs_index": 12} | common
    return [xlmimo.Grant(**{"rnti": 100 + n, "dmrs_ports": [n]} | common | own) for n, own in enumerate(changes)]


def air_of(grants, antennas=4, snr_db=20, channel="tdl-a30", carrier=CARRIER, **settings):
    return xlmimo.SimulatedCell(xlmimo.Cell(carrier, grants), antennas, snr_db, channel, power_control=True, **settings)


def hear(air, slot_number=3, **options):
    slot = air.send(slot_number)
    receiver = xlmimo.PuschReceiver(air.cell.carrier, air.num_antennas, **options)
    return slot, receiver.receive(slot.samples, slot.grants, slot_number)


def right(results, payloads):
    return [each.crc_ok and np.array_equal(each.bits, bits) for each, bits in zip(results, payloads, strict=True)]


def grants_of(case):
    grants = [xlmimo.Grant(**{key: value for key, value in ue.items() if value is not None}) for ue in case["ues"]]
    return [grant.replace(new_data=False) for grant in grants] if case["earlier_transmission"] else grants


@pytest.mark.slow
def test_every_receive_case_decodes(shared):
    for name, case, carrier, arrays in cases(shared("pusch/receive")):
        if not case["earlier_transmission"]:
            receiver = xlmimo.PuschReceiver(carrier, case["antennas"])
        results = receiver.receive(arrays["samples"].T, grants_of(case), case["slot_number"])
        payloads = [arrays[f"payload_{n}"] for n in range(len(results))]
        assert all(right(results, payloads)) or name.endswith("harq-first"), name


@pytest.mark.slow
def test_every_receive_case_decodes_with_its_noise_30_db_lower(shared):
    """In our own simulation, on channels at least as long as the case's."""
    for name, case, carrier, _ in cases(shared("pusch/receive")):
        grants = [grant.replace(new_data=True, rv=0) for grant in grants_of(case)]
        offsets = {"delays": [0, 4e-7, -2e-7, 8e-7], "frequency_offsets": [200, -150, 80, -300]}
        settings = (
            offsets if name == "8x4-offsets" else {"doppler": 400 if carrier.subcarrier_spacing_khz == 15 else 50}
        )
        for channel in ["tdl-c300"] + ["uma"] * case["channel"].startswith("UM"):
            slot, results = hear(air_of(grants, case["antennas"], case["snr_db"] + 30, channel, carrier, **settings))
            assert all(right(results, slot.payloads)), (name, channel)


SLOTS = {
    "twelve ports": (16, ues(*[{}] * 12, dmrs_config_type=2, dmrs_length=2, cdm_groups_without_data=3, num_prbs=4)),
    "eight ports": (12, ues(*[{}] * 8, dmrs_length=2, num_prbs=6)),
    "four layers": (8, ues({"dmrs_ports": [0, 1, 2, 3], "mcs_table": 2, "mcs_index": 11})),
    "precoded": (4, ues({"dmrs_ports": [0, 1], "antenna_ports": 4, "tpmi": 7})),
    "data beside DM-RS": (4, ues({}, {}, cdm_groups_without_data=1)),
    "type 2 with data": (4, ues({}, {}, {}, dmrs_config_type=2, mcs_index=6)),
    "spread": (4, ues({}, {"mcs_index": 1, "modulation_order": 1}, transform_precoding=True)),
    "spread and not": (4, ues({"transform_precoding": True, "first_prb": 3}, {"dmrs_ports": [2]})),
    "overlap": (4, ues({}, {"first_prb": 7, "mcs_index": 4}, {"first_prb": 17, "num_prbs": 7, "mcs_index": 17})),
    "apart": (2, ues({"num_prbs": 1}, {"first_prb": 1, "num_prbs": 2}, {"first_prb": 3, "num_prbs": 21})),
    "in turn": (2, ues({"num_symbols": 7}, {"mapping_type": "B", "first_symbol": 7, "dmrs_ports": [0]})),
    "two symbols": (4, ues({}, {}, mapping_type="B", first_symbol=5, num_symbols=2)),
    "one port, two sequences": (6, ues({}, {"dmrs_ports": [0], "n_scid": 1})),
    "data on another's DM-RS": (6, ues({"mcs_index": 4}, {"mcs_index": 4, "dmrs_type_a_position": 3})),
    "one PRB, one occasion": (1, ues({"num_prbs": 1, "dmrs_additional_position": 0, "mcs_index": 4})),
    "one PRB, every port": (8, ues({}, {}, {}, {}, num_prbs=1, dmrs_additional_position=0)),
    "one antenna": (1, ues({"num_prbs": 24})),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SLOTS)
def test_a_slot_decodes_from_a_moderate_snr_to_none_at_all(name):
    antennas, grants = SLOTS[name]
    for snr_db in (18, 48, np.inf):
        slot, results = hear(air_of(grants, antennas, snr_db, "tdl-c300", doppler=50))
        assert all(right(results, slot.payloads)), snr_db


@pytest.mark.parametrize(("spacing", "fft_size", "slot_number"), [(15, 384, 9), (60, 768, 40), (60, 512, 3)])
def test_samples_and_their_grid_give_the_same(spacing, fft_size, slot_number):
    carrier = CARRIER.replace(subcarrier_spacing_khz=spacing, fft_size=fft_size)
    slot, results = hear(air_of(ues({}, {}), carrier=carrier), slot_number)
    grid = xlmimo.pusch_demodulate(carrier, slot.samples, slot_number, fft_size * 9 // 512)
    again = xlmimo.PuschReceiver(carrier, 4).receive_grid(grid, slot.grants, slot_number)
    assert all(right(results, slot.payloads)) and all(right(again, slot.payloads))
    assert [each.sinr_db for each in again] == pytest.approx([each.sinr_db for each in results], abs=0.01)


def test_each_ues_offsets_are_reported():
    delays, offsets = [0, 8e-7, -4e-7, 1.4e-6], [400, -250, 0, 900]
    air = air_of(ues({}, {}, {}, {}), 8, delays=delays, frequency_offsets=offsets, powers_db=[0, 6, -4, 0])
    slot, results = hear(air)
    assert all(right(results, slot.payloads))
    assert [each.timing_offset - 25e-9 for each in results] == pytest.approx(delays, abs=5e-8)  # TDLA30's mean delay
    assert [each.frequency_offset for each in results] == pytest.approx(offsets, abs=25)


@pytest.mark.parametrize("snr_db", [5, 20, 35])
def test_the_sinr_is_near_that_of_lmmse_told_the_channel_and_the_noise(snr_db):
    air = air_of(ues({}, {}, mcs_index=2), 4, snr_db)
    slot, results = hear(air)
    h = np.concatenate([air.response(grant, 3)[:, :, 7, :144] for grant in slot.grants], axis=1).transpose(2, 0, 1)
    errors = np.linalg.inv(h.conj().swapaxes(1, 2) @ h / air.noise_var + np.eye(2))
    best = 10 * np.log10(np.expm1(-np.log(np.einsum("knn->kn", errors).real).mean(axis=0)))
    assert [each.sinr_db for each in results] == pytest.approx(best - 0.5, abs=1)


@pytest.mark.parametrize("snr_db", [0, 15, 40])
@pytest.mark.parametrize("config_type", [1, 2])
def test_a_ue_that_did_not_send_is_marked(snr_db, config_type):
    grants = ues({}, {}, {}, {"first_prb": 20, "num_prbs": 3}, mcs_index=2, dmrs_config_type=config_type)
    slot = air_of(grants, 4, snr_db, "tdl-c300").send(0, grants[:1])
    results = xlmimo.PuschReceiver(CARRIER, 4).receive(slot.samples, grants, 0)
    assert [(each.sent, each.crc_ok) for each in results] == [(True, True)] + [(False, False)] * 3


def test_a_ue_under_the_noise_is_found_by_many_antennas():
    slot, results = hear(air_of(ues({"num_prbs": 4, "mcs_index": 0}), 64, -15))
    assert all(right(results, slot.payloads))


def test_interference_is_measured_and_rejected():
    grants = ues({}, {})
    slot, rng = air_of(grants, 6).send(0), np.random.default_rng(0)
    jammer = np.outer(rng.normal(size=(len(slot.samples), 2)).view(complex), rng.normal(size=12).view(complex))
    for rejects in (True, False):
        receiver = xlmimo.PuschReceiver(CARRIER, 6, reject_interference=rejects)
        assert right(receiver.receive(slot.samples + 3 * jammer, grants, 0), slot.payloads) == [rejects] * 2


@pytest.mark.parametrize("spread", [False, True])
def test_dc_is_erased_if_asked(spread):
    grants = ues({"first_prb": 6, "mcs_index": 17}, transform_precoding=spread)
    slot = air_of(grants, 1, 25).send(0)
    for erases in (True, False):
        results = xlmimo.PuschReceiver(CARRIER, 1, erase_dc=erases).receive(slot.samples + 3, grants, 0)
        assert right(results, slot.payloads) == [erases]


@pytest.mark.parametrize(
    "settings",
    [
        {"uci": {"ack_bits": 2, "csi1_bits": 20, "csi2_bits": 30}, "dmrs_ports": [0, 1]},
        {"uci": {"ack_bits": 9, "csi1_bits": 4}, "transform_precoding": True},
        {"uci": {"csi1_bits": 30}, "tbs": 0},
    ],
)
def test_control_bits_are_handed_over(settings):
    (grant,), rng = ues(settings), np.random.default_rng(0)
    control = {part: rng.integers(0, 2, size) for part, size in control_sizes(CARRIER, grant).items() if size}
    bits = rng.integers(0, 2, grant.tbs)
    grid = xlmimo.pusch_grid(CARRIER, grant, 1, bits, control=control)
    (result,) = xlmimo.PuschReceiver(CARRIER, grant.layers).receive_grid(grid, [grant], 1)
    assert result.sent and np.array_equal(result.bits, bits) and result.crc_ok == (grant.tbs > 0)
    assert result.control.keys() == control.keys()
    for part, sent in control.items():
        free = slice(2 if part == "ack" and grant.uci.ack_bits == 2 else 4)  # The rest are placeholders.
        found, sent = (each.reshape(-1, 4)[:, free] for each in (result.control[part], sent))
        assert np.array_equal(found[found != 0] > 0, sent[found != 0]) and np.mean(found != 0) > 0.5


def harq_slots(processes=1):
    """First transmissions that cannot pass, and then a second for each, with a reserved MCS and no stated size."""
    (grant,) = ues({"mcs_index": 16})
    air = air_of([grant], 2, 3)
    firsts = [grant.replace(harq_process=process) for process in range(processes)]
    again = [each.replace(rv=2, new_data=False, mcs_index=30, first_prb=4, num_prbs=14) for each in firsts]
    return [air.send(number, [each]) for number, each in enumerate(firsts + again)]


def test_retransmissions_combine_by_rnti_and_process():
    slots, receiver = harq_slots(2), xlmimo.PuschReceiver(CARRIER, 2)
    results = [receiver.receive(slot.samples, slot.grants, number)[0] for number, slot in enumerate(slots)]
    assert right(results, [slot.payloads[0] for slot in slots]) == [False, False, True, True]
    assert [each.transmissions for each in results] == [1, 1, 2, 2]


def test_the_oldest_process_is_forgotten_past_the_bound():
    slots = harq_slots(3)
    receiver, size = xlmimo.PuschReceiver(CARRIER, 2, harq_bytes=400_000), slots[0].grants[0].tbs
    for number in range(3):
        receiver.receive(slots[number].samples, slots[number].grants, number)
    assert receiver.receive(slots[5].samples, slots[5].grants, 5)[0].crc_ok
    with pytest.raises(ValueError, match="first transmission"):
        receiver.receive(slots[3].samples, slots[3].grants, 3)
    (result,) = receiver.receive(slots[3].samples, [slots[3].grants[0].replace(tbs=size, code_rate_x1024=658)], 3)
    assert (result.transmissions, result.crc_ok) == (1, False)


def test_results_do_not_depend_on_threads_or_on_the_order_of_the_work():
    slots = harq_slots(4)

    def received(work):
        receiver = xlmimo.PuschReceiver(CARRIER, 2)
        jobs = [receiver.defer(slot.samples, slot.grants, number) for number, slot in enumerate(slots)]
        list(work(lambda job: job(), jobs[::-1]))
        return [(each.crc_ok, each.sinr_db, each.bits.tobytes()) for job in jobs for each in job()]

    with ThreadPoolExecutor(4) as pool:
        found = received(pool.map)
    assert found == received(lambda *_: ())
    assert [each[0] for each in found] == [False] * 4 + [True] * 4


def test_later_steps_save_blocks_that_the_first_loses():
    air, counts = air_of(ues({}, {}, {}, {}, mcs_index=14), 8, 0.8, "tdl-c300", doppler=100), {1: 0, 3: 0}
    for number in range(6):
        air.redraw()
        slot = air.send(number)
        for last in counts:
            results = xlmimo.PuschReceiver(CARRIER, 8, last_step=last).receive(slot.samples, slot.grants, number)
            counts[last] += sum(right(results, slot.payloads))
    assert counts[3] >= 20 and counts[1] <= 12


@pytest.mark.parametrize("scale", [1e-25, 32768, 1e25])
def test_any_scale_a_dead_antenna_and_a_lost_dmrs_symbol_are_survived(scale):
    slot = air_of(ues({}, {}), 6).send(0)
    samples = slot.samples * np.float32(scale)
    samples[:, 0], samples[:, 1], samples[CARRIER.symbol_start(7) + 100, 2] = 0, np.nan, np.inf
    assert all(right(xlmimo.PuschReceiver(CARRIER, 6).receive(samples, slot.grants, 0), slot.payloads))


@pytest.mark.parametrize("value", [0, np.nan, 1])
def test_silence_is_no_ue_and_no_payload(value):
    receiver, grants = xlmimo.PuschReceiver(CARRIER, 2), ues({}, {})
    for result in receiver.receive(np.full((CARRIER.slot_length(0), 2), value), grants, 0):
        assert not result.sent and not result.crc_ok and np.isfinite([result.sinr_db, result.timing_offset]).all()
    assert receiver.receive(np.zeros((CARRIER.slot_length(0), 2)), [], 0) == []


def test_bad_input_is_named():
    receiver, grants, samples = xlmimo.PuschReceiver(CARRIER, 2), ues({}), np.zeros((CARRIER.slot_length(0), 2))
    for call, words in [
        (lambda: receiver.receive(samples.T, grants, 0), r"\[time, antenna\]"),
        (lambda: receiver.receive(samples[:-1], grants, 0), "7680 samples"),
        (lambda: receiver.receive_grid(np.zeros((2, 14, 100)), grants, 0), "grid must be"),
        (lambda: receiver.receive(samples, ues({}, {"dmrs_ports": [0]}), 0), "same DM-RS"),
        (lambda: receiver.receive(samples, ues({"first_prb": 20}), 0), "beyond"),
        (lambda: receiver.receive(samples, [{"rnti": 1}], 0), "Grant"),
        (lambda: receiver.receive(samples, grants, -1), "slot_number"),
        (lambda: xlmimo.PuschReceiver(CARRIER, 513), "num_antennas"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
