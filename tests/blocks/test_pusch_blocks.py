"""The 5G NR blocks in real flowgraphs."""

import subprocess
import sys
import threading
import time

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, xlmimo
from gnuradio.xlmimo import qa
from support.cells import CARRIER, CELL, FAR, NEAR, SLOT, on_the_air
from support.live import Feed, Running
from support.pmts import make_pdu, radio_time, stored_pdus
from support.waiting import wait_until

RATE = CARRIER.sample_rate
WEAK = NEAR.replace(mcs_index=16)
HARQ = xlmimo.Cell(CARRIER, [[WEAK], [WEAK.retransmission(2)]])


class Announcer(gr.sync_block):
    """Passes samples on, but first sends its messages."""

    def __init__(self, num_antennas, messages):
        super().__init__("announcer", *[[(np.complex64, (num_antennas,))]] * 2)
        self.messages = list(messages)
        self.message_port_register_out(pmt.intern("grants"))

    def work(self, input_items, output_items):
        while self.messages:
            self.message_port_pub(pmt.intern("grants"), pmt.to_pmt(self.messages.pop(0)))
        output_items[0][:] = input_items[0]
        return len(output_items[0])


def receive(samples, cell=CELL, *arguments, tags=(), max_items=10**7, **options):
    block = xlmimo.pusch_receiver(cell, samples.shape[1], *arguments, vector_input=True, **options)
    found = qa.run(block, qa.Stream(samples, list(tags)), messages=["payloads", "stats"], max_items=max_items)
    return block, found.messages["payloads"], found.messages["stats"]


def receive_with_grants(samples, cell, messages, **options):
    block = xlmimo.pusch_receiver(cell, samples.shape[1], vector_input=True, **options)
    graph, announcer, store = gr.top_block(), Announcer(samples.shape[1], messages), blocks.message_debug()
    graph.connect(qa.Stream(samples).source(), announcer, block)
    graph.msg_connect(announcer, "grants", block, "grants")
    graph.msg_connect(block, "payloads", store, "store")
    qa.run_graph(graph)
    return block, stored_pdus(store)


def passed(pdus):
    return [(metadata["slot"], metadata["rnti"], payload) for metadata, payload in pdus if metadata["crc_ok"]]


def with_gaps(samples, lost, seconds=0, fraction=0.0):
    """Without each (start, count), and with the tags that a radio then gives."""
    kept = np.delete(np.arange(len(samples)), [at for start, count in lost for at in range(start, start + count)])
    firsts = [0, *(start + count for start, count in lost)]
    times = [radio_time(seconds, fraction + first / RATE) for first in firsts]
    return samples[kept], [
        (int(at), "rx_time", each) for at, each in zip(kept.searchsorted(firsts), times, strict=True)
    ]


@pytest.mark.parametrize("spacing", [30, 60])
@pytest.mark.parametrize("max_items", [333, 10**7])
def test_slots_are_cut_from_a_start_sample(spacing, max_items):
    cell = xlmimo.Cell(CARRIER.replace(subcarrier_spacing_khz=spacing), CELL.schedule)
    samples, sent = on_the_air(range(19, 25), cell)
    block, pdus, stats = receive(
        np.pad(samples, ((5000, 0), (0, 0))), cell, "start_sample", 5000, 19, max_items=max_items
    )
    assert passed(pdus) == sent and (block.slots(), block.dropped()) == (5, 0)
    assert [each["slot_start"] - 5000 for each in stats] == [
        cell.carrier.slot_start(slot) - cell.carrier.slot_start(19) for slot, *_ in sent
    ]


