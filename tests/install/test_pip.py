"""These fetch setuptools, as any build by pip does."""

import os
import shutil
import sys
import zipfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


def faults(report):
    return [line[6:27].strip() for line in report.splitlines() if line.startswith("FAULT")]


def test_a_wheel_runs_the_demo_and_one_command_lets_grc_run_a_flowgraph(user, source, root):
    user.run(sys.executable, "-m", "build", "--outdir", "dist", source, HOME=Path.home())
    (wheel,) = user.home.glob("dist/*.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    assert "gnuradio/__init__.py" not in names
    assert {f"gnuradio/xlmimo/grc/{file.name}" for file in source.glob("grc/*")} <= names
    user.pip("install", "--no-deps", "--ignore-installed", wheel)
    example, xlmimo = user.home / "examples/simulated_uplink.grc", user.home / "venv/bin/xlmimo"
    shutil.rmtree(source)
    user.check_demo(xlmimo)
    user.check_examples(xlmimo, root)

    report = user.run(xlmimo, "doctor", status=1)
    assert faults(report) == ["GRC blocks", "GRC's Run button"] and "remedy: xlmimo install-grc" in report
    user.run(xlmimo, "install-grc")
    # grcc runs on GNU Radio's own interpreter, and --run starts the command that the Run button does.
    assert "BER" in user.run("grcc", "--run", "-o", ".", example)
    report = user.run(xlmimo, "doctor")
    assert all(topic in report for topic in ("Interpreter", "GNU Radio", "NumPy", "BLAS", "Vector instructions"))

    (description,) = user.home.rglob(".*/**/xlmimo/xlmimo_mimo_detector.block.yml")
    description.rename(description.with_name("xlmimo_retired.block.yml"))
    assert "from another version" in user.run(xlmimo, "doctor", status=1)
    user.run(xlmimo, "install-grc", "--remove")
    assert not description.parent.exists() and not list(user.home.rglob("gr_xlmimo_link*"))


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_pip_installs_from_a_git_address(user, source):
    author = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    for command in (["init"], ["add", "."], [*author, "commit", "-m", "All"]):
        user.run("git", "-C", source, *command)
    user.pip("install", "--no-deps", "--ignore-installed", f"git+{source.as_uri()}")
    shutil.rmtree(source)
    xlmimo = user.home / "venv/bin/xlmimo"
    assert "The kernels are in" in user.run(xlmimo, "compile")
    assert "set NUMBA_CACHE_DIR" in user.run(xlmimo, "compile", status=1, NUMBA_CACHE_DIR=os.devnull)
    user.check_demo(xlmimo)
