import signal

import numpy as np
import pytest
from gnuradio.xlmimo.cli.main import main
from support.command import parsers

COMMANDS = list(parsers())


def help_for(words, capsys):
    with pytest.raises(SystemExit) as stopped:
        main(words)
    assert stopped.value.code == 0
    return capsys.readouterr().out


@pytest.mark.parametrize("words", [[], ["help"], ["--help"]])
def test_a_newcomer_is_shown_the_commands(words, capsys):
    text = help_for(words, capsys)
    assert all(name in text for name in COMMANDS)


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_has_help(name, capsys):
    assert help_for([name, "--help"], capsys).startswith(f"usage: xlmimo {name}")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_that_a_library_turns_into_an_error_is_still_that_signal(number, monkeypatch, tmp_path):
    def draw(*arguments, **options):
        try:
            signal.raise_signal(number)
        except KeyboardInterrupt as interrupt:
            raise SystemError("a result with an exception set") from interrupt

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", draw)
    monkeypatch.chdir(tmp_path)
    np.save("rec.npy", np.zeros((300, 1), complex))
    was = signal.signal(number, signal.SIG_DFL)  # A suite that is started in the background ignores SIGINT.
    try:
        assert main(["inspect", "rec.npy"]) == 128 + number
    finally:
        signal.signal(number, was)
