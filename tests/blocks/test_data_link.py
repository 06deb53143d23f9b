"""Users' own data, from one end of the link to the other."""

import time

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, pdu, xlmimo
from gnuradio.xlmimo import qa
from support import limits
from support.cells import CELL, NEAR
from support.data_link import file_link, over_the_channel
from support.packets import written
from support.pmts import make_pdu, post, read_pdu, stored_pdus
from support.waiting import wait_until

FRAME = xlmimo.frame_preset("lab", num_users=2, code_rate=0.5)
RNG = np.random.default_rng(0)


@pytest.mark.slow
def test_two_files_of_different_lengths_arrive_byte_for_byte(tmp_path):
    contents = [RNG.bytes(3001), RNG.bytes(40_000) + bytes(999)]
    sources, targets = ([tmp_path / f"{side}{user}" for user in range(2)] for side in ("sent", "received"))
    for source, content in zip(sources, contents, strict=True):
        source.write_bytes(content)
    graph, decoders = file_link(FRAME, sources, targets)
    qa.run_graph(graph)
    assert [target.read_bytes() for target in targets] == contents
    assert [(each.counts()["lost_payloads"], each.dropped()) for each in decoders] == [(0, 0)] * 2


@pytest.mark.slow
def test_a_lone_pdu_arrives_as_it_was_while_the_other_user_is_idle():
    graph, stores = gr.top_block(), [blocks.message_debug() for _ in range(2)]
    encoders = [xlmimo.packet_encoder(FRAME, user) for user in range(2)]
    receiver = over_the_channel(graph, FRAME, encoders, idle_after=0.05)
    for user, store in enumerate(stores):
        graph.msg_connect(receiver, "payloads", decoder := xlmimo.packet_decoder(user), "payloads")
        graph.msg_connect(decoder, "pdus", store, "store")
    graph.start()
    try:
        for user, data in [(1, b"hello"), (1, b""), (0, RNG.bytes(3000)), (1, bytes(467))]:
            store, count = stores[user], stores[user].num_messages()
            post(encoders[user], "pdus", make_pdu({}, data))
            wait_until(lambda: store.num_messages() > count)  # noqa: B023
            assert read_pdu(store.get_message(count)) == ({"user": user, "sequence": count}, data)
    finally:
        graph.stop()
        graph.wait()


def test_a_user_with_more_payloads_goes_on_after_the_other_has_finished():
    graph, store, size = gr.top_block(), blocks.message_debug(), FRAME.payload_bytes(0)
    encoders, sent = [xlmimo.ldpc_encoder(FRAME, user) for user in range(2)], [RNG.bytes(2 * size), RNG.bytes(6 * size)]
    graph.msg_connect(over_the_channel(graph, FRAME, encoders), "payloads", store, "store")
    for encoder, data in zip(encoders, sent, strict=True):
        packets = pdu.tagged_stream_to_pdu(gr.types.byte_t, "packet_len")
        graph.connect(
            blocks.vector_source_b(list(data)), blocks.stream_to_tagged_stream(1, 1, size, "packet_len"), packets
        )
        graph.msg_connect(packets, "pdus", encoder, "payloads")
    qa.run_graph(graph)
    good = [(metadata["user"], data) for metadata, data in stored_pdus(store) if metadata["crc_ok"]]
    assert [b"".join(data for owner, data in good if owner == user) for user in range(2)] == sent


def test_an_endless_stream_is_held_back():
    graph, encoder = gr.top_block(), xlmimo.packet_encoder(FRAME, stream_input=True)
    graph.connect(blocks.null_source(1), encoder, blocks.throttle(1, 1e5), blocks.null_sink(1))
    graph.start()
    try:
        wait_until(lambda: encoder.nitems_written(0) >= 0.9 * encoder.min_output_buffer(0))
        time.sleep(0.1)
        carried = encoder.nitems_written(0) // FRAME.coded_bits(0) * (FRAME.payload_bytes(0) - 28)
        assert carried <= encoder.nitems_read(0) < carried + 100_000
    finally:
        graph.stop()
        graph.wait()


