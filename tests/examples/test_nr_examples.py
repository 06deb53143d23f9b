"""The 5G NR examples. The USRP is the tests' mock: looking for radios broadcasts."""

import time

import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo import qa
from PyQt5 import QtWidgets
from support.cells import on_the_air
from support.grc import compile_flowgraphs, run_flowgraph
from support.mock_uhd import load_with_mock
from support.pmts import radio_time

pytestmark = pytest.mark.slow

NAMES = ("nr_cell", "nr_crowded_cell", "nr_dashboard", "nr_usrp_receiver")


@pytest.fixture(scope="module")
def scripts(root, tmp_path_factory, application):
    paths = [root / "examples" / f"{name}.grc" for name in NAMES]
    return dict(zip(NAMES, compile_flowgraphs(paths, tmp_path_factory.mktemp("nr")), strict=True))


def table(printed):
    lines = printed[printed.index(" RNTI") :].splitlines()[1:]
    return np.array([line.split() for line in lines if line.strip()[:1].isdigit()], float)


def test_the_headless_cell_ends_by_itself_and_prints_each_ue(scripts):
    ues = table(run_flowgraph(scripts["nr_cell"], "--slots", 6))
    assert ues[:, :5].tolist() == [[rnti, 6, 6, 6, 6] for rnti in range(17921, 17925)]
    np.testing.assert_allclose(ues[:, 7], [200, -150, 0, 80], atol=50)


def test_the_crowded_cell_delivers_all_24_ues(scripts):
    ues = table(run_flowgraph(scripts["nr_crowded_cell"], "--slots", 3))
    assert ues[:, :4].tolist() == [[rnti, 3, 3, 3] for rnti in range(1, 25)] and ues[:, 4].sum() >= 70


@pytest.mark.parametrize("timing", ["dmrs", "rx_time"])
def test_the_usrp_receiver_decodes_the_cell_of_the_example_file(root, scripts, monkeypatch, timing):
    cell = xlmimo.load_cell(root / "examples/cells/two-ues.toml")
    samples = on_the_air(range(2, 10), cell, antennas=2)[0][1000:]
    tags = [(0, "rx_time", radio_time(100, 0.001 + 1000 / cell.carrier.sample_rate))]
    module = load_with_mock(scripts["nr_usrp_receiver"], monkeypatch, [qa.Stream(each, tags) for each in samples.T])
    graph = module.nr_usrp_receiver(timing=timing)
    module.snippets_main_after_init(graph)
    qa.run_graph(graph)
    assert graph.cell == cell and ("set_samp_rate", 15_360_000) in graph.usrp.calls
    assert table(graph.receiver.summary())[:, :5].tolist() == [[rnti, 2, 2, 2, 2] for rnti in (17921, 17922)]


def test_the_dashboard_shows_each_ue_and_follows_its_controls(scripts, monkeypatch, application):
    window = load_with_mock(scripts["nr_dashboard"], monkeypatch).nr_dashboard()
    shown = window.monitor.qwidget()

    def comes_to(text, column):
        deadline = time.monotonic() + 45
        while time.monotonic() < deadline:
            application.processEvents()
            if shown.rowCount() == 4 and text(shown.item(3, column).text()):
                return True
            time.sleep(0.05)
        return False

    window.start()
    try:
        assert comes_to("0.0%".__eq__, 2) and shown.verticalHeaderItem(3).text() == "RNTI 17924"
        window.findChild(QtWidgets.QComboBox).setCurrentIndex(0)
        window.set_snr_db(-20)
        assert comes_to("0.0%".__ne__, 2)
    finally:
        window.stop()
        window.wait()
    assert window.last_step == 1 and window.receiver.error() is None and window.monitor.dropped() == 0
