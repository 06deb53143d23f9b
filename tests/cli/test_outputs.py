"""No command loses a file of the user's, or leaves one of its own half written."""

import os
import resource
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo.cli.main import main
from support.bursts import make_bursts
from support.recordings import WAYS, save_sigmf

FRAME = xlmimo.frame_preset("lab", num_users=2, data_symbols=10, sample_rate=5e6, code_rate=0.5)
SIMULATE = ["simulate", "up", "--frames", "1", "--users", "2", "--antennas", "2"]
SWEEP = ["sweep", "--antennas", "4", "--users", "2", "--snr", "5", "--draws", "2", "--detectors", "zf", "--out", "s"]
DECODE = ["decode", "rec", "--frame", "frame.toml", "--out", "bits.npy"]


@pytest.fixture(scope="module")
def samples():
    return make_bursts(FRAME, 2, 1).samples


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, samples):
    monkeypatch.chdir(tmp_path)
    xlmimo.save_frame(FRAME, "frame.toml")
    save_sigmf(tmp_path / "rec", samples)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def refused(words, capsys):
    before = contents()
    assert main(list(map(str, words))) == 1
    assert contents() == before
    return capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
def test_no_file_of_a_recording_is_written_over(way, samples, capsys):
    Path("in").mkdir()
    name = WAYS[way](Path("in"), samples)
    for file in Path("in").iterdir():
        words = ["decode", *(name if isinstance(name, list) else [name]), "--frame", "frame.toml", "--force"]
        assert "is an input" in refused([*words, "--report", file], capsys)


@pytest.mark.parametrize("link", [os.link, os.symlink])
@pytest.mark.parametrize("name", ["bits.npy", "bits.crc.npy"])
def test_nor_under_another_name(link, name, capsys):
    link("rec.sigmf-data", name)
    assert f"{name} is an input" in refused([*DECODE, "--force"], capsys)


def test_nor_a_channel_or_a_frame(capsys):
    np.save("up-sent.npy", np.eye(2))
    assert "is an input" in refused([*SIMULATE, "--channel", "up-sent.npy", "--force"], capsys)
    os.rename("up-sent.npy", "s.csv")
    assert "is an input" in refused([*SWEEP, "--antennas", "2", "--channel", "s.csv", "--force"], capsys)
    Path("up-frame.toml").write_text(text := 'version = 1\npreset = "lab"  # mine\n')
    assert "is an input" in refused([*SIMULATE, "--frame", "up-frame.toml", "--force"], capsys)
    assert main(["simulate", "up", "--frames", "1", "--frame", "up-frame.toml"]) == 0
    assert Path("up-frame.toml").read_text() == text


DERIVED = [(SIMULATE, f"up{end}") for end in (".sigmf-data", ".sigmf-meta", "-frame.toml", "-sent.npy")]
DERIVED += [(SWEEP, f"s.{end}") for end in ("csv", "png", "json")] + [(DECODE, "bits.crc.npy")]


@pytest.mark.slow
@pytest.mark.parametrize(("words", "name"), DERIVED)
def test_a_derived_name_needs_force_unless_the_command_made_the_file(words, name, capsys):
    Path(name).write_text("mine\n")
    assert name in (said := refused(words, capsys)) and "--force" in said
    assert main([*words, "--force"]) == main(words) == 0
    Path(name).write_text("mine, after a run\n")
    assert "--force" in refused(words, capsys)


@pytest.mark.parametrize(("words", "name"), [*DERIVED, (DECODE, "bits.npy")])
def test_a_write_protected_file_stays_even_with_force(words, name, capsys):
    Path(name).write_text("mine\n")
    os.chmod(name, 0o444)
    assert f"{name}: it is write-protected" in refused([*words, "--force"], capsys)


def test_a_real_recording_a_saved_array_and_an_edited_frame_are_not_the_simulators(capsys):
    assert "rec.sigmf-meta" in refused(["simulate", "rec"], capsys)
    assert main(SIMULATE) == 0
    Path("up-frame.toml").write_text(Path("up-frame.toml").read_text().replace("= 40", "= 20"))
    assert "up-frame.toml" in refused(SIMULATE, capsys)
    np.save("up-sent.npy", np.zeros((1, 2, 8), np.uint8))
    assert "up-sent.npy" in refused(SIMULATE, capsys)


