import shlex

import numpy as np
import pytest
import sigmf
from gnuradio import xlmimo
from gnuradio.xlmimo import qa
from gnuradio.xlmimo.cli.main import main


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("name", "words", "sent"),
    [
        ("it's $up", [], "it's $up-sent.npy"),
        ("up.sigmf", ["--code-rate", "1/2"], "up-sent.npy"),
    ],
)
def test_the_command_that_it_prints_decodes_the_recording(capsys, name, words, sent):
    faults = ["--fault", "carrier_offset=-0.3", "dead_antennas=1,5"]
    assert main(["simulate", name, "--frames", "3", "--users", "2", "--snr", "30", "--gap", "0", *faults, *words]) == 0
    assert main(shlex.split(capsys.readouterr().out.splitlines()[-1])[1:]) == 0
    np.testing.assert_array_equal(np.load("bits.npy"), np.load(sent))


def test_the_sigmf_library_reads_the_samples_of_the_simulated_source():
    assert main(["simulate", "up", "--frames", "2", "--antennas", "3", "--code-rate", "0.5", "--seed", "7"]) == 0
    source = xlmimo.simulated_source(xlmimo.load_frame("up-frame.toml"), 3, num_frames=2, vector_output=True, seed=7)
    expected = qa.run(source, messages=["payloads"])
    recording = sigmf.sigmffile.fromfile("up.sigmf-meta")
    recording.validate()
    np.testing.assert_allclose(recording.read_samples(), expected.outputs[0].data, atol=1e-5)
    starts = [annotation["core:sample_start"] for annotation in recording.get_annotations()]
    assert starts == expected.outputs[1].values("frame_start")
    assert np.packbits(np.load("up-sent.npy")).tobytes() == b"".join(data for _, data in expected.messages["payloads"])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--fault", "carier_offset=1"], "carrier_offset"),
        (["--frame", "labb"], "'lab'"),
        (["--frames", str(10**13)], "fewer --frames"),
        (["--antennas", "0"], "antennas"),
        (["--snr", "nan"], "snr"),
    ],
)
def test_a_failure_names_its_cause_and_leaves_no_file(tmp_path, capsys, words, cause):
    assert main(["simulate", "up", *words]) == 1
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
