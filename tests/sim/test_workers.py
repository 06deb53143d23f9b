import os
import signal
import socket

import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo.sim import cluster as cluster_module
from support.cluster import LOOPBACK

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
    monkeypatch.setattr(cluster_module, "_DESERTED_SECONDS", 0.2)
    monkeypatch.setattr(cluster_module, "_POLL_SECONDS", 0.1)
    with distributed.LocalCluster(n_workers=0, **LOOPBACK) as cluster, pytest.raises(RuntimeError, match="no worker"):
        xlmimo.sweep("lmmse", **SETTINGS, scheduler=cluster.scheduler_address)


def test_a_missing_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(cluster_module, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(OSError, match="no Dask scheduler answers"):
            xlmimo.sweep("lmmse", **SETTINGS, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
