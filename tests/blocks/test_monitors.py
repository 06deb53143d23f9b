"""The Qt monitors outside a dashboard. The examples' tests cover what they show."""

import subprocess
import sys

import pytest

COLLECTED_ELSEWHERE = """
import gc, threading, time
from PyQt5 import QtWidgets
from gnuradio import xlmimo

application = QtWidgets.QApplication(["monitors", "-platform", "offscreen"])
gc.disable()
window = {{}}
window["monitor"] = xlmimo.{}
window["itself"] = window
del window
(collector := threading.Thread(target=gc.collect)).start(), collector.join()
time.sleep(0.6)  # So that a refresh is due.
application.processEvents()
"""


@pytest.mark.slow
@pytest.mark.parametrize("monitor", ["link_monitor(2, lambda held=window: [])", "cell_monitor()"])
def test_a_monitor_that_another_thread_has_collected_is_not_refreshed(monitor):
    """Python collects in whichever thread is running, and Qt then keeps the widget's timer for a while."""
    done = subprocess.run([sys.executable, "-c", COLLECTED_ELSEWHERE.format(monitor)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
