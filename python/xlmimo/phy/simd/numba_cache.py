"""Puts `cache_keys` in place of Numba's own choice of folder. All use of Numba's private caching is in this file."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import caching

from .cache_keys import cache_folders, cache_key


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
        locators = [cls(root / cache_key(source), py_func.__code__.co_firstlineno) for root in cache_folders()]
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


class KernelCache(caching.FunctionCache):
    _impl_class = _CacheImpl

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file can raise anything. None has the kernel compiled again.
            with suppress(OSError):
                self.flush()  # Saving reads the index too, so it must not stay damaged.
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # A full disk, or a read-only index that is damaged, costs only the next start.
            super().save_overload(sig, data)
