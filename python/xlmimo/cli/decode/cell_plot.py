"""The picture of `xlmimo decode --cell`: each UE's SINR, timing and frequency offset, slot by slot."""

import os
from array import array
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...files.pictures import plain, save_picture

_AXES = ("SINR (dB)", "Timing (\N{MICRO SIGN}s)", "Frequency offset (Hz)")
_MOST_PLOTTED = 10  # Matplotlib has as many colours.


class CellPlot:
    def __init__(self) -> None:
        self._by_rnti: dict[int, array] = defaultdict(lambda: array("d"))

    def add(self, rnti: int, slot: int, passed: bool, figures: Sequence[float]) -> None:
        """`figures` has one for each of the three axes, in its unit."""
        self._by_rnti[rnti].extend([slot, passed, *figures])

    def save(self, path: Path, title: str) -> None:
        from matplotlib.figure import Figure
        from matplotlib.ticker import MaxNLocator

        figure = Figure(figsize=(8.4, 6.4), constrained_layout=True)
        panels = figure.subplots(len(_AXES), sharex=True)
        for number, (rnti, values) in enumerate(sorted(self._by_rnti.items())[:_MOST_PLOTTED]):
            slots, passed, *figures = np.reshape(values, (-1, 2 + len(_AXES))).T
            for axes, own in zip(panels, figures, strict=True):
                axes.plot(slots[passed > 0], own[passed > 0], ".", color=f"C{number}", label=f"RNTI {rnti}")
                axes.plot(slots[passed == 0], own[passed == 0], "x", color=f"C{number}")
        for axes, label in zip(panels, _AXES, strict=True):
            axes.set_ylabel(label)
            axes.grid(alpha=0.3)
        rest = f" (first {_MOST_PLOTTED} of {len(self._by_rnti)} UEs)" * (len(self._by_rnti) > _MOST_PLOTTED)
        note = "a cross is a CRC that failed" if self._by_rnti else "no UE was heard"
        panels[0].set_title(f"{plain(os.path.basename(title))}{rest}: {note}", loc="left", fontsize="medium")
        panels[-1].set_xlabel("Slot")
        panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
        if self._by_rnti:
            panels[0].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
        save_picture(figure, path, "decode")
