"""What each release wrote, by way of its make_stored.py, still opens whole."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from gnuradio import blocks, gr, xlmimo
from gnuradio.xlmimo import qa
from gnuradio.xlmimo.cli.main import main
from support.pmts import stored_pdus

SWEEP = ["sweep", "--antennas", "8", "--users", "2", "--snr", "4", "8", "--out", "sweep", "--draws"]
FROM_0_2_0 = pytest.mark.parametrize("stored", ["0.2.0"], indirect=True)


@pytest.fixture(params=["0.1.0", "0.2.0"])
def stored(request):
    return Path(__file__).with_name(request.param) / "stored"


@pytest.fixture
def contents(stored):
    return json.loads((stored / "contents.json").read_text())


def test_a_frame_file_describes_the_same_frame(stored, contents):
    frame = xlmimo.load_frame(stored / "frame.toml")
    assert (frame.num_users, frame.data_symbols, frame.fft_size, frame.prefix, frame.code_rate) == (2, 2, 64, 16, 0.5)
    assert [frame.payload_bytes(user) for user in range(2)] == [len(each) // 2 for each in contents["payloads"]]


def test_a_recording_gives_its_samples_tags_and_payloads(stored, contents):
    (played,) = qa.run(xlmimo.capture_source(stored / "recording.sigmf-meta", vector_output=True)).outputs
    assert played.data.tobytes() == (stored / "recording.sigmf-data").read_bytes()
    tags = [played.values(key) for key in ("rx_time", "rx_rate", "rx_freq")]
    assert tags == [[(1_700_000_000, 0.25)], [1e6], [2.45e9]]
    receiver = xlmimo.uplink_receiver(xlmimo.load_frame(stored / "frame.toml"), 2, vector_input=True)
    pdus = qa.run(receiver, played, messages=["payloads"]).messages["payloads"]
    assert [payload.hex() for metadata, payload in pdus if metadata["crc_ok"]] == contents["payloads"]


def pose_as(version, monkeypatch):
    """Change the version in the package, and wherever `sweep` has imported it to."""
    assert callable(xlmimo.sweep)
    for name, module in list(sys.modules.items()):
        if name.startswith(xlmimo.__name__) and hasattr(module, "__version__"):
            monkeypatch.setattr(module, "__version__", version)


@pytest.mark.slow
@pytest.mark.parametrize("version", [xlmimo.__version__, "99.0"])
def test_a_finished_sweep_shows_its_table_and_plot(stored, tmp_path, monkeypatch, capsys, version):
    pose_as(version, monkeypatch)
    monkeypatch.chdir(tmp_path)
    shutil.copy(stored / "sweep.json", tmp_path)
    assert main([*SWEEP, "8"]) == 0
    assert "ncs-iga               4  2.06e-01" in capsys.readouterr().out
    rows = zip(*((folder / "sweep.csv").read_text().splitlines() for folder in (stored, tmp_path)), strict=True)
    assert all(now.startswith(was) for was, now in rows)
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
    if version != stored.parent.name:
        assert main([*SWEEP, "9", "--errors", "1000"]) == 1
        assert f"{version} cannot add draws" in capsys.readouterr().err
    assert (tmp_path / "sweep.json").read_bytes() == (stored / "sweep.json").read_bytes()


@pytest.mark.slow
def test_a_panels_packet_is_detected(stored, contents):
    with np.load(stored / "panel.npz") as panel:
        items, y, h, noise_var = (panel[name] for name in ("items", "y", "h", "noise_var"))
    tags = [(at, key, tuple(value) if isinstance(value, list) else value) for at, key, value in contents["panel_tags"]]
    symbols = qa.run(xlmimo.panel_detector(1, 2, algorithm="lmmse"), qa.Stream(items, tags)).outputs[0].data
    gain = np.linalg.solve(h.conj().swapaxes(1, 2) @ h + noise_var * np.eye(2), h.conj().swapaxes(1, 2))
    expected = y @ gain.swapaxes(1, 2) / np.einsum("knm,kmn->kn", gain, h)[:, None]
    np.testing.assert_allclose(symbols, expected.swapaxes(0, 1).reshape(-1, 2), atol=1e-3)


@FROM_0_2_0
def test_a_cells_sweep_gives_its_table(stored, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "copy"))
    assert main(["sweep", "--cell", "cell.toml", "--antennas=2", "--snr=0", "--draws=4", "--out=cell-sweep"]) == 0
    rows = zip(*((folder / "cell-sweep.csv").read_text().splitlines() for folder in (stored, Path())), strict=True)
    assert all(now.startswith(was) for was, now in rows)


@FROM_0_2_0
@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the file knows its detector by Python 3.11's bytecode")
def test_a_sweep_of_a_users_detector_gives_its_counts_and_says_that_it_is_unchecked(stored, contents, tmp_path, caplog):
    def matched(y, h, noise_var, constellation):
        gain = np.sum(np.abs(h) ** 2, axis=1)[:, None]
        return y @ h.conj() / gain, np.ones_like(gain)

    shutil.copy(stored / "own-sweep.json", tmp_path)
    (row,) = xlmimo.sweep([matched], 10, num_antennas=8, num_users=2, draws=8, out=tmp_path / "own-sweep")
    assert row["ber"] == contents["own_ber"] and "could not be checked" in caplog.text
    assert (tmp_path / "own-sweep.png").exists() and (tmp_path / "own-sweep.csv").exists()


@FROM_0_2_0
def test_a_cell_file_and_its_recording_give_the_blocks_that_were_sent(stored, tmp_path):
    cell = xlmimo.load_cell(stored / "cell.toml")
    assert [[(each.rnti, each.rv) for each in grants] for grants in cell.schedule] == [[(7, 0), (8, 0)], [(7, 2)]]
    words = [stored / "slots", "--cell", stored / "cell.toml", "--start-sample", 0, "--out", tmp_path / "bits.npy"]
    assert main(["decode", *map(str, words)]) == 0
    np.testing.assert_array_equal(np.load(tmp_path / "bits.npy"), np.load(stored / "slots-sent.npy"))
    assert np.load(tmp_path / "bits.crc.npy").tolist() == [True] * 3


@FROM_0_2_0
def test_users_packets_give_their_pdus(stored, contents):
    receiver = xlmimo.uplink_receiver(xlmimo.load_frame(stored / "packets-frame.toml"), 1, vector_input=True)
    graph, decoder, store = gr.top_block(), xlmimo.packet_decoder(), blocks.message_debug()
    graph.connect(xlmimo.capture_source(stored / "packets.sigmf-meta", vector_output=True), receiver)
    graph.msg_connect(receiver, "payloads", decoder, "payloads")
    graph.msg_connect(decoder, "pdus", store, "store")
    qa.run_graph(graph)
    assert [data.hex() for _, data in stored_pdus(store)] == contents["pdus"]
    assert decoder.counts() == {"pdus": 3, "bytes": 73, "lost_pdus": 0, "lost_payloads": 0}
