import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo.cli.main import COMMANDS, main


@pytest.fixture
def parsed(monkeypatch):
    def parse(command, *words):
        seen = []
        monkeypatch.setattr(
            f"gnuradio.xlmimo.cli.{COMMANDS[command][0]}.run", lambda arguments: seen.append(arguments) or 0
        )
        main([command, *words])
        return seen[0]

    return parse


def test_options_take_prefixes_and_exponents(parsed):
    got = parsed("sweep", "--draws", "1e3", "--errors", "1k", "--delay-spread", "100n", "--carrier", "3.5GHz")
    assert (got.draws, got.errors, got.delay_spread, got.carrier) == (1000, 1000, 1e-7, 3.5e9)
    got = parsed("simulate", "up", "--gap", "1M", "--snr", "-1e1", "--fault", "user_offsets=10m,-20m")
    assert (got.gap, got.snr, got.fault) == (10**6, -10, [("user_offsets", [0.01, -0.02])])
    assert parsed("demo", "--frames", "1e2").frames == 100


@pytest.mark.parametrize(
    ("words", "message"),
    [(["--fault", "user_offsets=0,02"], "decimal comma"), (["--snr", "2,5"], "point"), (["--gap", "1m"], "whole")],
)
def test_what_is_not_one_number_is_refused(words, message, parsed, capsys):
    with pytest.raises(SystemExit):
        parsed("simulate", "up", *words)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("fault", "warned"), [("user_delays=0,5", 1), ("user_delays=[0,5]", 0), ("absent_users=0,5", 0)]
)
def test_a_list_that_could_be_one_number_is_warned_of(fault, warned, parsed, capsys):
    assert parsed("simulate", "up", "--fault", fault).fault[0][1] == [0, 5]
    assert capsys.readouterr().err.count("is two numbers") == warned


@pytest.mark.parametrize("name", ["QAM16", "qam-16", "16 QAM", "16_qam"])
def test_constellations_by_their_other_names(name):
    assert xlmimo.frame_preset("lab", constellation=name).constellation == "16qam"
