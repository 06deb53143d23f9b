"""Saving a Matplotlib figure, signed so that a later run knows it."""

from pathlib import Path
from typing import Any

from .outputs import Name, first_bytes

_FORMATS = (".png", ".pdf", ".svg")
_HEAD_BYTES = 512  # Matplotlib puts a PNG's text before its pixels.


def check_picture_name(name: Name) -> None:
    if Path(name).suffix.lower() not in _FORMATS:
        raise ValueError(f"a picture needs a name that ends in {', '.join(_FORMATS)}, not {str(name)!r}")


def save_picture(figure: Any, path: Path, command: str) -> None:
    signed = {"metadata": {"Software": f"xlmimo {command}"}} if path.suffix.lower() == ".png" else {}
    figure.savefig(path, dpi=100, **signed)


def drawn_by(software: str, path: Path) -> bool:
    """Whether a PNG file names this software, such as "xlmimo sweep"."""
    return b"tEXtSoftware\0" + software.encode() in first_bytes(path, _HEAD_BYTES)


def drawn_unsigned(width: int, height: int, path: Path) -> bool:
    """Release 0.1.0 did not sign its pictures, so they are known by their size in pixels."""
    size = b"IHDR" + width.to_bytes(4, "big") + height.to_bytes(4, "big")
    return drawn_by("Matplotlib", path) and size in first_bytes(path, 24)


def plain(text: str) -> str:
    """Matplotlib reads text between dollars as mathematics, and leaves a leading underscore out of a legend."""
    return " " * text.startswith("_") + text.encode(errors="replace").decode().replace("$", r"\$")
