import numpy as np
import pytest
from gnuradio.xlmimo.cli.main import main
from matplotlib.figure import Figure
from matplotlib.image import imread


@pytest.mark.slow
def test_the_demo_delivers_payloads_and_draws_each_user(tmp_path, capsys):
    assert main(["demo", "--frames", "8", "--out", str(tmp_path / "demo.png")]) == 0
    printed = capsys.readouterr().out
    assert "8 frames sent, 0 missed, 0 false" in printed
    rows = {words[0]: words[1:] for words in map(str.split, printed.splitlines())}
    assert [rows[user][3:5] for user in "0123"] == [["8", "0"]] * 4
    assert 0 < float(rows["3"][2]) < 0.0005
    colours = imread(tmp_path / "demo.png")[..., :3]
    coloured = np.ptp(colours, axis=-1) > 0.3
    assert all(panel.sum() > 200 for panel in np.array_split(coloured, 5, axis=1)[1:])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--out", "nowhere/demo.png"], "no folder"),
        (["--out", "demo.txt"], ".png"),
        (["--algorithm", "ncsiga"], "ncs-iga"),
        (["--frames", "0"], "--frames"),
        (["--snr", "-40", "--frames", "2"], "raise --snr"),
    ],
)
def test_a_failure_names_its_cause_and_leaves_no_file(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", *words]) == 1
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("permission", [["--force"], ["--out", "demo.png"]])
def test_the_default_picture_replaces_only_the_demos_own(tmp_path, monkeypatch, capsys, permission):
    monkeypatch.chdir(tmp_path)
    Figure().savefig("demo.png")
    theirs, demo = (tmp_path / "demo.png").read_bytes(), ["demo", "--frames", "1"]
    assert main(demo) == 1
    assert "--force" in capsys.readouterr().err and (tmp_path / "demo.png").read_bytes() == theirs
    assert [main(demo + permission), main(demo)] == [0, 0]
    assert (tmp_path / "demo.png").read_bytes() != theirs


def test_the_unsigned_picture_of_the_first_release_is_the_demos_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Figure(figsize=(11, 3.3), dpi=100).savefig("demo.png")
    assert main(["demo", "--frames", "1"]) == 0
