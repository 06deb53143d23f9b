"""The flags that say how to read a recording, which `decode` and `inspect` share."""

import argparse

from ..files.capture import Capture
from ..files.capture_formats import open_capture
from ..phy.waveforms.burst.frame import Frame


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "capture",
        nargs="+",
        metavar="CAPTURE",
        help="SigMF, I/Q WAV, File Meta Sink, raw, .npy, .npz or .mat: a file, several, or their folder",
    )
    add = parser.add_argument_group("the recording, where it is ambiguous").add_argument
    add("--variable", metavar="NAME", help="the array in a .mat or .npz file; or one per antenna, with commas between")
    add("--antenna-axis", type=int, choices=(0, 1), help="0 for [antenna, sample], 1 for [sample, antenna]")
    add("--antennas", type=int, metavar="M", help="the number of antennas, where raw files interleave them")
    add("--datatype", metavar="TYPE", help="of raw files, such as ci16_le (default: by their suffix, or cf32_le)")


def open_recording(arguments: argparse.Namespace, frame: Frame) -> Capture:
    return open_capture(
        arguments.capture,
        num_antennas=arguments.antennas,
        variable=arguments.variable,
        antenna_axis=arguments.antenna_axis,
        datatype=arguments.datatype,
        frame_length=frame.length,
    )
