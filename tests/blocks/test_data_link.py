"""Users' own data, from one end of the link to the other."""

import time

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, pdu, xlmimo
from gnuradio.xlmimo import qa
from gnuradio.xlmimo.blocks.runtime.tags import make_pdu, read_pdu
from gnuradio.xlmimo.phy.packet_layer import Packer
from support.data_link import file_link, over_the_channel

FRAME = xlmimo.frame_preset("lab", num_users=2, code_rate=0.5)
RNG = np.random.default_rng(0)


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_two_files_of_different_lengths_arrive_byte_for_byte(tmp_path):
    contents = [RNG.bytes(3001), RNG.bytes(40_000) + bytes(999)]
    sources, targets = ([tmp_path / f"{side}{user}" for user in range(2)] for side in ("sent", "received"))
    for source, content in zip(sources, contents, strict=True):
        source.write_bytes(content)
    graph, decoders = file_link(FRAME, sources, targets)
    qa.run_graph(graph)
    assert [target.read_bytes() for target in targets] == contents
    assert [(each.counts()["lost_payloads"], each.dropped()) for each in decoders] == [(0, 0)] * 2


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
            encoders[user].to_basic_block()._post(pmt.intern("pdus"), make_pdu({}, data))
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
    good = [(metadata["user"], data) for metadata, data in qa._stored(store) if metadata["crc_ok"]]
    assert [b"".join(data for owner, data in good if owner == user) for user in range(2)] == sent


def test_an_endless_stream_is_held_back():
    graph, encoder = gr.top_block(), xlmimo.packet_encoder(FRAME, stream_input=True)
    graph.connect(blocks.null_source(1), encoder, blocks.throttle(1, 1e5), blocks.null_sink(1))
    graph.start()
    try:
        wait_until(lambda: encoder.nitems_written(0) >= 0.9 * encoder.min_output_buffer(0))
        time.sleep(0.1)
        carried = encoder.nitems_written(0) // FRAME.coded_bits(0) * (FRAME.payload_bytes(0) - 12)
        assert carried <= encoder.nitems_read(0) < carried + 100_000
    finally:
        graph.stop()
        graph.wait()


def test_the_decoder_counts_and_logs_losses_and_passes_over_what_is_not_its_own(capfd):
    packer, sent = Packer(40), [RNG.bytes(28) for _ in range(6)]
    for data in sent:
        packer.add(data)
    payloads = [packer.next_payload() for _ in sent]
    messages = [make_pdu({"user": 1, "crc_ok": index != 2}, payloads[index]) for index in range(5)]
    messages[1:1] = [make_pdu({"user": 0}, payloads[3]), make_pdu({"user": 1}, bytes(40)), pmt.intern("no PDU")]
    decoder = xlmimo.packet_decoder(1)
    found = qa.run(decoder, post={"payloads": messages}, messages=["pdus"])
    assert found.messages["pdus"] == [({"user": 1, "sequence": index}, sent[index]) for index in (0, 1, 3, 4)]
    assert found.outputs[0].data.tobytes() == b"".join(sent[:2] + sent[3:5])
    assert decoder.counts() == {"pdus": 4, "bytes": 112, "lost_pdus": 2, "lost_payloads": 2}
    assert decoder.dropped() == 2 and "data is missing, 2 payloads" in "".join(capfd.readouterr())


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
