"""Writing a file whole or not at all."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# Only a write fails in these ways, so they are the output's even where the system names no file.
_WRITE_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


class WriteError(OSError):
    def __str__(self) -> str:
        return f"cannot write {self.filename}: {self.strerror}"


def check_writable(path: str | os.PathLike[str]) -> None:
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {target}: it is a folder; give a file name")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: there is no folder {target.parent}; create it first")
    if is_protected(target):
        raise PermissionError(f"cannot write {target}: it is write-protected; choose another name, or chmod u+w it")
    if not is_device(target) and not os.access(target.resolve().parent, os.W_OK | os.X_OK):
        raise PermissionError(f"cannot write {target}: its folder is write-protected; choose another folder")


def is_protected(path: Path) -> bool:
    """A rename would replace such a file all the same, and the system lets root write to it."""
    return path.exists() and not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK))


def is_device(path: str | os.PathLike[str]) -> bool:
    """A device or pipe, such as /dev/null, must be written to and never replaced."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


@contextmanager
def writing(path: str | os.PathLike[str], scratch: Path) -> Iterator[None]:
    """Report a failure to write `scratch` under the name that the user knows."""
    try:
        yield
    except OSError as error:
        if str(error.filename) == str(scratch) or (error.filename is None and error.errno in _WRITE_FAULTS):
            raise WriteError(error.errno, error.strerror, os.fspath(path)) from None
        raise


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path, with the same suffix, that takes the place of `path` if the body succeeds.

    A full disk is laid to the innermost of these, so where several are open, wrap each write in `writing`.
    """
    check_writable(path)
    if is_device(path):
        with writing(path, Path(path)):
            yield Path(path)
        return
    target = Path(path).resolve()
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}.partial{Path(path).suffix}")
    try:
        with writing(path, scratch):
            yield scratch
            with suppress(OSError):  # A private file stays private, where there is one and the disk has modes.
                shutil.copymode(target, scratch)
            os.replace(scratch, target)
    finally:
        with suppress(OSError):
            scratch.unlink()
