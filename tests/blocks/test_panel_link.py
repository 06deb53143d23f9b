"""panel_sink and panel_source, with each other and with GNU Radio's ZeroMQ blocks, on sockets in a scratch folder."""

import struct
import tempfile

import numpy as np
import pmt
import pytest
import zmq
from gnuradio import blocks, gr, xlmimo, zeromq
from gnuradio.xlmimo import qa
from support.live import Running
from support.pmts import recorded
from support.waiting import wait_until

TAGS = {"frame_id": 2**40, "rx_time": (5, 0.25), "phase": np.float32([1, 2]), "all": {"a": [True, None, 1j], "b": "c"}}
STREAM = qa.tagged_stream(list(np.arange(600, dtype=np.float32).reshape(5, 30, 4)), [TAGS] * 5)


@pytest.fixture
def address():
    with tempfile.TemporaryDirectory() as folder:  # The name of a socket must be short.
        yield f"ipc://{folder}/link"


def chained(*chain):
    graph = gr.top_block()
    graph.connect(*chain)
    return graph


def message_of(items, tags):
    """As GNU Radio's ZeroMQ blocks send items, with these tags on the first."""
    parts = [struct.pack("=HBQQ", 0x5FF0, 1, 0, len(tags))]
    for key, value in tags.items():
        parts += [bytes(8), *map(pmt.serialize_str, (pmt.intern(key), pmt.to_pmt(value), pmt.PMT_F))]
    return b"".join(parts) + items.tobytes()


def sent_to_a_source(address, messages):
    """The block, and the items that it gives."""
    source, sink, last = xlmimo.panel_source(address, 4), blocks.vector_sink_f(4), np.full((1, 4), -7, np.float32)
    with zmq.Context() as context, context.socket(zmq.PUSH) as panel, Running(chained(source, sink)):
        panel.sndtimeo, panel.linger = 60_000, 0
        panel.bind(address)
        for message in [*messages, message_of(last, {})]:
            panel.send(message)
        wait_until(lambda: source.error() or sink.data()[-4:] == [-7] * 4)
    return source, np.reshape(sink.data(), (-1, 4))[:-1]


@pytest.mark.parametrize(("our_sink", "our_source"), [(True, True), (True, False), (False, True)])
def test_items_and_tags_arrive_at_a_centre_that_starts_later(address, our_sink, our_source):
    sender = xlmimo.panel_sink(address, 4) if our_sink else zeromq.push_sink(4, 4, address, 100, True)
    with Running(chained(STREAM.source(), sender)):
        source = xlmimo.panel_source(address, 4) if our_source else zeromq.pull_source(4, 4, address, 100, True)
        with Running(chained(source, sink := blocks.vector_sink_f(4))):
            wait_until(lambda: len(sink.data()) == STREAM.data.size)
    found = recorded(sink, 4)
    np.testing.assert_array_equal(found.data, STREAM.data)
    np.testing.assert_equal(*(sorted(each.tags, key=lambda tag: tag[:2]) for each in (found, STREAM)))


def test_a_panel_with_no_centre_keeps_reading_and_counts_what_it_drops(address, capfd):
    graph, sender = gr.top_block(), xlmimo.panel_sink(address, 4, linger=0.1)
    graph.connect(STREAM.source(repeat=True), blocks.head(16, 30 * 1000), sender)
    qa.run_graph(graph)
    assert sender.dropped() == 1000 and "no centre" in "".join(capfd.readouterr())
    xlmimo.panel_sink(address, 4)  # The address is free again.


@pytest.mark.slow
def test_malformed_messages_are_counted_and_the_link_goes_on(address):
    good = message_of(STREAM.data[:30], {"packet_len": 30, **TAGS})
    other_users = message_of(STREAM.data[:3, :3], {})
    bad = [b"", b"x", bytes(100), good[:40], good[:-3], good[:11] + b"\xff" * 8 + good[19:], other_users]
    source, items = sent_to_a_source(address, [good, *bad, good])
    np.testing.assert_array_equal(items, np.tile(STREAM.data[:30], (2, 1)))
    assert source.dropped() == len(bad) and source.error() is None


def test_a_tag_may_hold_any_uniform_vector(address):
    kinds = ["u8", "s8", "u16", "s16", "u32", "s32", "u64", "s64", "f32", "f64", "c32", "c64"]
    values = {kind: pmt.cons(pmt.from_uint64(3), getattr(pmt, f"make_{kind}vector")(3, 1)) for kind in kinds}
    stream = qa.Stream(STREAM.data[:2], [(0, "packet_len", 2), *((1, *each) for each in values.items())])
    sending = chained(stream.source(), xlmimo.panel_sink(address, 4))
    with Running(sending), Running(chained(xlmimo.panel_source(address, 4), sink := blocks.vector_sink_f(4))):
        wait_until(lambda: len(sink.data()) == 8)
    found = {str(tag.key): tag.value for tag in sink.tags() if tag.offset == 1}
    assert [kind for kind in kinds if not pmt.equal(found[kind], values[kind])] == []
    assert sink.data() == stream.data.ravel().tolist()


def test_a_message_damaged_at_random_is_read_or_refused(address):
    rng, good = np.random.default_rng(0), message_of(STREAM.data[:2], TAGS)
    messages = [bytearray(good) for _ in range(3000)]
    for message in messages:
        message[rng.integers(len(good))] = rng.choice([rng.integers(16), 255])
    source, items = sent_to_a_source(address, messages)
    assert source.error() is None and 1000 < source.dropped() < 3000 <= source.dropped() + len(items)


@pytest.mark.parametrize("make", [xlmimo.panel_sink, xlmimo.panel_source])
@pytest.mark.parametrize("bad", ["nowhere", None])
def test_a_bad_address_is_named(make, bad):
    with pytest.raises(ValueError, match="address"):
        make(bad, 4)
