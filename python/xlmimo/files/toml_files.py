"""Reading a versioned TOML file, however an editor saved it."""

import codecs
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ..phy.checks import suggestion, whole_number
from .quantities import parse_number

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_MAX_BRACKETS, _MAX_DEPTH = 100_000, 8
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_DEEP_KEY = re.compile(rf"\.(?:[^.,=\n]*\.){{{_MAX_DEPTH}}}")
_STRING_OR_COMMENT = re.compile(
    r"#.*"
    r'|"""(?:\\[\s\S]|[^\\])*?(?:"{3,5}|\\?\Z)'
    r"|'''[\s\S]*?(?:'{3,5}|\Z)"
    r'|"[^"\\\n]*(?:\\.[^"\\\n]*)*"?'
    r"|'[^'\n]*'?"
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(file: Path, kind: str, max_bytes: int) -> str:
    content = b""
    if file.stat().st_size <= max_bytes:
        with file.open("rb") as stream:  # A pipe has no size.
            content = stream.read(max_bytes + 1)
    if max(file.stat().st_size, len(content)) > max_bytes:
        raise ValueError(f"this is larger than {max_bytes >> 20} MiB, so it is no {kind} file")
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    # Every key and value is ASCII, so text in a legacy code page can only be in a comment.
    text = content.decode(encoding, errors="replace")
    if "\0" in text:
        raise ValueError(f"this is not text; a {kind} file is TOML, saved as UTF-8")
    return re.sub(r"\r+\n?", "\n", text).replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a")


def checked_outline(text: str, kind: str, max_keys: int) -> str:
    """The text without strings and comments.

    The parser's time and memory grow with the square of a dotted key's length, and far outgrow a long list.
    """
    outline = _STRING_OR_COMMENT.sub("", text)
    marks = np.frombuffer(outline.encode().translate(None, _NOT_BRACKETS), np.uint8)
    if max(outline.count("="), outline.count("{")) > max_keys or len(marks) > _MAX_BRACKETS:
        raise ValueError(f"this has far more keys or lists than a {kind} has, so it is no {kind} file")
    depth = np.cumsum(np.where(np.isin(marks, list(b"[{")), 1, -1)).max(initial=0)
    if depth > _MAX_DEPTH or _DEEP_KEY.search(outline):
        raise ValueError(f"this is nested over {_MAX_DEPTH} deep, so it is no {kind} file")
    return outline


def parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"this is not valid TOML: {error}") from None


def take_version(table: dict[str, Any], newest: int) -> None:
    """Remove the table's version, which must be one that we read."""
    if "version" not in table:
        near = next((key for key in table if suggestion(key, ["version"])), None)
        raise ValueError(f"{f'unknown key {near!r}; ' if near else ''}begin the file with the line version = {newest}")
    stated = table.pop("version")
    version = whole_number("version", number_or_same(stated) if isinstance(stated, str) else stated, 1)
    if version > newest:
        raise ValueError(f"the file has version {version} and this gr-xlmimo reads up to {newest}; upgrade gr-xlmimo")


def number_or_same(text: str) -> Any:
    """A fraction, or a number that was put in quotes, such as "1M"."""
    numerator, slash, denominator = text.partition("/")
    try:
        return parse_number(numerator) / parse_number(denominator if slash else "1")
    except (ValueError, ZeroDivisionError):
        return text
