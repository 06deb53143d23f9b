"""xlmimo simulate: a simulated uplink as a SigMF recording, with its frame file and what was sent."""

import argparse
import dataclasses
import math
import re
import sys
from contextlib import ExitStack
from typing import Any

import numpy as np
from tqdm import tqdm

from ...files.frames import PRESETS, frame_text, load_frame
from ...files.growing_array import growing_array
from ...files.quantities import parse_number
from ...files.sigmf_writer import SigMFWriter
from ...phy.burst.frame import MAX_LENGTH
from ...phy.checks import whole_number
from ...sim.channels import MODELS
from ...sim.impairments import Impairments
from ...sim.traffic import GAP, Traffic
from ...sim.uplink import UplinkChannel
from .. import cell_flags
from ..values import add_force, code_rate
from . import cell
from .files import DESCRIPTION, Described, SimulatedFiles, check_room

_PIECE_VALUES = 1 << 22
_FRAME_FLAGS = ("--frame", "--users", "--constellation", "--code-rate", "--frames", "--gap", "--pool", "--fault")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Beside the recording NAME it writes NAME-frame.toml, and NAME-sent.npy: the bits [frame, user, bit] that "
        "xlmimo decode should give. For a coded frame these are the bits of its payloads. With --cell "
        "they are NAME-cell.toml and [grant, bit]."
    )
    parser.add_argument("out", metavar="NAME", help="the recording to write; NAME.sigmf makes an archive")

    def add(flag: str, metavar: str, help: str, default: Any = None, **options: Any) -> None:
        help += "" if default in (None, argparse.SUPPRESS) else " (default: %(default)s)"
        parser.add_argument(flag, metavar=metavar, help=help, default=default, **options)

    kept: dict[str, Any] = {"default": argparse.SUPPRESS}
    add("--frame", "FRAME", f"a TOML file, or one of the presets {', '.join(PRESETS)}", "lab")
    add("--users", "N", "in place of the frame's", type=int, dest="num_users", **kept)
    add("--constellation", "NAME", "bpsk to 256qam, in place of the frame's", **kept)
    add("--code-rate", "RATE", "such as 3/4, or none, in place of the frame's", type=code_rate, **kept)
    add("--antennas", "M", "how many receive", 8, type=int)
    add("--frames", "COUNT", "how many to send", 10, type=int)
    add("--gap", "SAMPLES", "silence after each frame", GAP, type=int)
    add("--snr", "DB", "all users' mean power at an antenna, over the noise in a sample", 20.0, type=float)
    add("--channel", "MODEL", f"{', '.join(MODELS)}, a .npy, .npz or .mat FILE[:VARIABLE], or a folder", "rayleigh")
    add("--delay-spread", "SECONDS", "root mean square (default: the model's)", type=float)
    add("--doppler", "HZ", "the largest shift", 0.0, type=float)
    add("--pool", "COUNT", "schedule the users from this many candidates", type=int)
    faults = ", ".join(field.name for field in dataclasses.fields(Impairments))
    fault_help = f"faults, such as carrier_offset=0.2 dead_antennas=1,3; offsets are in subcarriers. Names: {faults}"
    add("--fault", "NAME=VALUE", fault_help, type=_fault, nargs="+", action="extend")
    add("--seed", "SEED", "the same seed gives the same recording", 0, type=int)
    add_force(parser)
    about = f"--snr is then one layer's power over the noise in a resource element, and --channel {cell_flags.CHANNEL}."
    group = parser.add_argument_group("a 5G NR cell, in place of a frame", about)
    group.add_argument("--cell", metavar="FILE", help=cell_flags.CELL_HELP)
    group.add_argument("--slots", metavar="COUNT", type=int, default=20, help="how many to send (default: %(default)s)")
    cell_flags.add_ue_flags(group)


def run(arguments: argparse.Namespace) -> int:
    if cell_flags.is_for_a_cell(arguments, ("--slots", *cell_flags.UE_FLAGS), _FRAME_FLAGS):
        return cell.run(arguments)
    changes = {
        key: value for key, value in vars(arguments).items() if key in ("num_users", "constellation", "code_rate")
    }
    frame = load_frame(arguments.frame).replace(**changes)
    count, gap = whole_number("--frames", arguments.frames, 1), whole_number("--gap", arguments.gap, 0, MAX_LENGTH)
    period = frame.length + gap
    channel = UplinkChannel(
        frame,
        arguments.antennas,
        arguments.snr,
        arguments.channel,
        delay_spread=arguments.delay_spread,
        doppler=arguments.doppler,
        pool=arguments.pool,
        impairments=dict(arguments.fault or ()),
        period=period,
        seed=arguments.seed,
    )
    traffic = Traffic(frame, arguments.seed)
    described = Described("frame", arguments.frame, frame_text(frame))
    names = SimulatedFiles(arguments.out, described, arguments.channel, arguments.force)
    description = f"{DESCRIPTION}: {frame.num_users} users at an SNR of {arguments.snr:g} dB, seed {arguments.seed}"

    with ExitStack() as files:
        recording = SigMFWriter(arguments.out, arguments.antennas, frame.sample_rate, description=description)
        files.enter_context(recording)
        needed = count * (8 * period * arguments.antennas + math.prod(traffic.data_shape))
        check_room(recording.path.parent, needed, "--frames")
        names.write_description(files)
        append = files.enter_context(growing_array(names.sent, np.uint8, traffic.data_shape))
        for index in tqdm(range(count), unit="frame", delay=1, disable=None, leave=False):
            sent = traffic.next_frame()
            samples = sent.samples(gap + (channel.tail if index + 1 == count else 0))
            for piece in np.array_split(samples, 1 + len(samples) * arguments.antennas // _PIECE_VALUES):
                recording.write(channel.process(piece))
            recording.annotate(index * period + channel.latency, frame.length, f"frame {index}")
            append(sent.data())
        recording.publish()  # The last step that needs room comes before the others are put in place.
    names.remove_stale()

    print(f"Wrote {count} frames of {frame.num_users} users on {arguments.antennas} antennas. To decode them:")
    print("  " + names.decode_command(recording.path))
    return 0


def _fault(text: str) -> tuple[str, float | list[float]]:
    name, _, value = text.partition("=")
    try:
        numbers = [parse_number(word) for word in value.strip("[]() ").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=NUMBER, or NAME=NUMBER,NUMBER,... for a list") from None
    name = name.strip().replace("-", "_")
    if re.search(r",0\d", value):
        raise argparse.ArgumentTypeError(f"{text!r} looks like a decimal comma; write a point, as in 0.02")
    if re.fullmatch(r"[+-]?\d+,\d+", value) and not name.endswith(("_antennas", "_users")):
        print(f"xlmimo: warning: {text} is two numbers; write [{value}] for that, or a decimal point", file=sys.stderr)
    return name, numbers if len(numbers) > 1 else numbers[0]
