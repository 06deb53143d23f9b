"""Compiling GRC flowgraphs with grcc, and running what it writes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[2]


def compile_flowgraphs(paths, folder, blocks_path=ROOT / "grc", python=sys.executable, env=None):
    """Compile each of `paths` into `folder` in one run of grcc, and return the scripts."""
    # grcc's own interpreter cannot see a venv, and GRC imports the module to evaluate a frame variable.
    settings = {"GRC_BLOCKS_PATH": str(blocks_path), "HOME": str(folder)}
    _run([python, shutil.which("grcc"), "-o", folder, *paths], folder, 120, (env or {}) | settings)
    names = [yaml.safe_load(Path(path).read_text(encoding="utf-8"))["options"]["parameters"]["id"] for path in paths]
    return [Path(folder) / f"{name}.py" for name in names]


def compile_flowgraph(path, folder, **options):
    """Compile one flowgraph into `folder`, and return the script."""
    return compile_flowgraphs([path], folder, **options)[0]


def run_flowgraph(script, *arguments, timeout=240, python=sys.executable, env=None):
    """Run a script in its folder until it ends by itself, and return what it printed."""
    return _run([python, script, *arguments], Path(script).parent, timeout, env or {})


def _run(command, folder, timeout, env):
    done = subprocess.run(
        [str(word) for word in command],
        cwd=folder,
        env=os.environ | {"QT_QPA_PLATFORM": "offscreen"} | env,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stdout
    return done.stdout