def test_each_ue_is_reported_on():
    silent = NEAR.replace(rnti=13, first_prb=0, num_prbs=2, dmrs_ports=[3])
    cell = xlmimo.Cell(CARRIER, [NEAR.replace(uci={"ack_bits": 2}), FAR, silent])
    faults = {"delays": [0, 6e-7, 0], "frequency_offsets": [200, -300, 0], "powers_db": [0, -6, -200]}
    block, pdus, stats = receive(on_the_air(range(2), cell, 25, **faults)[0], cell)
    near, far, absent = stats[:3]
    assert [(each["sent"], each["crc_ok"]) for each in stats] == [(True, True), (True, True), (False, False)] * 2
    assert (near["frequency_offset"], far["frequency_offset"]) == pytest.approx((200, -300), abs=30)
    assert far["timing_offset"] - near["timing_offset"] == pytest.approx(6e-7, abs=1e-7)
    assert near["sinr_db"] > far["sinr_db"] > 15 and len(near["ack"]) and "ack" not in pdus[0][0]
    rows = [[int(word) for word in line.split()[:5]] for line in block.summary().splitlines()[1:]]
    assert rows == [[11, 2, 2, 2, 2], [12, 2, 2, 2, 2], [absent["rnti"], 2, 0, 2, 0]]


@pytest.mark.parametrize("timing", ["start_sample", "rx_time"])
def test_a_gap_costs_only_the_slots_that_it_cuts(timing):
    first = 1_800_000_000 * 2000 + 500  # A radio on the calendar's time, a quarter of a second on.
    samples, sent = on_the_air(range(500, 513))
    cut = 700 * (timing == "rx_time")
    samples, tags = with_gaps(
        samples[cut:], [(3 * SLOT + 900 - cut, 50), (7 * SLOT + 900 - cut, 2 * SLOT)], 1_800_000_000, 0.25 + cut / RATE
    )
    block, pdus, stats = receive(samples, CELL, timing, 0, 0 if cut else first, tags=tags)
    lost = {503, 507, 508, 509} | ({500} if cut else set())
    assert passed(pdus) == [(slot - 500 + first, *rest) for slot, *rest in sent if slot not in lost]
    assert (block.gaps(), block.dropped()) == (2, 4)
    assert stats[-1]["rx_time"] == (1_800_000_000, pytest.approx(0.256, abs=1e-9))


def test_a_recording_that_repeats_is_received_again():
    samples, sent = on_the_air(range(4))
    tags = [(at, "rx_time", radio_time(5, 0.0)) for at in (0, len(samples))]
    block, pdus, _ = receive(np.tile(samples, (2, 1)), CELL, "rx_time", 5, tags=tags)
    assert passed(pdus) == sent * 2 and block.dropped() == 0


def test_the_end_of_the_stream_is_accounted_for(capfd):
    samples, sent = on_the_air(range(2))
    block, pdus, _ = receive(samples[:-500])
    assert passed(pdus) == sent[:2] and block.dropped() == 1
    assert receive(samples, CELL, "rx_time")[0].slots() == 0
    assert "no rx_time tag" in "".join(capfd.readouterr())


@pytest.mark.slow
def test_retransmissions_combine_alike_on_any_number_of_workers():
    samples, sent = on_the_air(range(24), HARQ, 3, antennas=2)
    runs = [receive(samples, HARQ, workers=workers, max_items=items) for workers, items in ((1, 10**7), (5, 1500))]
    assert runs[0][1] == runs[1][1]
    assert passed(runs[0][1]) == sent[1::2]
    assert runs[0][0].summary().splitlines()[1].split()[1:5] == ["24", "24", "12", "12"]


def test_a_retransmission_after_a_gap_meets_no_older_block():
    samples, sent = on_the_air(range(6), HARQ, 30)
    samples, tags = with_gaps(samples, [(2 * SLOT + 900, 100)])
    _, pdus, stats = receive(samples, HARQ, tags=tags)
    assert [(each["slot"], each["transmissions"], each["duplicate"]) for each in stats] == [
        (0, 1, False), (1, 2, True), (3, 1, False), (4, 1, False), (5, 2, True)
    ]  # fmt: skip
    assert set(passed(pdus)) <= set(sent)


def test_a_lost_slot_costs_only_its_own_harq_processes():
    other = WEAK.replace(harq_process=1)
    cell = xlmimo.Cell(CARRIER, [[WEAK], [other], [WEAK.retransmission(2)], [other.retransmission(2)]])
    samples, tags = with_gaps(on_the_air(range(8), cell, 30)[0], [(5 * SLOT + 900, 100)])
    stats = receive(samples, cell, tags=tags)[2]
    assert [(each["slot"], each["transmissions"]) for each in stats[4:]] == [(4, 1), (6, 2), (7, 1)]


