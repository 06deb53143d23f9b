"""What `xlmimo decode` needs of a waveform. Bursts and 5G NR cells each have a subclass."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from pathlib import Path

from ...files.capture import Capture
from .outputs import OutputFiles, OutputFormat


class Waveform(ABC):
    """Made from the command's arguments, and then asked in the order of these methods."""

    description_file: str  # The frame or the cell, as the user named it.
    length: int  # Of a frame or a slot, in samples.
    output_format: OutputFormat

    @abstractmethod
    def check_byte_files(self, names: Sequence[str]) -> None:
        """Refuse names for --bytes that do not fit the users."""

    @abstractmethod
    def prepare(self, stored: Capture) -> None:
        """Tune the recording and build the receiver, which checks the flags before any file is opened."""

    @abstractmethod
    def receive(self, files: OutputFiles) -> None:
        """Decode the recording into the files. Raise ValueError, with the likeliest cause, if it holds nothing."""

    @abstractmethod
    def draw(self, path: Path) -> None:
        """Save the picture for --plot."""

    @abstractmethod
    def summary(self) -> str:
        """The recording, and a table of its users."""

    def saved_bytes(self) -> Iterable[str]:
        """A line for each file of --bytes, where there is something to say of them."""
        return ()

    @abstractmethod
    def warnings(self, crc_file: Path | None) -> Iterable[str]:
        """What was lost, or must not be trusted."""

    @abstractmethod
    def why_none_passed(self) -> str | None:
        """The likeliest cause, if there were payloads and every CRC failed."""
