"""The cache of compiled kernels: never stale, never damaged, and never silent about compiling."""

import dis
import importlib
import os
import pkgutil
import subprocess
import sys
import threading
import time
import types
from pathlib import Path

import numba
import pytest
from gnuradio.xlmimo import phy
from gnuradio.xlmimo.phy import simd
from gnuradio.xlmimo.phy.simd import cache_keys, jit
from gnuradio.xlmimo.phy.simd.numba_cache import KernelCache

JIT = "from gnuradio.xlmimo.phy.simd.jit import helper, kernel\n"
# Each digit of the kernel's result comes from another file, by another route.
PACKAGE = {
    "__init__.py": "",
    "stage/__init__.py": "OWN = 1\n",
    "stage/kernel.py": JIT
    + """from ..shared import (  # (a comment)
    PASSED_ON,
    passed_on,
)
from .. import shared
from ..starred import *
from . import OWN, \\
    sibling
if True:
    from .indented import INDENTED
from .table import TABLE

@kernel
def digits():
    return 1, OWN, PASSED_ON, passed_on(), shared.DEFINED, STARRED, sibling.SIBLING, INDENTED, TABLE
""",
    "stage/sibling.py": "from . import kernel\nSIBLING = 1\n",
    "stage/indented.py": "INDENTED = 1\n",
    "stage/table.py": "import pathlib\nTABLE = int(pathlib.Path(__file__).with_name('table.csv').read_text())\n",
    "stage/table.csv": "1",
    "stage/unrelated.py": "UNRELATED = 1\n",
    "starred.py": "STARRED = 1\n",
    "shared/__init__.py": "from .deep import PASSED_ON\nfrom .helpers import passed_on\nDEFINED = 1\n",
    "shared/deep/__init__.py": "from .leaf import PASSED_ON\n",
    "shared/deep/leaf.py": "PASSED_ON = 1\n",
    "shared/helpers.py": JIT + "@helper\ndef passed_on():\n    return 1\n",
}
USED = [name for name, text in PACKAGE.items() if "1" in text and "unrelated" not in name]


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(jit, "_announced", threading.Event())
    return tmp_path / "cache"


def kernel_of_a_copy(folder, edited=None, while_running=False):
    for name, text in PACKAGE.items():
        (file := folder / "toy" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text.replace("1", "2") if name == edited else text)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setattr(cache_keys, "IMPORTED_AT", time.time())  # As in a process that starts now.
        if while_running:
            importlib.import_module("toy.shared")
            time.sleep(0.05)  # A file's time of change is coarser than the clock.
            (folder / "toy/shared/helpers.py").write_text(PACKAGE["shared/helpers.py"].replace("1", "2"))
        module = importlib.import_module("toy.stage.kernel")
    for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
        del sys.modules[name]
    return module.digits


@pytest.mark.slow
@pytest.mark.parametrize("edited", [*USED, "stage/unrelated.py", None])
def test_a_kernel_is_compiled_again_when_anything_that_it_uses_changes(tmp_path, edited):
    assert sum(kernel_of_a_copy(tmp_path / "before")()) == 9
    after = kernel_of_a_copy(tmp_path / "after", edited)
    assert sum(after()) == 9 + (edited in USED)
    assert bool(after.stats.cache_hits) == (edited not in USED)


def test_a_helper_that_is_edited_after_its_import_leaves_no_stale_kernel(tmp_path):
    assert sum(kernel_of_a_copy(tmp_path / "running", while_running=True)()) == 9
    assert sum(kernel_of_a_copy(tmp_path / "later", "shared/helpers.py")()) == 10


def test_closures_do_not_share_their_code():
    def times(factor):
        return jit.kernel(lambda value: factor * value)

    assert (times(2)(5), times(3)(5)) == (10, 15)


def compiled_functions_used(function):
    """From the bytecode and the live objects, so it owes nothing to how the imports are written."""
    found = [function]
    for each in found:
        names = [step.argval for step in dis.get_instructions(each) if isinstance(step.argval, str)]
        values = [each.__globals__.get(name) for name in names]
        modules = [value for value in values if isinstance(value, types.ModuleType) and "xlmimo" in value.__name__]
        values += [getattr(module, name, None) for module in modules for name in names]
        found += {value.py_func for value in values if hasattr(value, "py_func")} - set(found)
    return found


