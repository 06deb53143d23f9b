"""What `doctor` says of installations that are broken in known ways."""

import re
import shutil

import pytest
from support.command import xlmimo_says

# How GNU Radio 3.10.5 fails under NumPy 2: the cause is printed first, and the last line does not name it.
CLASH = """
import sys
print("ImportError: numpy.core.multiarray failed to import", file=sys.stderr)
raise ImportError("initialization failed")
"""


def at_every_start(folder, monkeypatch, *missing):
    """Make these modules fail to import. So does Numba, whose checks are slow."""
    (folder / "sitecustomize.py").write_text(f"import sys; sys.modules |= dict.fromkeys({('numba', *missing)})")
    monkeypatch.setenv("PYTHONPATH", str(folder))


def findings():
    """By topic: the text, and the remedy if it is a fault."""
    printed = xlmimo_says("doctor")[1]
    rows = re.findall(r"^(?:ok|FAULT) +(.+?)  +(.*)\n(?: +remedy: (.*))?", printed, re.MULTILINE)
    return {topic: (text, remedy) for topic, text, remedy in rows}


def test_numpy_2_is_named_when_it_broke_gnu_radio(tmp_path, monkeypatch):
    (tmp_path / "gnuradio").mkdir()
    (tmp_path / "gnuradio/__init__.py").write_text(CLASH)
    monkeypatch.syspath_prepend(tmp_path)
    at_every_start(tmp_path, monkeypatch)
    others = ("BLAS", "Vector instructions", "Kernel cache")
    faults = {topic: (text, remedy) for topic, (text, remedy) in findings().items() if remedy and topic not in others}
    assert list(faults) == ["GNU Radio", "GRC blocks"]
    assert all("NumPy 2" in text and "uninstall numpy" in remedy for text, remedy in faults.values())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("display", "program", "fault"), [(":0", "absent", True), ("", "absent", False), (":0", "sh", False)]
)
def test_a_missing_terminal_is_named_and_is_a_fault_where_there_is_a_display(
    tmp_path, monkeypatch, display, program, fault
):
    at_every_start(tmp_path, monkeypatch)
    monkeypatch.setenv("DISPLAY", display)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    monkeypatch.setenv("GR_CONF_GRC_XTERM_EXECUTABLE", program)
    text, remedy = findings()["GRC's terminal"]
    assert (bool(remedy), "absent is missing" in text) == (fault, program == "absent")


@pytest.mark.slow
@pytest.mark.parametrize("missing", [[], ["gnuradio.grc.core.Config"]], ids=["as it is", "changed"])
def test_grcs_folders_are_found_when_its_config_class_has_changed(missing, root, tmp_path, monkeypatch):
    """The blocks are spread over every kind of folder that GRC searches."""
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("GRC_HIER_PATH", raising=False)
    variables = ["GRC_BLOCKS_PATH", "GR_CONF_GRC_LOCAL_BLOCKS_PATH", "GR_CONF_GRC_GLOBAL_BLOCKS_PATH"]
    folders, files = [tmp_path / name for name in (".grc_gnuradio", *variables)], sorted(root.glob("grc/*.yml"))
    for name in variables:
        monkeypatch.setenv(name, str(tmp_path / name))
    for index, file in enumerate(files):
        folders[index % 4].mkdir(exist_ok=True)
        shutil.copy(file, folders[index % 4])
    at_every_start(tmp_path, monkeypatch, *missing)
    text, remedy = findings()["GRC blocks"]
    assert text.startswith(f"all {len(files)},") and not remedy
    monkeypatch.setenv("PYTHONUSERBASE", str(tmp_path))
    assert f"the blocks in {folders[0] / 'xlmimo'}," in xlmimo_says("install-grc", "--remove")[1]
