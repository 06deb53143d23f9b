"""What `link_monitor` and `cell_monitor` are made of: the last seconds of some message ports, in a Qt table."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from PyQt5 import QtCore, QtWidgets

from ..runtime.framing import FramedBlock
from ..runtime.packets import Packet
from ..runtime.tags import from_pmt

WINDOW_SECONDS = 2.0
_REFRESH_MILLISECONDS = 250
_FULL_BAR_DB = 30

Report = dict[str, Any]


class UserRow(NamedTuple):
    name: str
    sinr_db: float  # NaN where it is not known.
    texts: Sequence[str]  # For the columns after the SINR.


class Monitor(FramedBlock):
    """A block with message inputs and a window. A subclass sets `_widget`."""

    _widget: QtWidgets.QWidget

    def __init__(self, name: str) -> None:
        if QtWidgets.QApplication.instance() is None:
            raise RuntimeError(f"{name} needs a running Qt application: set Generate Options to QT GUI")
        super().__init__(name, [], [])

    def qwidget(self) -> QtWidgets.QWidget:
        return self._widget

    def _process(self, packets: list[Packet]) -> None:
        """All its work comes as messages."""

    def _listen(self, port: str, parse: Callable[[Any], Report], most: int) -> Callable[[], list[Report]]:
        """Add a message input. Gives a function, for Qt's thread, that lists up to `most` reports of the window."""
        reports: deque[tuple[float, Report]] = deque(maxlen=most)
        self._add_message_input(port, lambda message: reports.append((time.monotonic(), parse(from_pmt(message)))))

        def recent() -> list[Report]:
            oldest = time.monotonic() - WINDOW_SECONDS
            return [report for moment, report in reports.copy() if moment >= oldest]

        return recent


class UserTable(QtWidgets.QTableWidget):
    """A row for each user, with its SINR as a bar. `timer` ticks when it is time to `show_rows` again.

    Connect only a widget's methods to it. Qt would go on calling a lambda that another thread had collected, and crash.
    """

    def __init__(self, columns: Sequence[str]) -> None:
        super().__init__(0, 1 + len(columns))
        self.setHorizontalHeaderLabels(["SINR", *columns])
        self.horizontalHeader().setSectionResizeMode(QtWidgets.QHeaderView.Stretch)
        self.setEditTriggers(QtWidgets.QAbstractItemView.NoEditTriggers)
        self.timer = QtCore.QTimer(self)
        self.timer.start(_REFRESH_MILLISECONDS)

    def show_rows(self, rows: Sequence[UserRow]) -> None:
        self.setRowCount(len(rows))
        self.setVerticalHeaderLabels([row.name for row in rows])
        for index, (_, sinr_db, texts) in enumerate(rows):
            if self.cellWidget(index, 0) is None:
                self._fill_row(index)
            bar, known = self.cellWidget(index, 0), math.isfinite(sinr_db)
            bar.setValue(round(100 * min(max(sinr_db / _FULL_BAR_DB, 0), 1)) if known else 0)
            bar.setFormat(f"{sinr_db:.1f} dB" if known else "-")
            for column, text in enumerate(texts, 1):
                self.item(index, column).setText(text)

    def _fill_row(self, index: int) -> None:
        self.setCellWidget(index, 0, QtWidgets.QProgressBar())
        for column in range(1, self.columnCount()):
            self.setItem(index, column, item := QtWidgets.QTableWidgetItem())
            item.setTextAlignment(QtCore.Qt.AlignmentFlag.AlignCenter)
