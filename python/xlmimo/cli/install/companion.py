"""What GNU Radio Companion can see. It runs on GNU Radio's own interpreter, which knows nothing of a venv."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

PACKAGE = Path(__file__).resolve().parents[2]

_SECONDS = 120
_SURVEY = Path(__file__).with_name("grc_survey.py")
# What NumPy 2 and pybind11 print when a library was built for NumPy 1. The last line says only that an import failed.
_NUMPY_CLASH = ("compiled using NumPy 1", "_ARRAY_API not found", "numpy.core.multiarray failed to import")
_IMPORT = "from gnuradio import gr, xlmimo; xlmimo.uplink_receiver; print(xlmimo.__path__[0])"


class NumpyClash(RuntimeError):
    def __init__(self, python: str) -> None:
        self.remedy = f"go back to the NumPy that came with GNU Radio: {python} -m pip uninstall numpy"
        super().__init__(f"{python} has NumPy 2, but GNU Radio or another library was built for NumPy 1")


class Companion(NamedTuple):
    python: list[str]
    user_blocks: str
    block_paths: list[str]
    user_site: str | None
    sys_path: list[str]
    terminal: str

    def find_blocks(self) -> list[Path]:
        """Every file on GRC's block path that is, or once was, one of ours."""
        files = (Path(folder, name) for top in self.block_paths for folder, _, names in os.walk(top) for name in names)
        return [file for file in files if "xlmimo" in file.name and file.suffix == ".yml" and file.is_file()]

    def find_package(self) -> Path:
        """The copy of the package that a flowgraph started by the Run button gets."""
        return Path(ask(self.python, _IMPORT)).resolve()


def data_folder(name: str) -> Path:
    """`grc` or `examples`. An editable install leaves them where the checkout has them."""
    return PACKAGE / name if (PACKAGE / name).is_dir() else PACKAGE.parents[1] / name


def our_blocks() -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in sorted(data_folder("grc").glob("*.yml"))}


def find_companion() -> Companion:
    program = shutil.which("gnuradio-companion") or shutil.which("grcc")
    if program is None:
        raise RuntimeError("gnuradio-companion is not on the PATH; install GNU Radio 3.10 (sudo apt install gnuradio)")
    with open(program, "rb") as script:
        first_line = os.fsdecode(script.readline(1000))
    named = first_line.startswith("#!") and "python" in first_line
    python = shlex.split(first_line[2:]) if named else [getattr(sys, "_base_executable", sys.executable)]
    return Companion(python, *json.loads(ask(python, _SURVEY.read_text(encoding="utf-8"))))


def ask(python: Sequence[str], code: str) -> str:
    """The last line that `code` prints in a process of its own, where a broken library cannot harm us."""
    try:
        done = subprocess.run(
            [*python, "-c", code],
            cwd=os.sep,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise RuntimeError(f"{shlex.join(python)} does not answer ({type(error).__name__})") from error
    if done.returncode and any(sign in done.stderr for sign in _NUMPY_CLASH):
        raise NumpyClash(shlex.join(python))
    if done.returncode:
        reason = done.stderr.strip().rpartition("\n")[2] or f"exit status {done.returncode}"
        raise RuntimeError(f"{shlex.join(python)} says {reason}")
    return done.stdout.strip().rpartition("\n")[2]