@pytest.mark.parametrize(
    ("words", "name"), [(DECODE, "bits.npy"), ([*SWEEP[:-1], "s.csv"], "s.csv"), (["simulate", "a.sigmf"], "a.sigmf")]
)
def test_a_name_given_in_full_is_replaced_and_keeps_its_mode(words, name):
    Path(name).write_text("mine\n")
    os.chmod(name, 0o600)
    assert main(words) == 0
    assert Path(name).read_bytes() != b"mine\n" and os.stat(name).st_mode & 0o777 == 0o600


def test_running_again_leaves_nothing_stale():
    assert main(DECODE) == 0 and os.path.exists("bits.crc.npy")
    xlmimo.save_frame(FRAME.replace(code_rate=None), "frame.toml")
    assert main(DECODE) == 0 and not os.path.exists("bits.crc.npy")
    np.save("bits.crc.npy", [True])
    assert main(DECODE) == 0 and os.path.exists("bits.crc.npy")
    for name, kept in (("up", 2), ("up.sigmf", 1), ("up", 2)):
        assert main(["simulate", name, "--frames", "1", "--users", str(kept)]) == 0
        assert len(list(Path().glob("up.sigmf*"))) == kept


@pytest.mark.slow
def test_a_sweep_starts_again_over_its_own_table(root):
    shutil.copy(root / "tests/released/0.1.0/stored/sweep.csv", "s.csv")
    assert main(SWEEP) == 0
    os.remove("s.json")
    assert main([*SWEEP, "--seed", "1"]) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "limit", "name"),
    [
        ([*DECODE, "--report", "r.csv"], 1000, "bits.npy"),
        ([*DECODE, "--plot", "p.png"], 9000, "p.png"),
        (SIMULATE, 30_000, "up.sigmf-data"),
        (["simulate", "up.sigmf", *SIMULATE[2:]], 62_000, "up.sigmf"),
        (SIMULATE, 50, "up-frame.toml"),
        (SWEEP, 50, "s.json"),
    ],
)
def test_a_write_error_names_the_users_file(words, limit, name, capsys):
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, usual[1]))
    try:
        said = refused(words, capsys)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert f"cannot write {name}: File too large" in said


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_leaves_no_scratch_file(number, samples, tmp_path):
    save_sigmf(tmp_path / "rec", np.tile(samples, (1500, 1)))
    with zipfile.ZipFile("rec.sigmf.zip", "w") as archive:
        for part in ("rec.sigmf-meta", "rec.sigmf-data"):
            archive.write(part)
            os.remove(part)
    Path("out").mkdir()
    with subprocess.Popen(
        [sys.executable, "-m", "gnuradio.xlmimo", *DECODE[:-1], "out/bits.npy"],
        env=os.environ | {"TMPDIR": str(tmp_path / "out")},
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not any(file.stat().st_size > 999 for file in Path("out").glob(".*")):
            time.sleep(0.005)
        process.send_signal(number)
        assert process.communicate(timeout=60)[1] == f"xlmimo: stopped by {number.name}\n".encode()
    assert process.returncode == 128 + number and not os.listdir("out")


def test_the_signal_handlers_are_put_back():
    before = signal.getsignal(signal.SIGTERM)
    assert main(SIMULATE) == 0 and signal.getsignal(signal.SIGTERM) == before


@pytest.mark.timeout(60)
@pytest.mark.parametrize("wrong", [["--workers", "0"], ["--algorithm", "nope"]])
def test_a_wrong_flag_is_refused_before_a_pipe_is_waited_for(wrong, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", "air", "--frames", "1"]) == 0
    os.mkfifo("pipe")
    assert main(["decode", "air", "--frame", "air-frame.toml", "--report", "pipe", *wrong]) == 1
    assert wrong[0].removeprefix("--") in capsys.readouterr().err
