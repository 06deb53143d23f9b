"""`xlmimo decode`: a recording through the receiver."""

import argparse
import os
from contextlib import ExitStack

import numpy as np

from ...files.atomic import replacing
from ...files.frames import PRESETS, load_frame
from ...files.growing_array import growing_array, is_grown
from ...phy.burst.frame import Frame
from ...phy.burst.sync.finder import MAX_CFO
from ...phy.core.options import ALGORITHMS, AUTO, Options, Wanted
from .. import cell_flags
from ..inspect.causes import Findings
from ..recording import flags
from ..recording.survey import Survey
from ..values import add_force
from . import cell, report, user_bytes
from . import plot as decode_plot
from .outputs import check_outputs, crc_path, warn
from .records import Records
from .run import BurstDecoding, receive_capture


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
    if cell_flags.is_for_a_cell(arguments, cell.FLAGS, ("--threads", "--scheduler", "--max-carrier-offset")):
        return cell.run(arguments)
    frame = load_frame(arguments.frame)
    stored = flags.open_recording(arguments, frame.length)
    warn(*stored.warnings)
    user_bytes.check_names(arguments.bytes, frame)
    outputs = check_outputs(arguments, [*stored.files, arguments.frame], frame.code_rate is not None)
    crc_file = crc_path(arguments.out)
    capture = flags.for_receiver(arguments, stored, frame)
    rate = capture.sample_rate or frame.sample_rate

    # No file appears unless all is well.
    with ExitStack() as files:
        bits = crcs = None
        if arguments.out:
            bits = files.enter_context(growing_array(arguments.out, np.uint8, (frame.num_users, _row_bits(frame))))
        if frame.code_rate is not None and crc_file:
            crcs = files.enter_context(growing_array(crc_file, np.bool_, (frame.num_users,)))
        user_files = files.enter_context(user_bytes.user_files(arguments.bytes))
        records = Records(frame, capture.num_antennas, bits, crcs, bool(arguments.plot), user_files)
        dropped = receive_capture(capture, _run_of(arguments, frame, records.wanted), records.add)

        table = records.table()
        results = report.Results(frame, rate, table, None if frame.code_rate is None else table["passed"])
        if not len(results.records):
            findings = Findings(Survey(stored), frame, capture, arguments.max_carrier_offset)
            raise ValueError(report.why_no_frame(findings, dropped, arguments.plot))
        if arguments.report:
            report.write_csv(files.enter_context(replacing(arguments.report)), results)
        if arguments.plot:
            plot = files.enter_context(replacing(arguments.plot))
            decode_plot.save(plot, os.path.basename(capture.name), results, records.symbols, records.first_gains)
    if frame.code_rate is None and crc_file:
        outputs.remove_stale(crc_file, is_grown)

    print(report.summary(capture, results))
    if arguments.out:
        kind = "bits" if frame.code_rate is None else "payload bits"
        print(f"Saved {kind} {[len(results.records), frame.num_users, _row_bits(frame)]} in {arguments.out}")
    for each in user_files:
        print(each.summary())
        warn(*each.warnings())
    warn(*records.notices, *report.warnings(capture, results, dropped, crc_file))
    if results.passed is not None and not results.passed.any():
        raise ValueError(report.why_no_payload(stored, capture, results))
    return 0


def _run_of(arguments: argparse.Namespace, frame: Frame, wanted: Wanted) -> BurstDecoding:
    options = Options(**{name: getattr(arguments, name) for name in Options._fields if hasattr(arguments, name)})
    return BurstDecoding(frame, options, wanted, arguments.max_carrier_offset, arguments.workers, arguments.scheduler)


def _row_bits(frame: Frame) -> int:
    """The most bits that any user has in a frame; the rows of the others end in zeros."""
    users = range(frame.num_users)
    return max(frame.coded_bits(user) if frame.code_rate is None else 8 * frame.payload_bytes(user) for user in users)
