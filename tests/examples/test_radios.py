"""The examples for radios and recordings. No test here may reach a real driver: looking for radios broadcasts."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pmt
import pytest
from gnuradio import blocks, xlmimo
from gnuradio.xlmimo import qa
from support.bursts import make_bursts, over_the_air
from support.grc import compile_flowgraphs, run_flowgraph
from support.mock_uhd import load_with_mock
from support.pmts import radio_time, stored_pdus
from support.printed_pdus import read_payloads, values
from support.recordings import save_collection

pytestmark = pytest.mark.slow

FRAME = xlmimo.frame_preset("lab", num_users=2, code_rate=0.5)
NAMES = ("usrp_receiver", "usrp_transmitter", "soapy_receiver", "playback")

# Lists the modules that SoapySDR would load, without loading any.
LIST_SOAPY_MODULES = """
import ctypes, ctypes.util
list_modules = ctypes.CDLL(ctypes.util.find_library("SoapySDR")).SoapySDR_listModules
list_modules.restype, count = ctypes.POINTER(ctypes.c_char_p), ctypes.c_size_t()
names = list_modules(ctypes.byref(count))
print(*(names[index].decode() for index in range(count.value)), sep="\\n")
"""


@pytest.fixture(scope="module")
def scripts(root, tmp_path_factory, application):
    paths = [root / "examples" / f"{name}.grc" for name in NAMES]
    return dict(zip(NAMES, compile_flowgraphs(paths, tmp_path_factory.mktemp("radios")), strict=True))


def as_uhd_tags_it(samples, lost=(), retunes=()):
    """A stream for each channel, without each (start, count) of `lost`; the first sample is at 100.5 s."""
    kept = np.delete(np.arange(len(samples)), [at for start, count in lost for at in range(start, start + count)])
    tags = []
    for first in sorted([0, *retunes, *(start + count for start, count in lost)]):
        values = {"rx_time": radio_time(100, 0.5 + first / 1e6), "rx_rate": 1e6, "rx_freq": 2.45e9}
        tags += [(int(np.searchsorted(kept, first)), key, value) for key, value in values.items()]
    return [qa.Stream(channel, tags) for channel in samples[kept].T]


def receive(scripts, monkeypatch, streams, **options):
    """Run the USRP receiver to the end of the streams; give it and its PDUs."""
    module = load_with_mock(scripts["usrp_receiver"], monkeypatch, streams)
    graph, store = module.usrp_receiver(**options), blocks.message_debug()
    graph.msg_connect(graph.receiver, "payloads", store, "store")
    module.snippets_main_after_init(graph)
    qa.run_graph(graph)
    return graph, stored_pdus(store)


def test_an_overflow_costs_the_usrp_receiver_only_the_frame_that_it_cuts(scripts, monkeypatch):
    sent = make_bursts(FRAME, 4, 6)
    lost = [(sent.starts[1] + 1000, 363), (sent.starts[4] - 200, 100)]
    streams = as_uhd_tags_it(sent.samples, lost, retunes=[sent.starts[3] + 500])
    graph, pdus = receive(scripts, monkeypatch, streams, clock_source="gpsdo")

    whole = [0, 2, 3, 4, 5]
    assert [payload for _, payload in pdus] == [np.packbits(row).tobytes() for n in whole for row in sent.bits[n]]
    assert all(metadata["crc_ok"] for metadata, _ in pdus)
    starts = [(sum(metadata["rx_time"]) - 100.5) * 1e6 for metadata, _ in pdus[::2]]
    np.testing.assert_allclose(starts, np.array(sent.starts)[whole], atol=8)
    assert (graph.receiver.gaps(), graph.receiver.dropped()) == (2, 1)

    calls = graph.usrp.calls
    for board in range(2):
        assert ("set_clock_source", "gpsdo", board) in calls and ("set_time_source", "external", board) in calls
    assert ("set_time_unknown_pps", 0) in calls
    assert "set_start_time" not in [name for name, *_ in calls]  # gr-uhd times the start, and never too early.
    assert graph.spectrum.detail().ninputs() == 4 and graph.samples.nitems_read(0) > 0


def test_two_transmitters_send_timed_bursts_that_the_receiver_decodes(scripts, monkeypatch):
    module = load_with_mock(scripts["usrp_transmitter"], monkeypatch)
    length, users = 500 + FRAME.length + 100, []
    for user in range(2):
        graph = module.usrp_transmitter(user=user)
        graph.start()
        deadline = time.monotonic() + 60
        while graph.usrp.sent.nitems_read(0) < 3 * length and time.monotonic() < deadline:
            time.sleep(0.02)
        graph.stop()
        graph.wait()
        tags = {(tag.offset, str(tag.key)): pmt.to_python(tag.value) for tag in graph.usrp.sent.tags()}
        assert [tags[n * length, graph.usrp.length_tag] for n in range(3)] == [length] * 3
        assert [sum(tags[n * length, "tx_time"]) for n in range(3)] == pytest.approx(
            [100.1995, 100.2995, 100.3995], abs=1e-7
        )
        users.append(np.array(graph.usrp.sent.data()[: 3 * length]))
        users[-1].reshape(3, length)[:, :450] = 0  # A radio that takes 450 us to switch on.
        assert np.abs(users[-1]).max() < 1

    samples = over_the_air(np.pad(np.transpose(users) / 0.2, ((300, 0), (0, 0))), 4)
    _, pdus = receive(scripts, monkeypatch, as_uhd_tags_it(samples))
    assert [payload.rstrip(b"\0") for _, payload in pdus] == [b"Hello from user 0", b"Hello from user 1"] * 3


@pytest.fixture(scope="module")
def replay_only(tmp_path_factory):
    """An environment with no display, in which the replay driver is the only module that SoapySDR can load."""
    tmp_path = tmp_path_factory.mktemp("soapy")
    (modules := tmp_path / "modules").mkdir()
    if not shutil.which("g++") or not any(Path(top, "include/SoapySDR").is_dir() for top in ("/usr", "/usr/local")):
        pytest.skip("the replay driver needs g++ and libsoapysdr-dev")
    source, driver = Path(__file__).with_name("replay_driver.cpp"), modules / "libreplay.so"
    subprocess.run(["g++", "-shared", "-fPIC", "-o", driver, source, "-lSoapySDR"], check=True)
    env = os.environ | {"SOAPY_SDR_ROOT": str(tmp_path / "nothing"), "SOAPY_SDR_PLUGIN_PATH": str(modules)}
    env = {name: value for name, value in env.items() if name not in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")}
    listed = subprocess.run([sys.executable, "-c", LIST_SOAPY_MODULES], env=env, capture_output=True, text=True)
    assert listed.stdout.splitlines() == [str(driver)], listed.stderr
    return env


@pytest.mark.parametrize("driver", ["replay", "lime"])
def test_the_soapy_receiver_decodes_through_the_real_source(scripts, replay_only, tmp_path, driver):
    make_bursts(FRAME, 2, 5).samples.tofile(tmp_path / "air.cf32")
    flags = ["--driver", driver, "--device", "file=air.cf32,channels=2", "--antenna", "RX"]
    command = [sys.executable, "-u", scripts["soapy_receiver"], *flags]
    with subprocess.Popen(command, cwd=tmp_path, env=replay_only, stdout=subprocess.PIPE, text=True) as process:
        printed = read_payloads(process, 10)
    assert values(printed, "crc_ok") == ["#t"] * 10 and values(printed, "user") == ["0", "1"] * 5


def test_the_soapy_receiver_sends_a_usrp_to_the_other_example(scripts, replay_only):
    command = [sys.executable, scripts["soapy_receiver"], "--driver", "uhd"]
    done = subprocess.run(command, env=replay_only, capture_output=True, text=True, timeout=120)
    assert done.returncode and "use usrp_receiver.grc" in done.stderr


def test_playback_saves_the_llrs_of_a_recording(scripts, tmp_path):
    frame = FRAME.replace(code_rate=None, num_users=3, constellation="qpsk")
    sent = make_bursts(frame, 4, 3)
    xlmimo.save_frame(frame, tmp_path / "frame.toml")
    recording = save_collection(tmp_path / "rec", sent.samples)
    run_flowgraph(
        scripts["playback"], "--recording", recording, "--antennas", 4, "--frame-file", tmp_path / "frame.toml"
    )
    llr = np.fromfile(scripts["playback"].with_name("llrs.f32"), np.float32).reshape(3, -1, 3, 2)
    np.testing.assert_array_equal(llr.swapaxes(1, 2).reshape(3, 3, -1) > 0, sent.bits)
