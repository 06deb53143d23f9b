"""The flags that say how to read a recording, which `decode` and `inspect` share."""

import argparse
from dataclasses import replace

from ...files.capture import Capture
from ...files.capture_formats import open_capture
from ...files.tuning import tuned
from ...phy.burst.frame import Frame
from ...phy.burst.sync.finder import MAX_CFO
from .fitting import fit_to_frame


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "capture",
        nargs="+",
        metavar="CAPTURE",
        help="SigMF, I/Q WAV, File Meta Sink, raw, .npy, .npz or .mat: a file, several, or their folder",
    )
    add = parser.add_argument_group("the recording, where it is ambiguous").add_argument
    add("--variable", metavar="NAME", help="the array in a .mat or .npz file; or one per antenna, or I,Q")
    add("--antenna-axis", type=int, choices=(0, 1), help="0 for [antenna, sample], 1 for [sample, antenna]")
    add("--antennas", type=int, metavar="M", help="the number of antennas, where raw files interleave them")
    add("--datatype", metavar="TYPE", help="of raw files, such as ci16_le (default: by their suffix, or cf32_le)")
    add("--sample-rate", type=float, metavar="RATE", help="the recording's, in place of any that it states")
    add("--center-freq", type=float, metavar="HZ", help="where the users sent, if the recording states another centre")
    add("--shift", type=float, metavar="HZ", help="how far above the recording's centre the users sent")


def open_recording(arguments: argparse.Namespace, frame_length: int | None) -> Capture:
    """As it is stored."""
    return open_capture(
        arguments.capture,
        num_antennas=arguments.antennas,
        variable=arguments.variable,
        antenna_axis=arguments.antenna_axis,
        datatype=arguments.datatype,
        frame_length=frame_length,
        sample_rate=arguments.sample_rate,
    )


def for_receiver(arguments: argparse.Namespace, stored: Capture, frame: Frame | None) -> Capture:
    """At the frame's rate, with the users at its centre."""
    centre_given = arguments.center_freq is not None or arguments.shift is not None
    if centre_given:
        known = replace(stored, sample_rate=stored.sample_rate or (frame.sample_rate if frame else None))
        stored = tuned(known, arguments.center_freq, arguments.shift or 0.0, None)
    centre_given |= getattr(arguments, "max_carrier_offset", MAX_CFO) != MAX_CFO
    return fit_to_frame(stored, frame, arguments.sample_rate is not None, centre_given) if frame else stored


def description(capture: Capture, name: str | None = None) -> str:
    """A line of its sizes, and one for each thing that was done to it."""
    gaps = sum(bool(segment.lost) for segment in capture.segments)
    sizes = f"{name or capture.name}: {count(capture.num_antennas, 'antenna')}, {capture.num_samples} samples"
    sizes += f" at {capture.sample_rate / 1e6:g} MS/s" if capture.sample_rate else ""
    return "\n".join([sizes + (f", with {count(gaps, 'gap')}" if gaps else ""), *capture.notes])


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (int(number) != 1)}"
