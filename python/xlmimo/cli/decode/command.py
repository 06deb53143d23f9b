"""`xlmimo decode`: a recording through the receiver."""

import argparse
from contextlib import ExitStack

from ...files.atomic import replacing
from ...files.frames import PRESETS
from ...files.growing_array import is_grown
from ...phy.burst.sync.finder import MAX_CFO
from ...phy.core.options import ALGORITHMS, AUTO
from .. import cell_flags
from ..recording import flags
from ..values import add_force, warn
from . import cell
from .bursts import BurstWaveform
from .outputs import OutputFiles, check_outputs, crc_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--frame", help=f"the frame's TOML file, or a preset: {', '.join(PRESETS)}")
    add("--cell", metavar="FILE", help=cell_flags.CELL_HELP)
    add = parser.add_argument
    add(
        "--out",
        metavar="BITS.npy",
        help="save uint8 [frame, user, bit], in the order sent. With a code these are the payloads, and "
        "BITS.crc.npy says which passed their CRC. For a cell, they are [grant, bit]",
    )
    bytes_help = "save what each user sent, in a file for each: the data behind its packets, or else its payloads"
    add("--bytes", nargs="+", default=(), metavar="FILE", help=bytes_help)
    add("--report", metavar="FILE.csv", help="save the time, SINR, EVM and carrier offset of every frame and user")
    add("--plot", metavar="FILE.png", help="draw each user's constellation and channel, or why there is no frame")
    add_force(parser)
    flags.add_arguments(parser)

    add = parser.add_argument_group("the receiver").add_argument
    add("--algorithm", default=AUTO, metavar="NAME", help=f"{', '.join(ALGORITHMS)} (default: %(default)s)")
    add("--iterations", type=int, metavar="N", help="the most that the detector runs")
    add("--rounds", type=int, default=2, metavar="N", help="of refining the channel; 0 is fastest (default: 2)")
    add("--turns", type=int, default=1, metavar="N", help="detect and decode a coded frame in this many turns")
    add("--reject-interference", action="store_true", help="suppress transmitters that are not users of the frame")
    add("--threads", type=int, default=1, metavar="N", help="cores for one frame (default: %(default)s)")
    add("--workers", type=int, metavar="N", help="threads that share the frames (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="share the frames among the workers of this Dask scheduler instead")
    add(
        "--max-carrier-offset",
        type=float,
        default=MAX_CFO,
        metavar="SUBCARRIERS",
        help="how far to look for the carrier, either way (default: %(default)s)",
    )
    cell.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    for_cell = cell_flags.is_for_a_cell(arguments, cell.FLAGS, ("--threads", "--scheduler", "--max-carrier-offset"))
    waveform = cell.CellWaveform(arguments) if for_cell else BurstWaveform(arguments)
    form, crc_file = waveform.output_format, crc_path(arguments.out)
    stored = flags.open_recording(arguments, waveform.length)
    warn(*stored.warnings)
    if arguments.bytes:
        waveform.check_byte_files(arguments.bytes)
    outputs = check_outputs(arguments, [*stored.files, waveform.description_file], form.has_crcs)
    waveform.prepare(stored)

    with ExitStack() as stack:  # No file appears unless all is well.
        files = OutputFiles(stack, arguments, form)
        waveform.receive(files)
        files.finish()
        if arguments.plot:
            waveform.draw(stack.enter_context(replacing(arguments.plot)))
    if crc_file and not form.has_crcs:
        outputs.remove_stale(crc_file, is_grown)

    print(waveform.summary())
    if arguments.out:
        print(f"Saved {'payload bits' if form.has_crcs else 'bits'} {[files.rows, *form.row_shape]} in {arguments.out}")
    for line in waveform.saved_bytes():
        print(line)
    warn(*waveform.warnings(crc_file))
    if cause := waveform.why_none_passed():
        raise ValueError(f"no payload passed its CRC: {cause}")
    return 0
