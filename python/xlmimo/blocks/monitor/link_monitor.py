"""A Qt table of how each user's link is doing."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from PyQt5 import QtWidgets

from ..runtime import arguments
from ..runtime.packets import MalformedPacket
from .monitor import WINDOW_SECONDS, Monitor, Report, UserRow, UserTable

_MAX_REPORTS = 256
_STATS = {"sinr_db": True, "fell_back": False, "iterations": False}  # Whether each has a value per user.
_ERRORS = {"missed_frames": False, "bits": True, "bit_errors": True, "payloads": True, "payload_errors": True}


class link_monitor(Monitor):
    """Shows the last two seconds of a detector's `stats` and of an error-rate sink's `errors`.

    plots: a function that gives Qt constellation sinks. They are blank while no frames come; left alone, they would
        keep their last points.
    """

    def __init__(self, num_users: int, plots: Callable[[], Sequence[Any]] | None = None) -> None:
        if not (plots is None or callable(plots)):
            raise ValueError(f"plots must be a function, such as lambda: [self.user_0], not {plots!r:.60}")
        num_users = arguments.num_users(num_users)
        super().__init__("link_monitor")
        stats = self._listen("stats", functools.partial(_parse, _STATS, num_users), _MAX_REPORTS)
        errors = self._listen("errors", functools.partial(_parse, _ERRORS, num_users), _MAX_REPORTS)
        self._widget = _LinkPanel(num_users, stats, errors, _Plots(plots or list))


def _parse(fields: dict[str, bool], num_users: int, found: Any) -> Report:
    shapes = {name: (num_users,) if per_user else () for name, per_user in fields.items()}
    try:
        return {name: np.array(found[name], float).reshape(shape) for name, shape in shapes.items()}
    except (LookupError, TypeError, ValueError):
        wanted = ", ".join(f"{name}{list(shape) or ''}" for name, shape in shapes.items())
        raise MalformedPacket(f"a message is not a dictionary of {wanted}; check the port and num_users") from None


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


def _error_rate(counts: Report, wrong: str, counted: str, user: int) -> str:
    if not counts or counts[counted][user] <= 0:
        return "-"
    return f"{counts[wrong][user] / counts[counted][user]:.1e}" if counts[wrong][user] else "0"


class _LinkPanel(QtWidgets.QWidget):
    """The users' table, over a line about them all."""

    def __init__(
        self, num_users: int, stats: Callable[[], list[Report]], errors: Callable[[], list[Report]], plots: _Plots
    ) -> None:
        super().__init__()
        self._num_users, self._stats, self._errors, self._plots = num_users, stats, errors, plots
        self._table, self._summary = UserTable(("Bit error rate", "Payload error rate")), QtWidgets.QLabel()
        self._table.verticalHeader().setSectionResizeMode(QtWidgets.QHeaderView.Stretch)
        layout = QtWidgets.QVBoxLayout(self)
        layout.addWidget(self._table)
        layout.addWidget(self._summary)
        self._table.timer.timeout.connect(self._refresh)
        self._table.timer.timeout.connect(self._blank_if_idle)
        self._refresh()

    def _blank_if_idle(self) -> None:
        if self._stats():
            self._plots.show()
        else:
            self._plots.blank()

    def _refresh(self) -> None:
        stats, totals, rows = self._stats(), self._errors(), []
        mean = {name: np.mean([report[name] for report in stats], axis=0) for name in _STATS if stats}
        # Totals fall when frames that were overdue do come.
        new = {name: np.maximum(totals[-1][name] - totals[0][name], 0) for name in _ERRORS if totals}
        for user in range(self._num_users):
            rates = _error_rate(new, "bit_errors", "bits", user), _error_rate(new, "payload_errors", "payloads", user)
            rows.append(UserRow(f"User {user}", mean["sinr_db"][user] if mean else math.nan, rates))
        self._table.show_rows(rows)
        words = ["No frames"]
        if mean:
            words = [f"Fell back: {mean['fell_back']:.1%}", f"Iterations: {mean['iterations']:.1f}"]
        if new:
            words.append(f"Frames missed: {new['missed_frames']:.0f}")
        self._summary.setText("      ".join([*words, f"(last {WINDOW_SECONDS:g} s)"]))
