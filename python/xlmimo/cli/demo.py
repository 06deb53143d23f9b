"""xlmimo demo: a simulated uplink through the receiver's flowgraph, from payload to payload."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from gnuradio import blocks, gr
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from ..blocks.monitor.error_rate_sink import error_rate_sink
from ..blocks.qa import run_graph
from ..blocks.receive.uplink_receiver import uplink_receiver
from ..blocks.simulate.simulated_source import simulated_source
from ..files.atomic import replacing
from ..files.frames import frame_preset
from ..files.outputs import Outputs
from ..files.pictures import drawn_by, drawn_unsigned, save_picture
from ..phy.burst.frame import Frame
from ..phy.checks import one_of, whole_number
from ..phy.core.options import ALGORITHMS
from .values import add_force

_DEFAULT_PICTURE = Path("demo.png")
_ANTENNAS = 32
_CONSTELLATIONS = {"QPSK": "qpsk", "16-QAM": "16qam", "64-QAM": "64qam"}
_USERS = ("QPSK", "16-QAM", "16-QAM", "64-QAM")
_FAULTS = {"carrier_offset": 0.15, "user_offsets": 0.01, "user_delays": 2, "antenna_delays": 1}
_POINTS_SHOWN, _AXIS_LIMIT = 12_000, 1.5
_MAX_FRAMES, _TIMEOUT_SECONDS = 1000, 3600


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def add(flag: str, default: Any, metavar: str, help: str, **options: Any) -> None:
        parser.add_argument(flag, default=default, metavar=metavar, help=f"{help} (default: %(default)s)", **options)

    add("--out", _DEFAULT_PICTURE, "PICTURE", "where to save the constellations", type=Path)
    add("--snr", 15.0, "DB", "all users' mean power at an antenna, over the noise in a sample", type=float)
    add("--algorithm", "ncs-iga", "NAME", ", ".join(ALGORITHMS))
    add("--frames", 50, "COUNT", "how many to send", type=int)
    add_force(parser)


def run(arguments: argparse.Namespace) -> int:
    count = whole_number("--frames", arguments.frames, 1, _MAX_FRAMES)
    algorithm = one_of("--algorithm", arguments.algorithm, ALGORITHMS)
    _check_picture(arguments.out, arguments.force)
    frame = frame_preset("lab", constellation=[_CONSTELLATIONS[name] for name in _USERS], code_rate=3 / 4)
    title = f"{frame.num_users} users on {_ANTENNAS} antennas, SNR {arguments.snr:g} dB, {algorithm.upper()}"

    with replacing(arguments.out) as picture:
        print(f"{title}. Users send {', '.join(_USERS)} with a rate 3/4 LDPC code.", flush=True)
        heard, symbols, counts = _run_flowgraph(frame, count, arguments.snr, algorithm)
        if not len(symbols):
            raise RuntimeError(f"the receiver found no frame at {arguments.snr:g} dB; raise --snr")
        save_picture(_draw(title, heard, symbols, counts), picture, "demo")
    print("BER is before decoding; PER is the share of payloads lost after it.")
    print(f"Saved the constellations in {arguments.out}")
    return 0


def _check_picture(path: Path, force: bool) -> None:
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"cannot tell the format of {path}; end the name in .png, .svg or .pdf")
    if path is _DEFAULT_PICTURE:  # A name that was typed is another object, even if it is equal.
        Outputs(force=force).derived(path, _is_ours)
    else:
        Outputs(force=force).named(path)


def _is_ours(path: Path) -> bool:
    return drawn_by("xlmimo demo", path) or drawn_unsigned(1100, 330, path)


def _run_flowgraph(frame: Frame, count: int, snr_db: float, algorithm: str) -> tuple[np.ndarray, np.ndarray, dict]:
    """One antenna's samples, the symbols [item, N], and the error counts."""
    source = simulated_source(frame, _ANTENNAS, snr_db, num_frames=count, impairments=_FAULTS, seed=1)
    receiver = uplink_receiver(frame, _ANTENNAS, algorithm)
    errors = error_rate_sink(frame)
    graph = gr.top_block()
    for antenna in range(_ANTENNAS):
        graph.connect((source, antenna), (receiver, antenna))
    graph.connect((receiver, 0), (errors, 0))
    graph.connect((source, _ANTENNAS), (errors, 1))
    graph.msg_connect(source, "payloads", errors, "sent")
    graph.msg_connect(receiver, "payloads", errors, "received")
    heard, symbols = blocks.vector_sink_c(), blocks.vector_sink_c(frame.num_users)
    graph.connect((source, 0), heard)
    graph.connect((receiver, 1), symbols)
    try:
        run_graph(graph, _TIMEOUT_SECONDS)
    finally:
        graph.stop()
        graph.wait()
    return np.array(heard.data()), np.reshape(symbols.data(), (-1, frame.num_users)), errors.counts()


def _draw(title: str, heard: np.ndarray, symbols: np.ndarray, counts: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(11, 3.3), dpi=100, constrained_layout=True)
    figure.suptitle(title, fontweight="bold")
    antenna, *users = figure.subplots(1, 1 + len(_USERS))
    _scatter(antenna, heard / (1.5 * heard.std()), "0.4", "One antenna", "all users at once")
    for user, axes in enumerate(users):
        ber = counts["bit_errors"][user] / max(counts["bits"][user], 1)
        payloads = counts["payloads"][user]
        caption = (
            f"BER {ber:.2g} before decoding\n{payloads - counts['payload_errors'][user]} of {payloads} payloads right"
        )
        _scatter(axes, symbols[:, user], f"C{user}", f"User {user}: {_USERS[user]}", caption)
    return figure


def _scatter(axes: Any, points: np.ndarray, colour: str, title: str, caption: str) -> None:
    shown = points[:: max(len(points) // _POINTS_SHOWN, 1)]
    axes.scatter(shown.real, shown.imag, s=2, c=colour, alpha=0.3, linewidths=0, rasterized=True)
    limits = (-_AXIS_LIMIT, _AXIS_LIMIT)
    axes.set(xlim=limits, ylim=limits, xticks=[], yticks=[], aspect="equal")
    axes.set_title(title, fontsize="medium")
    axes.set_xlabel(caption, fontsize="small")
    for spine in axes.spines.values():
        spine.set_color("0.8")
