"""The examples of release 0.1.0, as it shipped them. Those for radios are generated, and meet only a mock."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from gnuradio import blocks, xlmimo
from gnuradio.xlmimo import qa
from support.bursts import make_bursts
from support.grc import compile_flowgraphs, run_flowgraph
from support.mock_uhd import load_with_mock
from support.printed_pdus import read_payloads, values

HERE = Path(__file__).parent
EXAMPLES = sorted((HERE / "examples").glob("*.grc"))


@pytest.fixture(scope="module")
def scripts(tmp_path_factory):
    compiled = compile_flowgraphs(EXAMPLES, tmp_path_factory.mktemp("released"))
    return {example.stem: script for example, script in zip(EXAMPLES, compiled, strict=True)}


def test_every_flowgraph_generates_and_every_frame_file_opens(scripts):
    assert len(scripts) == 9
    for name, script in scripts.items():
        compile(script.read_text(encoding="utf-8"), name, "exec")
    frames = [xlmimo.load_frame(path) for path in sorted((HERE / "examples/frames").iterdir())]
    assert [frame.num_users for frame in frames] == [1, 2, 2]


def test_the_simulations_run(scripts):
    printed = run_flowgraph(scripts["simulated_uplink"], "--frames", 5)
    assert "5 frames sent, 0 missed, 0 false" in printed and printed.split()[-3:-1] == ["20", "0"]
    assert "1 frames sent, 0 missed" in run_flowgraph(scripts["paper_system"], "--used-bins", 64, "--frames", 1)


def test_playback_runs(scripts):
    recording, frame = HERE / "stored/recording.sigmf-meta", HERE / "stored/frame.toml"
    run_flowgraph(scripts["playback"], "--recording", recording, "--antennas", 2, "--frame-file", frame)
    llr = np.fromfile(scripts["playback"].with_name("llrs.f32"), np.float32).reshape(2 * 48, 2, 4)
    assert llr[:, 1].all() and not llr[:, 0, 2:].any()


def test_the_panels_run(scripts):
    with tempfile.TemporaryDirectory() as folder:  # The name of a socket must be short.
        links = [f"ipc://{folder}/{index}" for index in range(2)]
        lines = [[scripts["panel"], "--index", str(n), "--address", links[n], "--frames", "2"] for n in range(2)]
        lines.append([scripts["panel_centre"], "--address0", links[0], "--address1", links[1], "--timeout", "60"])
        started = [subprocess.Popen([sys.executable, "-u", *line], stdout=subprocess.PIPE, text=True) for line in lines]
        try:
            assert values(read_payloads(started[-1], 8), "crc_ok") == ["#t"] * 8
        finally:
            for process in started:
                process.kill()
                process.communicate()


def test_the_usrp_flowgraphs_build_and_the_receiver_decodes(scripts, monkeypatch):
    load_with_mock(scripts["usrp_transmitter"], monkeypatch).usrp_transmitter(user=1)
    sent = make_bursts(xlmimo.frame_preset("lab", num_users=2, code_rate=0.5), 4, 2)
    module = load_with_mock(scripts["usrp_receiver"], monkeypatch, list(map(qa.Stream, sent.samples.T)))
    graph, store = module.usrp_receiver(), blocks.message_debug()
    graph.msg_connect(graph.receiver, "payloads", store, "store")
    qa.run_graph(graph)
    assert [metadata["crc_ok"] for metadata, _ in qa._stored(store)] == [True] * 4
