"""Where compiled kernels are kept.

Numba's own cache looks only at the date of a kernel's file, so it would serve stale code after an upgrade that
changes a helper in another file, and it ignores a warm cache that it cannot write to. Ours is keyed on the text
of the module and of all it imports from this package, and so is shared by every install of one version.
"""

import functools
import hashlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numba

_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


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
def cache_key(source: Path) -> str:
    """The name of the folder for the kernels of this module."""
    files = [source]
    for file in files:
        files.extend(found for found in _imported_files(file) if found not in files)
    text = b"".join(file.read_bytes() for file in files) + numba.__version__.encode()
    return f"{source.stem}-{hashlib.sha256(text).hexdigest()[:16]}"
