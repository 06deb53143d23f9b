"""xlmimo install-grc: show GNU Radio Companion the blocks, and its interpreter the package."""

import argparse
import sys
from pathlib import Path

from ...files.atomic import replacing
from .companion import PACKAGE, Companion, data_folder, find_companion, our_blocks

_LINK = "gr_xlmimo_link"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--remove", action="store_true", help="delete what this command wrote")


def run(arguments: argparse.Namespace) -> int:
    companion = find_companion()
    folder, blocks = Path(companion.user_blocks, "xlmimo"), our_blocks()
    if not blocks and not arguments.remove:
        raise FileNotFoundError(f"there are no block descriptions in {data_folder('grc')}; install gr-xlmimo again")
    _remove(companion, folder)
    if arguments.remove:
        print(f"Removed the blocks in {folder}, and the link to the package.")
        return 0

    found = companion.find_blocks()
    if {file.name: file.read_bytes() for file in found} == blocks:
        print(f"GRC already finds the blocks in {found[0].parent}")
    else:
        for name, content in blocks.items():
            _write(folder / name, content)
        print(f"Copied {len(blocks)} block descriptions to {folder}")
        if found:
            print(f"Another version in {found[0].parent} will override them; delete its xlmimo files.", file=sys.stderr)
    if companion.user_site:
        _link(companion, Path(companion.user_site))
        print(f"Linked the package from {Path(companion.user_site, _LINK)}.pth")

    try:
        package = companion.find_package()
    except RuntimeError as error:
        raise RuntimeError(f"GRC still cannot load the package, so run `xlmimo doctor`: {error}") from error
    if package != PACKAGE:
        raise RuntimeError(f"GRC loads another copy of the package, {package}; uninstall that one")
    print("Restart GRC or reload its blocks. They are under XL-MIMO.")
    return 0


def _link(companion: Companion, user_site: Path) -> None:
    unseen = (Path(entry).resolve() for entry in sys.path if entry not in companion.sys_path)
    libraries = [str(folder) for folder in unseen if any(folder.glob("*.dist-info"))]
    _write(user_site / f"{_LINK}.py", Path(__file__).with_name("import_hook.py").read_bytes())
    _write(user_site / f"{_LINK}.pth", f"import {_LINK}; {_LINK}.link({str(PACKAGE)!a}, {libraries!a})\n".encode())


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def _remove(companion: Companion, folder: Path) -> None:
    files = list(folder.glob("*xlmimo*.yml"))
    if companion.user_site:
        # The .pth first: without the module it would fail in every Python program.
        files += [Path(companion.user_site, _LINK + suffix) for suffix in (".pth", ".py")]
        files += Path(companion.user_site).glob(f"__pycache__/{_LINK}.*")
    for file in files:
        file.unlink(missing_ok=True)
    if folder.is_dir() and not any(folder.iterdir()):
        folder.rmdir()
