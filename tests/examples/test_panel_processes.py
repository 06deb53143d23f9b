"""Panels in processes of their own, joined by ZeroMQ on sockets in a scratch folder."""

import os
import re
import subprocess
import sys
import tempfile
from contextlib import ExitStack

import numpy as np
import pytest
from gnuradio import blocks, gr, xlmimo, zeromq
from gnuradio.xlmimo import qa
from support.grc import compile_flowgraphs
from support.printed_pdus import read_payloads, values
from support.waiting import wait_until

pytestmark = pytest.mark.slow

SETTINGS = {"num_antennas": 12, "num_users": 4, "snr_db": 14, "num_frames": 6}

# Sends its half of the array's frames: one for each number that it reads.
PANEL = f"""
import sys
from gnuradio import blocks, gr, xlmimo, zeromq
from gnuradio.xlmimo import qa

frames, half = qa.make_frames(**{SETTINGS}), slice(int(sys.argv[1]), None, 2)
matched, link = xlmimo.panel_matched_filter(6, 4), zeromq.push_sink(gr.sizeof_float, 4, sys.argv[2], 100, True)
print("ready", file=sys.stderr)
for number in map(int, sys.stdin):
    graph, tags = gr.top_block(), [{{"frame_id": number, "noise_var": frames.noise_var}}]
    for port, stream in enumerate((frames.received, frames.channel)):
        graph.connect(qa.tagged_stream([stream.packets()[number][:, half]], tags).source(), (matched, port))
    graph.connect(matched, link)
    qa.run_graph(graph)
    print("sent", file=sys.stderr)
"""


@pytest.fixture
def addresses():
    # Not tmp_path: the name of a socket has room for about a hundred characters.
    with tempfile.TemporaryDirectory() as folder:
        yield [f"ipc://{folder}/{index}" for index in range(2)]


@pytest.fixture
def start():
    with ExitStack() as cleanup:

        def start_python(*arguments):
            command = [sys.executable, "-u", *map(str, arguments)]
            pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
            process = subprocess.Popen(command, text=True, bufsize=1, **pipes)
            cleanup.enter_context(process)
            cleanup.callback(process.kill)
            return process

        yield start_python


def test_two_processes_give_the_llrs_of_one_array_and_one_may_die_and_return(start, addresses):
    panels = [start("-c", PANEL, index, address) for index, address in enumerate(addresses)]
    graph, sink = gr.top_block(), blocks.vector_sink_f(16)
    detector, demapper = xlmimo.panel_detector(2, 4, timeout=5), xlmimo.soft_demapper(4)
    for index, address in enumerate(addresses):
        graph.connect(zeromq.pull_source(gr.sizeof_float, 4, address, 100, True), (detector, index))
    graph.connect(detector, demapper, sink)
    graph.connect((detector, 1), (demapper, 1))

    def send(number, *senders):
        for panel in senders:
            print(number, file=panel.stdin)
        assert [panel.stderr.readline() for panel in senders] == ["sent\n"] * len(senders)

    def deliver(number, *senders):
        send(number, *senders)
        wait_until(lambda: sink.nitems_read(0) == 48 * (number + 1))

    assert [panel.stderr.readline() for panel in panels] == ["ready\n"] * 2
    graph.start()
    try:
        for number in (0, 1):
            deliver(number, *panels)
        panels[0].kill()
        panels[0].wait()
        panels[0] = start("-c", PANEL, 0, addresses[0])
        for number in (2, 3):
            deliver(number, panels[1])
        assert detector.missing_panels() == [0] and panels[0].stderr.readline() == "ready\n"
        send(4, panels[0])
        wait_until(lambda: detector.nitems_read(0) == 3 * 12 * (4 + 2 * 4))
        deliver(4, panels[1])
        deliver(5, *panels)
    finally:
        graph.stop()
        graph.wait()

    frames = qa.make_frames(**SETTINGS)
    for number, llr in enumerate(np.reshape(sink.data(), (6, 4, 12, 4, 4))):
        used = slice(1, None, 2) if number in (2, 3) else slice(None)
        found = xlmimo.detect(frames.y[number][..., used], frames.h[number][:, used], frames.noise_var, "16qam")
        expected = xlmimo.demap(found.symbols, found.variance, "16qam").swapaxes(0, 1)
        np.testing.assert_allclose(llr, expected, atol=0.02)
    assert [tag.offset // 48 for tag in sink.tags() if str(tag.key) == "missing_panels"] == [2, 3]
    assert (detector.missing_panels(), detector.dropped()) == ([], 0)


def test_the_examples_decode_every_payload_until_a_panel_ends_and_after(root, tmp_path, start, addresses):
    panel, centre = compile_flowgraphs([root / "examples/panel.grc", root / "examples/panel_centre.grc"], tmp_path)
    for script in (panel, centre):
        assert set(re.findall(r"tcp://([^:]*):", script.read_text())) == {"127.0.0.1"}
    panels = [start(panel, "--index", n, "--address", addresses[n], "--frames", 4 + 2 * n) for n in range(2)]
    wait_until(lambda: all(os.path.exists(address.removeprefix("ipc://")) for address in addresses))
    printed = read_payloads(start(centre, "--address0", addresses[0], "--address1", addresses[1], "--timeout", 5), 24)
    assert [process.wait(60) for process in panels] == [0, 0]
    assert values(printed, "crc_ok") == ["#t"] * 24 and "going on without panel 0" in printed
    sinr = np.array(values(printed, "sinr_db"), float).reshape(6, 4).mean(axis=1)
    assert sinr[:4].mean() > sinr[4:].mean() + 2
