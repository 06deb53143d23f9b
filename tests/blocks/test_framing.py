"""Whole packets in and out of a block, against each way in which GNU Radio trips Python blocks."""

import gc
import subprocess
import sys
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, xlmimo
from gnuradio.xlmimo import qa
from support import limits
from support.live import Running
from support.waiting import wait_until
from threadpoolctl import threadpool_info, threadpool_limits

ONE = np.ones(1, np.complex64)
CUTS = pytest.mark.parametrize("max_items", [1, 7, 10_000_000])


class Through(xlmimo.mimo_detector):
    """A detector of one user on one antenna, which passes input 0 on and notes each packet's number in `seen`.

    With one input, it takes its channel from the tag h.
    """

    def __init__(self, inputs=1, action=lambda number: None):
        seen, actions = [], []

        def detector(y, h, noise_var, constellation):
            seen.append(tuple(int(each.flat[0].real) for each in (y, h)[:inputs]))
            for each in actions:
                each(seen[-1][0])
            return y, 1

        super().__init__(1, 1, algorithm=detector, channel_tag="h" if inputs == 1 else None)
        seen.clear()  # The constructor tries the function.
        actions.append(action)
        self.seen = seen


def connected(outputs):
    return [np.complex64, np.float32][:outputs]


class Counter(gr.basic_block):
    """A source of numbered packets, which fills one output before it begins on the next."""

    def __init__(self, count, length, outputs=1):
        super().__init__("counter", None, [np.complex64] * outputs)
        self.set_min_output_buffer(1 << 17)
        self.count, self.length, self.made = count, length, 0

    def general_work(self, input_items, output_items):
        if self.made == self.count:
            return -1
        ports, end = range(len(output_items)), (self.made + 1) * self.length
        port = max(port for port in ports if self.nitems_written(port) < end)
        at = self.nitems_written(port)
        if at % self.length == 0:
            for key, value in (("packet_len", self.length), ("h", ONE)):
                self.add_item_tag(port, at, pmt.intern(key), pmt.to_pmt(value))
        items = output_items[port][: end - at]
        items[:] = self.made
        self.made += port == 0 and at + len(items) == end
        self.produce(port, len(items))
        return -2  # The items have been counted by `produce`.


def numbered(numbers, length=5, ids=False):
    packets = [np.full((length, 1), number, np.complex64) for number in numbers]
    return qa.tagged_stream(packets, [{"h": ONE} | ({"frame_id": number} if ids else {}) for number in numbers])


def with_length(stream, packet, value):
    stream.tags = [(at, key, value if (at, key) == (5 * packet, "packet_len") else old) for at, key, old in stream.tags]
    stream.tags = [tag for tag in stream.tags if tag[2] is not None]
    return stream


def test_a_fatal_error_is_logged_kept_and_ends_an_endless_graph(capfd):
    def fail(number):
        if number == -2:
            raise KeyError("minus two")

    block, graph = Through(action=fail), gr.top_block()
    graph.connect(numbered([1, -2]).source(repeat=True), block, blocks.null_sink(8))
    with pytest.raises(KeyError, match="minus two"):
        qa.run_graph(graph, 10)
    assert isinstance(block.error(), KeyError)
    assert "minus two" in "".join(capfd.readouterr())


