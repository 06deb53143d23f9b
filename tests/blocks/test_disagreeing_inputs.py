"""Radios that do not agree, and other people's transmitters, in flowgraphs."""

import numpy as np
import pmt
import pytest
from gnuradio import blocks, digital, gr, xlmimo
from gnuradio.xlmimo import qa
from support.air import at_another_rate, coded_uplink
from support.bursts import over_the_air
from support.pmts import radio_time, recorded, stored_pdus

LAB, GAP = xlmimo.frame_preset("lab", num_users=2, code_rate=0.5), 900
STARTS = GAP + (LAB.length + GAP) * np.arange(5)


@pytest.fixture(scope="module")
def uplink():
    samples, sent = coded_uplink(LAB, 4, 25, 5, GAP)
    return samples, [payload for frame in sent for payload in frame]


def received(streams, **options):
    """The payloads, each frame's stats, and the number of gaps."""
    receiver = xlmimo.uplink_receiver(LAB, 4, **options)
    messages = qa.run(receiver, *streams, messages=["payloads", "stats"]).messages
    return [payload for _, payload in messages["payloads"]], messages["stats"], receiver.gaps()


def logged(capfd):
    return "".join(capfd.readouterr())


@pytest.mark.slow
@pytest.mark.parametrize("missed", [(0, 0, 300, 300), (700, 0, 0, 0), (0, 40, 411, 800)])
def test_channels_that_start_apart_are_lined_up_by_their_rx_time(uplink, missed, capfd):
    (samples, sent), count = uplink, len(uplink[0]) - max(missed)
    streams = [
        qa.Stream(own[late:][:count], [(at, "rx_time", (5, (late + at) / 1e6)) for at in range(0, count, 6000)])
        for own, late in zip(samples.T, missed, strict=True)
    ]
    payloads, stats, gaps = received(streams)
    assert (payloads, gaps, logged(capfd).count("lined up")) == (sent, 0, 1)
    assert [each["antenna_delays"] for each in stats] == [[missed[0] - late for late in missed]] * 5
    np.testing.assert_allclose([each["frame_start"] + missed[0] for each in stats], STARTS, atol=4)
    np.testing.assert_allclose([(sum(each["rx_time"]) - 5) * 1e6 for each in stats], STARTS, atol=4)


@pytest.mark.slow
@pytest.mark.parametrize(("apart", "warned"), [(300e-6, False), (0.02, False), (1000.0, True)])
def test_inputs_that_are_in_step_decode_whatever_their_clocks_say(uplink, apart, warned, capfd):
    streams = [qa.Stream(own, [(0, "rx_time", (5, apart * (port > 1)))]) for port, own in enumerate(uplink[0].T)]
    payloads, stats, _ = received(streams)
    assert payloads == uplink[1] and not any("antenna_delays" in each for each in stats)
    assert ("too much to line them up" in logged(capfd)) == warned


