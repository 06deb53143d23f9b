import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo import qa
from gnuradio.xlmimo.cli.main import main
from support.command import parsers


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def parsed(command, *words):
    return parsers(command)[command].parse_args(words)


def assert_simulates(fault, impairments, users):
    assert main(["simulate", "up", "--frames", "1", "--antennas", "1", "--users", str(users), "--fault", fault]) == 0
    source = xlmimo.simulated_source(xlmimo.load_frame("up-frame.toml"), 1, num_frames=1, impairments=impairments)
    np.testing.assert_allclose(np.fromfile("up.sigmf-data", "<c8"), qa.run(source).outputs[0].data[:, 0], atol=1e-5)


def test_options_take_prefixes_and_exponents():
    got = parsed("sweep", "--draws", "1e3", "--errors", "1k", "--delay-spread", "100n", "--carrier", "3.5GHz")
    assert (got.draws, got.errors, got.delay_spread, got.carrier) == (1000, 1000, 1e-7, 3.5e9)
    got = parsed("simulate", "up", "--gap", "1M", "--snr", "-1e1")
    assert (got.gap, got.snr) == (10**6, -10)
    assert_simulates("user_offsets=10m,-20m", {"user_offsets": [0.01, -0.02]}, 2)
    assert parsed("demo", "--frames", "1e2").frames == 100


@pytest.mark.parametrize(
    ("words", "message"),
    [(["--fault", "user_offsets=0,02"], "decimal comma"), (["--snr", "2,5"], "point"), (["--gap", "1m"], "whole")],
)
def test_what_is_not_one_number_is_refused(words, message, capsys):
    with pytest.raises(SystemExit):
        main(["simulate", "up", *words])
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("fault", "warned"), [("user_delays=0,5", 1), ("user_delays=[0,5]", 0), ("absent_users=0,5", 0)]
)
def test_a_list_that_could_be_one_number_is_warned_of(fault, warned, capsys):
    name = fault.partition("=")[0]
    assert_simulates(fault, {name: [0, 5]}, 6 if name == "absent_users" else 2)
    assert capsys.readouterr().err.count("is two numbers") == warned


@pytest.mark.parametrize("name", ["QAM16", "qam-16", "16 QAM", "16_qam"])
def test_constellations_by_their_other_names(name):
    assert xlmimo.frame_preset("lab", constellation=name).constellation == "16qam"
