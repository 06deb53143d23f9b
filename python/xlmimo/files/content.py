"""What a file is, by its first bytes. Raw samples are what is left when it is nothing else."""

import codecs
import re
from enum import Enum
from pathlib import Path

from .outputs import first_bytes

_HEAD_BYTES = 8192


class Kind(Enum):
    NPY = "a .npy file"
    ZIP = "a zip archive"
    TAR = "a tar archive"
    GZIP = "a gzip file"
    XZ = "an xz file"
    BZIP2 = "a bzip2 file"
    HDF5 = "an HDF5 file"
    MAT = "a MATLAB file"
    WAV = "a WAV file"
    FILE_META = "a File Meta Sink's file"
    UNKNOWN = "of no known format"


_READ = {
    Kind.NPY: rb"\x93NUMPY",
    Kind.ZIP: rb"PK(\x03\x04|\x05\x06)",
    Kind.GZIP: rb"\x1f\x8b\x08[\x00-\x1f]",
    Kind.XZ: rb"\xfd7zXZ\0",
    Kind.BZIP2: rb"BZh[1-9]1AY&SY",
    Kind.HDF5: rb"MATLAB 7\.3|(.{512})?\x89HDF\r\n\x1a\n",
    Kind.MAT: rb"MATLAB \d|[ -~]{4}.{120}(\0\x01IM|\x01\0MI)",
    Kind.WAV: rb"(RIFF|RIFX|RF64|BW64).{4}WAVE",
    Kind.FILE_META: rb"[\x07\x09]\x07\x02\0.(strt|bytes|cplx|type|size|rx_time|rx_rate|version)",
    Kind.TAR: rb".{257}ustar",
}
# No signature is under four bytes, which one raw recording in four billion begins with.
_NOT_READ = {
    "a PNG picture": rb"\x89PNG",
    "a JPEG picture": rb"\xff\xd8\xff[\xdb\xe0-\xef]",
    "a GIF picture": rb"GIF8[79]a",
    "a TIFF picture": rb"II\*\0\x08\0\0\0|MM\0\*\0\0\0\x08",
    "a PDF document": rb"%PDF-",
    "an Office document": rb"\xd0\xcf\x11\xe0",
    "a program": rb"\x7fELF|MZ\x90\0\x03\0",
    "a FLAC file": rb"fLaC",
    "an Ogg file": rb"OggS",
    "an MP3 file": rb"ID3[\x02-\x04]\0",
    "an MP4 file": rb".{4}ftyp",
    "an AIFF file": rb"FORM.{4}AIF",
    "an AU sound file": rb"\.snd",
    "a Wave64 file": rb"riff\x2e\x91",
    "a RIFF file that is not WAV": rb"RIFF",
    "a 7-Zip archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!",
    "a Zstandard file": rb"\x28\xb5\x2f\xfd",
    "an LZ4 file": rb"\x04\x22\x4d\x18",
    "a packet capture": rb"(\xd4\xc3|\x4d\x3c)\xb2\xa1|\xa1\xb2(\xc3\xd4|\x3c\x4d)|\n\r\r\n.{4}(M<\+\x1a|\x1a\+<M)",
    "a Python pickle": rb"\x80[\x04\x05]\x95.{5}\0\0\0|\x80[\x02\x03](c\w{3}|[\]}]q\0)",
    "a LabVIEW TDMS file": rb"TDSm",
    "a MIDAS BLUE file": rb"BLUE[EI]EE[EI]",
    "a Parquet file": rb"PAR1",
    "an SQLite database": rb"SQLite format",
    "a NetCDF 3 file": rb"CDF[\x01\x02]",
    "in Octave's binary format": rb"Octave-1-[LB]",
    "in Octave's text format": rb"# Created by Octave",
    "a Git LFS pointer": rb"version https://git-lfs",
}
_REMEDIES = {"Octave": "save it again with `save -v7`", "LFS": "fetch the file itself with `git lfs pull`"}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f\x7f]")


def recognise(path: Path, remedy: str) -> Kind:
    """The file's kind. One that is known and is never read, such as text, is refused as what it is."""
    head = first_bytes(path, _HEAD_BYTES)
    other = next((name for name, signature in _NOT_READ.items() if re.match(signature, head, re.S)), None)
    if other is None and _is_text(head):
        other = "text"
    kind = next((kind for kind, signature in _READ.items() if re.match(signature, head, re.S)), Kind.UNKNOWN)
    if other and kind is Kind.UNKNOWN:
        remedy = next((special for word, special in _REMEDIES.items() if word in other), remedy)
        raise ValueError(f"{path} is {other}, which is not read; {remedy}")
    return kind


def _is_text(head: bytes) -> bool:
    """Samples of any type soon hold a control character, and 8-bit ones are far from all ASCII."""
    for encoding in ("utf-8-sig", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"):
        text = codecs.getincrementaldecoder(encoding)("replace").decode(head)
        if not text or _CONTROL.search(text):
            continue
        mostly_ascii = len(text.encode("ascii", "ignore")) >= 0.9 * len(text)
        if encoding == "utf-8-sig":
            if mostly_ascii or "\N{REPLACEMENT CHARACTER}" not in text:
                return True
        elif mostly_ascii and re.search(r"[\s,;]", text):
            return True
    return False
