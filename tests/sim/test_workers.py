import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo.cli.main import main
from support.cluster import LOOPBACK
from support.limits import CLUSTER_CONNECT_SECONDS, CLUSTER_DESERTED_SECONDS, CLUSTER_POLL_SECONDS
from support.waiting import wait_until

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")

SETTINGS = {"snr_db": [8, 16], "num_antennas": 8, "num_users": 4, "num_subcarriers": 2, "errors": 300, "draws": 150}

# A matched filter. Of the cluster's workers, the first to reach its 40th call is killed, once.
DETECTOR = """
import os, signal

def detect(y, h, noise_var, constellation):
    calls = os.environ["CALLS"] = os.environ.get("CALLS", "") + "."
    if os.getpid() != {parent} and len(calls) == 40 and not os.path.exists({grave!r}):
        open({grave!r}, "w").close()
        os.kill(os.getpid(), signal.SIGKILL)
    symbols = y @ h.conj()
    return symbols, abs(symbols) * 0 + 1
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_cluster_counts_the_same_though_a_worker_is_killed(tmp_path, monkeypatch):
    monkeypatch.setenv("CALLS", "")
    (tmp_path / "mine.py").write_text(DETECTOR.format(parent=os.getpid(), grave=str(tmp_path / "killed")))
    detectors = ["lmmse", f"{tmp_path / 'mine.py'}:detect"]
    with distributed.LocalCluster(n_workers=2, local_directory=tmp_path, **LOOPBACK) as cluster:
        remote = xlmimo.sweep(detectors, **SETTINGS, scheduler=cluster.scheduler_address)
    assert (tmp_path / "killed").exists()
    assert remote == xlmimo.sweep(detectors, **SETTINGS, workers=1)


def test_a_cluster_with_no_workers_is_given_up(monkeypatch):
    monkeypatch.setattr(CLUSTER_DESERTED_SECONDS, 0.2)
    monkeypatch.setattr(CLUSTER_POLL_SECONDS, 0.1)
    with distributed.LocalCluster(n_workers=0, **LOOPBACK) as cluster, pytest.raises(RuntimeError, match="no worker"):
        xlmimo.sweep("lmmse", **SETTINGS, scheduler=cluster.scheduler_address)


def test_a_missing_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(CLUSTER_CONNECT_SECONDS, 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(OSError, match="no Dask scheduler answers"):
            xlmimo.sweep("lmmse", **SETTINGS, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    with distributed.LocalCluster(n_workers=1, local_directory=folder, **LOOPBACK) as cluster:
        yield cluster.scheduler_address


@pytest.fixture
def with_helper(tmp_path):
    """Writes a detector and its module `helper`, and gives the detector's name."""

    def write(detector, helper):
        sys.modules.pop("helper", None)
        (tmp_path / "mine.py").write_text(detector)
        (tmp_path / "helper.py").write_text(helper)
        return f"{tmp_path / 'mine.py'}:detect"

    yield write
    sys.modules.pop("helper", None)


@pytest.mark.parametrize("imported", ["import helper", "from helper import Matched"])
def test_a_detectors_own_modules_travel_as_they_are_now(address, with_helper, imported):
    source = f"{imported}\ndetect = {'helper.' * imported.startswith('import')}Matched()"
    for gain in ("1", "-0.5"):
        helper = f"GAIN = {gain}\nclass Matched:\n    def __call__(self, y, h, *_): return y @ h.conj() * GAIN, 1"
        detector = with_helper(source, helper)
        assert xlmimo.sweep(detector, **SETTINGS, scheduler=address) == xlmimo.sweep(detector, **SETTINGS)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("import helper\ndef detect(y, h, *_): return y @ h.conj(), helper.ONE", "No module named 'helper'"),
        ("import helper\ndef detect(y, h, *_):\n import helper\n return y @ h.conj(), 1", "No module named 'helper'"),
        ("from helper import LOCK\ndef detect(y, h, *_):\n with LOCK: return y @ h.conj(), 1", "cannot be sent"),
        (f"import os\ndef detect(y, h, *_): return y @ h.conj(), 1 + (os.getpid() == {os.getpid()})", "another output"),
    ],
    ids=["unpicklable module", "late import", "unpicklable function", "other output"],
)
def test_what_cannot_travel_is_named(address, with_helper, source, message):
    detector = with_helper(source, "import threading\nONE, LOCK = 1, threading.Lock()")
    with pytest.raises(RuntimeError, match=message):
        xlmimo.sweep(detector, **SETTINGS, scheduler=address)


