"""xlmimo examples: copy the example flowgraphs, and the files that they read, out of the installation."""

import argparse
import os
from pathlib import Path

from ...files.atomic import replacing
from ...files.outputs import Outputs
from ..values import add_force, warn
from .companion import data_folder

_SUFFIXES = (".grc", ".toml")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", default="examples", help="where to put them (default: %(default)s)")
    add_force(parser)


def run(arguments: argparse.Namespace) -> int:
    ours, folder = data_folder("examples"), Path(os.path.expanduser(arguments.folder))
    sources = {folder / file.relative_to(ours): file for file in sorted(ours.rglob("*")) if file.suffix in _SUFFIXES}
    if not sources:
        raise FileNotFoundError(f"there are no examples in {ours}; install gr-xlmimo again")
    differing = [path for path, file in sources.items() if not _holds(path, file.read_bytes())]
    kept = [path for path in differing if os.path.lexists(path) and not arguments.force]
    new = [path for path in differing if path not in kept]

    outputs = Outputs(sources.values())
    for path in new:
        _make_folder(path.parent)
        outputs.named(path)
    for path in new:
        with replacing(path) as scratch:
            scratch.write_bytes(sources[path].read_bytes())
    for path in kept:
        warn(f"kept {path}, which differs from the example; --force replaces it")
    there = len(sources) - len(new)
    print(f"Copied {len(new)} of {len(sources)} files to {folder}" + "; the others were there already" * (there > 0))
    return 0


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(f"cannot make the folder {folder}: {error.strerror}; name another") from None
