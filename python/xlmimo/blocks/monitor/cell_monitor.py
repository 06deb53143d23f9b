"""A Qt table of how each UE of a 5G NR cell is doing."""

import math
import time
from collections import deque
from typing import Any

from PyQt5 import QtCore, QtWidgets

from ...phy.nr.stream.reports import COUNTED, Totals
from ..runtime.framing import FramedBlock
from ..runtime.packets import MalformedPacket, Packet
from ..runtime.tags import from_pmt
from .link_monitor import REFRESH_MILLISECONDS, WINDOW_SECONDS, show_sinr

_MAX_REPORTS = 1 << 14  # Bounds the time of a refresh.
_ROWS_IN_VIEW = 8
_COLUMNS = ("SINR", "Heard", "Block errors", "Timing", "Frequency offset")

_Reports = deque[tuple[float, dict[str, Any]]]


class cell_monitor(FramedBlock):
    """Shows the last two seconds of a pusch_receiver's `stats`, in a row for each RNTI."""

    def __init__(self) -> None:
        if QtWidgets.QApplication.instance() is None:
            raise RuntimeError("cell_monitor needs a running Qt application: set Generate Options to QT GUI")
        super().__init__("cell_monitor", [], [])
        self._reports: _Reports = deque(maxlen=_MAX_REPORTS)
        self._add_message_input("stats", self._note)
        self._table = _Table(self._reports)

    def qwidget(self) -> QtWidgets.QWidget:
        return self._table

    def _process(self, packets: list[Packet]) -> None:
        """All its work comes as messages."""

    def _note(self, message: Any) -> None:
        found = from_pmt(message)
        if not (isinstance(found, dict) and all(isinstance(found.get(name), int | float) for name in COUNTED)):
            raise MalformedPacket("a message is not a report on a UE; connect the stats of a pusch_receiver")
        self._reports.append((time.monotonic(), {name: found[name] for name in COUNTED}))


class _Table(QtWidgets.QTableWidget):
    def __init__(self, reports: _Reports) -> None:
        super().__init__(0, len(_COLUMNS))
        self._reports = reports
        self.setHorizontalHeaderLabels(_COLUMNS)
        self.horizontalHeader().setSectionResizeMode(QtWidgets.QHeaderView.Stretch)
        self.setEditTriggers(QtWidgets.QAbstractItemView.NoEditTriggers)
        self._timer = QtCore.QTimer(self)
        self._timer.timeout.connect(self._refresh)
        self._timer.start(REFRESH_MILLISECONDS)

    def _refresh(self) -> None:
        totals, oldest = Totals(), time.monotonic() - WINDOW_SECONDS
        for moment, report in self._reports.copy():
            if moment >= oldest:
                totals.add(report)
        ues = totals.by_ue()
        self.setRowCount(len(ues))
        self.setVerticalHeaderLabels([f"RNTI {rnti}" for rnti in ues])
        heading = self.horizontalHeader().height() + 2 * self.frameWidth()
        self.setMinimumHeight(heading + min(len(ues), _ROWS_IN_VIEW) * self.verticalHeader().defaultSectionSize())
        for row, ue in enumerate(ues.values()):
            if self.cellWidget(row, 0) is None:
                self.setCellWidget(row, 0, QtWidgets.QProgressBar())
            show_sinr(self.cellWidget(row, 0), ue["sinr_db"])
            for column, text in enumerate(_texts(ue), 1):
                self.setItem(row, column, item := QtWidgets.QTableWidgetItem(text))
                item.setTextAlignment(QtCore.Qt.AlignmentFlag.AlignCenter)


def _texts(ue: dict[str, float]) -> list[str]:
    heard = not math.isnan(ue["sinr_db"])
    # A block may pass in the window after it began before it.
    errors = f"{max(1 - ue['passed'] / ue['blocks'], 0):.1%}" if ue["blocks"] else "-"
    figures = [f"{ue['timing_offset'] * 1e6:+.2f} \N{MICRO SIGN}s", f"{ue['frequency_offset']:+.0f} Hz"]
    return [f"{ue['heard']} of {ue['grants']}", errors, *(figures if heard else "--")]
