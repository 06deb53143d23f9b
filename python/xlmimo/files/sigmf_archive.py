"""The files inside a SigMF archive: read in place from a plain tar, or unpacked to a scratch folder.

Opening an archive lists it and keeps its metadata. Of the other members, only those asked for are unpacked.
"""

import bz2
import contextlib
import gzip
import lzma
import posixpath
import shutil
import tarfile
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from ..phy.checks import MAX_ANTENNAS
from .atomic import writing
from .content import Kind, recognise
from .raw_samples import Extent
from .sigmf_metadata import COLLECTION, MAX_METADATA_BYTES, META

MAX_MEMBERS = 8 * MAX_ANTENNAS  # A pair and a folder for each antenna, and macOS's attributes of each.
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, gzip.BadGzipFile, EOFError, zlib.error, lzma.LZMAError)
_DECOMPRESSORS: dict[Kind, Callable[..., Any]] = {Kind.GZIP: gzip.open, Kind.XZ: lzma.open, Kind.BZIP2: bz2.open}
_CHUNK = 1 << 16
_MAX_TAR_HEADER = 1 << 20


class Archive:
    """Of a truncated archive, as much as there is."""

    def __init__(self, path: Path) -> None:
        self._path, self.kind = path, recognise(path, "pack the recording with tar or zip")
        self._folder: Path | None = None
        self._members: dict[str, Any] = {}
        self._sizes: dict[str, int] = {}
        self._found: dict[str, Extent] = {}
        with self._opened() as archive:
            self._list(archive)

    def names(self) -> list[str]:
        return list(self._members)

    def find(self, name: str) -> Extent | None:
        """Metadata, or a member that `unpack` was given."""
        return self._found.get(name)

    def unpack(self, names: Iterable[str]) -> None:
        wanted = set(names) - self._found.keys()
        ordered = [name for name in self._members if name in wanted]  # A compressed tar is slow to read backwards.
        self._check_room(sum(self._sizes[name] for name in ordered))
        with self._opened() as archive:
            for name in ordered:
                self._take(archive, name)

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            if self.kind is Kind.ZIP:
                with zipfile.ZipFile(self._path) as zipped:
                    yield zipped
            else:
                with _DECOMPRESSORS.get(self.kind, open)(self._path, "rb") as stream:
                    yield tarfile.TarFile(fileobj=_ModestReader(stream))  # type: ignore[arg-type]
        except (*_DAMAGE, RuntimeError, OverflowError, UnicodeError, OSError) as error:
            if isinstance(error, OSError) and error.filename:
                raise
            raise ValueError(
                f"{self._path} is {self.kind.value}, and not a readable SigMF archive ({error}); "
                "unpack it and name the recording, or copy it again"
            ) from None

    def _list(self, archive: Any) -> None:
        metadata_bytes = 0
        for count, (stated_name, size, member) in enumerate(_entries(archive)):
            name = posixpath.normpath(stated_name)
            if count >= MAX_MEMBERS:
                raise ValueError(f"{self._path} has over {MAX_MEMBERS} members; unpack it and name the recording")
            if self.kind in _DECOMPRESSORS:
                self._check_room(size)  # Even to pass over a member, all of it must be decompressed.
            # macOS adds a "._" file of attributes for each file that it packs.
            if member is None or posixpath.basename(name).startswith("._"):
                continue
            self._members[name], self._sizes[name] = member, size
            if name.endswith((META, COLLECTION)):
                metadata_bytes += size
                if metadata_bytes > MAX_METADATA_BYTES:
                    raise ValueError(
                        f"{self._path}: at {metadata_bytes} bytes, {name} is too large to be SigMF metadata"
                    )
                self._take(archive, name)

    def _in_place(self) -> bool:
        return self.kind is not Kind.ZIP and self.kind not in _DECOMPRESSORS

    def _check_room(self, size: int) -> None:
        if not self._in_place() and size > shutil.disk_usage(tempfile.gettempdir()).free:
            raise ValueError(
                f"{tempfile.gettempdir()} has no room for the {size >> 20} MiB in {self._path}; "
                "set TMPDIR to a larger disk"
            )

    def _take(self, archive: Any, name: str) -> None:
        member, size, shown = self._members[name], self._sizes[name], f"{self._path}/{name}"
        if self._in_place():
            if not member.issparse():
                present = max(min(size, self._path.stat().st_size - member.offset_data), 0)
                self._found[name] = Extent(shown, self._path, member.offset_data, present, cut=present < size)
            return
        file = self._scratch_file()
        with writing(f"the unpacked {shown} in {file.parents[1]}", file), file.open("wb") as target:
            if self.kind is Kind.ZIP:
                shutil.copyfileobj(archive.open(member), target, _CHUNK)
            else:
                with contextlib.suppress(*_DAMAGE):
                    shutil.copyfileobj(archive.extractfile(member), target, _CHUNK)
        present = file.stat().st_size
        self._found[name] = Extent(shown, file, 0, present, present < size, self._owner)

    def _scratch_file(self) -> Path:
        """Members are stored under numbers, so that no name in the archive can lead out of the folder."""
        if self._folder is None:
            self._folder, self._owner = Path(tempfile.mkdtemp(prefix="xlmimo-")), _Owner()
            weakref.finalize(self._owner, shutil.rmtree, self._folder, ignore_errors=True)
        self._owner.files += 1
        return self._folder / str(self._owner.files)


class _Owner:
    """The scratch folder lasts as long as this does."""

    files = 0


class _ModestReader:
    """tarfile reads an extended header whole, however large that says it is."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self.seek, self.tell, self.seekable = stream, stream.seek, stream.tell, stream.seekable

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _MAX_TAR_HEADER:
            raise tarfile.ReadError(f"a header of {size} bytes")
        return self._stream.read(size)


def _entries(archive: Any) -> Iterator[tuple[str, int, Any]]:
    """The name and size of each member, and the member if it is a file."""
    if isinstance(archive, zipfile.ZipFile):
        yield from ((each.filename, each.file_size, None if each.is_dir() else each) for each in archive.infolist())
        return
    with contextlib.suppress(*_DAMAGE):
        yield from ((each.name, each.size, each if each.isfile() else None) for each in archive)