@pytest.mark.parametrize("ports", [[2], (2,), np.array([2], np.uint8)])
def test_grants_are_read_from_any_kind_of_pmt(ports):
    slot, (samples, sent) = 20 << 32, on_the_air(range(1), xlmimo.Cell(CARRIER, [FAR]))
    told = FAR.stated() | {"dmrs_ports": ports, "mcs_index": 4.0, "mapping_type": "a", "new_data": True, "tpmi": None}
    pdus = receive_with_grants(samples, CARRIER, [{"slot": slot, "grants": [told]}], first_slot=slot)[1]
    assert passed(pdus) == [(slot, *sent[0][1:])]


def test_a_retransmission_after_refused_grants_is_a_block_of_its_own():
    first, again = NEAR, NEAR.retransmission(0)
    samples, sent = on_the_air(range(3), xlmimo.Cell(CARRIER, [[first], [first], [again]]))
    told = [[first], [first, first.replace(rnti=9)], [again]]  # Two UEs on one port are refused.
    messages = [{"slot": slot, "grants": [each.stated() for each in grants]} for slot, grants in enumerate(told)]
    block, pdus = receive_with_grants(samples, CARRIER, messages)
    assert passed(pdus) == sent[::2] and block.dropped() == 1
    assert [(each["transmissions"], each["duplicate"]) for each, _ in pdus] == [(1, False)] * 2


def test_a_retransmission_of_no_known_size_costs_the_others_nothing():
    samples, sent = on_the_air(range(1))
    unsized = xlmimo.Grant(rnti=9, num_prbs=2, mcs_index=29, new_data=False, dmrs_ports=[1])
    block, pdus, _ = receive(samples, xlmimo.Cell(CARRIER, [unsized, NEAR, FAR]))
    assert passed(pdus) == sent and block.dropped() == 1


def test_messages_take_the_place_of_the_schedule_and_bad_ones_are_counted(capfd):
    samples, sent = on_the_air(range(4))
    good = [{"slot": 0, **NEAR.stated()}, {"slot": 0, **FAR.stated()}, {"slot": 1, "grants": []}]
    bad = ["text", {"rnti": 1}, {"slot": 0, **NEAR.stated()}, {"slot": 3, "grants": [{"ptrs": 1}]}]
    messages = [*good, *bad, {"slot": 9, **FAR.stated()}]
    block, pdus = receive_with_grants(samples, xlmimo.Cell(CARRIER, [NEAR]), messages)
    assert [each[0]["slot"] for each in pdus] == [0, 0, 2, 3] and passed(pdus)[:2] == sent[:2]
    assert block.dropped() == 5 and "PT-RS is not supported" in "".join(capfd.readouterr())


@pytest.mark.slow
def test_a_recordings_grants_can_all_be_given_beforehand():
    samples, sent = on_the_air(range(400), antennas=2)
    block = xlmimo.pusch_receiver(CARRIER, 2, vector_input=True)
    for slot in reversed(range(0, 400, 3)):
        block.add_grants(slot, CELL.grants(slot))
    pdus = qa.run(block, samples, messages=["payloads"]).messages["payloads"]
    assert passed(pdus) == [each for each in sent if each[0] % 3 == 0] and block.dropped() == 0


def test_the_simulated_cell_tells_the_receiver_its_grants():
    cell = xlmimo.Cell(CARRIER, [*CELL.schedule, [NEAR.replace(uci={"ack_bits": 4}, layers=2)]])
    graph, stores = gr.top_block(), [blocks.message_debug() for _ in range(2)]
    source, receiver = xlmimo.simulated_cell(cell, 4, 30, num_slots=40), xlmimo.pusch_receiver(CARRIER, 4, "rx_time")
    for antenna in range(4):
        graph.connect((source, antenna), (receiver, antenna))
    graph.msg_connect(source, "grants", receiver, "grants")
    for block, store in zip((source, receiver), stores, strict=True):
        graph.msg_connect(block, "payloads", store, "store")
    qa.run_graph(graph)
    sent, heard = map(stored_pdus, stores)
    assert len(sent) == 48 and passed(heard) == [(each["slot"], each["rnti"], payload) for each, payload in sent]


