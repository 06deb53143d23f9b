"""Writing a multi-channel SigMF recording, a piece at a time."""

import io
import json
import os
import tarfile
import time
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path
from types import TracebackType
from typing import Any

import numpy as np

from .. import __version__
from ..phy.checks import MAX_ANTENNAS, real_number, whole_number
from .atomic import check_writable, replacing, writing
from .sigmf_metadata import COLLECTION, DATA, EXTENSION, META, RADIO_TIME
from .sigmf_reader import ARCHIVE, ARCHIVES, base_name

_SPECIFICATION = "1.2.0"
_EARLIEST_DATE = 946_684_800  # The year 2000. A clock that shows less counts from when the radio was started.


class SigMFWriter:
    """Interleaved cf32_le samples and their metadata. `path` may end in .sigmf-meta, .sigmf-data or neither;
    one that ends in .sigmf makes an archive.

    Nothing appears under that name until `publish`, which the end of a `with` block calls if its body succeeds.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        num_antennas: int,
        sample_rate: float,
        center_freq: float | None = None,
        description: str = "",
    ) -> None:
        name = os.fspath(path)
        if name.lower().endswith((COLLECTION, *ARCHIVES[1:])):
            raise ValueError(f"cannot write {name}: give a name that ends in {META}, or in {ARCHIVE} for an archive")
        self._base = base_name(name)
        if os.path.basename(self._base) in ("", ".", ".."):
            raise ValueError(f"cannot write a recording to {name!r}: give it a file name, such as uplink{META}")
        self.is_archive = name.lower().endswith(ARCHIVE)
        self.path = Path(name if self.is_archive else self._base + META)
        self.num_antennas = whole_number("num_antennas", num_antennas, 1, MAX_ANTENNAS)
        self.sample_rate = real_number("sample_rate", sample_rate, 1, 1e12)
        self.num_samples = 0
        self._description = str(description)
        self._lost, self._published = 0, b""
        self._captures: list[dict[str, Any]] = [{"core:sample_start": 0, "core:global_index": 0}]
        self._annotations: list[dict[str, Any]] = []
        self.mark(frequency=center_freq)

        check_writable(self.path)
        self._unpublished = ExitStack()
        self._data_name = self.path if self.is_archive else Path(self._base + DATA)
        self._data = self._unpublished.enter_context(replacing(self._data_name))
        with writing(self._data_name, self._data):
            self._data.touch()

    def write(self, samples: np.ndarray) -> None:
        """Append [sample, antenna]."""
        if samples.ndim != 2 or samples.shape[1] != self.num_antennas:
            raise ValueError(f"samples must be [sample, {self.num_antennas} antennas], not {list(samples.shape)}")
        with writing(self._data_name, self._data), open(self._data, "ab") as file:
            file.write(np.ascontiguousarray(samples, dtype="<c8").reshape(-1).view(np.uint8).data)
        self.num_samples += len(samples)

    def mark(self, lost: int = 0, frequency: float | None = None, seconds: Fraction | None = None) -> None:
        """Say of the next sample how many were lost before it, or its new centre frequency, or its time."""
        last = self._captures[-1]
        if last["core:sample_start"] < self.num_samples:
            last = {key: last[key] for key in ("core:frequency",) if key in last}
            self._captures.append(last)
        self._lost = max(self._lost + lost, -self.num_samples)  # A clock may be set back, but no index is negative.
        last |= {"core:sample_start": self.num_samples, "core:global_index": self.num_samples + self._lost}
        if frequency is not None:
            last["core:frequency"] = real_number("center_freq", frequency, -1e12, 1e12)
        if seconds is not None:
            whole, nanoseconds = divmod(round(seconds * 10**9), 10**9)
            if whole < _EARLIEST_DATE:
                last[RADIO_TIME] = f"{whole}.{nanoseconds:09d}"
            else:
                last["core:datetime"] = f"{time.strftime('%Y-%m-%dT%H:%M:%S', time.gmtime(whole))}.{nanoseconds:09d}Z"

    def annotate(self, start: int, count: int, label: str) -> None:
        self._annotations.append(
            {"core:sample_start": int(start), "core:sample_count": int(count), "core:label": str(label)}
        )

    def publish(self) -> None:
        """Put what is written so far under its name. Writing may go on afterwards, except to an archive."""
        text = self._metadata()
        if text == self._published:
            return
        if self.is_archive:
            with writing(self.path, self._data):
                self._pack(text)
            self._unpublished.close()
        else:
            with replacing(self.path) as scratch:
                scratch.write_bytes(text)
                self._unpublished.close()
        self._data, self._published = self._data_name, text

    def __enter__(self) -> "SigMFWriter":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if error is not None:
            self._unpublished.__exit__(kind, error, traceback)
            return
        with self._unpublished:
            self.publish()

    def _metadata(self) -> bytes:
        fields: dict[str, Any] = {
            "core:version": _SPECIFICATION,
            "core:datatype": "cf32_le",
            "core:num_channels": self.num_antennas,
            "core:sample_rate": self.sample_rate,
            "core:recorder": f"gr-xlmimo {__version__}",
        }
        if self._description:
            fields["core:description"] = self._description
        if any(RADIO_TIME in capture for capture in self._captures):
            fields["core:extensions"] = [{"name": EXTENSION, "version": "1.0.0", "optional": True}]
        annotations = sorted(self._annotations, key=lambda entry: entry["core:sample_start"])
        document = {"global": fields, "captures": self._captures, "annotations": annotations}
        return (json.dumps(document, indent=4) + "\n").encode()

    def _pack(self, text: bytes) -> None:
        """Turn the scratch file of samples into the archive."""
        stem = os.path.basename(self._base)
        with replacing(self._data) as packed, tarfile.open(packed, "w", format=tarfile.PAX_FORMAT) as archive:
            # Metadata first, so that what is left of a truncated archive can still be read.
            entry = tarfile.TarInfo(f"{stem}/{stem}{META}")
            entry.size = len(text)
            archive.addfile(entry, io.BytesIO(text))
            archive.add(self._data, f"{stem}/{stem}{DATA}")
