"""The files of `xlmimo simulate`, and telling them from others of the same names."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

from ..files.frames import MAX_FILE_BYTES, frame_text, load_frame
from ..files.growing_array import is_grown
from ..files.outputs import Name, Outputs, first_bytes
from ..files.sigmf_reader import ARCHIVE, DATA, META, base_name, open_sigmf
from ..phy.waveforms.burst.frame import Frame

DESCRIPTION = "Simulated uplink"


class SimulatedFiles:
    """Refuses, when it is made, to write over anything that it should not."""

    def __init__(self, out: str, frame: Frame, frame_source: Name, inputs: Iterable[Name], force: bool) -> None:
        base = base_name(out)
        self.frame, self.sent = Path(f"{base}-frame.toml"), Path(f"{base}-sent.npy")
        self._meta, self._data, self._archive = (Path(base + suffix) for suffix in (META, DATA, ARCHIVE))
        self._packed = out.lower().endswith(ARCHIVE)
        self._outputs = outputs = Outputs([frame_source, *inputs], force)

        if self._packed:
            outputs.named(out)
        for path in () if self._packed else (self._meta, self._data):
            if path == Path(out):
                outputs.named(path)
            else:
                outputs.derived(path, _is_simulated)
        outputs.derived(self.sent, is_grown)
        # A frame file that was read from here, and says the same, stays as the user has it.
        is_source = self.frame.is_file() and os.path.isfile(frame_source) and self.frame.samefile(frame_source)
        self.keeps_frame = is_source and load_frame(self.frame) == frame
        if not self.keeps_frame:
            outputs.derived(self.frame, self._is_own_frame)

    def remove_other_form(self) -> None:
        """An earlier pair beside a new archive, or the reverse, no longer goes with the frame and the bits."""
        if self._packed:
            self._outputs.remove_stale(self._meta, _is_simulated, self._data)
        else:
            self._outputs.remove_stale(self._archive, _is_simulated)

    def _is_own_frame(self, path: Path) -> bool:
        text = first_bytes(path, MAX_FILE_BYTES).decode()
        if text == signed(text.partition("\n")[2]):
            return True
        # Release 0.1.0 did not sign it.
        recordings = [file for file in (self._meta, self._archive) if file.is_file()]
        return text == frame_text(load_frame(path)) and any(map(_is_simulated, recordings))


def signed(text: str) -> str:
    """With a first line by which a later run knows whether the file has been edited."""
    return f"# Written by xlmimo simulate ({hashlib.sha256(text.encode()).hexdigest()[:8]})\n{text}"


def _is_simulated(path: Path) -> bool:
    if path.suffix == META and not path.with_suffix(DATA).exists():
        return f'"core:description": "{DESCRIPTION}: '.encode() in first_bytes(path, 4096)
    capture = open_sigmf(path)
    return capture.description.startswith(f"{DESCRIPTION}: ") and not capture.warnings
