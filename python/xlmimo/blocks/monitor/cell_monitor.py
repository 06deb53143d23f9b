"""A Qt table of how each UE of a 5G NR cell is doing."""

import math
from collections.abc import Callable
from typing import Any

from ...phy.nr.stream.reports import COUNTED, Totals
from ..runtime.packets import MalformedPacket
from .monitor import Monitor, Report, UserRow, UserTable

_MAX_REPORTS = 1 << 14  # Bounds the time of a refresh.
_ROWS_IN_VIEW = 8


class cell_monitor(Monitor):
    """Shows the last two seconds of a pusch_receiver's `stats`, in a row for each RNTI."""

    def __init__(self) -> None:
        super().__init__("cell_monitor")
        self._widget = _CellTable(self._listen("stats", _parse, _MAX_REPORTS))


def _parse(found: Any) -> Report:
    if not (isinstance(found, dict) and all(isinstance(found.get(name), int | float) for name in COUNTED)):
        raise MalformedPacket("a message is not a report on a UE; connect the stats of a pusch_receiver")
    return {name: found[name] for name in COUNTED}


class _CellTable(UserTable):
    def __init__(self, recent: Callable[[], list[Report]]) -> None:
        super().__init__(("Heard", "Block errors", "Timing", "Frequency offset"))
        self._recent = recent
        self.timer.timeout.connect(self._refresh)

    def _refresh(self) -> None:
        totals = Totals()
        for report in self._recent():
            totals.add(report)
        self.show_rows([_row(rnti, ue) for rnti, ue in totals.by_ue().items()])
        heading, rows = self.horizontalHeader().height() + 2 * self.frameWidth(), min(self.rowCount(), _ROWS_IN_VIEW)
        self.setMinimumHeight(heading + rows * self.verticalHeader().defaultSectionSize())


def _row(rnti: int, ue: dict[str, float]) -> UserRow:
    # A block may pass in the window after it began before it.
    errors = f"{max(1 - ue['passed'] / ue['blocks'], 0):.1%}" if ue["blocks"] else "-"
    offsets = [f"{ue['timing_offset'] * 1e6:+.2f} \N{MICRO SIGN}s", f"{ue['frequency_offset']:+.0f} Hz"]
    texts = [f"{ue['heard']} of {ue['grants']}", errors, *("--" if math.isnan(ue["sinr_db"]) else offsets)]
    return UserRow(f"RNTI {rnti}", ue["sinr_db"], texts)
