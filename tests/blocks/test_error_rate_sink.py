import time

import numpy as np
import pytest
from gnuradio import blocks, gr, xlmimo
from gnuradio.xlmimo import qa

FRAME = xlmimo.frame_preset("lab", num_users=2, data_symbols=4, constellation="qpsk")
CODED = FRAME.replace(code_rate=0.5)
ITEMS, GAP = FRAME.data_symbols * FRAME.num_subcarriers, 200
BITS = np.random.default_rng(0).integers(0, 2, (6, ITEMS, 4), np.uint8)


def llrs(bits):
    return bits.astype(np.float32) * 2 - 1


@pytest.mark.parametrize("max_items", [5, 10**7])
def test_missed_and_false_frames_are_counted_and_printed(capsys, max_items):
    sent = qa.tagged_stream(BITS, [{"frame_id": n, "frame_start": 10_000 * n} for n in range(6)])
    found = llrs(BITS[[1, 0, 2, 4]])
    found[2, :5, 3] *= -1
    starts = [10_002, 15_000, 19_999, 40_001]
    received = qa.tagged_stream(found, [{"frame_id": n, "frame_start": start} for n, start in enumerate(starts)])
    sink = xlmimo.error_rate_sink(FRAME)
    qa.run(sink, received, sent, max_items=max_items)
    counts = sink.counts()
    assert (counts["frames"], counts["missed_frames"], counts["false_frames"]) == (6, 3, 1)
    assert (counts["bits"], counts["bit_errors"]) == ([6 * ITEMS] * 2, [0, 5])
    assert capsys.readouterr().out.count("6 frames sent, 3 missed, 1 false") == 1


def test_a_repeated_pattern_serves_as_the_bits_sent_and_a_short_packet_is_dropped():
    graph, sink = gr.top_block(), xlmimo.error_rate_sink(FRAME)
    good = llrs(BITS[0])
    graph.connect(qa.tagged_stream([good, good[:-1], -good]).source(), (sink, 0))
    graph.connect(qa.Stream(BITS[0]).source(repeat=True), (sink, 1))
    qa.run_graph(graph)
    counts = sink.counts()
    assert (counts["frames"], counts["missed_frames"], counts["bit_errors"]) == (3, 1, [2 * ITEMS] * 2)
    assert sink.dropped() == 1


def link(num_frames, blanked=(), count_bits=True, frame=CODED, **options):
    """A whole uplink in which some frames never reach the receiver."""
    graph, sink = gr.top_block(), xlmimo.error_rate_sink(frame, count_bits)
    source = xlmimo.simulated_source(frame, 4, 25, num_frames=num_frames, gap=GAP, vector_output=True, **options)
    receiver = xlmimo.uplink_receiver(frame, 4, "lmmse", vector_input=True)
    mask = np.repeat([index not in blanked for index in range(num_frames + 1)], 4 * (frame.length + GAP))
    shutter = blocks.multiply_cc(4)
    graph.connect(blocks.vector_source_c(mask.tolist(), True, 4), (shutter, 1))
    graph.connect(source, shutter, receiver)
    if count_bits:
        graph.connect(receiver, (sink, 0))
        graph.connect((source, 1), (sink, 1))
    graph.msg_connect(source, "payloads", sink, "sent")
    graph.msg_connect(receiver, "payloads", sink, "received")
    return graph, sink


@pytest.mark.parametrize("count_bits", [True, False])
def test_frames_that_a_real_receiver_misses_cost_only_themselves(count_bits):
    graph, sink = link(8, blanked=(0, 3, 7), count_bits=count_bits)
    qa.run_graph(graph)
    counts = sink.counts()
    assert (counts["frames"], counts["missed_frames"], counts["false_frames"]) == (8, 3, 0)
    assert (counts["payloads"], counts["payload_errors"], counts["bit_errors"]) == ([8, 8], [3, 3], [0, 0])


def test_without_a_code_the_payload_ports_stay_idle_and_the_flowgraph_ends():
    graph, sink = link(3, frame=FRAME)
    qa.run_graph(graph)
    assert (sink.counts()["bits"], sink.counts()["payloads"]) == ([6 * ITEMS] * 2, [0, 0])


def test_an_absent_user_loses_its_payloads_alone():
    graph, sink = link(4, impairments={"absent_users": [1]})
    qa.run_graph(graph)
    assert sink.counts()["payload_errors"] == [0, 4]


def test_stopping_counts_no_frame_in_flight_as_missed(capsys):
    graph, sink = link(0)
    updates = blocks.message_debug()
    graph.msg_connect(sink, "errors", updates, "store")
    graph.start()
    deadline = time.monotonic() + 60
    while updates.num_messages() < 10 and time.monotonic() < deadline:
        time.sleep(0.01)
    graph.stop()
    graph.wait()
    assert updates.num_messages() >= 10
    assert sink.counts()["payload_errors"] == [0, 0]
    assert "0 missed, 0 false" in capsys.readouterr().out


@pytest.mark.slow
def test_a_link_that_dies_loses_its_payloads_while_it_runs():
    graph, sink = link(0, blanked=(0,))
    graph.start()
    deadline = time.monotonic() + 60
    # Bits and payloads are counted in threads of their own, and either may be first.
    while min(sink.counts()["frames"], *sink.counts()["payload_errors"]) < 20 and time.monotonic() < deadline:
        time.sleep(0.01)
    graph.stop()
    graph.wait()
    counts = sink.counts()
    assert 20 <= min(counts["payload_errors"]) < 5000 and counts["payloads"] == counts["payload_errors"]
    assert counts["missed_frames"] == counts["frames"] > 0