@pytest.mark.slow
def test_the_key_of_each_real_kernel_covers_every_function_that_it_calls():
    names = [module.name for module in pkgutil.walk_packages(phy.__path__, phy.__name__ + ".")]
    members = [value for name in names for value in vars(importlib.import_module(name)).values()]
    kernels = {each.py_func for each in members if isinstance(getattr(each, "_cache", None), KernelCache)}
    assert len(kernels) > 50
    elsewhere = 0
    for kernel in kernels:
        called = {Path(function.__code__.co_filename) for function in compiled_functions_used(kernel)}
        assert called <= set(cache_keys.files_used(Path(kernel.__code__.co_filename))), kernel
        elsewhere += len(called) > 1
    assert elsewhere > 20


@pytest.mark.parametrize(("module", "name"), [(numba, "__version__"), (cache_keys, "CHECKED")])
def test_the_key_follows_numbas_version_and_the_checked_mode(monkeypatch, module, name):
    before = cache_keys.cache_key.__wrapped__(Path(__file__))
    monkeypatch.setattr(module, name, "another")
    assert cache_keys.cache_key.__wrapped__(Path(__file__)) != before


def double(value):
    return 2 * value


def flip_a_bit(was):
    middle = len(was) // 3
    return was[:middle] + bytes([was[middle] ^ 1]) + was[middle + 1 :]


@pytest.mark.slow
@pytest.mark.parametrize("damage", [lambda _: b"", lambda was: was[: len(was) // 2], flip_a_bit])
def test_a_damaged_entry_is_compiled_again_and_replaced(cache, damage):
    jit.kernel(double)(2)
    (file,) = filter(Path.is_file, cache.rglob("*"))
    file.write_bytes(damage(file.read_bytes()))
    second, third = jit.kernel(double), jit.kernel(double)
    assert second(2) == third(2) == 4
    assert (bool(second.stats.cache_hits), bool(third.stats.cache_hits)) == (False, True)


def test_a_cold_compile_says_so_once(cache, capsys):
    kernel = jit.kernel(double)
    kernel(2), kernel(2.5)
    (line,) = capsys.readouterr().err.splitlines()
    assert "compiling" in line
    assert str(cache) in line
    jit._announced.clear()
    assert jit.kernel(double)(2) == 4
    assert capsys.readouterr().err == ""


def test_a_cache_that_cannot_be_written_is_named_with_its_remedy(monkeypatch, capsys):
    monkeypatch.setenv("NUMBA_CACHE_DIR", os.devnull)
    assert jit.kernel(double)(2) == 4
    assert "set NUMBA_CACHE_DIR" in capsys.readouterr().err


IN_STEP = """
import multiprocessing, sys
import numpy as np
from gnuradio.xlmimo.phy.simd.jit import kernel

@kernel
def total(values):
    return values[0] + values[1]

def use(kinds, barrier):
    save = total._cache.save_overload
    total._cache.save_overload = lambda *arguments: (barrier.wait(60), save(*arguments))
    for kind in kinds:
        total(np.array([3, 4], kind))

if __name__ == "__main__":
    context = multiprocessing.get_context("fork")
    barrier, kinds = context.Barrier(2), (["f4", "f8", "c8", "i1"], ["i4", "i8", "c16", "i1"])
    both = [context.Process(target=use, args=(own, barrier)) for own in kinds]
    [each.start() for each in both], [each.join() for each in both]
    print(*(each.exitcode for each in both))
    print(*{int(total(np.array([3, 4], kind)).real) for kind in sum(kinds, [])}, len(total.stats.cache_misses))
"""


@pytest.mark.slow
def test_two_processes_that_save_at_the_same_moment_leave_every_signature_right(tmp_path):
    (script := tmp_path / "in_step.py").write_text(IN_STEP)
    run = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert run.stdout.split() == ["0", "0", "7", "0"], run.stderr


def test_kernels_still_compile_if_numbas_private_cache_moves(monkeypatch):
    monkeypatch.delitem(sys.modules, "gnuradio.xlmimo.phy.simd.numba_cache")
    monkeypatch.delattr("numba.core.caching.NullCache")
    with pytest.warns(RuntimeWarning, match="cannot cache"):
        assert jit.kernel(double)(3) == 6


def test_a_kernel_that_cannot_be_saved_still_runs(monkeypatch):
    monkeypatch.setattr("numba.core.compiler.CompileResult._reduce", None)
    assert jit.kernel(double)(3) == 6


def test_a_numba_past_the_bound_is_named_with_its_remedy(monkeypatch):
    monkeypatch.setattr(numba, "version_info", numba.version_info._replace(short=simd.FIRST_UNTESTED_NUMBA))
    with pytest.warns(RuntimeWarning, match=r'not tested with Numba.*pip install "numba<0\.\d+"'):
        importlib.reload(simd)
