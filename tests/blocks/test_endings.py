"""Flowgraphs end when they should, and leave the process as they found it."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from gnuradio import blocks, gr, xlmimo
from gnuradio.xlmimo import qa
from gnuradio.xlmimo.blocks.runtime import audience
from gnuradio.xlmimo.blocks.runtime.framing import FramedBlock
from gnuradio.xlmimo.blocks.runtime.lifetime import readers
from gnuradio.xlmimo.blocks.runtime.packets import Port
from support.data_link import over_the_channel

PLAIN = Port(np.float32, tagged=False)
FRAME = xlmimo.frame_preset("lab", num_users=2, data_symbols=2)


class Copy(FramedBlock):
    def __init__(self, fails_in=None):
        super().__init__("copy", [PLAIN], [PLAIN, PLAIN._replace(optional=True)])
        self.fails_in = fails_in

    def _process(self, packets):
        self.check("work")
        packets[0].data = packets[0].data.copy()
        self._emit(*packets * 2)

    def start(self):
        self.check("start")
        return super().start()

    def stop(self):
        self.check("stop")
        return super().stop()

    def check(self, where):
        if where == self.fails_in:
            raise KeyError(where)


def trickle(graph, *chain):
    """An endless source that would take ten seconds to fill one of our buffers."""
    graph.connect(blocks.null_source(4), blocks.throttle(4, 1e5), *chain)


def test_a_head_block_ends_the_blocks_before_it(monkeypatch):
    monkeypatch.setattr(audience, "_GRACE_SECONDS", 1000)
    graph, first, sink = gr.top_block(), Copy(), blocks.vector_sink_f()
    trickle(graph, first, Copy(), blocks.head(4, 100), sink)
    qa.run_graph(graph)
    assert len(sink.data()) == 100 and first.nitems_written(0) < first.min_output_buffer(0) / 2


def test_a_head_block_is_seen_through_a_hierarchical_block(monkeypatch):
    monkeypatch.setattr(audience, "_GRACE_SECONDS", 1000)
    burst = qa.run(xlmimo.simulated_source(FRAME, 64, 20, num_frames=1, gap=2000, vector_output=True)).outputs[0]
    graph, receiver = gr.top_block(), xlmimo.uplink_receiver(FRAME, 64, vector_input=True)
    source, head = burst.source(repeat=True), blocks.head(32, 96)
    graph.connect(source, blocks.throttle(8 * 64, 5e4), receiver, head, blocks.null_sink(32))
    qa.run_graph(graph)
    assert 1 <= receiver.frames() < 200  # Its output buffer holds 1,365.


def test_a_head_block_behind_a_message_connection_ends_the_link():
    frame, graph = xlmimo.frame_preset("lab", num_users=1, code_rate=0.5), gr.top_block()
    encoder, decoder, sink = xlmimo.packet_encoder(frame, 0, True), xlmimo.packet_decoder(), blocks.vector_sink_b()
    graph.connect(blocks.vector_source_b([1, 2, 3], True), encoder)
    graph.msg_connect(over_the_channel(graph, frame, [encoder]), "payloads", decoder, "payloads")
    graph.connect(decoder, blocks.head(1, 999), sink)
    qa.run_graph(graph)
    assert sink.data() == [1, 2, 3] * 333


def test_other_readers_get_a_short_stream_whole_and_an_endless_one_is_cut_aloud(monkeypatch, capfd):
    monkeypatch.setattr(audience, "_GRACE_SECONDS", 1000)
    graph, block, sink = gr.top_block(), Copy(), blocks.vector_sink_f()
    graph.connect(qa.Stream(np.ones(30_000)).source(), blocks.throttle(4, 1e5), block, sink)
    graph.connect((block, 1), blocks.head(4, 1), blocks.null_sink(4))
    qa.run_graph(graph)
    assert len(sink.data()) == 30_000

    monkeypatch.setattr(audience, "_GRACE_SECONDS", 0.1)
    graph, block = gr.top_block(), Copy()
    trickle(graph, block, blocks.null_sink(4))
    graph.connect((block, 1), blocks.head(4, 1), blocks.null_sink(4))
    qa.run_graph(graph)
    assert "its other readers get no more" in "".join(capfd.readouterr())


def test_a_reader_that_was_disconnected_has_no_say():
    graph, block, head, sink = gr.top_block(), Copy(), blocks.head(4, 1), blocks.vector_sink_f()
    graph.connect(qa.Stream(np.ones(30_000)).source(), blocks.throttle(4, 1e5), block, head, blocks.null_sink(4))
    graph.disconnect(block, head)
    graph.connect(blocks.null_source(4), head)
    graph.connect(block, sink)
    assert list(readers(block, 0)) == [sink]
    qa.run_graph(graph)
    assert len(sink.data()) == 30_000


@pytest.mark.parametrize("where", ["start", "work", "stop"])
def test_an_error_is_kept_and_ends_the_blocks_before_it(where):
    graph, first = gr.top_block(), Copy()
    trickle(graph, first, Copy(where), blocks.head(4, 100), blocks.null_sink(4))
    with pytest.raises(KeyError, match=where):
        qa.run_graph(graph)
    assert first.nitems_written(0) < first.min_output_buffer(0) / 2
    for thread in threading.enumerate():
        if thread.name == "xlmimo-blas-limit":
            thread.join(10)
            assert not thread.is_alive()


FORKING = """
import multiprocessing
import numpy as np
from gnuradio import blocks, gr, xlmimo
from gnuradio.xlmimo import qa
from threadpoolctl import threadpool_info

def threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

def transmitter():
    return xlmimo.ofdm_transmitter(xlmimo.frame_preset("lab"))

def run():
    qa.run(transmitter(), np.zeros(20_000, np.uint8))
    return threads()

def in_a_child():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(run).get(30)

transmitter()
before = threads()
for _ in range(3):
    graph = gr.top_block()
    graph.connect(qa.Stream(np.zeros(9, np.uint8)).source(), transmitter(), blocks.null_sink(8))
    graph.connect(qa.Stream(np.zeros(200_000, np.uint8)).source(), transmitter(), blocks.null_sink(8))
    graph.run()
assert threads() == before == in_a_child(), (before, threads())
"""


def test_blas_threads_come_back_and_a_forked_worker_runs():
    env = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run([sys.executable, "-c", FORKING], env=env, capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stderr
