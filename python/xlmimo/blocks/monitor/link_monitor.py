"""A Qt table of how each user's link is doing."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from PyQt5 import QtCore, QtWidgets

from ..runtime import arguments
from ..runtime.framing import FramedBlock
from ..runtime.packets import MalformedPacket, Packet
from ..runtime.tags import from_pmt

WINDOW_SECONDS, _MAX_REPORTS, REFRESH_MILLISECONDS = 2.0, 256, 250
_FULL_BAR_DB = 30
_COLUMNS = ("SINR", "Bit error rate", "Payload error rate")
_STATS = {"sinr_db": True, "fell_back": False, "iterations": False}  # Whether each has a value per user.
_ERRORS = {"missed_frames": False, "bits": True, "bit_errors": True, "payloads": True, "payload_errors": True}

Report = dict[str, np.ndarray]


class link_monitor(FramedBlock):
    """Shows the last two seconds of a detector's `stats` and of an error-rate sink's `errors`.

    plots: a function that gives Qt constellation sinks. They are blank while no frames come; left alone, they would
        keep their last points.
    """

    def __init__(self, num_users: int, plots: Callable[[], Sequence[Any]] | None = None) -> None:
        if not (plots is None or callable(plots)):
            raise ValueError(f"plots must be a function, such as lambda: [self.user_0], not {plots!r:.60}")
        self._num_users = arguments.num_users(num_users)
        if QtWidgets.QApplication.instance() is None:
            raise RuntimeError("link_monitor needs a running Qt application: set Generate Options to QT GUI")
        super().__init__("link_monitor", [], [])
        self._stats, self._errors = _Recent(_STATS, self._num_users), _Recent(_ERRORS, self._num_users)
        self._add_message_input("stats", self._stats.add)
        self._add_message_input("errors", self._errors.add)
        self._panel = _LinkTable(self._num_users, self._stats, self._errors, _Plots(plots or list))

    def qwidget(self) -> QtWidgets.QWidget:
        return self._panel

    def _process(self, packets: list[Packet]) -> None:
        """All its work comes as messages."""


class _Recent:
    """The latest messages of one port: the block's thread adds them, and Qt's reads them."""

    def __init__(self, fields: dict[str, bool], num_users: int) -> None:
        self._shapes = {name: (num_users,) if per_user else () for name, per_user in fields.items()}
        self._reports: deque[tuple[float, Report]] = deque(maxlen=_MAX_REPORTS)

    def add(self, message: Any) -> None:
        found = from_pmt(message)
        try:
            report = {name: np.array(found[name], float).reshape(shape) for name, shape in self._shapes.items()}
        except (LookupError, TypeError, ValueError):
            wanted = ", ".join(f"{name}{list(shape) or ''}" for name, shape in self._shapes.items())
            raise MalformedPacket(f"a message is not a dictionary of {wanted}; check the port and num_users") from None
        self._reports.append((time.monotonic(), report))

    def window(self) -> list[Report]:
        oldest = time.monotonic() - WINDOW_SECONDS
        return [report for moment, report in self._reports.copy() if moment >= oldest]


class _Plots:
    """Hides the points of stock sinks, which cannot be cleared."""

    def __init__(self, find: Callable[[], Sequence[Any]]) -> None:
        self._find = find
        self._shown_as: list[tuple[Any, float, str]] = []

    def blank(self) -> None:
        if not self._shown_as:
            self._shown_as = [(plot, plot.line_alpha(0), plot.title()) for plot in self._find()]
            for plot, _, title in self._shown_as:
                self._style(plot, 0.0, f"{title}: no frames" if title else "No frames")

    def show(self) -> None:
        while self._shown_as:
            self._style(*self._shown_as.pop())

    @staticmethod
    def _style(plot: Any, alpha: float, title: str) -> None:
        plot.set_line_alpha(0, alpha)
        plot.set_title(title)


def _rate(wrong: float, counted: float) -> str:
    if counted <= 0:
        return "-"
    return f"{wrong / counted:.1e}" if wrong else "0"


class _LinkTable(QtWidgets.QWidget):
    def __init__(self, num_users: int, stats: _Recent, errors: _Recent, plots: _Plots) -> None:
        super().__init__()
        self._stats, self._errors = stats, errors
        self._table = table = QtWidgets.QTableWidget(num_users, len(_COLUMNS))
        table.setHorizontalHeaderLabels(_COLUMNS)
        table.setVerticalHeaderLabels([f"User {user}" for user in range(num_users)])
        table.horizontalHeader().setSectionResizeMode(QtWidgets.QHeaderView.Stretch)
        table.verticalHeader().setSectionResizeMode(QtWidgets.QHeaderView.Stretch)
        table.setEditTriggers(QtWidgets.QAbstractItemView.NoEditTriggers)
        for user in range(num_users):
            table.setCellWidget(user, 0, QtWidgets.QProgressBar())
            for column in (1, 2):
                table.setItem(user, column, QtWidgets.QTableWidgetItem())
                table.item(user, column).setTextAlignment(QtCore.Qt.AlignmentFlag.AlignCenter)
        self._summary = QtWidgets.QLabel()
        layout = QtWidgets.QVBoxLayout(self)
        layout.addWidget(table)
        layout.addWidget(self._summary)
        self._timer = QtCore.QTimer(self)
        self._timer.timeout.connect(self._refresh)
        self._timer.timeout.connect(lambda: plots.show() if stats.window() else plots.blank())
        self._timer.start(REFRESH_MILLISECONDS)
        self._refresh()

    def _refresh(self) -> None:
        stats, totals = self._stats.window(), self._errors.window()
        mean = {name: np.mean([report[name] for report in stats], axis=0) for name in _STATS if stats}
        # Totals fall when frames that were overdue do come.
        new = {name: np.maximum(totals[-1][name] - totals[0][name], 0) for name in _ERRORS if totals}
        for user in range(self._table.rowCount()):
            show_sinr(self._table.cellWidget(user, 0), mean["sinr_db"][user] if mean else math.nan)
            for column, wrong, counted in ((1, "bit_errors", "bits"), (2, "payload_errors", "payloads")):
                self._table.item(user, column).setText(_rate(new[wrong][user], new[counted][user]) if new else "-")
        words = ["No frames"]
        if mean:
            words = [f"Fell back: {mean['fell_back']:.1%}", f"Iterations: {mean['iterations']:.1f}"]
        if new:
            words.append(f"Frames missed: {new['missed_frames']:.0f}")
        self._summary.setText("      ".join([*words, f"(last {WINDOW_SECONDS:g} s)"]))


def show_sinr(bar: Any, sinr_db: float) -> None:
    known = math.isfinite(sinr_db)
    bar.setValue(round(100 * min(max(sinr_db / _FULL_BAR_DB, 0), 1)) if known else 0)
    bar.setFormat(f"{sinr_db:.1f} dB" if known else "-")
