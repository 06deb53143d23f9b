"""What release 0.1.0 wrote, by way of make_stored.py, still opens whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo import qa
from gnuradio.xlmimo.cli.main import main
from gnuradio.xlmimo.files import results

STORED = Path(__file__).with_name("stored")
CONTENTS = json.loads((STORED / "contents.json").read_text())
SWEEP = ["sweep", "--antennas", "8", "--users", "2", "--snr", "4", "8", "--out", "sweep", "--draws"]


def test_a_frame_file_describes_the_same_frame():
    frame = xlmimo.load_frame(STORED / "frame.toml")
    assert (frame.num_users, frame.data_symbols, frame.fft_size, frame.prefix, frame.code_rate) == (2, 2, 64, 16, 0.5)
    assert [frame.payload_bytes(user) for user in range(2)] == [len(each) // 2 for each in CONTENTS["payloads"]]


def test_a_recording_gives_its_samples_tags_and_payloads():
    (played,) = qa.run(xlmimo.capture_source(STORED / "recording.sigmf-meta", vector_output=True)).outputs
    assert played.data.tobytes() == (STORED / "recording.sigmf-data").read_bytes()
    tags = [played.values(key) for key in ("rx_time", "rx_rate", "rx_freq")]
    assert tags == [[(1_700_000_000, 0.25)], [1e6], [2.45e9]]
    receiver = xlmimo.uplink_receiver(xlmimo.load_frame(STORED / "frame.toml"), 2, vector_input=True)
    pdus = qa.run(receiver, played, messages=["payloads"]).messages["payloads"]
    assert [payload.hex() for metadata, payload in pdus if metadata["crc_ok"]] == CONTENTS["payloads"]


@pytest.mark.parametrize("version", [xlmimo.__version__, "99.0"])
def test_a_finished_sweep_shows_its_table_and_plot(tmp_path, monkeypatch, capsys, version):
    monkeypatch.setattr(results, "__version__", version)
    monkeypatch.chdir(tmp_path)
    shutil.copy(STORED / "sweep.json", tmp_path)
    assert main([*SWEEP, "8"]) == 0
    assert "ncs-iga               4  2.06e-01" in capsys.readouterr().out
    rows = zip(*((folder / "sweep.csv").read_text().splitlines() for folder in (STORED, tmp_path)), strict=True)
    assert all(now.startswith(was) for was, now in rows)
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
    if version != "0.1.0":
        assert main([*SWEEP, "9", "--errors", "1000"]) == 1
        assert "cannot add draws" in capsys.readouterr().err
    assert (tmp_path / "sweep.json").read_bytes() == (STORED / "sweep.json").read_bytes()


def test_a_panels_packet_is_detected():
    with np.load(STORED / "panel.npz") as panel:
        items, y, h, noise_var = (panel[name] for name in ("items", "y", "h", "noise_var"))
    tags = [(at, key, tuple(value) if isinstance(value, list) else value) for at, key, value in CONTENTS["panel_tags"]]
    symbols = qa.run(xlmimo.panel_detector(1, 2, algorithm="lmmse"), qa.Stream(items, tags)).outputs[0].data
    gain = np.linalg.solve(h.conj().swapaxes(1, 2) @ h + noise_var * np.eye(2), h.conj().swapaxes(1, 2))
    expected = y @ gain.swapaxes(1, 2) / np.einsum("knm,kmn->kn", gain, h)[:, None]
    np.testing.assert_allclose(symbols, expected.swapaxes(0, 1).reshape(-1, 2), atol=1e-3)
