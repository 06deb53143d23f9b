"""Keeps compiled kernels on disk, in place of Numba's own cache.

Numba lists a function's signatures in an index file that it rewrites without a lock, so two processes that compile
at once can leave one signature pointing at the other's code. Here each signature has a file of its own, which is
named after all that its code depends on, and appears whole or not at all.
"""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from .cache_keys import cache_folders, cache_key, is_as_imported, writable_folder
from .linking import callees_in

_DIGEST_BYTES = 32


class KernelCache(NullCache):
    """The cache of one kernel. `before_compiling` is called when it lacks the signature that is asked for."""

    def __init__(self, function: Callable[..., Any], before_compiling: Callable[[], None]) -> None:
        self._rebuild, self._reduce = CompileResult._rebuild, CompileResult._reduce
        source = Path(function.__code__.co_filename)
        # The key is taken now: the files may be edited before the kernel's first call.
        self._stem = f"{cache_key(source)}/{function.__name__}"
        # The key covers only the files' text, and not the values that a closure holds.
        self._is_keyed = is_as_imported(source) and function.__closure__ is None
        self._line, self._before_compiling = function.__code__.co_firstlineno, before_compiling

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        for folder in cache_folders() if self._is_keyed else ():
            with suppress(Exception):  # Whatever is wrong with a file, compiling again mends it.
                target_context.refresh()
                stored = (folder / self._file_name(sig, target_context.codegen())).read_bytes()
                digest, pickled = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
                if digest == hashlib.sha256(pickled).digest():
                    callees, code = pickle.loads(pickled)
                    for callee in callees:
                        callee.load()
                    return self._rebuild(target_context, *pickle.loads(code))
        self._before_compiling()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # A full disk, or a change in Numba, costs only the next start.
            # Dynamic globals are addresses in this process, which mean nothing to another.
            if self._is_keyed and not data.library.has_dynamic_globals and (folder := writable_folder()):
                code = dumps(self._reduce(data))
                pickled = dumps((callees_in(code), code))
                _write_whole(folder / self._file_name(sig, data.codegen), hashlib.sha256(pickled).digest() + pickled)

    def _file_name(self, sig: Any, codegen: Any) -> str:
        target = self._line, str(sig), codegen.magic_tuple(), sys.implementation.cache_tag
        return f"{self._stem}-{hashlib.sha256(repr(target).encode()).hexdigest()[:16]}.nbc"


def _write_whole(file: Path, content: bytes) -> None:
    scratch = file.with_suffix(f".{uuid.uuid4().hex}.part")
    file.parent.mkdir(exist_ok=True)
    try:
        scratch.write_bytes(content)
        os.replace(scratch, file)
    finally:
        scratch.unlink(missing_ok=True)