@pytest.mark.slow
def test_a_receiver_that_falls_behind_sheds_slots_and_counts_them():
    release = threading.Event()

    def stuck(y, h, noise_var, constellation):
        release.wait(30)
        return np.zeros((*y.shape[:-1], h.shape[-1]), np.complex64), np.ones((*y.shape[:-1], h.shape[-1]), np.float32)

    release.set()
    cell = xlmimo.Cell(CARRIER, [NEAR.replace(rnti=99)])
    block = xlmimo.pusch_receiver(cell, 1, algorithm=stuck, workers=1, shed_load=True, options={"turns": 1})
    release.clear()
    graph, samples = (
        gr.top_block(),
        np.tile(on_the_air(range(20), xlmimo.Cell(CARRIER, [NEAR]), antennas=1)[0], (10, 1)),
    )
    graph.connect(qa.Stream(samples).source(), block)
    graph.start()
    deadline = time.monotonic() + 30
    while not block.shed()["slots"] and time.monotonic() < deadline:
        time.sleep(0.01)
    release.set()
    graph.wait()
    assert block.error() is None and min(block.shed()["slots"], block.shed()["effort"]) > 0
    assert block.slots() + block.dropped() == 200


@pytest.mark.slow
def test_with_shed_load_the_source_ends_while_the_workers_are_stuck_under_changing_grants():
    release = threading.Event()

    def stuck(y, h, noise_var, constellation):
        release.wait(60)
        return np.zeros((*y.shape[:-1], h.shape[-1]), np.complex64), np.ones((*y.shape[:-1], h.shape[-1]), np.float32)

    release.set()
    cell = xlmimo.Cell(CARRIER, [[NEAR.replace(num_prbs=1 + slot % 8, mcs_index=slot % 17)] for slot in range(40)])
    block = xlmimo.pusch_receiver(cell, 1, algorithm=stuck, workers=1, shed_load=True, last_step=1)
    release.clear()
    samples = on_the_air(range(40), cell, antennas=1)[0][:, 0]
    graph, head = gr.top_block(), blocks.head(8, 1000 * SLOT)  # Several times what the buffers hold.
    graph.connect(blocks.vector_source_c(samples, True), head, block)
    graph.start()
    try:
        wait_until(lambda: head.nitems_written(0) == 1000 * SLOT)
        assert not block.slots()
    finally:
        release.set()
        graph.wait()
    assert block.error() is None and block.shed()["slots"] and block.slots()


def transmit(cell, rnti, payloads, **options):
    block = xlmimo.pusch_transmitter(cell, rnti, **options)
    return block, qa.run(block, post={"payloads": [make_pdu({}, payload) for payload in payloads]}).outputs


