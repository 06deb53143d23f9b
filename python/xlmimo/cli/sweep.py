"""xlmimo sweep: error rates against SNR or iterations."""

import argparse
import inspect
import sys
from fractions import Fraction
from pathlib import Path
from typing import Any

from ..files.curves import METRICS
from ..files.quantities import parse_number
from ..phy.checks import one_of
from ..phy.detection.llr import LLR_ALGORITHMS
from ..sim.cell_sweep import ALL, sweep_cell
from ..sim.channels import MODELS, model_name
from ..sim.presets import CELLS, FIGURES, QUICK_DRAWS, cell_settings, figure_settings
from ..sim.sweeps import MAX_POINTS, sweep
from . import cell_flags
from .values import add_force, code_rate

_DEFAULT_DETECTORS = ("ncs-iga", "cs-iga", "lmmse")
_DEFAULTS = {"detectors": _DEFAULT_DETECTORS, "snr_db": list(range(0, 21, 2))}
_DEFAULT_SIZES = {"num_antennas": 64, "num_users": 16}
_ALL_FIGURES, _ALL_CELLS = "paper", "cells"
_PRESETS = {_ALL_FIGURES: FIGURES, _ALL_CELLS: tuple(CELLS)}  # Each group's members.
_LINK_FLAGS = (
    *("--users", "--constellation", "--code-rate", "--subcarriers", "--symbols", "--spacing"),
    *("--training", "--estimator", "--pool", "--carrier", "--array-rows"),
)
_LINK_TABLE = (
    "     BER        95% interval      BLER     GMI  fell back",
    "{ber:.2e}  {ber_low:.1e} to {ber_high:.1e}  {bler:.2e}  {gmi:6.3f}  {fell_back:9.1%}",
)
_CELL_TABLE = (
    " RNTI      BLER        95% interval   Mbit/s",
    "{rnti:>5}  {bler:.2e}  {bler_low:.1e} to {bler_high:.1e}  {throughput_mbps:7.2f}",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "SNR is one user's received power, summed over the array, over the noise power at one antenna. A draw is "
        "one drop of the channel and one block from each user. Run the same command again to resume it."
    )
    known = inspect.signature(sweep).parameters

    def add(group: Any, flag: str, help: str, dest: str | None = None, **options: Any) -> None:
        dest = dest or flag[2:].replace("-", "_")
        default = known[dest].default if dest in known else None
        if isinstance(default, str | int | float) and "action" not in options:
            help += f" (default: {default:{'' if isinstance(default, str) else 'g'}})"
        group.add_argument(flag, help=help, dest=dest, default=argparse.SUPPRESS, **options)

    what = parser.add_argument_group("what to measure")
    detector_help = (
        f"each of {', '.join(LLR_ALGORITHMS)} or FILE.py:FUNCTION, with the options iterations, damping, guard, "
        f"turns, draws and label, as in cs-iga,iterations=4,guard=false (default: {' '.join(_DEFAULT_DETECTORS)})"
    )
    add(what, "--detectors", detector_help, nargs="+", action="extend", metavar="DETECTOR")
    series: dict[str, Any] = {"nargs": "+", "type": _series}
    add(what, "--snr", "values, or FIRST:LAST[:STEP] (default: 0:20:2)", "snr_db", metavar="DB", **series)
    add(what, "--iterations", "counts to try, or FIRST:LAST[:STEP]", metavar="N", **series)
    preset_help = (
        f"which other flags amend. A figure of the paper: {', '.join(FIGURES)}; or {_ALL_FIGURES} for all ten. Or a 5G "
        f"NR cell with more UEs than DM-RS ports: {', '.join(CELLS)}; or {_ALL_CELLS} for both"
    )
    add(what, "--preset", preset_help, metavar="NAME")

    link = parser.add_argument_group("the link")
    add(link, "--antennas", "(default: 64, or as in the file)", "num_antennas", type=int, metavar="M")
    add(link, "--users", "(default: 16, or as in the file)", "num_users", type=int, metavar="N")
    add(link, "--constellation", "bpsk to 256qam; one for all users, or one for each", nargs="+", metavar="NAME")
    add(link, "--code-rate", "of the 5G NR LDPC code, as in 3/4 (default: none)", type=code_rate, metavar="RATE")
    add(link, "--subcarriers", "in a block", "num_subcarriers", type=int, metavar="K")
    add(link, "--symbols", "OFDM symbols in a block", "num_symbols", type=int, metavar="S")
    add(link, "--spacing", "between subcarriers", type=float, metavar="HZ")
    training_help = "estimate the channel from this many training symbols, at least N (default: the true channel)"
    add(link, "--training", training_help, type=int, metavar="SYMBOLS")
    add(link, "--estimator", "least-squares, or receiver for the real one, which also finds the noise", metavar="NAME")

    channel = parser.add_argument_group("the channel")
    add(channel, "--channel", f"{', '.join(MODELS)}, a .npy, .npz or .mat FILE[:VARIABLE], or a folder")
    add(channel, "--pool", "schedule the users from this many candidates", type=int, metavar="USERS")
    add(channel, "--delay-spread", "rms (default: rayleigh is flat, uma as TR 38.901)", type=float, metavar="SECONDS")
    add(channel, "--carrier", "of the uma or near-field array", type=float, metavar="HZ")
    add(channel, "--array-rows", "of that array (default: 16 of 512 antennas, 4 of 64)", type=int, metavar="ROWS")
    add(channel, "--no-power-control", "users have the SNR only on average", "power_control", action="store_false")

    about = (
        f"By default 8 antennas, {cell_flags.CHANNEL}, the detector auto and a plot of bler. SNR is one layer's power "
        "over the noise in a resource element at one antenna, and a draw is one period of the schedule."
    )
    cell = parser.add_argument_group("a 5G NR cell, in place of the link", about)
    add(cell, "--cell", cell_flags.CELL_HELP, metavar="FILE")
    add(cell, "--doppler", "the largest shift (default: 0)", type=float, metavar="HZ")
    cell_flags.add_ue_flags(cell)

    running = parser.add_argument_group("running")
    add(running, "--errors", "stop a point at this many block errors", type=int, metavar="N")
    add(running, "--draws", "or at this many draws", type=int, metavar="N")
    add(running, "--quick", f"a first look: --draws {QUICK_DRAWS}", action="store_true")
    add(running, "--seed", "of every random draw", type=int, metavar="N")
    out_help = "write NAME.csv, .png and .json (default: sweep, or the preset); with several presets, a folder"
    add(running, "--out", out_help, metavar="NAME")
    add_force(running)
    add(running, "--plot", f"the column to plot: {', '.join(METRICS)}", metavar="COLUMN")
    add(running, "--workers", "threads (default: one for each core)", type=int, metavar="N")
    add(running, "--scheduler", "run on the Dask cluster at tcp://HOST:PORT", metavar="ADDRESS")