def test_an_overflow_of_one_radio_is_told_by_the_source_of_its_tags(uplink, capfd):
    """Two radios of two antennas each lose 363 samples between frames: first the second radio, and later the first."""

    def stamp(at, ahead, source):
        tag = gr.tag_t()
        tag.offset, tag.key, tag.srcid = int(at), pmt.intern("rx_time"), pmt.intern(source)
        tag.value = radio_time(5, (at + ahead) / 1e6)
        return tag

    cuts = STARTS[[3, 1]] - 700
    stamps = [
        [stamp(0, 0, "one"), stamp(cuts[0], 363, "one")],
        [stamp(0, 1, "two"), stamp(cuts[1], 363, "two"), stamp(STARTS[2] + 1000, 363, "unknown")],
    ]
    graph, store, receiver = gr.top_block(), blocks.message_debug(), xlmimo.uplink_receiver(LAB, 4)
    for port, own in enumerate(uplink[0].T):
        kept = np.delete(own, cuts[port // 2] + np.arange(363))
        graph.connect(blocks.vector_source_c(kept.tolist(), False, 1, stamps[port // 2]), (receiver, port))
    graph.msg_connect(receiver, "payloads", store, "store")
    graph.connect(receiver, llr := blocks.vector_sink_f(8))
    qa.run_graph(graph)
    assert ([payload for _, payload in stored_pdus(store)], receiver.gaps()) == (uplink[1], 2)
    size = LAB.data_symbols * LAB.num_subcarriers
    delays = {at // size: value for at, key, value in recorded(llr, 8).tags if key == "antenna_delays"}
    assert delays == {1: [0, 0, -363, -363], 2: [0, 0, -363, -363]}
    log = logged(capfd)
    assert log.count("jumps by 363 samples") == 2 and "rx_time differ" not in log


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "sent_alike"), [(999_024.0, False), (999_024.0, True), (2e6, False), (2e6, True)])
def test_the_rx_rate_tag_is_resampled_from_unless_the_users_sent_at_it(uplink, rate, sent_alike):
    ratio = 1 if sent_alike else rate / 1e6
    samples = uplink[0] if sent_alike else at_another_rate(uplink[0], ratio)
    stream = qa.Stream(samples, [(0, "rx_time", (5, 0.0)), (0, "rx_rate", rate), (9000, "rx_time", (5, 9000 / rate))])
    payloads, stats, gaps = received([stream], vector_input=True)
    assert (payloads, gaps) == (uplink[1], 0)
    np.testing.assert_allclose([each["frame_start"] / ratio for each in stats], STARTS, atol=4)
    np.testing.assert_allclose([(sum(each["rx_time"]) - 5) * rate / ratio for each in stats], STARTS, atol=4)


def test_frame_sync_lines_up_and_leaves_out_antennas_and_says_so(capfd):
    samples, _ = coded_uplink(LAB, 4, 25, 2, impairments={"antenna_delays": [0, 0, 0, 40], "swapped_antennas": [1]})
    sync = xlmimo.frame_sync(LAB, 4, vector_input=True)
    (output,) = qa.run(sync, samples, outputs=[np.complex64]).outputs
    assert output.values("antennas_left_out") == [[1]] * 2 and not output.data[:, 1].any()
    np.testing.assert_allclose(output.values("antenna_delays"), [[0, 0, 0, 40]] * 2, atol=2)
    log = logged(capfd)
    assert (log.count("antenna 3 is"), log.count("left out antenna 1,")) == (1, 1)
    found = xlmimo.receive(output.data, LAB)
    assert [(each.crc_ok.all(), each.antenna_delays) for each in found] == [(True, ())] * 2


@pytest.mark.parametrize(("seconds", "warnings"), [(4, 0), (6, 1)])
def test_a_long_time_without_a_frame_is_warned_of_with_the_level(seconds, warnings, capfd):
    frame = LAB.replace(sample_rate=1e4)
    samples = np.full(frame.length + seconds * 10**4, 0.1, np.complex64)
    qa.run(xlmimo.uplink_receiver(frame, 1), samples, messages=["stats"])
    log = logged(capfd)
    assert log.count("no frame in the last") == log.count("at -20 to -20 dBFS") == warnings


def test_the_simulated_source_sends_the_new_layouts():
    frame = LAB.replace(zero_prefix=20, zero_suffix=30, training_every=16, training_covers=[[1, 1], [1, -1]])
    source = xlmimo.simulated_source(frame, 4, 25, num_frames=3, vector_output=True)
    graph, store, receiver = gr.top_block(), blocks.message_debug(), xlmimo.uplink_receiver(frame, 4, vector_input=True)
    graph.connect(source, receiver)
    graph.msg_connect(receiver, "payloads", store, "store")
    qa.run_graph(graph)
    assert [pmt.to_python(pmt.car(store.get_message(n)))["crc_ok"] for n in range(store.num_messages())] == [True] * 6


@pytest.mark.slow
@pytest.mark.parametrize("size", [93, 96, 98])
@pytest.mark.parametrize("pause", [0, 500])
def test_the_file_for_ofdm_tx_decodes_the_stock_block(root, size, pause):
    packets, graph, sink = (
        np.random.default_rng(0).integers(0, 256, (6, size), np.uint8),
        gr.top_block(),
        blocks.vector_sink_c(),
    )
    graph.connect(qa.tagged_stream(packets).source(), digital.ofdm_tx(packet_length_tag_key="packet_len"), sink)
    qa.run_graph(graph)
    sent = np.pad(np.reshape(sink.data(), (6, -1)) / 8, ((0, 0), (0, pause))).reshape(-1, 1)
    sent = sent * np.exp(2j * np.pi * 1.2 / 64 * np.arange(len(sent)))[:, None]
    receiver = xlmimo.uplink_receiver(xlmimo.load_frame(root / "examples/frames/gnuradio-ofdm-tx.toml"), 1)
    (llr,) = qa.run(receiver, over_the_air(sent, 1, 20)[:, 0], outputs=[np.float32]).outputs
    bits = llr.data.reshape(6, -1)[:, 48 : 48 + 8 * size] > 0
    np.testing.assert_array_equal(np.packbits(bits, axis=1, bitorder="little"), packets)
