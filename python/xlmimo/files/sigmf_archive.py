"""The files inside a SigMF archive: read in place from a plain tar, or unpacked to a scratch folder."""

import contextlib
import lzma
import posixpath
import shutil
import tarfile
import tempfile
import weakref
import zipfile
import zlib
from pathlib import Path
from typing import IO

from .raw_samples import Extent

_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, EOFError, zlib.error, lzma.LZMAError)
_CHUNK = 1 << 16


def archive_members(path: Path) -> dict[str, Extent]:
    """Every file in the archive by its name there; of a truncated archive, as much as there is."""
    try:
        if path.suffix.lower() == ".zip":
            return _unzip(path)
        with contextlib.suppress(tarfile.ReadError), tarfile.open(path, "r:") as archive:
            return _in_place(path, archive)
        return _untar(path)
    except (*_DAMAGE, NotImplementedError) as error:
        raise ValueError(f"{path} is not a readable SigMF archive ({error}); copy or pack it again") from None


def _in_place(path: Path, archive: tarfile.TarFile) -> dict[str, Extent]:
    members, size = {}, path.stat().st_size
    with contextlib.suppress(*_DAMAGE):
        for member in archive:
            if member.isfile() and not member.issparse():
                present = min(member.size, size - member.offset_data)
                members[posixpath.normpath(member.name)] = Extent(
                    f"{path}/{member.name}", path, member.offset_data, present, cut=present < member.size
                )
    return members


def _untar(path: Path) -> dict[str, Extent]:
    scratch = _Scratch(path)
    with tarfile.open(path, "r|*") as archive, contextlib.suppress(*_DAMAGE):
        for member in archive:
            if member.isfile() and (content := archive.extractfile(member)):
                scratch.add(member.name, member.size, content)
    return scratch.members()


def _unzip(path: Path) -> dict[str, Extent]:
    scratch = _Scratch(path)
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if not member.is_dir():
                with archive.open(member) as content:
                    scratch.add(member.filename, member.file_size, content)
    return scratch.members()


class _Scratch:
    """Unpacked members, stored under numbers so that no name in the archive can lead out of the folder."""

    def __init__(self, archive: Path) -> None:
        self._archive = archive
        self._folder = Path(tempfile.mkdtemp(prefix="xlmimo-"))
        self._declared: list[tuple[str, int]] = []
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)

    def add(self, name: str, size: int, content: IO[bytes]) -> None:
        if size > shutil.disk_usage(self._folder).free:
            raise OSError(f"{self._folder.parent} has no room to unpack {self._archive}; set TMPDIR to a larger disk")
        with open(self._folder / str(len(self._declared)), "wb") as file:
            self._declared.append((name, size))
            shutil.copyfileobj(content, file, _CHUNK)

    def members(self) -> dict[str, Extent]:
        members = {}
        for index, (name, size) in enumerate(self._declared):
            file = self._folder / str(index)
            present = file.stat().st_size
            members[posixpath.normpath(name)] = Extent(
                f"{self._archive}/{name}", file, 0, present, present < size, self
            )
        return members
