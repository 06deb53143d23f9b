import csv
import json
import re
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo.cli.main import main
from support.cells import CELL
from support.command import parsers

SMALL = ["sweep", "--antennas", "8", "--users", "2", "--subcarriers", "2"]
SLOW_DETECTOR = """
import os, time

def detect(y, h, noise_var, constellation):
    time.sleep(float(os.environ.get("PAUSE", 0)))
    symbols = y @ h.conj()
    return symbols, abs(symbols) * 0 + 1
"""


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(name):
    with open(name, newline="") as file:
        return list(csv.DictReader(file))


def test_a_sweep_prints_its_table_and_writes_its_files(tmp_path, capsys):
    assert main([*SMALL, "--snr", "-1:-0.7:0.1", "5", "--detectors", "LMMSE", "--code-rate", "1/2", "--quick"]) == 0
    rows = table("sweep.csv")
    assert [row["snr_db"] for row in rows] == ["-1", "-0.9", "-0.8", "-0.7", "5"]
    promised = re.search(r"a first look:\s+--draws\s+(\d+)", parsers("sweep")["sweep"].format_help())[1]
    assert {row["draws"] for row in rows} == {promised}
    printed = capsys.readouterr()
    assert f"{float(rows[0]['ber']):.2e}" in printed.out
    assert "5/5 points done" in printed.err
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_a_file_gives_the_sizes():
    np.save("h.npy", np.eye(6, 3))
    assert (
        main(["sweep", "--channel", "h.npy", "--snr", "9", "--detectors", "zf", "--draws", "2", "--plot", "gmi"]) == 0
    )
    assert table("sweep.csv")[0]["blocks"] == "6"


def test_flags_amend_a_preset():
    assert (
        main([*SMALL, "--preset", "linear-16qam-iterations", "--pool", "4", "--iterations", "2:3", "--draws", "1"]) == 0
    )
    rows = table("linear-16qam-iterations.csv")
    assert {(row["snr_db"], row["iterations"]) for row in rows} == {("13", "2"), ("13", "3"), ("13", "")}


@pytest.mark.slow
def test_killed_and_interrupted_sweeps_resume_with_nothing_lost_or_counted_twice(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(SLOW_DETECTOR)
    command = [
        *SMALL,
        "--snr",
        "5",
        "15",
        "--detectors",
        "mine.py:detect",
        "lmmse",
        "--draws",
        "600",
        "--errors",
        "900",
    ]

    def draws_saved():
        state = tmp_path / "sweep.json"
        return json.loads(state.read_text())["points"][0]["draws"] if state.exists() else 0

    with monkeypatch.context() as slow:
        slow.setenv("PAUSE", "0.01")
        for stop, status in ((signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130)):
            before = draws_saved()
            with subprocess.Popen(
                [sys.executable, "-m", "gnuradio.xlmimo", *command, "--workers", "2"],
                stderr=subprocess.PIPE,
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            ) as process:
                while draws_saved() == before and process.poll() is None:
                    time.sleep(0.02)
                process.send_signal(stop)
                assert b"Traceback" not in process.communicate(timeout=60)[1]
            assert process.returncode == status
            assert before < draws_saved() < 450
    assert main([*command, "--workers", "3"]) == main([*command, "--workers", "1", "--out", "whole"]) == 0
    assert table("sweep.csv") == table("whole.csv")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--preset", "linear-16qam"], "Did you mean"),
        (["--channel", "nowhere.npy"], "no file 'nowhere.npy'"),
        (["--out", "nowhere/s"], "no folder"),
        (["--constellation", "qpsk", "qpsk", "qpsk"], "3 users, not 2"),
        (["--iterations", "1.5"], "iterations must be a whole number"),
    ],
)
def test_bad_settings_give_one_line(capsys, words, message):
    assert main([*SMALL, *words]) == 1
    assert message in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize("series", ["0:2:20", "5:0", "0:5:0", "1,2", "nan", "0:1e9"])
def test_a_bad_series_is_refused(capsys, series):
    with pytest.raises(SystemExit):
        main([*SMALL, "--snr", series])
    assert "FIRST:LAST" in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.slow
def test_a_cells_sweep_knows_its_detector_and_warns_of_the_guard(tmp_path, capsys, caplog):
    (tmp_path / "mine.py").write_text(
        "import numpy as np\ndef detect(y, h, *_): return y @ np.linalg.pinv(h).swapaxes(1, 2), np.load('v.npy')\n"
    )
    xlmimo.save_cell(CELL, "cell.toml")
    words = ["sweep", "--cell", "cell.toml", "--snr", "10", "--draws", "2", "--detectors", "mine.py:detect"]
    words += ["ncs-iga,iterations=1"]
    np.save("v.npy", 0.1)
    assert main(words) == main(words) == 0
    assert len(caplog.messages) == 2 and all("fall back to EP" in message for message in caplog.messages)
    np.save("v.npy", 0.2)
    assert main(words) == 1
    assert "the detector detect has changed" in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.slow
def test_a_cell_preset_gives_each_detector_a_curve_and_each_ue_its_rows(tmp_path, capsys):
    assert main(["sweep", "--preset", "cell-256x48", "--channel", "tdl-a30", "--snr", "0", "--draws", "1"]) == 0
    rows = table("cell-256x48.csv")
    totals = {row["detector"]: (row["blocks"], row["block_errors"]) for row in rows if row["rnti"] == "all"}
    assert totals == dict.fromkeys(("lmmse", "cs-iga", "ncs-iga", "ep-shared"), ("48", "0")) and len(rows) == 4 * 49
    assert len(capsys.readouterr().out.splitlines()) == 5 and (tmp_path / "cell-256x48.png").exists()


@pytest.mark.parametrize("flag", [["--users", "4"], ["--cell", "cell.toml"]])
def test_a_cell_preset_refuses_flags_that_it_would_ignore(flag, capsys):
    assert main(["sweep", "--preset", "cells", *flag]) != 0
    assert f"{flag[0]} does not go with --preset cells" in capsys.readouterr().err
