"""The examples of each release, as it shipped them.

Those for radios meet only a mock. 0.2.0's udp_link is only generated, as it listens on every interface.
"""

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
from support.pmts import stored_pdus
from support.printed_pdus import read_payloads, values

pytestmark = pytest.mark.slow

NUM_FLOWGRAPHS = {"0.1.0": 9, "0.2.0": 15}
USERS_OF_FRAMES = {"0.1.0": [1, 2, 2], "0.2.0": [4, 1, 1, 1, 2, 2, 2]}


@pytest.fixture(scope="module", params=NUM_FLOWGRAPHS)
def release(request):
    return Path(__file__).with_name(request.param)


@pytest.fixture(scope="module")
def scripts(release, tmp_path_factory):
    examples = sorted((release / "examples").glob("*.grc"))
    compiled = compile_flowgraphs(examples, tmp_path_factory.mktemp("released"))
    return {example.stem: script for example, script in zip(examples, compiled, strict=True)}


def test_every_flowgraph_generates_and_every_frame_file_opens(release, scripts):
    assert len(scripts) == NUM_FLOWGRAPHS[release.name]
    for name, script in scripts.items():
        compile(script.read_text(encoding="utf-8"), name, "exec")
    frames = [xlmimo.load_frame(path) for path in sorted((release / "examples/frames").iterdir())]
    assert [frame.num_users for frame in frames] == USERS_OF_FRAMES[release.name]


def test_the_simulations_run(scripts):
    printed = run_flowgraph(scripts["simulated_uplink"], "--frames", 5)
    assert "5 frames sent, 0 missed, 0 false" in printed and printed.split()[-3:-1] == ["20", "0"]
    assert "1 frames sent, 0 missed" in run_flowgraph(scripts["paper_system"], "--used-bins", 64, "--frames", 1)


@pytest.mark.parametrize("release", ["0.2.0"], indirect=True)
def test_the_cell_the_file_link_and_the_stock_chain_run(release, scripts):
    assert len(xlmimo.load_cell(release / "examples/cells/two-ues.toml").grants(4)) == 2
    assert run_flowgraph(scripts["nr_cell"], "--slots", 2).count("       2" * 4) == 4
    assert "0 wrong in 384000 of 384000 bits" in run_flowgraph(scripts["own_ofdm_chain"])
    sent = release / "interface.txt"
    run_flowgraph(scripts["send_files"], "--send0", sent)
    assert scripts["send_files"].with_name("received0.bin").read_bytes() == sent.read_bytes()


def test_playback_runs(release, scripts):
    recording, frame = release / "stored/recording.sigmf-meta", release / "stored/frame.toml"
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


def test_the_usrp_flowgraphs_build_and_the_receiver_decodes(scripts, monkeypatch, application):
    load_with_mock(scripts["usrp_transmitter"], monkeypatch).usrp_transmitter(user=1)
    sent = make_bursts(xlmimo.frame_preset("lab", num_users=2, code_rate=0.5), 4, 2)
    module = load_with_mock(scripts["usrp_receiver"], monkeypatch, list(map(qa.Stream, sent.samples.T)))
    graph, store = module.usrp_receiver(), blocks.message_debug()
    graph.msg_connect(graph.receiver, "payloads", store, "store")
    qa.run_graph(graph)
    assert [metadata["crc_ok"] for metadata, _ in stored_pdus(store)] == [True] * 4
