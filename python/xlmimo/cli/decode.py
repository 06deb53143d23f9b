"""`xlmimo decode`: a recording through the receiver."""

import argparse
import os
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ..files.atomic import is_device, replacing
from ..files.capture import Capture
from ..files.frames import PRESETS, load_frame
from ..files.growing_array import growing_array, is_grown
from ..files.outputs import Outputs
from ..files.pictures import check_picture_name
from ..phy.options import ALGORITHMS, AUTO, Options, Wanted
from ..phy.waveforms.burst.finder import MAX_CFO
from ..phy.waveforms.burst.frame import Frame
from . import decode_bytes, decode_plot, decode_report, recording
from .causes import Findings
from .decode_records import Records
from .decode_run import Run, receive_capture
from .survey import Survey
from .values import add_force


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--frame", required=True, help=f"the frame's TOML file, or a preset: {', '.join(PRESETS)}")
    add(
        "--out",
        metavar="BITS.npy",
        help="save uint8 [frame, user, bit], in the order sent. With a code these are the payloads, and "
        "BITS.crc.npy says which passed their CRC",
    )
    bytes_help = "save what each user sent, in a file for each: the data behind its packets, or else its payloads"
    add("--bytes", nargs="+", default=(), metavar="FILE", help=bytes_help)
    add("--report", metavar="FILE.csv", help="save the time, SINR, EVM and carrier offset of every frame and user")
    add("--plot", metavar="FILE.png", help="draw each user's constellation and channel, or why there is no frame")
    add_force(parser)
    recording.add_arguments(parser)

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


def run(arguments: argparse.Namespace) -> int:
    frame = load_frame(arguments.frame)
    stored = recording.open_recording(arguments, frame)
    _warn(*stored.warnings)
    outputs = _check_outputs(arguments, stored, frame)
    capture = recording.for_receiver(arguments, stored, frame)
    rate = capture.sample_rate or frame.sample_rate

    # No file appears unless all is well.
    with ExitStack() as files:
        bits = crcs = None
        if arguments.out:
            bits = files.enter_context(growing_array(arguments.out, np.uint8, (frame.num_users, _row_bits(frame))))
        if frame.code_rate is not None and (crc_path := _crc_path(arguments.out)):
            crcs = files.enter_context(growing_array(crc_path, np.bool_, (frame.num_users,)))
        user_files = files.enter_context(decode_bytes.user_files(arguments.bytes))
        records = Records(frame, capture.num_antennas, bits, crcs, bool(arguments.plot), user_files)
        dropped = receive_capture(capture, _run_of(arguments, frame, records.wanted), records.add)

        table = records.table()
        results = decode_report.Results(frame, rate, table, None if frame.code_rate is None else table["passed"])
        if not len(results.records):
            findings = Findings(Survey(stored), frame, capture, arguments.max_carrier_offset)
            raise ValueError(decode_report.why_no_frame(findings, dropped, arguments.plot))
        if arguments.report:
            decode_report.write_csv(files.enter_context(replacing(arguments.report)), results)
        if arguments.plot:
            plot = files.enter_context(replacing(arguments.plot))
            decode_plot.save(plot, os.path.basename(capture.name), results, records.symbols, records.first_gains)
    if frame.code_rate is None and (crc_path := _crc_path(arguments.out)):
        outputs.remove_stale(crc_path, is_grown)

    print(decode_report.summary(capture, results))
    if arguments.out:
        kind = "bits" if frame.code_rate is None else "payload bits"
        print(f"Saved {kind} {[len(results.records), frame.num_users, _row_bits(frame)]} in {arguments.out}")
    for each in user_files:
        print(each.summary())
        _warn(*each.warnings())
    _warn(*decode_report.warnings(capture, results, dropped, _crc_path(arguments.out)))
    if results.passed is not None and not results.passed.any():
        raise ValueError(decode_report.why_no_payload(stored, capture, results))
    return 0


def _run_of(arguments: argparse.Namespace, frame: Frame, wanted: Wanted) -> Run:
    options = Options(**{name: getattr(arguments, name) for name in Options._fields if hasattr(arguments, name)})
    return Run(frame, options, wanted, arguments.max_carrier_offset, arguments.workers, arguments.scheduler)


def _row_bits(frame: Frame) -> int:
    """The most bits that any user has in a frame; the rows of the others end in zeros."""
    users = range(frame.num_users)
    return max(frame.coded_bits(user) if frame.code_rate is None else 8 * frame.payload_bytes(user) for user in users)


def _crc_path(out: str | None) -> Path | None:
    """Beside the bits, unless they go to a device such as /dev/null."""
    if not out or is_device(out):
        return None
    return Path(out.removesuffix(".npy") + ".crc.npy")


def _check_outputs(arguments: argparse.Namespace, capture: Capture, frame: Frame) -> Outputs:
    outputs = Outputs([*capture.files, os.path.expanduser(arguments.frame)], arguments.force)
    if arguments.plot:
        check_picture_name(arguments.plot)
    decode_bytes.check_names(arguments.bytes, frame)
    for name in filter(None, (arguments.out, arguments.plot, arguments.report, *arguments.bytes)):
        outputs.named(name)
    if frame.code_rate is not None and (crc_path := _crc_path(arguments.out)):
        outputs.derived(crc_path, is_grown)
    return outputs


def _warn(*warnings: str) -> None:
    for warning in warnings:
        print(f"xlmimo: warning: {warning}", file=sys.stderr)
