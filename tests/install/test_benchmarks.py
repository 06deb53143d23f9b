"""Benchmarks reach into private modules and are seldom run, so a move in the source can break them unseen."""

import subprocess
import sys

import pytest

IMPORT_ALL = """
import importlib, pathlib
for file in sorted(pathlib.Path().glob("*.py")):
    if file.stem.endswith("_sionna"):  # These run in Sionna's own venv.
        compile(file.read_text(encoding="utf-8"), file.name, "exec")
    else:
        importlib.import_module(file.stem)
    print(file.name)
"""


@pytest.mark.slow
def test_every_benchmark_imports(root):
    folder = root / "benchmarks"
    done = subprocess.run([sys.executable, "-c", IMPORT_ALL], cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert {file.name for file in folder.glob("*.py")} <= set(done.stdout.split())
