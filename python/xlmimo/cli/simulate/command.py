"""xlmimo simulate: a simulated uplink as a SigMF recording, with its frame file and what was sent."""

import argparse
import dataclasses
import re
from typing import Any

from ...files.frames import PRESETS
from ...files.quantities import parse_number
from ...sim.channels import MODELS
from ...sim.impairments import Impairments
from ...sim.traffic import GAP
from .. import cell_flags
from ..values import add_force, code_rate, warn
from . import bursts, cell
from .simulation import write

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
    for_cell = cell_flags.is_for_a_cell(arguments, ("--slots", *cell_flags.UE_FLAGS), _FRAME_FLAGS)
    write((cell if for_cell else bursts).simulation(arguments), arguments)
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
        warn(f"{text} is two numbers; write [{value}] for that, or a decimal point")
    return name, numbers if len(numbers) > 1 else numbers[0]
