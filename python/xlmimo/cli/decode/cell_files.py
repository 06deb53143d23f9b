"""What `xlmimo decode --cell` saves of each grant, as the results come."""

import argparse
import csv
import os
from array import array
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ...files.atomic import replacing, writing
from ...files.growing_array import growing_array
from ...files.pictures import plain, save_picture
from ...phy.nr.cell import Cell

_COUNTS = ("rnti", "harq_process", "tbs", "sent", "crc_ok", "duplicate", "transmissions")
# A report's figure: its column, its axis, and the factor to their unit.
_FIGURES = {
    "sinr_db": ("sinr_db", "SINR (dB)", 1),
    "timing_offset": ("timing_offset_us", "Timing (\N{MICRO SIGN}s)", 1e6),
    "frequency_offset": ("frequency_offset_hz", "Frequency offset (Hz)", 1),
}
_MOST_PLOTTED = 10  # Matplotlib has as many colours.


def rntis(cell: Cell) -> list[int]:
    return list(dict.fromkeys(grant.rnti for grants in cell.schedule for grant in grants))


def row_bits(cell: Cell) -> int:
    return max(grant.tbs or 0 for grants in cell.schedule for grant in grants)


def padded(bits: np.ndarray, width: int) -> np.ndarray:
    return np.pad(bits, (0, width - len(bits)))


class GrantFiles:
    """They appear when `files` ends well."""

    def __init__(self, files: ExitStack, arguments: argparse.Namespace, cell: Cell, crc_path: Path | None) -> None:
        self._files, self._width, self._plot = files, row_bits(cell), arguments.plot
        self._bits = arguments.out and files.enter_context(growing_array(arguments.out, np.uint8, (self._width,)))
        self._crcs = crc_path and files.enter_context(growing_array(crc_path, np.bool_, ()))
        self._payloads = {
            rnti: self._open(name, "wb") for rnti, name in zip(rntis(cell), arguments.bytes, strict=False)
        }
        self._table = arguments.report and csv.writer(self._open(arguments.report, "w", newline="", encoding="utf-8"))
        if self._table:
            self._table.writerow(["slot", "start", "time_s", *_COUNTS, *(each[0] for each in _FIGURES.values())])
        self._plotted: dict[int, array] = defaultdict(lambda: array("d"))

    def _open(self, name: str, mode: str, **options: Any) -> "_Named":
        scratch = self._files.enter_context(replacing(name))
        return _Named(self._files.enter_context(scratch.open(mode, **options)), lambda: writing(name, scratch))

    def add(self, slot: int, start: int, seconds: float, report: dict[str, Any], bits: np.ndarray) -> None:
        figures = [report[name] * factor for name, (*_, factor) in _FIGURES.items()]
        if self._bits:
            self._bits(padded(bits, self._width))
        if self._crcs:
            self._crcs(report["crc_ok"])
        if self._payloads and report["crc_ok"] and not report["duplicate"]:
            self._payloads[report["rnti"]].write(np.packbits(bits).tobytes())
        if self._table:
            known = [slot, start, f"{seconds:.6f}", *(int(report[name]) for name in _COUNTS)]
            self._table.writerow(known + [f"{figure:.3f}" if report["sent"] else "" for figure in figures])
        if self._plot and report["sent"]:
            self._plotted[report["rnti"]].extend([slot, report["crc_ok"] or not report["tbs"], *figures])

    def draw(self, title: str) -> None:
        if not self._plot:
            return
        from matplotlib.figure import Figure
        from matplotlib.ticker import MaxNLocator

        figure = Figure(figsize=(8.4, 6.4), constrained_layout=True)
        panels = figure.subplots(len(_FIGURES), sharex=True)
        for number, (rnti, values) in enumerate(sorted(self._plotted.items())[:_MOST_PLOTTED]):
            slots, passed, *figures = np.reshape(values, (-1, 2 + len(_FIGURES))).T
            for axes, own in zip(panels, figures, strict=True):
                axes.plot(slots[passed > 0], own[passed > 0], ".", color=f"C{number}", label=f"RNTI {rnti}")
                axes.plot(slots[passed == 0], own[passed == 0], "x", color=f"C{number}")
        for axes, (_, label, _) in zip(panels, _FIGURES.values(), strict=True):
            axes.set_ylabel(label)
            axes.grid(alpha=0.3)
        rest = f" (first {_MOST_PLOTTED} of {len(self._plotted)} UEs)" * (len(self._plotted) > _MOST_PLOTTED)
        note = "a cross is a CRC that failed" if self._plotted else "no UE was heard"
        panels[0].set_title(f"{plain(os.path.basename(title))}{rest}: {note}", loc="left", fontsize="medium")
        panels[-1].set_xlabel("Slot")
        panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
        if self._plotted:
            panels[0].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
        save_picture(figure, self._files.enter_context(replacing(self._plot)), "decode")


class _Named:
    """A scratch file that reports a full disk under the user's name for it, before any file is put in place."""

    def __init__(self, file: Any, guard: Callable[[], Any]) -> None:
        self._file, self._guard = file, guard

    def write(self, data: Any) -> None:
        with self._guard():
            self._file.write(data)
            self._file.flush()
