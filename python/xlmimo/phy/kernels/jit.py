"""How kernels are compiled and cached.

Numba's own cache looks only at the date of a kernel's file, so it would serve stale code after an upgrade that
changes a helper in another file, and it ignores a warm cache that it cannot write to. Ours is keyed on the text
of the module and of all it imports from this package, and so is shared by every install of one version.
"""

import functools
import hashlib
import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching

# Fast-math without "nnan" and "ninf", so that kernels can still test for NaN and infinity.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"nsz", "arcp", "contract", "reassoc"}}
_UNWRAPPED: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that Python calls: on first use, with the GIL released, and cached on disk."""
    dispatcher: Any = numba.njit(**_OPTIONS, **options)(function)
    with suppress(RuntimeError):  # Nowhere to keep a cache: compile in each process.
        dispatcher._cache = _Cache(function)
    return dispatcher


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that makes no arrays, nor do its helpers. It counts no references, so views cost nothing."""
    return kernel(function, _nrt=False, no_cfunc_wrapper=True)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(**_UNWRAPPED)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A helper that is always merged into its caller, so that its values stay in registers."""
    return numba.njit(forceinline=True, **_UNWRAPPED)(function)


def cache_folders() -> list[Path]:
    """Where compiled kernels are looked for, in order. They are written to the first that is writable."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / "xlmimo"]
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [Path(user_cache) / "xlmimo", Path(__file__).parents[1] / "__pycache__"]


def _imported_files(source: Path) -> Iterator[Path]:
    for dots, module, names in _RELATIVE_IMPORT.findall(source.read_text(encoding="utf-8")):
        base = source.parents[len(dots) - 1].joinpath(*module.split("."))
        candidates = [base / name for name in re.findall(r"\w+", names)] if base.is_dir() else [base]
        yield from (file for candidate in candidates if (file := candidate.with_suffix(".py")).is_file())


@functools.cache
def _digest(source: Path) -> str:
    files = [source]
    for file in files:
        files.extend(found for found in _imported_files(file) if found not in files)
    return hashlib.sha256(b"".join(file.read_bytes() for file in files) + numba.__version__.encode()).hexdigest()[:16]


class _Locator(caching._CacheLocator):
    def __init__(self, folder: Path, line: int) -> None:
        self._folder, self._line = folder, line

    def get_cache_path(self) -> str:
        return str(self._folder)

    def get_source_stamp(self) -> str:
        return self._folder.name

    def get_disambiguator(self) -> str:
        return str(self._line)

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "_Locator | None":
        source = Path(py_file)
        if not source.is_file():
            return None
        name = f"{source.stem}-{_digest(source)}"
        locators = [cls(root / name, py_func.__code__.co_firstlineno) for root in cache_folders()]
        for locator in locators:
            with suppress(OSError):
                if any(locator._folder.glob(f"*.{py_func.__name__}-*.nbi")):
                    return locator
        for locator in locators:
            with suppress(OSError):
                locator.ensure_cache_path()
                return locator
        return None


class _CacheImpl(caching.CompileResultCacheImpl):
    _locator_classes: Any = (_Locator,)


class _Cache(caching.FunctionCache):
    _impl_class = _CacheImpl

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # A full or read-only disk costs the next start its speed, nothing more.
            super().save_overload(sig, data)