def test_two_transmitters_keep_to_the_schedule():
    rng, wide = np.random.default_rng(0), NEAR.replace(layers=2)
    cell = xlmimo.Cell(CARRIER, [[wide, FAR], [], [wide], [FAR.retransmission(2)]])
    near, far = [rng.bytes(wide.tbs // 8) for _ in range(4)], [b"short", bytes(9999), rng.bytes(FAR.tbs // 8)]
    block, (alone,) = transmit(cell, 12, far, pad=True)
    assert alone.values("slot") == list(range(8)) and block.dropped() == 1
    assert [np.sqrt(np.mean(np.abs(each) ** 2)) for each in alone.packets()[4:]] == pytest.approx(
        [0.2, 0, 0, 0.2], abs=0.01
    )
    ports = [np.pad(each.data, ((0, SLOT), (0, 0))) for each in transmit(cell, 11, near)[1]] + [alone.data]
    noise = 1e-3 * rng.standard_normal((8 * SLOT, 4))
    _, pdus, _ = receive(np.hstack(ports) @ rng.standard_normal((3, 4)) + noise, cell)
    assert [payload for _, rnti, payload in passed(pdus) if rnti == 11] == near
    assert [payload.rstrip(b"\0") for _, rnti, payload in passed(pdus) if rnti == 12] == [b"short"] * 2 + far[2:] * 2


def test_a_grant_that_follows_its_samples_is_received_while_the_stream_rests(capfd):
    _, (sent,) = transmit(CELL, 11, [b"a", b"b", b"c"], pad=True)
    source, receiver = Feed(np.complex64, 1), xlmimo.pusch_receiver(CARRIER, 1)
    graph, store = gr.top_block(), blocks.message_debug()
    graph.connect(source, receiver)
    graph.msg_connect(receiver, "payloads", store, "store")
    # The warning of a wrong rate shows when the last sample has been read.
    source.put(qa.Stream(sent.data, [(4 * SLOT - 1, "rx_rate", 2.0 * RATE)]))
    with Running(graph, [source]):
        wait_until(lambda: "rx_rate" in "".join(capfd.readouterr()))
        for slot in (1, 0):
            receiver.add_grants(slot, [NEAR])
        wait_until(lambda: store.num_messages() and receiver.dropped())
    assert [(slot, payload[:1]) for slot, _, payload in passed(stored_pdus(store))] == [(1, b"b")]
    assert receiver.dropped() == 1


def test_a_transmitter_with_a_clock_sends_only_its_own_slots_ahead_of_time():
    _, (port,) = transmit(CELL, 12, [b"a", b"b", b"c"], pad=True, clock=lambda: 100.0001)
    assert port.values("slot") == [200_203, 200_204, 200_207]
    assert [sum(each) for each in port.values("tx_time")] == pytest.approx([100.1015, 100.102, 100.1035], abs=1e-9)
    running = iter(100 + 0.002 * np.arange(99))
    _, (port,) = transmit(HARQ, 11, [b"a", b"b"], pad=True, clock=running.__next__)
    assert port.values("slot") == list(range(200_200, 200_204))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: xlmimo.pusch_receiver([NEAR], 2), "must be a Cell"),
        (lambda: xlmimo.pusch_receiver(CARRIER, 2, "dmrs"), "blindly"),
        (lambda: xlmimo.pusch_receiver(CELL, 2, "dmrs", 5), "leave both at 0"),
        (lambda: xlmimo.pusch_receiver(CELL, 2, start=0.5), "in samples"),
        (lambda: xlmimo.pusch_receiver(CELL, 2, options={"turn": 2}), "Did you mean 'turns'"),
        (lambda: xlmimo.pusch_transmitter(CELL, 5), r"RNTIs \[11, 12\]"),
        (lambda: xlmimo.simulated_cell(CARRIER, 2), "must be a Cell"),
    ],
)
def test_a_wrong_parameter_is_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_slots_are_found_from_the_dmrs_and_kept_across_a_gap():
    samples, sent = on_the_air(range(6, 18))
    samples, tags = with_gaps(samples[1000:], [(5 * SLOT, 300)])
    block, pdus, _ = receive(samples, CELL, "dmrs", algorithm="list", tags=tags, max_items=999)
    assert passed(pdus) == [each for each in sent if each[0] != 11] and block.dropped() == 1


def test_a_gap_before_the_start_sample_does_not_move_it():
    samples, sent = on_the_air(range(2))
    samples, tags = with_gaps(np.pad(samples, ((900, 0), (0, 0))), [(100, 300)])
    assert passed(receive(samples, CELL, "start_sample", 600, tags=tags)[1]) == sent


@pytest.mark.slow
def test_no_kernel_is_loaded_while_the_flowgraph_runs(root):
    script = """
import numba.core.dispatcher
from gnuradio import gr, xlmimo
from support.cells import CARRIER, NEAR

ports = {"dmrs_config_type": 2, "dmrs_length": 2, "cdm_groups_without_data": 3}
many = [NEAR.replace(rnti=n, dmrs_ports=[n % 12], n_scid=n // 12, **ports) for n in range(17)]
spread = NEAR.replace(rnti=2, transform_precoding=True, dmrs_ports=[2], uci={"ack_bits": 4})
cell = xlmimo.Cell(CARRIER, [many, [NEAR.replace(layers=2)], [NEAR, spread], [NEAR.retransmission(2)]])
source = xlmimo.simulated_cell(cell, 16, -9, num_slots=4, vector_output=True)
graph, receiver = gr.top_block(), xlmimo.pusch_receiver(cell, 16, "dmrs", vector_input=True)
graph.connect(source, receiver)
numba.core.dispatcher.Dispatcher.compile = None
xlmimo.qa.run_graph(graph)
assert receiver.slots() == 4
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=root / "tests", capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
