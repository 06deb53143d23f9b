import signal

import pytest
from gnuradio.xlmimo.cli.main import COMMANDS, main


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
def test_a_signal_that_a_library_turns_into_an_error_is_still_that_signal(number, monkeypatch):
    def run(arguments):
        try:
            signal.raise_signal(number)
        except KeyboardInterrupt as interrupt:
            raise SystemError("a result with an exception set") from interrupt

    monkeypatch.setattr("gnuradio.xlmimo.cli.install.doctor.run", run)
    was = signal.signal(number, signal.SIG_DFL)  # A suite that is started in the background ignores SIGINT.
    try:
        assert main(["doctor"]) == 128 + number
    finally:
        signal.signal(number, was)
