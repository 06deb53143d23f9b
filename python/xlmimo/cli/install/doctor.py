"""xlmimo doctor: check each thing that an installation rests on. It must run whatever is broken."""

import argparse
import json
import os
import platform
import shlex
import shutil
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from ... import __version__
from . import dependencies
from .companion import PACKAGE, NumpyClash, ask, find_companion, our_blocks

_PIP = f"{shlex.quote(sys.executable)} -m pip"
_VECTOR_FEATURES = ("avx512bw", "avx512f", "avx2", "fma", "avx", "sse4.2", "sse2", "sve", "neon", "vsx", "altivec")
_BLAS = """
import json, numpy, threadpoolctl
print(json.dumps([pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]))
"""
_FEATURES = """
import json, numba
from numba.core.registry import cpu_target
print(json.dumps([numba.__version__, *cpu_target.target_context.codegen().magic_tuple()[1:]]))
"""


class Finding(NamedTuple):
    topic: str
    text: str
    remedy: str = ""  # Only a fault has one.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 1 if there is a fault."


def run(arguments: argparse.Namespace) -> int:
    faults = 0
    for finding in _examine():
        print(f"{'FAULT' if finding.remedy else 'ok':6}{finding.topic:21}{finding.text}", flush=True)
        if finding.remedy:
            print(f"{'':6}{'remedy:':>20} {finding.remedy}")
            faults += 1
    print(f"{faults} fault{'s' * (faults != 1)}.")
    return min(faults, 1)


def _examine() -> Iterator[Finding]:
    yield Finding("gr-xlmimo", f"{__version__} in {PACKAGE}")
    yield Finding("Interpreter", f"Python {platform.python_version()}, {sys.executable}")
    checks: dict[str, Callable[[], tuple[str, str]]] = {
        "GNU Radio": _gnu_radio,
        "NumPy": _numpy,
        "Libraries": _libraries,
        "BLAS": _blas,
        "Vector instructions": _vector_instructions,
        "Kernel cache": _kernel_cache,
    }
    for topic, check in checks.items():
        try:
            yield Finding(topic, *check())
        except RuntimeError as error:
            yield _failure(topic, error, f"mend the faults above, if any; `{_PIP} check` names conflicts")
    yield from _companion()


def _failure(topic: str, error: RuntimeError, remedy: str) -> Finding:
    return Finding(topic, str(error), error.remedy if isinstance(error, NumpyClash) else remedy)


def _here(code: str) -> str:
    return ask(
        [sys.executable], f"import sys; sys.path[:] = {[os.path.abspath(entry) for entry in sys.path]!a}\n{code}"
    )


def _gnu_radio() -> tuple[str, str]:
    try:
        version = _here("from gnuradio import blocks, gr; print(gr.version())")
    except NumpyClash:
        raise
    except RuntimeError as error:
        if not shutil.which("gnuradio-config-info"):
            return "not installed, so only the array functions work", "sudo apt install gnuradio"
        python = shlex.join(find_companion().python)
        return str(error), f"install gr-xlmimo in a venv made by: {python} -m venv --system-site-packages FOLDER"
    return version, "" if dependencies.release(version)[:2] == (3, 10) else "install GNU Radio 3.10"


def _numpy() -> tuple[str, str]:
    try:
        return _here("import numpy; print(numpy.__version__, 'in', numpy.__path__[0])"), ""
    except RuntimeError as error:
        return str(error), "use GNU Radio's own, through a venv made with --system-site-packages"


def _libraries() -> tuple[str, str]:
    if missing := dependencies.missing():
        return (
            f"absent, too old or too new: {', '.join(missing)}",
            f"{_PIP} install {shlex.join([*missing, *_numpy_pin()])}",
        )
    return ", ".join(dependencies.OLDEST), ""


def _numpy_pin() -> list[str]:
    """A requirement that stops pip from replacing a NumPy 1, for which GNU Radio will have been built."""
    return ["numpy<2"] if _numpy()[0].startswith("1.") else []


def _blas() -> tuple[str, str]:
    pools = json.loads(_here(_BLAS))
    if pools:
        return ", ".join(f"{pool['internal_api']} {pool['version']}" for pool in pools), ""
    if sys.platform == "darwin":
        return "the system's", ""
    return "NumPy has only the slow reference BLAS", "sudo apt install libopenblas0-pthread"


def _vector_instructions() -> tuple[str, str]:
    version, processor, features = json.loads(_here(_FEATURES))
    found = [name for name in _VECTOR_FEATURES if f"+{name}" in features.split(",")]
    text = f"{', '.join(found) or 'the baseline of ' + platform.machine()} (Numba {version} compiles for {processor})"
    limits = {"NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "NUMBA_ENABLE_AVX", "NUMBA_DISABLE_JIT"} & os.environ.keys()
    return text, f"unset {' '.join(sorted(limits))}" if limits else ""


def _kernel_cache() -> tuple[str, str]:
    code = "import json\nfrom gnuradio.xlmimo.phy.simd import cache_keys\n"
    code += "print(json.dumps(list(map(str, cache_keys.cache_folders()))))"
    folders = [Path(folder) for folder in json.loads(_here(code))]
    for folder in folders:
        if any(folder.glob("*/*.nbc")):
            return str(folder), ""
    for folder in folders:
        nearest = next(parent for parent in (folder, *folder.parents) if os.path.exists(parent))
        if nearest.is_dir() and os.access(nearest, os.W_OK):
            return f"{folder}, empty until first use or `xlmimo compile`", ""
    return f"cannot write to {folders[0]}, so every start compiles", "set NUMBA_CACHE_DIR to a folder of yours"


def _terminal(program: str) -> Finding:
    """GRC's Run button opens one for a flowgraph with no window. With no display there is no such button."""
    if found := shutil.which(program):
        return Finding("GRC's terminal", found)
    text = f"{program or 'xterm_executable'} is missing; the Run button needs a terminal for flowgraphs with no window"
    remedy = "sudo apt install xterm, or name your terminal as xterm_executable under [grc] in GNU Radio's config.conf"
    if os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"):
        return Finding("GRC's terminal", text, remedy)
    return Finding("GRC's terminal", f"{text}. No matter without a display; otherwise: {remedy}")


def _companion() -> Iterator[Finding]:
    install = "xlmimo install-grc"
    try:
        companion = find_companion()
    except RuntimeError as error:
        yield _failure("GRC blocks", error, f"install GNU Radio 3.10, then run: {install}")
        return

    yield _terminal(companion.terminal)
    ours, found = our_blocks(), companion.find_blocks()
    if stale := [file for file in found if ours.get(file.name) != file.read_bytes()]:
        remedy = f"{install}; if this stays, delete the xlmimo files in that folder"
        yield Finding("GRC blocks", f"those in {stale[-1].parent} are from another version", remedy)
    elif absent := ours.keys() - {file.name for file in found}:
        yield Finding("GRC blocks", f"GRC does not see {len(absent)} of the {len(ours)}", install)
    else:
        yield Finding("GRC blocks", f"all {len(ours)}, in {found[0].parent if found else 'no folder'}")

    try:
        package = companion.find_package()
    except RuntimeError as error:
        inside = shlex.join([sys.executable, shutil.which("gnuradio-companion") or "gnuradio-companion"])
        yield _failure("GRC's Run button", error, f"{install}; if this stays, start GRC by: {inside}")
        return
    remedy = "" if package == PACKAGE else f"that is another copy; uninstall it, or run: {install}"
    yield Finding("GRC's Run button", f"{shlex.join(companion.python)} loads {package}", remedy)