def test_the_decoder_counts_and_logs_losses_and_passes_over_what_is_not_its_own(capfd):
    sent = [RNG.bytes(28) for _ in range(6)]
    payloads = written(sent, 56)
    messages = [make_pdu({"user": 1, "crc_ok": index != 2}, payloads[index]) for index in range(5)]
    messages[1:1] = [make_pdu({"user": 0}, payloads[3]), make_pdu({"user": 1}, bytes(40)), pmt.intern("no PDU")]
    decoder = xlmimo.packet_decoder(1)
    found = qa.run(decoder, post={"payloads": messages}, messages=["pdus"])
    assert found.messages["pdus"] == [({"user": 1, "sequence": index}, sent[index]) for index in (0, 1, 3, 4)]
    assert found.outputs[0].data.tobytes() == b"".join(sent[:2] + sent[3:5])
    assert decoder.counts() == {"pdus": 4, "bytes": 112, "lost_pdus": 2, "lost_payloads": 2}
    assert decoder.dropped() == 2 and "28 bytes are missing at byte 56, 1 payloads" in "".join(capfd.readouterr())
    assert decoder.summary().splitlines() == [
        "user 1: 4 PDUs of 112 bytes in all arrived; 2 payloads and 2 PDUs were lost",
        "  28 bytes are missing at byte 56",
        "  data is missing at byte 112, the end",
    ]
    assert decoder.summary(sent_bytes=168).endswith("28 bytes are missing at byte 112, the end")


def decoders_behind(chain, bits):
    """User 0 sends these packets of bits, and user 1 is silent."""
    graph, (first, second) = gr.top_block(), (xlmimo.packet_decoder(user) for user in range(2))
    channel = xlmimo.mimo_channel(FRAME, 4, 25, gap=200, vector_output=True)
    graph.connect(qa.tagged_stream(bits).source(), xlmimo.ofdm_transmitter(FRAME, gap=200), channel)
    graph.connect(blocks.vector_source_c([]), (channel, 1))
    if chain == "uplink_receiver":
        graph.connect(channel, last := xlmimo.uplink_receiver(FRAME, 4, vector_input=True))
    else:
        estimator, sync = xlmimo.channel_estimator(FRAME, 4), xlmimo.frame_sync(FRAME, 4, vector_input=True)
        last = detector = xlmimo.iterative_decoder(FRAME, 4) if chain == "turns" else xlmimo.soft_detector(4, 2)
        graph.connect(channel, sync, xlmimo.ofdm_demodulator(FRAME, 4), estimator, detector)
        graph.connect((estimator, 1), (detector, 1))
        if chain == "stages":
            graph.connect(detector, last := xlmimo.ldpc_decoder(FRAME))
    for decoder in (first, second):
        graph.msg_connect(last, "payloads", decoder, "payloads")
    qa.run_graph(graph)
    return first, second


@pytest.mark.parametrize("chain", ["uplink_receiver", "stages", "turns"])
def test_frames_that_fail_are_lost_and_a_silent_user_loses_nothing(chain, capfd):
    sender, silent = decoders_behind(chain, list(RNG.integers(0, 2, (3, FRAME.coded_bits(0)), np.uint8)))
    assert sender.counts() == {"pdus": 0, "bytes": 0, "lost_pdus": 1, "lost_payloads": 3}
    assert not any(silent.counts().values()) and silent.summary() == "user 1: never heard"
    assert "user 1: never heard" in "".join(capfd.readouterr())


def test_a_frame_heard_twice_and_a_sender_that_starts_again_give_only_what_was_sent():
    """The second run's first two frames are never heard, so its numbers go on where the first run's stop."""
    runs = [[RNG.bytes(400), RNG.bytes(2000)], [RNG.bytes(2400), b"last"]]
    first, second = (
        qa.run(xlmimo.packet_encoder(FRAME), post={"pdus": [make_pdu({}, each) for each in run]}).outputs[0].packets()
        for run in runs
    )
    decoder, _ = decoders_behind("uplink_receiver", [first[0], *first[:2], *second[2:]])
    assert decoder.counts() == {"pdus": 2, "bytes": 404, "lost_pdus": 2, "lost_payloads": 3}


def payloads_of(count, size):
    return [make_pdu({}, payload) for payload in written([bytes(size)] * count, size + 28)]


def test_what_finds_no_room_before_a_slow_reader_is_lost(monkeypatch):
    monkeypatch.setattr(limits.BACKLOG_BYTES_EACH, 256)
    monkeypatch.setattr(limits.BACKLOG_BYTES, 30 * (100 + 256))
    decoder = xlmimo.packet_decoder()
    found = qa.run(decoder, post={"payloads": payloads_of(50, 100)}, messages=["pdus"])
    assert decoder.counts() == {"pdus": 30, "bytes": 3000, "lost_pdus": 20, "lost_payloads": 20}
    assert (len(found.messages["pdus"]), len(found.outputs[0].data)) == (30, 3000)
    assert decoder.summary().endswith("at byte 3000, the end")


