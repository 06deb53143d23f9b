"""Work the compiled dashboard's widgets as a user would, and print what its table shows after each step."""

import json
import re
import time

import numpy as np
import pmt
from dashboard import dashboard
from PyQt5 import QtGui, QtWidgets

application = QtWidgets.QApplication([])
window = dashboard()
monitor = window.monitor.qwidget()
table, summary = monitor.findChild(QtWidgets.QTableWidget), monitor.findChild(QtWidgets.QLabel)


def mean_of(texts):
    numbers = [re.search(r"-?\d[\d.e+-]*", text) for text in texts]
    return float(np.mean([float(number[0]) if number else np.nan for number in numbers]))


def points_drawn():
    """How many pixels of the last constellation are magenta."""
    image = window._user_3_win.grab().toImage().convertToFormat(QtGui.QImage.Format_RGB32)
    blue, green, red, _ = np.frombuffer(image.bits().asstring(image.byteCount()), np.uint8).reshape(-1, 4).T.astype(int)
    return int(np.sum((red > green + 60) & (blue > green + 60)))


def wait_until(settled):
    deadline = time.monotonic() + 45
    while True:
        application.processEvents()
        shown = {
            "sinr_db": mean_of(table.cellWidget(user, 0).format() for user in range(4)),
            "ber": mean_of(table.item(user, 1).text() for user in range(4)),
            "per": mean_of(table.item(user, 2).text() for user in range(4)),
            "points": points_drawn(),
            "iterations": mean_of([summary.text().partition("Iterations:")[2]]),
        }
        if settled(shown) or time.monotonic() > deadline:
            return shown
        time.sleep(0.05)


def choose(label):
    box = window.findChild(QtWidgets.QComboBox)
    box.setCurrentIndex(box.findText(label))


def type_in(control, value):
    box = control.findChild(QtWidgets.QDoubleSpinBox)
    box.setValue(value)
    box.editingFinished.emit()


window.start()
window.monitor.to_basic_block()._post(pmt.intern("stats"), pmt.to_pmt({"sinr_db": [1, 2]}))
window.show()
steps = {"start": wait_until(lambda shown: shown["ber"] > 0)}
type_in(window._snr_db_win, 25)
steps["snr"] = wait_until(
    lambda shown: shown["sinr_db"] > steps["start"]["sinr_db"] + 10 and shown["ber"] < steps["start"]["ber"]
)
choose("Matched filter")
steps["algorithm"] = wait_until(lambda shown: shown["ber"] > 0.03)
choose("NCS-IGA")
window.findChild(QtWidgets.QCheckBox).click()  # With no guard, every vector takes all the iterations.
type_in(window._iterations_win, 23)
steps["iterations"] = wait_until(lambda shown: shown["iterations"] == 23)
type_in(window._snr_db_win, -30)
steps["dead"] = wait_until(lambda shown: shown["per"] == 1 and not shown["points"])
type_in(window._snr_db_win, 25)
steps["revived"] = wait_until(lambda shown: shown["points"] > 100)
window.stop()
window.wait()
print(json.dumps(steps | {"malformed": window.monitor.dropped()}))
