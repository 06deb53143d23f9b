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
