"""`xlmimo inspect`: what is in a recording, and why it may not decode."""

import argparse
import os
from functools import partial

from ...files.frames import PRESETS, load_frame
from ...files.outputs import Outputs
from ...files.pictures import check_picture_name, drawn_by
from ..recording import flags
from ..recording.survey import Survey, decibels
from ..values import add_force, warn
from . import plot
from .causes import Findings

_DEFAULT_PICTURE = "inspect.png"
_MAX_ROWS = 64


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--frame", help=f"also search for this frame: a TOML file, or a preset: {', '.join(PRESETS)}")
    add("--plot", "--out", metavar="FILE.png", help=f"where to save the picture (default: {_DEFAULT_PICTURE})")
    add_force(parser)
    flags.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    frame = load_frame(arguments.frame) if arguments.frame else None
    stored = flags.open_recording(arguments, frame.length if frame else None)
    warn(*stored.warnings)
    outputs = Outputs([*stored.files, os.path.expanduser(arguments.frame or "")], arguments.force)
    picture = arguments.plot or _DEFAULT_PICTURE
    check_picture_name(picture)
    if arguments.plot:
        outputs.named(picture)
    else:
        outputs.derived(picture, partial(drawn_by, "xlmimo inspect"))

    findings = Findings(Survey(stored), frame, flags.for_receiver(arguments, stored, frame))
    cause = findings.likeliest_cause()
    plot.save(picture, findings, cause)
    print(*_description(findings), "", *_table(findings.survey), "", sep="\n")
    print(f"Saved the picture in {picture}")
    for fault in findings.faults:
        if fault != cause:
            print(f"Also: {fault}.")
    print(f"Likeliest cause: {cause}.")
    return 0


def _description(findings: Findings) -> list[str]:
    survey, (span, starts, _) = findings.survey, findings.search
    lines = [flags.description(survey.capture), *findings.fitted.notes[len(survey.capture.notes) :]]
    if survey.block < survey.spacing:
        lines.append(f"looking at {survey.block} samples in every {survey.spacing}")
    lines.append(f"{flags.count(survey.num_bursts, 'burst')} of power")
    if findings.frame:
        lines.append(f"{flags.count(len(starts), 'frame')} in samples {span.start} to {span.stop}")
    return lines


def _table(survey: Survey) -> list[str]:
    lines = [
        f"In samples {survey.stretch.start} to {survey.stretch.stop}:",
        "antenna  power (dBFS)  DC (dBFS)  clipped (%)  delay (samples)",
    ]
    rows = zip(decibels(survey.power), decibels(survey.dc), 100 * survey.clipped, survey.delays, strict=True)
    for antenna, (power, dc, clipped, delay) in enumerate(list(rows)[:_MAX_ROWS]):
        lines.append(f"{antenna:7}  {power:12.1f}  {dc:9.1f}  {clipped:11.2f}  {delay:15.0f}".replace("nan", "  -"))
    more = survey.capture.num_antennas - _MAX_ROWS
    return lines + [f"and {more} more, in the picture"] * (more > 0)
