import os
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import pytest


class User:
    """Someone with an empty home, who works outside the checkout and has a venv with the dependencies alone."""

    def __init__(self, home):
        self.home, self.python = home, home / "venv/bin/python"
        # The kernel cache is keyed on the source's text, so every install can share the one that is warm.
        caches = os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache")
        self.env = os.environ | {"HOME": str(home), "XDG_CACHE_HOME": caches, "QT_QPA_PLATFORM": "offscreen"}
        for name in ("VIRTUAL_ENV", "PYTHONUSERBASE", "GRC_BLOCKS_PATH", "GRC_HIER_PATH", "XDG_STATE_HOME"):
            self.env.pop(name, None)
        venv.create(home / "venv", system_site_packages=True, symlinks=True)
        # A plain path does not run the .pth files in it, so the editable install stays out of sight.
        (site_packages,) = home.glob("venv/lib/*/site-packages")
        (site_packages / "dependencies.pth").write_text("\n".join(site.getsitepackages([sys.prefix])))

    def run(self, *command, status=0, **env):
        done = subprocess.run(
            [str(word) for word in command],
            cwd=self.home,
            env=self.env | {name: str(value) for name, value in env.items()},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=280,
        )
        assert done.returncode == status and "Traceback" not in done.stdout, done.stdout
        return done.stdout

    def pip(self, *arguments):
        return self.run(self.python, "-m", "pip", *arguments, HOME=Path.home())  # With the real user's settings.

    def check_demo(self, command):
        assert "Saved the constellations" in self.run(command, "demo", "--frames", 3)
        assert (self.home / "demo.png").read_bytes().startswith(b"\x89PNG")

    def check_examples(self, command, checkout):
        self.run(command, "examples")
        copied, shipped = (
            {file.relative_to(top) for suffix in ("grc", "toml") for file in top.glob(f"examples/**/*.{suffix}")}
            for top in (self.home, checkout)
        )
        assert copied == shipped


@pytest.fixture
def user(tmp_path):
    return User(tmp_path / "a user's home")


@pytest.fixture
def source(root, tmp_path):
    """A copy of the checkout, as builds leave files behind."""
    ignore = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "out")
    return Path(shutil.copytree(root, tmp_path / "source", ignore=ignore))