def run(arguments: argparse.Namespace) -> int:
    preset = one_of("--preset", arguments.preset, [*FIGURES, *CELLS, *_PRESETS]) if "preset" in arguments else None
    for_cell = _is_for_a_cell(arguments, preset)
    known = {*inspect.signature(sweep).parameters, "cell", "doppler"}
    given = {name: value for name, value in vars(arguments).items() if name in known}
    for name in {"snr_db", "iterations"} & given.keys():
        given[name] = [value for series in given[name] for value in series]
    if len(given.get("constellation", ())) == 1:
        given["constellation"] = given["constellation"][0]
    if "quick" in arguments:
        given.setdefault("draws", QUICK_DRAWS)
    given |= cell_flags.ue_settings(arguments)
    if for_cell and preset is None:
        _print_table(sweep_cell(**{"snr_db": _DEFAULTS["snr_db"], "out": "sweep", **given}), *_CELL_TABLE)
        return 0
    for settings in _sweeps(preset, given):
        print(f"Sweeping into {settings['out']}", file=sys.stderr)
        if for_cell:  # Its UEs are too many to list, and each has its rows in the CSV file.
            _print_table([row for row in sweep_cell(**settings) if row["rnti"] == ALL], *_CELL_TABLE)
        else:
            _print_table(sweep(**settings, progress=True), *_LINK_TABLE)
    return 0


def _is_for_a_cell(arguments: argparse.Namespace, preset: str | None) -> bool:
    if preset not in (*CELLS, _ALL_CELLS):
        return cell_flags.is_for_a_cell(arguments, ("--doppler", *cell_flags.UE_FLAGS), ("--preset", *_LINK_FLAGS))
    if strays := sorted(arguments.given & {"--cell", *_LINK_FLAGS}):
        raise ValueError(f"{strays[0]} does not go with --preset {preset}; leave it out")
    return True


def _sweeps(preset: str | None, given: dict[str, Any]) -> list[dict[str, Any]]:
    if preset is None:
        sizes = _DEFAULT_SIZES if model_name(given.get("channel", "rayleigh")) else {}
        return [{**_DEFAULTS, **sizes, "out": "sweep", **given}]
    settings_of = cell_settings if preset in (*CELLS, _ALL_CELLS) else figure_settings
    if preset not in _PRESETS:
        return [{**settings_of(preset), "out": preset, **given}]
    folder = Path(given.get("out", preset)).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    return [{**settings_of(name), **given, "out": folder / name} for name in _PRESETS[preset]]


def _series(text: str) -> list[float]:
    """5, or 1:8, or 0:20:2.5; the last value is included."""
    try:
        parts = [Fraction(str(parse_number(part))) for part in text.split(":")]
    except ValueError:
        parts = []
    if not 1 <= len(parts) <= 3:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number or FIRST:LAST[:STEP]; write values as in 0.5 1 2")
    first, last, step = parts[0], parts[:2][-1], parts[2] if len(parts) == 3 else 1
    if not (step > 0 and first <= last and (last - first) / step < MAX_POINTS):
        raise argparse.ArgumentTypeError(f"{text!r} must rise, as FIRST:LAST[:STEP], in under {MAX_POINTS} steps")
    if last > first and step > last - first:  # As it does in MATLAB's order, FIRST:STEP:LAST.
        raise argparse.ArgumentTypeError(f"{text!r} steps past its end; the order is FIRST:LAST:STEP")
    return [float(first + index * step) for index in range((last - first) // step + 1)]


def _print_table(rows: list[dict[str, Any]], heading: str, columns: str) -> None:
    """The `columns` are a format of each row's fields, and stand between the point's name and its draws."""
    width = max(len("detector"), *(len(row["detector"]) for row in rows))
    print(f"{'detector':{width}}  iter.  SNR dB  {heading}   draws")
    for row in rows:
        point = f"{row['detector']:{width}}  {row['iterations'] or '':5}  {row['snr_db']:6g}"
        print(f"{point}  {columns.format_map(row)}  {row['draws']:6}", flush=True)
