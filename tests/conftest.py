import importlib.util
from pathlib import Path

import pytest
from support.links import data_folder

ROOT = Path(__file__).resolve().parents[1]

# The array functions and their tests also run where GNU Radio is absent.
if importlib.util.find_spec("gnuradio.gr") is None:
    collect_ignore = ["blocks", "cli", "docs", "examples", "install", "released"]


@pytest.fixture(scope="session")
def root():
    """The checkout."""
    return ROOT


@pytest.fixture(scope="session")
def shared():
    """Look up a file of test data that is not part of the project, or skip the test."""
    folder = data_folder()

    def find(name):
        if not (folder / name).exists():
            pytest.skip(f"{name} is not in {folder}; set XLMIMO_TEST_DATA to the folder that holds it")
        return folder / name

    return find


@pytest.fixture(scope="session")
def application():
    """For flowgraphs that have a window."""
    from PyQt5 import QtWidgets

    return QtWidgets.QApplication.instance() or QtWidgets.QApplication(["radios", "-platform", "offscreen"])
