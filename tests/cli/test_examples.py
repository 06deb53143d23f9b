from pathlib import Path

import pytest
from gnuradio.xlmimo.cli.main import main


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def contents(folder):
    files = (file for file in Path(folder).rglob("*") if file.is_file() and file.suffix not in (".py", ".pyc"))
    return {str(file.relative_to(folder)): file.read_bytes() for file in files}


def test_every_example_is_copied(root):
    assert main(["examples", "a new/folder"]) == 0
    assert contents("a new/folder") == contents(root / "examples")


def test_a_changed_file_is_kept_unless_forced_and_a_missing_one_comes_back(root, capsys):
    main(["examples"])
    Path("examples/playback.grc").write_text("mine")
    Path("examples/other.grc").write_text("mine too")
    Path("examples/frames/renew-8x2.toml").unlink()
    assert main(["examples"]) == 0
    assert "kept examples/playback.grc" in capsys.readouterr().err
    assert contents("examples") == contents(root / "examples") | {"playback.grc": b"mine", "other.grc": b"mine too"}
    assert main(["examples", "--force"]) == 0
    assert contents("examples") == contents(root / "examples") | {"other.grc": b"mine too"}


def test_a_link_that_leads_nowhere_is_not_written_through():
    Path("examples").mkdir()
    Path("examples/playback.grc").symlink_to("../gone.grc")
    assert main(["examples"]) == 0
    assert not Path("gone.grc").exists()


def test_a_write_protected_file_stops_it_before_anything_is_written(capsys):
    Path("examples").mkdir()
    Path("examples/udp_link.grc").touch(0o444)
    assert main(["examples", "--force"]) == 1
    assert "write-protected" in capsys.readouterr().err and contents("examples") == {"udp_link.grc": b""}


def test_a_file_in_place_of_the_folder_is_named(capsys):
    Path("examples").write_text("mine")
    assert main(["examples"]) == 1
    assert "cannot make the folder examples" in capsys.readouterr().err