@pytest.mark.slow
def test_a_block_that_nothing_refers_to_survives():
    script = """
import gc
from gnuradio import blocks, gr, xlmimo
frame = xlmimo.frame_preset("lab", num_users=1, data_symbols=3)
class Theirs(gr.hier_block2):
    def __init__(self):
        super().__init__("theirs", gr.io_signature(1, 1, 8), gr.io_signature(1, 1, 8))
        self.connect(self, xlmimo.ofdm_demodulator(frame, 1), self)
graph, sink = gr.top_block(), blocks.vector_sink_c()
graph.connect(blocks.vector_source_b([1] * frame.coded_bits(0)), xlmimo.ofdm_transmitter(frame), Theirs(), sink)
gc.collect()
graph.run()
print(len(sink.data()))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout.strip()) == (0, str(52 * (2 + 3))), done.stderr  # Bins of all symbols.


def test_a_block_goes_when_its_graph_does():
    block = Through()
    qa.run(block, numbered([1]))
    alive = weakref.ref(block)
    del block
    gc.collect()
    assert alive() is None


@pytest.mark.slow
def test_packets_far_larger_than_any_buffer_pass_and_the_last_comes_out():
    graph, last = gr.top_block(), Through()
    source = Counter(2, 1_500_000)
    graph.connect(source, blocks.copy(8), Through(), last)
    qa.run_graph(graph)
    assert last.seen == [(0,), (1,)]


@CUTS
def test_tags_stay_on_their_packet_across_a_rate_change(max_items):
    stream = numbered([1, 2, 3], ids=True)
    stream.tags.append((7, "note", "inside"))
    (out,) = qa.run(xlmimo.panel_matched_filter(1, 1), stream, numbered([1] * 3), max_items=max_items).outputs
    assert out.data[:, 0].tolist() == [value for number in (1, 2, 3) for value in [1] * 5 + [number, 0] * 5]
    starts = [(15 * i, key, value) for i in range(3) for key, value in (("packet_len", 15), ("frame_id", i + 1))]
    ours = [tag for tag in out.tags if tag[1] not in ("h", "panel", "panel_end")]
    assert sorted(ours) == sorted([*starts, (17, "note", "inside")])


@pytest.mark.parametrize(("vlen", "outputs"), [(1, 1), (4096, 1), (1, 512)])
def test_buffers_are_large_but_bounded_in_bytes(vlen, outputs, tmp_path):
    np.save(tmp_path / "rec.npy", np.ones((2, vlen * outputs), np.complex64))
    block = xlmimo.capture_source(tmp_path / "rec.npy", vector_output=outputs == 1, antenna_axis=1)
    total = sum(block.min_output_buffer(index) for index in range(outputs)) * 8 * vlen
    assert 2 << 20 <= total <= 32 << 20


def test_numpy_values_become_plain_tags():
    values = {"a": np.float32(0.5), "b": np.int64(3), "c": np.bool_(True), "d": [np.uint8(1)], "e": (2**63, 0.25)}
    stream = qa.tagged_stream([ONE], [{"h": ONE, "values": values, "array": np.ones((2, 2), np.float32)}])
    out = qa.run(Through(), stream).outputs[0]
    assert out.values("values") == [{"a": 0.5, "b": 3, "c": True, "d": [1], "e": (2**63, 0.25)}]
    assert out.values("array")[0].tolist() == [1] * 4


@pytest.mark.slow
@CUTS
@pytest.mark.parametrize("ids", [False, True])
@pytest.mark.parametrize("length", [9, 0, -5, 2.5, "five", 2**62, None])
def test_a_bad_length_costs_one_frame_and_the_rest_stay_paired(length, ids, max_items, capfd):
    block = Through(2)
    qa.run(block, numbered(range(4), ids=ids), with_length(numbered(range(4), ids=ids), 1, length), max_items=max_items)
    assert block.seen == [(0, 0), (2, 2), (3, 3)]
    assert block.dropped() == 1
    assert "dropped" in "".join(capfd.readouterr())


@pytest.mark.parametrize("ids", [False, True])
def test_a_length_tag_that_is_too_short_costs_one_frame(ids):
    halved, block = numbered(range(4), 10, ids), Through(2)
    qa.run(block, with_length(halved, 2, 5), numbered(range(4), ids=ids))
    assert (block.seen, block.dropped()) == ([(0, 0), (2, 2), (3, 3)], 1)


@CUTS
@pytest.mark.parametrize("ids", [False, True])
def test_a_length_tag_that_is_too_short_does_not_shift_the_pairing(ids, max_items):
    """The short packet itself goes on if it is read before the items behind it have come."""
    halved, block = numbered(range(4), 10, ids), Through(2)
    qa.run(block, with_length(halved, 2, 5), numbered(range(4), ids=ids), max_items=max_items)
    assert ([pair for pair in block.seen if pair != (1, 1)], block.dropped()) == ([(0, 0), (2, 2), (3, 3)], 1)


def test_stray_items_between_packets_cost_no_frame():
    stray = qa.Stream(np.complex64([9, 9, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1]), [(2, "packet_len", 5), (7, "packet_len", 5)])
    block = Through(2)
    qa.run(block, stray, numbered([0, 1]))
    assert (block.seen, block.dropped()) == ([(0, 0), (1, 1)], 1)


@CUTS
@pytest.mark.parametrize("outputs", [0, 2])
@pytest.mark.parametrize(
    ("left", "right", "paired"),
    [([0, 1, 2, 3], [0, 2, 3], [0, 2, 3]), ([1, 4, 5], [0, 2, 3, 4, 5], [4, 5]), ([0, 2], [0, 1, 2], [0, 2])],
)
def test_a_frame_without_a_partner_is_dropped_and_counted(left, right, paired, outputs, max_items):
    block = Through(2)
    streams = numbered(left, 22, ids=True), numbered(right, 11, ids=True)
    qa.run(block, *streams, outputs=connected(outputs), max_items=max_items)
    assert block.seen == [(number, number) for number in paired]
    assert block.dropped() == len(left) + len(right) - 2 * len(paired)


@pytest.mark.slow
def test_a_corrupt_frame_number_costs_only_its_frame():
    block = Through(2)
    qa.run(block, numbered([0, 999, *range(2, 600)], 500, ids=True), numbered(range(600), 500, ids=True))
    assert (len(block.seen), block.dropped()) == (599, 2)


def test_an_endless_stream_with_no_length_tags_is_not_swallowed_in_silence(capfd):
    graph = gr.top_block()
    graph.connect(blocks.null_source(8), Through(), blocks.null_sink(8))
    with pytest.raises(TimeoutError):
        qa.run_graph(graph, 0.3)
    assert "until a packet_len tag" in "".join(capfd.readouterr())


@pytest.mark.parametrize("outputs", [0, 1])
def test_a_stream_with_no_tags_or_a_cut_last_packet_is_reported(outputs):
    for stream, whole in ((qa.Stream(np.ones(20, complex)), 0), (with_length(numbered([1, 2]), 1, 9), 1)):
        block = Through()
        qa.run(block, stream, outputs=connected(outputs))
        assert (len(block.seen), block.dropped()) == (whole, 1)


def test_a_packet_that_the_block_refuses_is_counted():
    block, stream = Through(), numbered([1, -1, 2])
    stream.tags.append((5, "noise_var", -1.0))
    out = qa.run(block, stream).outputs[0]
    assert ([packet[0, 0] for packet in out.packets()], block.dropped()) == ([1, 2], 1)


@pytest.mark.parametrize("outputs", [0, 1])
def test_inputs_that_are_filled_one_after_the_other_do_not_deadlock(outputs):
    graph, source, block = gr.top_block(), Counter(2, 1_250_000, outputs=2), Through(2)
    for index in range(2):
        graph.connect((source, index), (block, index))
    if outputs:
        graph.connect(block, blocks.null_sink(8))
    qa.run_graph(graph, 20)
    assert block.seen == [(0, 0), (1, 1)]


@CUTS
def test_an_untagged_input_that_comes_plain_keeps_its_tags_in_place(max_items, tmp_path):
    stream = qa.Stream(np.arange(20) + 0j, [(13, "rx_freq", 1e9)])
    qa.run(xlmimo.capture_sink(tmp_path / "rec", 1, 1e6), stream, max_items=max_items)
    (out,) = qa.run(xlmimo.capture_source(tmp_path / "rec"), max_items=max_items).outputs
    assert (out.data[:, 0].tolist(), [tag for tag in out.tags if tag[1] == "rx_freq"]) == (list(range(20)), stream.tags)


@CUTS
def test_an_untagged_input_that_is_cut_into_packets_gives_each_its_tags(max_items):
    frame = xlmimo.frame_preset("lab", num_users=1, data_symbols=1, constellation="bpsk")
    size = frame.coded_bits(0)
    stream = qa.Stream(np.zeros(2 * size + 4, np.uint8), [(size + 5, "note", 1)])
    (out,) = qa.run(xlmimo.ofdm_transmitter(frame), stream, max_items=max_items).outputs
    length = frame.length
    assert out.tags == [(0, "packet_len", length), (length, "packet_len", length), (length, "note", 1)]


@pytest.mark.slow
def test_a_stalled_neighbour_bounds_what_is_made_and_endless_work_stops(monkeypatch):
    monkeypatch.setattr(limits.SLICE_COST, 1)  # So the last block takes ten minutes over a packet.
    graph, source, first = gr.top_block(), Counter(-1, 125_000), Through()
    stalled = Through(2, lambda number: time.sleep(0.005))
    graph.connect(source, first, stalled)
    graph.connect(first, (stalled, 1))
    with Running(graph):
        wait_until(lambda: len(stalled.seen) > 100)
    assert 0 < source.made < 30 and len(stalled.seen) < 125_000


def test_blas_has_one_thread_only_while_blocks_run():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen = []
    block = Through(action=lambda number: seen.append(threads()))
    with ThreadPoolExecutor(1) as setter:  # From 3.8, threadpoolctl obeys no other thread while this one lives.
        limits = setter.submit(threadpool_limits, 2).result()
    before = threads()
    qa.run(block, numbered([1]))
    with limits:
        assert threads() == before
    assert seen[0] <= {1}


@pytest.mark.slow
def test_packets_are_whole_again_after_locking_and_unlocking():
    graph, source, last = gr.top_block(), Counter(100, 150_001), Through()
    graph.connect(source, Through(), last)
    graph.start()
    for _ in range(3):
        graph.lock()
        graph.unlock()
    graph.wait()
    # GNU Radio clears the tags in its buffers, which costs the packets that lie there.
    assert last.seen == sorted(set(last.seen))
    assert last.seen[-1] == (99,)