def test_what_still_waits_for_its_reader_at_a_stop_is_lost():
    graph, decoder = gr.top_block(), xlmimo.packet_decoder()
    graph.connect(decoder, blocks.throttle(1, 1e5), blocks.null_sink(1))
    for message in payloads_of(800, 10_000):
        post(decoder, "payloads", message)
    graph.start()
    wait_until(lambda: decoder.nitems_written(0) > 1e6)
    graph.stop()
    graph.wait()
    counts = decoder.counts()
    assert 0 < counts["bytes"] <= decoder.nitems_written(0) and counts["pdus"] + counts["lost_pdus"] == 800
    assert counts["lost_payloads"] == counts["lost_pdus"] > 300


@pytest.mark.slow
@pytest.mark.parametrize("name", ["packet_encoder", "ldpc_encoder", "pusch_transmitter"])
def test_a_producer_that_never_pauses_does_not_stop_the_sender(name):
    if name == "pusch_transmitter":
        sender, port, size = xlmimo.pusch_transmitter(CELL, NEAR.rnti), "payloads", NEAR.tbs // 8
    else:
        sender, port, size = getattr(xlmimo, name)(FRAME), "pdus" if name == "packet_encoder" else "payloads", 478
    graph, maker = gr.top_block(), pdu.tagged_stream_to_pdu(gr.types.byte_t, "n")
    graph.connect(blocks.null_source(1), blocks.stream_to_tagged_stream(1, 1, size, "n"), maker)
    graph.msg_connect(maker, "pdus", sender, port)
    graph.connect(sender, blocks.null_sink(sender.output_signature().sizeof_stream_item(0)))
    graph.start()
    try:
        wait_until(lambda: sender.dropped() > 0)
        before = sender.nitems_written(0)
        wait_until(lambda: sender.nitems_written(0) > before + 2e6)
    finally:
        graph.stop()
        graph.wait()
    assert sender.error() is None


def test_pdus_that_still_wait_in_the_encoder_at_a_stop_are_counted(capfd):
    graph, encoder = gr.top_block(), xlmimo.packet_encoder(FRAME)
    graph.connect(encoder, blocks.throttle(1, 1e5), blocks.null_sink(1))
    for _ in range(2000):
        post(encoder, "pdus", make_pdu({}, bytes(450)))
    graph.start()
    wait_until(lambda: encoder.nitems_written(0) > 1e6)
    graph.stop()
    graph.wait()
    begun = encoder.nitems_written(0) // FRAME.coded_bits(0)
    assert encoder.pdus() == 2000 and 0 <= 2000 - encoder.dropped() - begun <= 1
    assert "have not been sent" in "".join(capfd.readouterr())


def test_a_frame_too_small_for_the_new_header_sends_format_1_and_says_so(capfd):
    frame = xlmimo.frame_preset("lab", num_users=1, data_symbols=2, code_rate=0.5)
    (bits,) = qa.run(xlmimo.packet_encoder(frame), post={"pdus": [make_pdu({}, b"x" * 30)]}).outputs
    assert "format 1 is sent" in "".join(capfd.readouterr())
    llr = qa.tagged_stream([np.float32(each).reshape(-1, 4) * 20 - 10 for each in bits.packets()])
    payloads = qa.run(xlmimo.ldpc_decoder(frame), llr, messages=["payloads"]).messages["payloads"]
    assert {payload[0] for _, payload in payloads} == {0xD1}
    found = qa.run(xlmimo.packet_decoder(), post={"payloads": [make_pdu(*each) for each in payloads]})
    assert found.outputs[0].data.tobytes() == b"x" * 30


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: xlmimo.packet_encoder(FRAME.replace(code_rate=None)), "code_rate"),
        (lambda: xlmimo.packet_encoder(FRAME.replace(data_symbols=2, constellation="qpsk")), "data_symbols"),
        (lambda: xlmimo.packet_encoder(FRAME, 2), "user"),
        (lambda: xlmimo.packet_decoder(-1), "user"),
        (lambda: xlmimo.mimo_channel(FRAME, 4, idle_after=-1), "idle_after"),
    ],
)
def test_wrong_parameters_raise_in_the_constructor(make, named):
    with pytest.raises(ValueError, match=named):
        make()
