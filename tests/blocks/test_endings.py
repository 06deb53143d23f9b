"""Flowgraphs end when they should, and leave the process as they found it."""

import os
import subprocess
import sys
import tempfile
import threading

import numpy as np
import pytest
import zmq
from gnuradio import blocks, gr, xlmimo
from gnuradio.xlmimo import qa
from support import limits
from support.data_link import over_the_channel

ONES = qa.tagged_stream([np.ones(100, np.complex64)] * 150, [{"h": np.ones(1, np.complex64)}] * 150)
FRAME = xlmimo.frame_preset("lab", num_users=2, data_symbols=2)


def copier(algorithm="mf"):
    """A detector that gives the ONES back on output 0, and their variances on output 1."""
    return xlmimo.mimo_detector(1, 1, algorithm=algorithm, channel_tag="h")


def trickle(graph, *chain, repeat=True):
    """A source that would take ten seconds to fill one of our buffers."""
    graph.connect(ONES.source(repeat), blocks.throttle(8, 5e4), *chain)


def test_a_head_block_ends_the_blocks_before_it(monkeypatch):
    monkeypatch.setattr(limits.GRACE_SECONDS, 1000)
    graph, first, sink = gr.top_block(), copier(), blocks.vector_sink_c()
    trickle(graph, first, copier(), blocks.head(8, 100), sink)
    qa.run_graph(graph)
    assert len(sink.data()) == 100 and first.nitems_written(0) < first.min_output_buffer(0) / 2


@pytest.mark.slow
def test_a_head_block_is_seen_through_a_hierarchical_block(monkeypatch):
    monkeypatch.setattr(limits.GRACE_SECONDS, 1000)
    burst = qa.run(xlmimo.simulated_source(FRAME, 64, 20, num_frames=1, gap=2000, vector_output=True)).outputs[0]
    graph, receiver = gr.top_block(), xlmimo.uplink_receiver(FRAME, 64, vector_input=True)
    source, head = burst.source(repeat=True), blocks.head(32, 96)
    graph.connect(source, blocks.throttle(8 * 64, 5e4), receiver, head, blocks.null_sink(32))
    qa.run_graph(graph)
    assert 1 <= receiver.frames() < 200  # Its output buffer holds 1,365.


@pytest.mark.slow
def test_a_head_block_behind_a_message_connection_ends_the_link():
    frame, graph = xlmimo.frame_preset("lab", num_users=1, code_rate=0.5), gr.top_block()
    encoder, decoder, sink = xlmimo.packet_encoder(frame, 0, True), xlmimo.packet_decoder(), blocks.vector_sink_b()
    graph.connect(blocks.vector_source_b([1, 2, 3], True), encoder)
    graph.msg_connect(over_the_channel(graph, frame, [encoder]), "payloads", decoder, "payloads")
    graph.connect(decoder, blocks.head(1, 999), sink)
    qa.run_graph(graph)
    assert sink.data() == [1, 2, 3] * 333


@pytest.mark.slow
def test_other_readers_get_a_short_stream_whole_and_an_endless_one_is_cut_aloud(monkeypatch, capfd):
    monkeypatch.setattr(limits.GRACE_SECONDS, 1000)
    graph, block, sink = gr.top_block(), copier(), blocks.vector_sink_c()
    trickle(graph, block, sink, repeat=False)
    graph.connect((block, 1), blocks.head(4, 1), blocks.null_sink(4))
    qa.run_graph(graph)
    assert len(sink.data()) == len(ONES.data)

    monkeypatch.setattr(limits.GRACE_SECONDS, 0.1)
    graph, block = gr.top_block(), copier()
    trickle(graph, block, blocks.null_sink(8))
    graph.connect((block, 1), blocks.head(4, 1), blocks.null_sink(4))
    qa.run_graph(graph)
    assert "its other readers get no more" in "".join(capfd.readouterr())


def test_a_reader_that_was_disconnected_has_no_say(monkeypatch):
    monkeypatch.setattr(limits.GRACE_SECONDS, 0)
    graph, block, head, sink = gr.top_block(), copier(), blocks.head(8, 1), blocks.vector_sink_c()
    trickle(graph, block, head, blocks.null_sink(8), repeat=False)
    graph.disconnect(block, head)
    trickle(graph, blocks.skiphead(8, 2000), head, repeat=False)  # So that it ends while the block runs.
    graph.connect(block, sink)
    qa.run_graph(graph)
    assert len(sink.data()) == len(ONES.data)


def failing_to_start(graph, first, folder, monkeypatch):
    """A sink whose address has gone since its last run."""
    with tempfile.TemporaryDirectory(dir=folder) as gone:
        sink = xlmimo.panel_sink(f"ipc://{gone}/link", 1, linger=0)
        qa.run(sink, qa.tagged_stream([np.ones(1)]))
    graph.connect(first, blocks.complex_to_real(), sink)
    return ValueError, "cannot listen"


def failing_to_work(graph, first, folder, monkeypatch):
    def detector(y, h, noise_var, constellation):
        if y.shape[1] == 100:
            raise KeyError("work")
        return y, 1

    graph.connect(first, copier(detector), blocks.head(8, 100), blocks.null_sink(8))
    return KeyError, "work"


def failing_to_stop(graph, first, folder, monkeypatch):
    def close(socket, *arguments, close=zmq.Socket.close, **options):
        close(socket, *arguments, **options)
        raise KeyError("stop")

    sink = xlmimo.panel_sink(f"ipc://{folder}/link", 1, linger=0)
    graph.connect(first, blocks.head(8, 100), blocks.complex_to_real(), sink)
    monkeypatch.setattr(zmq.Socket, "close", close)
    return KeyError, "stop"


@pytest.mark.slow
@pytest.mark.parametrize("add_reader", [failing_to_start, failing_to_work, failing_to_stop])
def test_an_error_is_kept_and_ends_the_blocks_before_it(add_reader, monkeypatch):
    graph, first = gr.top_block(), copier()
    trickle(graph, first)
    with tempfile.TemporaryDirectory() as folder:  # The name of a socket must be short.
        kind, words = add_reader(graph, first, folder, monkeypatch)
        with pytest.raises(kind, match=words):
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


@pytest.mark.slow
def test_blas_threads_come_back_and_a_forked_worker_runs():
    env = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run([sys.executable, "-c", FORKING], env=env, capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stderr