def test_a_worker_with_other_source_code_is_refused_at_once(tmp_path):
    edited = shutil.copytree(
        Path(xlmimo.__file__).parent, tmp_path / "edited", ignore=shutil.ignore_patterns("__pycache__")
    )
    for file in edited.rglob("*.py"):
        file.write_bytes(file.read_bytes() + b"# Edited.\n")
    preload = f"from gnuradio import xlmimo\nxlmimo.__path__[:] = [{str(edited)!r}]"
    with distributed.LocalCluster(n_workers=1, local_directory=tmp_path, preload=[preload], **LOOPBACK) as local:
        with pytest.raises(RuntimeError, match="from other source code"):
            xlmimo.sweep("lmmse", **SETTINGS, scheduler=local.scheduler_address)
        assert not local.scheduler.transition_counter  # It was given no task.


@pytest.mark.parametrize(
    ("preload", "message"),
    [
        ("from gnuradio import xlmimo\nxlmimo.__version__ = '0.0.1'", "has gr-xlmimo 0.0.1, and this is"),
        ("import sys\nsys.modules['gnuradio.xlmimo'] = None", "cannot import gr-xlmimo"),
    ],
)
def test_a_worker_that_joins_later_is_checked_too(tmp_path, preload, message):
    with (
        distributed.LocalCluster(n_workers=0, local_directory=tmp_path, preload=[preload], **LOOPBACK) as local,
        ThreadPoolExecutor(1) as thread,
    ):
        sweep = thread.submit(xlmimo.sweep, "lmmse", **SETTINGS, scheduler=local.scheduler_address)
        wait_until(lambda: local.scheduler.tasks or sweep.done())
        local.scale(1)
        with pytest.raises(RuntimeError, match=message):
            sweep.result()


def listening(process):
    """The addresses on which a process and its children listen."""
    family = [process, *process.children(recursive=True)]
    return {each.laddr.ip for member in family for each in member.net_connections() if each.status == "LISTEN"}


def test_the_manuals_cluster_listens_on_this_machine_alone(root, tmp_path):
    psutil = pytest.importorskip("psutil", "6")
    page = (root / "docs/how-to/simulator.md").read_text(encoding="utf-8")
    scheduler, worker = (line.split() for line in re.findall(r"^ +dask (.*) &", page, re.MULTILINE))
    for words in (scheduler, worker):  # Before they run.
        assert all(words[words.index(flag) + 1].startswith("127.0.0.1") for flag in ("--host", "--dashboard-address"))
    meeting = ["--scheduler-file", str(tmp_path / "scheduler.json")]  # As the usual port may be someone else's.
    commands = [*scheduler, "--port", "0"], [worker[0], *worker[2:], "--nworkers", "1"]
    with ExitStack() as stack:
        processes = []
        for words in commands:
            processes.append(subprocess.Popen([sys.executable, "-m", "dask", *words, *meeting], cwd=tmp_path))
            stack.enter_context(processes[-1])
            stack.callback(processes[-1].terminate)
        with distributed.Client(scheduler_file=meeting[1], set_as_default=False) as client:
            client.wait_for_workers(1, 120)
        assert [listening(psutil.Process(each.pid)) for each in processes] == [{"127.0.0.1"}] * 2


def test_a_cell_preset_counts_the_same_on_a_cluster(address, tmp_path):
    words = ["sweep", "--preset", "cell-256x48", "--antennas", "64", "--channel", "tdl-a30", "--snr", "-1"]
    words += ["--draws", "2", "--detectors", "lmmse"]
    assert main([*words, "--out", str(tmp_path / "here")]) == 0
    assert main([*words, "--out", str(tmp_path / "there"), "--scheduler", address]) == 0
    assert (tmp_path / "here.csv").read_text() == (tmp_path / "there.csv").read_text()
