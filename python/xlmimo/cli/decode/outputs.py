"""The files that `xlmimo decode` writes as its results come."""

import argparse
import csv
import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...files.atomic import is_device, replacing, writing
from ...files.growing_array import growing_array, is_grown
from ...files.outputs import Name, Outputs
from ...files.pictures import check_picture_name
from ..bit_rows import padded_row


class OutputFormat(NamedTuple):
    row_shape: tuple[int, ...]  # Of the bits of a frame or a grant. Its CRCs have all but the last axis.
    has_crcs: bool
    columns: Sequence[str]  # Of the report.


def crc_path(out: str | None) -> Path | None:
    """Beside the bits, unless they go to a device such as /dev/null."""
    if not out or is_device(out):
        return None
    return Path(out.removesuffix(".npy") + ".crc.npy")


def check_outputs(arguments: argparse.Namespace, inputs: Iterable[Name], has_crcs: bool) -> Outputs:
    outputs = Outputs(map(os.path.expanduser, inputs), arguments.force)
    if arguments.plot:
        check_picture_name(arguments.plot)
    for name in filter(None, (arguments.out, arguments.plot, arguments.report, *arguments.bytes)):
        outputs.named(name)
    if has_crcs and (crcs := crc_path(arguments.out)):
        outputs.derived(crcs, is_grown)
    return outputs


class ScratchFile:
    """A file that takes its name when `stack` ends well. A full disk shows at once, under that name."""

    def __init__(self, stack: ExitStack, name: str) -> None:
        self.name, self._scratch = name, stack.enter_context(replacing(name))
        self._file = stack.enter_context(self._scratch.open("wb"))

    def write(self, data: bytes | str) -> None:
        with writing(self.name, self._scratch):
            self._file.write(data.encode() if isinstance(data, str) else data)
            self._file.flush()


class OutputFiles:
    """Those of --out, --report and --bytes that were asked for. They appear together, when `stack` ends well."""

    def __init__(self, stack: ExitStack, arguments: argparse.Namespace, form: OutputFormat) -> None:
        self.rows, crcs = 0, crc_path(arguments.out) if form.has_crcs else None
        self._bits = arguments.out and stack.enter_context(growing_array(arguments.out, np.uint8, form.row_shape))
        self._crcs = stack.enter_context(growing_array(crcs, np.bool_, form.row_shape[:-1])) if crcs else None
        self.byte_files = [ScratchFile(stack, name) for name in arguments.bytes]
        self._report = arguments.report and csv.writer(ScratchFile(stack, arguments.report))
        self._columns, self._row_shape = form.columns, form.row_shape

    def add(self, bits: Sequence[np.ndarray], crc_ok: Any, report: Iterable[Sequence[Any]]) -> None:
        """Add one frame or grant, with the `bits` of each of its users. `report` is read only for --report."""
        self.rows += 1
        if self._bits:
            self._bits(np.reshape([padded_row(own, self._row_shape[-1]) for own in bits], self._row_shape))
        if self._crcs:
            self._crcs(crc_ok)
        if self._report:
            # The header waits for the first row, so that a pipe gets nothing from a run that finds nothing.
            self._report.writerows([self._columns, *report] if self.rows == 1 else report)

    def finish(self) -> None:
        """Give a report without rows its header."""
        if self._report and not self.rows:
            self._report.writerow(self._columns)
