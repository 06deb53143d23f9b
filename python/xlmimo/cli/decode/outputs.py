"""The names of what `xlmimo decode` writes, for frames and for cells."""

import argparse
import os
import sys
from collections.abc import Iterable
from pathlib import Path

from ...files.atomic import is_device
from ...files.growing_array import is_grown
from ...files.outputs import Name, Outputs
from ...files.pictures import check_picture_name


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


def warn(*warnings: str) -> None:
    for warning in warnings:
        print(f"xlmimo: warning: {warning}", file=sys.stderr)
