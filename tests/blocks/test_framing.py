"""The framing base class, against each way in which GNU Radio trips Python blocks."""

import gc
import subprocess
import sys
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr
from gnuradio.xlmimo import qa
from gnuradio.xlmimo.blocks.runtime.framing import FramedBlock
from gnuradio.xlmimo.blocks.runtime.packets import MalformedPacket, Packet, Port
from gnuradio.xlmimo.blocks.runtime.tags import from_pmt, make_pdu, make_tags, read_pdu, to_pmt
from threadpoolctl import threadpool_info, threadpool_limits

FLOATS = Port(np.float32)
CUTS = pytest.mark.parametrize("max_items", [1, 7, 10_000_000])


class Through(FramedBlock):
    """Passes on, and records, the packets of its inputs, each item `repeat` times."""

    def __init__(self, inputs=1, outputs=1, repeat=1, port=FLOATS):
        super().__init__(
            "through", [port] * inputs, [port._replace(tagged=port.tagged or port.packet_items > 0)] * outputs
        )
        self.repeat, self.seen = repeat, []

    def _process(self, packets):
        first = packets[0].data[0, 0]
        if first == -1:
            raise MalformedPacket("minus one")
        if first == -2:
            raise KeyError("minus two")
        self.seen.append(tuple(int(packet.data[0, 0]) for packet in packets))
        self._emit(*(Packet(np.repeat(packet.data, self.repeat, axis=0), packet.tags) for packet in packets))


class Counter(FramedBlock):
    """A source of numbered packets, which fills one output before it begins on the next."""

    def __init__(self, count, length, outputs=1):
        super().__init__("counter", [], [FLOATS] * outputs)
        self.count, self.length, self.outputs, self.made = count, length, outputs, 0

    def _process(self, packets):
        for index in reversed(range(self.outputs)):
            self._emit(*[None] * index, Packet(np.full(self.length, self.made, np.float32)))
        self.made += 1
        if self.made == self.count:
            self._finish()


def numbered(numbers, length=5, ids=False):
    packets = [np.full((length, 1), number, np.float32) for number in numbers]
    return qa.tagged_stream(packets, [{"frame_id": number} if ids else {} for number in numbers])


def with_length(stream, packet, value):
    stream.tags = [(at, key, value if (at, key) == (5 * packet, "packet_len") else old) for at, key, old in stream.tags]
    stream.tags = [tag for tag in stream.tags if tag[2] is not None]
    return stream


def test_a_fatal_error_is_logged_kept_and_ends_an_endless_graph(capfd):
    block, graph = Through(), gr.top_block()
    graph.connect(numbered([1, -2]).source(repeat=True), block, blocks.null_sink(4))
    with pytest.raises(KeyError, match="minus two"):
        qa.run_graph(graph, 10)
    assert isinstance(block.error(), KeyError)
    assert "minus two" in "".join(capfd.readouterr())


def test_an_error_while_forecasting_ends_the_graph():
    class Broken(Through):
        def _pair(self, gatherers):
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        qa.run(Broken(), numbered([1]), timeout=10)


