"""The flags for a 5G NR cell that several subcommands share."""

import argparse
from collections.abc import Collection
from typing import Any

from ..files.quantities import parse_number

CHANNEL = "tdl-a30"
UE_FLAGS = ("--delays", "--frequency-offsets", "--powers")
CELL_HELP = "a 5G NR cell's TOML file, with its carrier and schedule"


def add_ue_flags(group: Any) -> None:
    kinds = (("delays", "SECONDS"), ("frequency_offsets", "HZ"), ("powers_db", "DB"))
    for flag, (dest, unit) in zip(UE_FLAGS, kinds, strict=True):
        help = "one for all UEs, or one for each in the schedule's order (default: 0)"
        group.add_argument(flag, dest=dest, metavar=unit, nargs="+", type=_number, default=argparse.SUPPRESS, help=help)


def ue_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """As SimulatedCell takes them."""
    given = {name: getattr(arguments, name, None) for name in ("delays", "frequency_offsets", "powers_db")}
    return {name: values[0] if len(values) == 1 else values for name, values in given.items() if values}


def is_for_a_cell(arguments: argparse.Namespace, cell_only: Collection[str], frame_only: Collection[str]) -> bool:
    """A flag that would do nothing is refused."""
    for_cell = "--cell" in arguments.given
    if strays := sorted(arguments.given & set(frame_only if for_cell else cell_only)):
        raise ValueError(f"{strays[0]} " + ("does not go with --cell; leave it out" if for_cell else "needs --cell"))
    return for_cell


def _number(text: str) -> float:
    try:
        return parse_number(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
