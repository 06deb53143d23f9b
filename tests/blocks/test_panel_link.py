"""panel_sink and panel_source, with each other and with GNU Radio's ZeroMQ blocks, on sockets in a scratch folder."""

import tempfile
from contextlib import contextmanager

import numpy as np
import pmt
import pytest
import zmq
from gnuradio import blocks, gr, xlmimo, zeromq
from gnuradio.xlmimo import qa
from gnuradio.xlmimo.blocks.panels import zmq_messages
from gnuradio.xlmimo.blocks.runtime.packets import MalformedPacket
from gnuradio.xlmimo.blocks.runtime.tags import Tag, make_tags
from support.waiting import wait_until

TAGS = {"frame_id": 2**40, "rx_time": (5, 0.25), "phase": np.float32([1, 2]), "all": {"a": [True, None, 1j], "b": "c"}}
STREAM = qa.tagged_stream(list(np.arange(600, dtype=np.float32).reshape(5, 30, 4)), [TAGS] * 5)


@pytest.fixture
def address():
    with tempfile.TemporaryDirectory() as folder:  # The name of a socket must be short.
        yield f"ipc://{folder}/link"


@contextmanager
def running(*chain):
    graph = gr.top_block()
    graph.connect(*chain)
    graph.start()
    try:
        yield graph
    finally:
        graph.stop()
        graph.wait()


@pytest.mark.parametrize(("our_sink", "our_source"), [(True, True), (True, False), (False, True)])
def test_items_and_tags_arrive_at_a_centre_that_starts_later(address, our_sink, our_source):
    sender = xlmimo.panel_sink(address, 4) if our_sink else zeromq.push_sink(4, 4, address, 100, True)
    with running(STREAM.source(), sender):
        source = xlmimo.panel_source(address, 4) if our_source else zeromq.pull_source(4, 4, address, 100, True)
        with running(source, sink := blocks.vector_sink_f(4)):
            wait_until(lambda: len(sink.data()) == STREAM.data.size)
    found = qa._recorded(sink, np.float32, 4)
    np.testing.assert_array_equal(found.data, STREAM.data)
    np.testing.assert_equal(*(sorted(each.tags, key=lambda tag: tag[:2]) for each in (found, STREAM)))


def test_a_panel_with_no_centre_keeps_reading_and_counts_what_it_drops(address, capfd):
    graph, sender = gr.top_block(), xlmimo.panel_sink(address, 4, linger=0.1)
    graph.connect(STREAM.source(repeat=True), blocks.head(16, 30 * 1000), sender)
    qa.run_graph(graph)
    assert sender.dropped() == 1000 and "no centre" in "".join(capfd.readouterr())
    xlmimo.panel_sink(address, 4)  # The address is free again.


def test_malformed_messages_are_counted_and_the_link_goes_on(address):
    good = zmq_messages.write(STREAM.data[:30], make_tags({"packet_len": 30, **TAGS}))
    other_users = zmq_messages.write(STREAM.data[:3, :3], [])
    bad = [b"", b"x", bytes(100), good[:40], good[:-3], good[:11] + b"\xff" * 8 + good[19:], other_users]
    source, sink = xlmimo.panel_source(address, 4), blocks.vector_sink_f(4)
    with zmq.Context() as context, context.socket(zmq.PUSH) as panel, running(source, sink):
        panel.bind(address)
        for message in [good, *bad, good]:
            panel.send(message)
        wait_until(lambda: len(sink.data()) == 240)
    assert source.dropped() == len(bad) and source.error() is None


@pytest.mark.parametrize("kind", ["u8", "s8", "u16", "s16", "u32", "s32", "u64", "s64", "f32", "f64", "c32", "c64"])
def test_a_tag_may_hold_any_uniform_vector(kind):
    value = pmt.cons(pmt.from_uint64(3), getattr(pmt, f"make_{kind}vector")(3, 1))
    packet = zmq_messages.read(zmq_messages.write(STREAM.data[:2], [Tag(1, "key", value, pmt.intern("me"))]), 4)
    assert pmt.equal(packet.tags[0].value, value) and np.array_equal(packet.data, STREAM.data[:2])


def test_a_message_damaged_at_random_is_read_or_refused():
    rng, good, refused = np.random.default_rng(0), zmq_messages.write(STREAM.data[:2], make_tags(TAGS)), 0
    for _ in range(3000):
        message = bytearray(good)
        message[rng.integers(len(good))] = rng.choice([rng.integers(16), 255])
        try:
            assert zmq_messages.read(bytes(message), 4).data.shape[1] == 4
        except MalformedPacket:
            refused += 1
    assert 1000 < refused < 3000


@pytest.mark.parametrize("make", [xlmimo.panel_sink, xlmimo.panel_source])
@pytest.mark.parametrize("bad", ["nowhere", None])
def test_a_bad_address_is_named(make, bad):
    with pytest.raises(ValueError, match="address"):
        make(bad, 4)
