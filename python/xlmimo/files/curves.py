"""A sweep's rows as a picture."""

import os
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from .atomic import replacing
from .pictures import plain, save_picture

METRICS = {
    "ber": "Bit error rate",
    "bler": "Block error rate",
    "uncoded_ber": "Bit error rate before decoding",
    "gmi": "GMI (bits per coded bit)",
}
_LINES = ("-", "--", "-.", ":")
_MARKERS = "osD^v<>PX*"
_NOTE_WIDTH, _MOST_NOTES = 135, 4  # What fits below the plot.

_Rows = list[dict[str, Any]]


def plot_curves(
    path: str | os.PathLike[str], rows: _Rows, metric: str, title: str, notes: Sequence[str] = (), marked: str = ""
) -> None:
    """Plot one column with its confidence band: against iterations if only they vary, otherwise against SNR.

    `notes` go below the plot. A row in which "marked" is true gets a ring, which the legend calls `marked`.
    """
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    counts = sorted({row["iterations"] for row in rows} - {None})
    by_iterations = len({row["snr_db"] for row in rows}) == 1 and len(counts) > 1
    across = "iterations" if by_iterations else "snr_db"
    figure = Figure(figsize=(8.4, 4.2), dpi=100, constrained_layout=True)
    axes = figure.add_subplot()
    detectors = list(dict.fromkeys(row["detector"] for row in rows))
    lines, names = [], []
    for number, detector in enumerate(detectors):
        own = [row for row in rows if row["detector"] == detector]
        # The most iterations get the solid line.
        groups = [None] if by_iterations else sorted({row["iterations"] for row in own}, key=lambda n: -(n or 0))
        for rank, count in enumerate(groups):
            curve = [row for row in own if by_iterations or row["iterations"] == count]
            style = {
                "color": f"C{number}",
                "marker": _MARKERS[number % len(_MARKERS)],
                "ls": _LINES[rank % len(_LINES)],
            }
            if curve[0][across] is None:
                curve = [curve[0] | {across: end} for end in (counts[0], counts[-1])]
                style |= {"marker": "", "ls": ":"}
            lines.append(_draw(axes, curve, across, metric, style))
            name = detector if count is None else f"{detector}, {count} it."
            names.append(plain(name) + " (no errors)" * (metric != "gmi" and not any(row[metric] for row in curve)))

    if ringed := [row for row in rows if row.get("marked") and (row[metric] or metric == "gmi")]:
        places = [(counts[0] if row[across] is None else row[across], row[metric]) for row in ringed]
        lines += axes.plot(*zip(*places, strict=True), "o", color="black", markersize=9, fillstyle="none", mew=0.7)
        names.append(marked)
    if notes:
        text = "\n".join(textwrap.fill(note, _NOTE_WIDTH, break_on_hyphens=False) for note in notes[:_MOST_NOTES])
        figure.supxlabel(plain(text), x=0.01, ha="left", fontsize="small")
    if metric != "gmi":
        rates = [row[metric] for row in rows if row[metric]] or [row[f"{metric}_high"] for row in rows]
        margin = max((max(rates) / min(rates)) ** 0.08, 1.15)
        axes.set(ylim=(min(rates) / margin, max(rates) * margin), yscale="log")
    if by_iterations:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        title += f", {rows[0]['snr_db']:g} dB"
    axes.update_datalim([(row[across], 1) for row in rows if row[across] is not None], updatey=False)
    axes.autoscale_view(scaley=False)
    axes.set(xlabel="Iterations" if by_iterations else "SNR (dB)", ylabel=METRICS[metric])
    axes.set_title(plain(title), fontsize="medium", loc="left")
    axes.grid(alpha=0.3)
    axes.legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    with replacing(path) as scratch:
        save_picture(figure, scratch, "sweep")


def _draw(axes: Any, curve: _Rows, across: str, metric: str, style: dict[str, Any]) -> Any:
    x, y, low, high = (
        np.array([row[column] for row in curve], float)
        for column in (across, metric, f"{metric}_low", f"{metric}_high")
    )
    if metric != "gmi":
        y[y == 0] = np.nan  # A point with no errors has no place on a logarithmic axis.
    axes.fill_between(x, low, high, where=np.isfinite(y + low), color=style["color"], alpha=0.08, linewidth=0)
    return axes.plot(x, y, markersize=4, linewidth=1.3, **style)[0]
