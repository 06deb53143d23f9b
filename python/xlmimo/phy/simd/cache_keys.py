"""Where compiled kernels are kept, and under which name.

Numba's own cache looks only at the date of a kernel's file, so it would serve stale code after a change to a helper
in another file. Ours is keyed on the text of the kernel's module and of all that it imports from this package, so
every installation of one version shares it.
"""

import functools
import hashlib
import os
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numba

from .. import IMPORTED_AT
from .checked import CHECKED

# Parsing the modules instead would slow every start. The package imports itself only by
# relative names, and a test compares this pattern's findings with what each kernel really uses.
_RELATIVE_IMPORT = re.compile(r"^[ \t]*from +(\.+)([\w.]*) +import +(\((?:#.*|[^)])*\)|(?:\\\n|.)*)", re.MULTILINE)
_FILE_NAME = re.compile(r"[\"']([\w-]+\.\w+)[\"']")


def cache_folders() -> list[Path]:
    """The folders in which compiled kernels are looked for, in order."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / "xlmimo"]
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [Path(user_cache) / "xlmimo", Path(__file__).parents[1] / "__pycache__"]


def writable_folder() -> Path | None:
    """The first of the `cache_folders` that can be written. New kernels go there."""
    for folder in cache_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


@functools.cache
def cache_key(source: Path) -> str:
    """The name of the folder for the kernels of this module."""
    text = b"".join(file.read_bytes() for file in files_used(source)) + f"{numba.__version__} {CHECKED}".encode()
    return f"{source.stem}-{hashlib.sha256(text).hexdigest()[:16]}"


def is_as_imported(source: Path) -> bool:
    """Whether the key surely describes the code in memory. Modules load lazily, and may be edited in between."""
    now = time.time()  # A time of change in the future is another machine's clock.
    return not any(IMPORTED_AT < file.stat().st_ctime <= now for file in files_used(source))


@functools.cache
def files_used(source: Path) -> list[Path]:
    """The module's own file, those that it imports, directly or through others, and the data files that they name."""
    files = [source]
    for file in files:
        files.extend(found for found in _named_files(file) if found not in files)
    return files


@functools.cache
def _named_files(source: Path) -> list[Path]:
    if source.suffix != ".py":
        return []
    text = source.read_text(encoding="utf-8")
    files = list(filter(Path.is_file, map(source.with_name, _FILE_NAME.findall(text))))
    for dots, module, names in _RELATIVE_IMPORT.findall(text):
        base = source.parents[len(dots) - 1].joinpath(*filter(None, module.split(".")))
        files += _file_of(base)
        if base.is_dir():  # A name from a package may be a module of its own, or come from its __init__.py.
            files += (file for name in re.findall(r"\w+", names) for file in _file_of(base / name))
    return list(dict.fromkeys(files))


def _file_of(module: Path) -> Iterator[Path]:
    return filter(Path.is_file, (module / "__init__.py", module.with_name(module.name + ".py")))