def test_a_block_that_nothing_refers_to_survives():
    script = """
import gc
from gnuradio import blocks, gr
from gnuradio.xlmimo.blocks.runtime.framing import FramedBlock, Port
from gnuradio.xlmimo.blocks import qa
import numpy as np
class Copy(FramedBlock):
    def __init__(self):
        super().__init__("copy", [Port(np.float32)], [Port(np.float32)])
    def _process(self, packets):
        self._emit(*packets)
class Theirs(gr.hier_block2):
    def __init__(self):
        super().__init__("theirs", gr.io_signature(1, 1, 4), gr.io_signature(1, 1, 4))
        self.connect(self, Copy(), self)
graph, sink = gr.top_block(), blocks.vector_sink_f()
graph.connect(qa.tagged_stream([np.ones(3)]).source(), Copy(), Theirs(), sink)
gc.collect()
graph.run()
print(sink.data())
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout.strip()) == (0, "[1.0, 1.0, 1.0]"), done.stderr


def test_a_block_goes_when_its_graph_does():
    block = Through()
    qa.run(block, numbered([1]))
    alive = weakref.ref(block)
    del block
    gc.collect()
    assert alive() is None


def test_packets_far_larger_than_any_buffer_pass_and_the_last_comes_out():
    graph, last = gr.top_block(), Through(outputs=0)
    graph.connect(Counter(2, 3_000_000), blocks.copy(4), Through(), last)
    qa.run_graph(graph)
    assert last.seen == [(0,), (1,)]


@CUTS
def test_tags_stay_on_their_packet_across_a_rate_change(max_items):
    stream = numbered([1, 2, 3], ids=True)
    stream.tags.append((7, "note", "inside"))
    (out,) = qa.run(Through(repeat=3), stream, max_items=max_items).outputs
    assert out.data[:, 0].tolist() == [1] * 15 + [2] * 15 + [3] * 15
    starts = [(15 * i, key, value) for i in range(3) for key, value in (("packet_len", 15), ("frame_id", i + 1))]
    assert sorted(out.tags) == sorted([*starts, (17, "note", "inside")])


@pytest.mark.parametrize(("vlen", "outputs"), [(1, 1), (4096, 1), (1, 512)])
def test_buffers_are_large_but_bounded_in_bytes(vlen, outputs):
    block = Through(outputs=outputs, port=Port(np.complex64, vlen))
    total = sum(block.min_output_buffer(index) for index in range(outputs)) * 8 * vlen
    assert 2 << 20 <= total <= 32 << 20


def test_numpy_values_become_plain_tags():
    values = {"a": np.float32(0.5), "b": np.int64(3), "c": np.bool_(True), "d": [np.uint8(1)], "e": (2**63, 0.25)}
    assert from_pmt(to_pmt(values)) == {"a": 0.5, "b": 3, "c": True, "d": [1], "e": (2**63, 0.25)}
    assert from_pmt(make_tags({"x": np.ones((2, 2), np.float32), "y": None})[-1].value).tolist() == [1] * 4
    assert read_pdu(make_pdu({"user": np.int32(2)}, b"\x00\xff")) == ({"user": 2}, b"\x00\xff")
    with pytest.raises(ValueError, match="not a PDU"):
        read_pdu(pmt.intern("hello"))


@CUTS
@pytest.mark.parametrize("ids", [False, True])
@pytest.mark.parametrize("length", [9, 0, -5, 2.5, "five", 2**62, None])
def test_a_bad_length_costs_one_frame_and_the_rest_stay_paired(length, ids, max_items, capfd):
    block = Through(2, 2)
    qa.run(block, numbered(range(4), ids=ids), with_length(numbered(range(4), ids=ids), 1, length), max_items=max_items)
    assert block.seen == [(0, 0), (2, 2), (3, 3)]
    assert block.dropped() == 1
    assert "dropped" in "".join(capfd.readouterr())


@pytest.mark.parametrize("ids", [False, True])
def test_a_length_tag_that_is_too_short_costs_one_frame(ids):
    halved, block = numbered(range(4), 10, ids), Through(2, 2)
    qa.run(block, with_length(halved, 2, 5), numbered(range(4), ids=ids))
    assert (block.seen, block.dropped()) == ([(0, 0), (2, 2), (3, 3)], 1)


@CUTS
@pytest.mark.parametrize("ids", [False, True])
def test_a_length_tag_that_is_too_short_does_not_shift_the_pairing(ids, max_items):
    """The short packet itself goes on if it is read before the items behind it have come."""
    halved, block = numbered(range(4), 10, ids), Through(2, 2)
    qa.run(block, with_length(halved, 2, 5), numbered(range(4), ids=ids), max_items=max_items)
    assert ([pair for pair in block.seen if pair != (1, 1)], block.dropped()) == ([(0, 0), (2, 2), (3, 3)], 1)


def test_stray_items_between_packets_cost_no_frame():
    stray = qa.Stream(np.float32([9, 9, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1]), [(2, "packet_len", 5), (7, "packet_len", 5)])
    block = Through(2, 2)
    qa.run(block, stray, numbered([0, 1]))
    assert (block.seen, block.dropped()) == ([(0, 0), (1, 1)], 1)


@CUTS
@pytest.mark.parametrize("outputs", [0, 2])
@pytest.mark.parametrize(
    ("left", "right", "paired"),
    [([0, 1, 2, 3], [0, 2, 3], [0, 2, 3]), ([1, 4, 5], [0, 2, 3, 4, 5], [4, 5]), ([0, 2], [0, 1, 2], [0, 2])],
)
def test_a_frame_without_a_partner_is_dropped_and_counted(left, right, paired, outputs, max_items):
    block = Through(2, outputs)
    qa.run(block, numbered(left, ids=True), numbered(right, 11, ids=True), max_items=max_items)
    assert block.seen == [(number, number) for number in paired]
    assert block.dropped() == len(left) + len(right) - 2 * len(paired)


def test_a_corrupt_frame_number_costs_only_its_frame():
    block = Through(2, 2)
    qa.run(block, numbered([0, 999, *range(2, 600)], 500, ids=True), numbered(range(600), 500, ids=True))
    assert (len(block.seen), block.dropped()) == (599, 2)


def test_an_endless_stream_with_no_length_tags_is_not_swallowed_in_silence(capfd):
    graph = gr.top_block()
    graph.connect(blocks.null_source(4), Through(), blocks.null_sink(4))
    with pytest.raises(TimeoutError):
        qa.run_graph(graph, 0.3)
    assert "until a packet_len tag" in "".join(capfd.readouterr())


@pytest.mark.parametrize("outputs", [0, 1])
def test_a_stream_with_no_tags_or_a_cut_last_packet_is_reported(outputs):
    for stream, whole in ((qa.Stream(np.ones(20)), 0), (with_length(numbered([1, 2]), 1, 9), 1)):
        block = Through(outputs=outputs)
        qa.run(block, stream)
        assert (len(block.seen), block.dropped()) == (whole, 1)


def test_a_packet_that_the_block_refuses_is_counted():
    block = Through()
    (out,) = qa.run(block, numbered([1, -1, 2])).outputs
    assert ([packet[0, 0] for packet in out.packets()], block.dropped()) == ([1, 2], 1)


@pytest.mark.parametrize("outputs", [0, 1])
def test_inputs_that_are_filled_one_after_the_other_do_not_deadlock(outputs):
    graph, source, block = gr.top_block(), Counter(2, 2_500_000, outputs=2), Through(2, outputs)
    for index in range(2):
        graph.connect((source, index), (block, index))
    if outputs:
        graph.connect(block, blocks.null_sink(4))
    qa.run_graph(graph, 20)
    assert block.seen == [(0, 0), (1, 1)]


@CUTS
def test_untagged_inputs_come_plain_or_in_fixed_packets(max_items):
    stream = qa.Stream(np.arange(20.0), [(13, "note", 1)])
    (plain,) = qa.run(Through(port=Port(np.float32, tagged=False)), stream, max_items=max_items).outputs
    assert (plain.data[:, 0].tolist(), plain.tags) == (list(range(20)), stream.tags)
    (cut,) = qa.run(Through(port=Port(np.float32, tagged=False, packet_items=8)), stream, max_items=max_items).outputs
    assert cut.tags == [(0, "packet_len", 8), (8, "packet_len", 8), (13, "note", 1)]


def test_messages_drive_a_source_and_a_bad_one_is_dropped():
    class Player(FramedBlock):
        def __init__(self):
            super().__init__("player", [], [Port(np.uint8)])
            self._add_message_input("in", self.play)

        def play(self, message):
            if not pmt.is_pair(message):
                raise MalformedPacket("no PDU")
            self._emit(Packet(np.frombuffer(read_pdu(message)[1], np.uint8)))

        def _process(self, packets):
            pass

    block = Player()
    (out,) = qa.run(block, post={"in": [make_pdu({}, b"ab"), pmt.PMT_T, make_pdu({}, b"c")]}, timeout=10).outputs
    assert ([packet.tobytes() for packet in out.packets()], block.dropped()) == ([b"ab", b"c"], 1)


def test_a_stalled_neighbour_bounds_what_is_made_and_endless_work_stops():
    class Stalled(Through):
        def _process(self, packets):
            while True:
                time.sleep(0.005)
                yield

    graph, source = gr.top_block(), Counter(-1, 250_000)
    graph.connect(source, Through(), Stalled(outputs=0))
    with pytest.raises(TimeoutError):
        qa.run_graph(graph, 0.5)
    graph.wait()
    assert 0 < source.made < 30


def test_blas_has_one_thread_only_while_blocks_run():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    class Spy(Through):
        def _process(self, packets):
            self.seen.append(threads())

    block = Spy()
    with ThreadPoolExecutor(1) as setter:  # From 3.8, threadpoolctl obeys no other thread while this one lives.
        limits = setter.submit(threadpool_limits, 2).result()
    before = threads()
    qa.run(block, numbered([1]))
    with limits:
        assert threads() == before
    assert block.seen[0] <= {1}


def test_packets_are_whole_again_after_locking_and_unlocking():
    graph, last = gr.top_block(), Through(outputs=0)
    graph.connect(Counter(100, 300_001), Through(), last)
    graph.start()
    for _ in range(3):
        graph.lock()
        graph.unlock()
    graph.wait()
    # GNU Radio clears the tags in its buffers, which costs the packets that lie there.
    assert last.seen == sorted(set(last.seen))
    assert last.seen[-1] == (99,)
