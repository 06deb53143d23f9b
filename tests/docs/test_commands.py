"""The manual's xlmimo commands are ones that the command takes, and those that need nothing else run."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from gnuradio.xlmimo.cli.main import main
from support.command import parsers

ROOT = Path(__file__).resolve().parents[2]


def commands_in(page):
    """The words after `xlmimo` of each line that begins with it."""
    lines = re.findall(r"^ *xlmimo (.*)", page.read_text(encoding="utf-8").replace("\\\n", " "), re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines]


COMMANDS = [words for page in sorted([ROOT / "README.md", *ROOT.glob("docs/**/*.md")]) for words in commands_in(page)]


@pytest.mark.parametrize("words", COMMANDS, ids=" ".join)
def test_every_flag_exists(words):
    assert parsers(words[0])[words[0]].parse_known_args(words[1:])[1] == []


@pytest.mark.slow
def test_the_commands_for_recordings_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commands = commands_in(ROOT / "docs/how-to/recordings.md")
    assert not any("--scheduler" in words for words in commands), "a test must not reach for someone's cluster"
    assert [main(words) for words in commands] == [0] * 4
    np.testing.assert_array_equal(np.load("bits.npy"), np.load("uplink-sent.npy"))


@pytest.mark.slow
def test_the_commands_for_a_cell_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert [main(words) for words in [["examples"], *commands_in(ROOT / "docs/how-to/nr-cell.md")]] == [0] * 4
    np.testing.assert_array_equal(np.load("bits.npy"), np.load("uplink-sent.npy"))
