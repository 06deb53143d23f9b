"""Which files a command may write over. It asks about all of them before it starts work."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path

from .atomic import check_writable, is_device, is_protected

Name = str | os.PathLike[str]
# Tells from a file's content whether the command made it.
MadeHere = Callable[[Path], bool]


class Outputs:
    """No output may be an input, another output or write-protected, even with `force`."""

    def __init__(self, inputs: Iterable[Name] = (), force: bool = False) -> None:
        self._taken = {_identity(name): "an input" for name in inputs if os.path.exists(name)}
        self._force = force

    def named(self, path: Name) -> None:
        """The user gave this name in full, so whatever has it is replaced."""
        if not is_device(path):
            if role := self._taken.get(_identity(path)):
                raise ValueError(f"{path} is {role} of this command; save under another name")
            self._taken[_identity(path)] = "already an output"
        check_writable(path)

    def derived(self, path: Name, made_here: MadeHere) -> None:
        """The command chose this name, so it replaces only what it made."""
        self.named(path)
        if os.path.isfile(path) and not self._force and not _passes(made_here, Path(path)):
            raise FileExistsError(
                f"{path} is in the way, and is not as this command left it; choose another name, or replace it "
                "with --force"
            )

    def remove_stale(self, path: Name, made_here: MadeHere, *companions: Name) -> None:
        """Delete what an earlier run wrote and this one does not, since it would seem to belong to the new output."""
        files = [Path(name) for name in (path, *companions)]
        free = all(file.is_file() and _identity(file) not in self._taken and not is_protected(file) for file in files)
        if free and _passes(made_here, files[0]):
            for file in files:
                file.unlink()


def first_bytes(path: Path, count: int) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


def _passes(made_here: MadeHere, path: Path) -> bool:
    try:
        return made_here(path)
    except (OSError, ValueError):
        return False


def _identity(path: Name) -> object:
    """The same for every name of a file: through links, and on a disk that ignores case."""
    try:
        status = os.stat(path)
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino
