"""The picture of `xlmimo inspect`, which `xlmimo decode --plot` also draws when it finds no frame."""

import os
import textwrap
from typing import Any

import numpy as np

from ...files.atomic import replacing
from ...files.pictures import plain, save_picture
from ...phy.burst.frame import Frame
from ..recording import flags
from ..recording.fitting import search_metric
from ..recording.survey import Survey, decibels
from .causes import Findings

_RANGE_DB = 90
_WIDEST_OFFSET, _COLUMNS = 24, 300  # Subcarriers, and as many cells as stay visible.


def save(path: str, findings: Findings, cause: str) -> None:
    from matplotlib.figure import Figure

    survey, frame = findings.survey, findings.frame
    rows = [["spectrum"] * 3, ["power", "clipping", "delay"], ["bursts"] * 3] + [["search"] * 3] * (frame is not None)
    figure = Figure(figsize=(11, 0.9 + 2.2 * len(rows)), constrained_layout=True)
    axes = figure.subplot_mosaic(rows)
    title = flags.description(survey.capture, os.path.basename(survey.capture.name)).partition("\n")[0]
    figure.suptitle(plain(title), fontweight="bold")
    figure.supxlabel(plain(textwrap.fill(f"Likeliest cause: {cause}.", 125)), fontsize="medium", color="darkred")
    rate = survey.capture.sample_rate or (frame.sample_rate if frame else None)
    _spectrum(axes["spectrum"], survey, rate, frame)
    _antennas(axes, survey)
    _bursts(axes["bursts"], findings, rate)
    if frame is not None:
        _search(axes["search"], findings, frame)
    with replacing(path) as scratch:
        save_picture(figure, scratch, "inspect")


def _spectrum(axes: Any, survey: Survey, rate: float | None, frame: Frame | None) -> None:
    scale = rate / 1e3 if rate else 1.0
    highest, mean = decibels(survey.spectra.max(axis=0)), decibels(survey.spectra.mean(axis=0))
    axes.plot(survey.frequencies * scale, highest, color="0.75", linewidth=0.8, label="highest")
    axes.plot(survey.frequencies * scale, mean, linewidth=1, label="mean")
    if frame is not None:
        edges = (frame.frequencies.min() - 0.5, frame.frequencies.max() + 0.5)
        band = [edge * frame.subcarrier_spacing / 1e3 for edge in edges]
        axes.axvspan(*band, color="tab:green", alpha=0.1, linewidth=0, label="the frame's band")
    axes.set(xlim=(-scale / 2, scale / 2), xlabel="kHz from the centre" if rate else "Cycles a sample")
    _finish(axes, "Spectrum", "dBFS per bin", legend=True)


def _antennas(axes: dict[str, Any], survey: Survey) -> None:
    from matplotlib.ticker import MaxNLocator

    numbers = np.arange(survey.capture.num_antennas)
    size = 6 if len(numbers) <= 32 else 2
    axes["power"].plot(numbers, decibels(survey.power), "o", markersize=size, label="signal")
    axes["power"].plot(numbers, decibels(survey.dc), "_", markersize=1.5 * size, markeredgewidth=1.5, label="DC")
    _mark(axes["power"], numbers[survey.power == 0], "no signal")
    axes["clipping"].plot(numbers, 100 * survey.clipped, "o", markersize=size)
    top = max(115 * survey.clipped.max(), 1)
    axes["clipping"].set_ylim(-0.05 * top, top)
    axes["delay"].plot(numbers, survey.delays, "o", markersize=size)
    reach = max(1.2 * np.abs(np.nan_to_num(survey.delays)).max(), 5)
    axes["delay"].set_ylim(-reach, reach)
    _mark(axes["delay"], numbers[np.isnan(survey.delays)], "shares no signal")
    for name, title, unit in (
        ("power", "Power", "dBFS"),
        ("clipping", "Clipping", "% of values"),
        ("delay", "Delay", "Samples behind the others"),
    ):
        axes[name].set(xlim=(-0.5, len(numbers) - 0.5), xlabel="Antenna")
        axes[name].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        _finish(axes[name], title, unit, legend=bool(axes[name].get_legend_handles_labels()[0]))


def _mark(axes: Any, antennas: np.ndarray, label: str) -> None:
    """Along the foot of the plot, those that have no value."""
    if len(antennas):
        axes.plot(
            antennas, [0.06] * len(antennas), "x", color="tab:red", transform=axes.get_xaxis_transform(), label=label
        )


def _bursts(axes: Any, findings: Findings, rate: float | None) -> None:
    survey = findings.survey
    scale, total = 1e3 / rate if rate else 1.0, survey.capture.num_samples
    axes.plot((survey.times + survey.block / 2) * scale, decibels(survey.envelope), linewidth=0.8)
    if len(survey.stretch) < total:
        ends = survey.stretch.start * scale, survey.stretch.stop * scale
        axes.axvspan(*ends, color="tab:orange", alpha=0.25, label="measured above")
    if starts := findings.search[1]:
        times = np.array(starts) * total / findings.fitted.num_samples * scale
        axes.plot(
            times, [0.05] * len(times), "^", color="tab:green", transform=axes.get_xaxis_transform(), label="frame"
        )
    if gaps := [segment.start * scale for segment in survey.capture.segments if segment.lost]:
        axes.vlines(gaps, 0, 1, "tab:red", transform=axes.get_xaxis_transform(), linewidth=0.8, label="gap")
    low, high = axes.get_ylim()
    axes.set(xlim=(0, total * scale), ylim=(min(low, high - 6), high + 1), xlabel="ms" if rate else "Sample")
    _finish(axes, "Power over time", "dBFS", legend=bool(axes.get_legend_handles_labels()[0]))


def _search(axes: Any, findings: Findings, frame: Frame) -> None:
    span = findings.search[0]
    metric, hop = search_metric(findings.fitted, frame, span, max(_WIDEST_OFFSET, findings.max_offset))
    pooled = -(-len(metric) // _COLUMNS)
    cells = np.maximum.reduceat(metric, np.arange(0, len(metric), pooled))
    scale, reach = 1e3 / (findings.fitted.sample_rate or frame.sample_rate), metric.shape[1] / 4
    extent = (span.start * scale, (span.start + len(cells) * pooled * hop) * scale, -reach, reach)
    image = axes.imshow(
        cells.T, origin="lower", extent=extent, aspect="auto", interpolation="nearest", cmap="magma_r", vmin=0
    )
    image.set_clim(vmax=max(metric.max(), 2))
    axes.figure.colorbar(image, cax=axes.inset_axes([1.01, 0, 0.012, 1]), label="Evidence; 1 passes")
    limits = [-findings.max_offset, findings.max_offset]
    axes.hlines(limits, *extent[:2], "tab:blue", "dashed", linewidth=0.8, label="as far as the receiver looks")
    axes.set(xlim=(span.start * scale, span.stop * scale), xlabel="ms")
    _finish(axes, "Search for the frame's training", "Offset (subcarriers)", legend=True)


def _finish(axes: Any, title: str, unit: str, legend: bool) -> None:
    axes.set_title(title, fontsize="medium", loc="left")
    axes.set_ylabel(unit)
    if unit.startswith("dB"):
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, high - _RANGE_DB), high)
    axes.grid(alpha=0.3)
    if legend:
        axes.legend(
            loc="lower right",
            bbox_to_anchor=(1, 0.98),
            ncol=3,
            fontsize="small",
            frameon=False,
            borderpad=0,
            columnspacing=0.8,
            handletextpad=0.3,
        )
