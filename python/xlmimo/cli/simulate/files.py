"""The files of `xlmimo simulate`, and telling them from others of the same names."""

import hashlib
import os
import shlex
import shutil
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from ...files.atomic import replacing
from ...files.cells import cell_text, load_cell
from ...files.frames import MAX_FILE_BYTES, frame_text, load_frame
from ...files.growing_array import is_grown
from ...files.outputs import Outputs, first_bytes
from ...files.sigmf_reader import ARCHIVE, DATA, META, base_name, open_sigmf
from ...sim.channels import files_of_channel

DESCRIPTION = "Simulated uplink"


class Described(NamedTuple):
    """The frame or the cell of a recording."""

    kind: str
    source: str  # As the user named it.
    text: str


_AS_WRITTEN: dict[str, Callable[[Path], str]] = {
    "frame": lambda path: frame_text(load_frame(path)),
    "cell": lambda path: cell_text(load_cell(path)),
}


class SimulatedFiles:
    """Refuses, when it is made, to write over anything that it should not."""

    def __init__(self, out: str, described: Described, channel: str, force: bool) -> None:
        base, source = base_name(out), os.path.expanduser(described.source)
        self._described, self._tomls = described, {kind: Path(f"{base}-{kind}.toml") for kind in _AS_WRITTEN}
        self._toml, self.sent = self._tomls[described.kind], Path(f"{base}-sent.npy")
        self._meta, self._data, self._archive = (Path(base + suffix) for suffix in (META, DATA, ARCHIVE))
        self._packed = out.lower().endswith(ARCHIVE)
        self._outputs = outputs = Outputs([source, *files_of_channel(channel)], force)

        if self._packed:
            outputs.named(out)
        for path in () if self._packed else (self._meta, self._data):
            if path == Path(out):
                outputs.named(path)
            else:
                outputs.derived(path, _is_simulated)
        outputs.derived(self.sent, is_grown)
        # A file that was read from here, and says the same, stays as the user has it.
        is_source = self._toml.is_file() and os.path.isfile(source) and self._toml.samefile(source)
        self._keeps_toml = is_source and _AS_WRITTEN[described.kind](self._toml) == described.text
        if not self._keeps_toml:
            outputs.derived(self._toml, self._is_own_toml)

    def write_description(self, files: ExitStack) -> None:
        if not self._keeps_toml:
            files.enter_context(replacing(self._toml)).write_bytes(signed(self._described.text).encode())

    def remove_stale(self) -> None:
        """An earlier pair beside a new archive, or a frame beside a new cell, or the reverse, would mislead."""
        if self._packed:
            self._outputs.remove_stale(self._meta, _is_simulated, self._data)
        else:
            self._outputs.remove_stale(self._archive, _is_simulated)
        for path in set(self._tomls.values()) - {self._toml}:
            self._outputs.remove_stale(path, _is_signed)

    def decode_command(self, recording: Path, *flags: str) -> str:
        paths = [f"./{path}" if path.startswith("-") else path for path in map(str, (recording, self._toml))]
        return shlex.join(
            ["xlmimo", "decode", paths[0], f"--{self._described.kind}", paths[1], *flags, "--out", "bits.npy"]
        )

    def _is_own_toml(self, path: Path) -> bool:
        if _is_signed(path):
            return True
        # Release 0.1.0 did not sign it.
        recordings = [file for file in (self._meta, self._archive) if file.is_file()]
        text = first_bytes(path, MAX_FILE_BYTES).decode()
        return text == frame_text(load_frame(path)) and any(map(_is_simulated, recordings))


def signed(text: str) -> str:
    """With a first line by which a later run knows whether the file has been edited."""
    return f"# Written by xlmimo simulate ({hashlib.sha256(text.encode()).hexdigest()[:8]})\n{text}"


def check_room(folder: Path, needed: int, flag: str) -> None:
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise OSError(f"this needs {needed >> 20} MiB, and {folder} has {free >> 20} MiB free; use fewer {flag}")


def _is_signed(path: Path) -> bool:
    text = first_bytes(path, MAX_FILE_BYTES).decode()
    return text == signed(text.partition("\n")[2])


def _is_simulated(path: Path) -> bool:
    if path.suffix == META and not path.with_suffix(DATA).exists():
        return f'"core:description": "{DESCRIPTION}: '.encode() in first_bytes(path, 4096)
    capture = open_sigmf(path)
    return capture.description.startswith(f"{DESCRIPTION}: ") and not capture.warnings
