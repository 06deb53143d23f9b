"""What `doctor` says of installations that are broken in known ways."""

import pytest
from gnuradio.xlmimo.cli.install import companion, doctor

# How GNU Radio 3.10.5 fails under NumPy 2: the cause is printed first, and the last line does not name it.
CLASH = """
import sys
print("ImportError: numpy.core.multiarray failed to import", file=sys.stderr)
raise ImportError("initialization failed")
"""


def at_every_start(folder, monkeypatch, code):
    (folder / "sitecustomize.py").write_text(code)
    monkeypatch.setenv("PYTHONPATH", str(folder))


def test_numpy_2_is_named_when_it_broke_gnu_radio(tmp_path, monkeypatch):
    (tmp_path / "gnuradio").mkdir()
    (tmp_path / "gnuradio/__init__.py").write_text(CLASH)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    for slow in ("_numpy", "_blas", "_vector_instructions", "_kernel_cache"):
        monkeypatch.setattr(doctor, slow, lambda: ("", ""))
    faults = [finding for finding in doctor._examine() if finding.remedy]
    assert [finding.topic for finding in faults] == ["GNU Radio", "GRC blocks"]
    assert all("NumPy 2" in finding.text and "uninstall numpy" in finding.remedy for finding in faults)


@pytest.mark.parametrize(
    ("display", "program", "fault"), [(":0", "absent", True), ("", "absent", False), (":0", "sh", False)]
)
def test_a_missing_terminal_is_named_and_is_a_fault_where_there_is_a_display(monkeypatch, display, program, fault):
    monkeypatch.setenv("DISPLAY", display)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    monkeypatch.setenv("GR_CONF_GRC_XTERM_EXECUTABLE", program)
    finding = next(doctor._companion())
    assert (bool(finding.remedy), "absent is missing" in finding.text) == (fault, program == "absent")


def test_grcs_folders_are_found_when_its_config_class_has_changed(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("GRC_BLOCKS_PATH", str(tmp_path))
    expected = companion.find_companion()
    at_every_start(tmp_path, monkeypatch, "import sys; sys.modules['gnuradio.grc.core.Config'] = None")
    found = companion.find_companion()
    assert found.user_blocks == expected.user_blocks
    assert set(found.block_paths) == set(expected.block_paths) >= {str(tmp_path)}
