import csv
import fcntl
import functools
import os
import pty
import re
import signal
import struct
import subprocess
import sys
import termios

import matplotlib.image
import numpy as np
import pytest
import scipy.io
from gnuradio import xlmimo
from gnuradio.xlmimo.cli.main import main
from support.bursts import make_bursts
from support.cluster import LOOPBACK
from support.recordings import WAYS, raw_bytes, save_mat, save_npy, save_raw, save_sigmf

FRAME = xlmimo.frame_preset("lab", num_users=2, data_symbols=10, sample_rate=5e6)
CODED = FRAME.replace(code_rate=0.5, constellation=["qpsk", "64qam"])


@pytest.fixture
def decode(tmp_path, capfd):
    """Run the command; give its status, the bits or None, and what it printed."""
    (folder := tmp_path / "results").mkdir()

    def run(capture, *flags, frame=FRAME):
        if isinstance(frame, xlmimo.Frame):
            xlmimo.save_frame(frame, folder / "frame.toml")
            frame = folder / "frame.toml"
        names, out = capture if isinstance(capture, list) else [capture], folder / "bits.npy"
        out.unlink(missing_ok=True)
        status = main(["decode", *map(str, [*names, "--frame", frame, "--out", out, *flags])])
        assert not list(folder.glob(".*"))
        return status, np.load(out) if out.exists() else None, capfd.readouterr()

    return run


@pytest.fixture(scope="module")
def bursts():
    return make_bursts(FRAME, 4, 3)


def table(text):
    """Each user's frames, SINR, EVM, carrier offset and last column."""
    return np.array([line.split()[1:] for line in text.splitlines() if re.match(r" +\d+ +\d+ +-?\d", line)], float)


@pytest.mark.slow
def test_a_cluster_gives_the_same_output(decode, tmp_path):
    np.save(tmp_path / "long.npy", make_bursts(CODED, 4, 150, snr_db=14).samples)
    alone = decode(tmp_path / "long.npy", frame=CODED)
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(n_workers=2, local_directory=tmp_path, **LOOPBACK) as cluster,
        distributed.Client(cluster) as client,
        distributed.get_task_stream(client) as tasks,
    ):
        shared = decode(tmp_path / "long.npy", "--scheduler", cluster.scheduler_address, frame=CODED)
    assert len(tasks.data) > 1 and len(alone[1]) == 150
    assert shared[0] == alone[0] and np.array_equal(shared[1], alone[1])
    assert np.array_equal(table(shared[2].out), table(alone[2].out))


def test_rounds_reach_the_estimator(decode, tmp_path):
    np.save(tmp_path / "noisy.npy", make_bursts(FRAME, 4, 3, snr_db=18).samples)
    plain, refined = (table(decode(tmp_path / "noisy.npy", "--rounds", count)[2].out) for count in (0, 2))
    assert (refined[:, 2] < plain[:, 2]).all()


@pytest.mark.parametrize(("name", "shape", "most_wrong"), [("8x2", (1, 2, 8064), 2), ("2x1", (1, 1, 8832), 1)])
def test_over_the_air_captures(name, shape, most_wrong, decode, shared, root):
    capture = shared(f"captures/renew-{name}-16qam.mat")
    status, bits, _ = decode(capture, frame=root / f"examples/frames/renew-{name}.toml")
    assert (status, bits.shape, bits.dtype) == (0, shape, np.uint8)
    assert np.sum(bits[0] != np.load(shared(f"captures/renew-{name}-16qam-sent.npy"))) <= most_wrong


def test_the_over_the_air_capture_whose_bits_are_unknown(decode, shared, root):
    frame = root / "examples/frames/renew-8x2-qpsk.toml"
    status, bits, printed = decode(shared("captures/renew-8x2-qpsk.mat"), frame=frame)
    assert (status, bits.shape) == (0, (1, 2, 4416))
    assert (table(printed.out)[:, 2] <= [-25.5, -20.5]).all()


@pytest.mark.slow
@pytest.mark.parametrize("way", ["npy-by-antenna", "sigmf-base", "mat73-by-sample", "raw-files"])
def test_the_over_the_air_capture_saved_another_way(way, decode, shared, root, tmp_path):
    samples = scipy.io.loadmat(shared("captures/renew-8x2-16qam.mat"))["rx_vec_iris"].T
    _, bits, _ = decode(WAYS[way](tmp_path, samples), frame=root / "examples/frames/renew-8x2.toml")
    assert np.sum(bits[0] != np.load(shared("captures/renew-8x2-16qam-sent.npy"))) <= 2


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_saving_decodes_with_no_flags(way, decode, bursts, tmp_path):
    status, bits, printed = decode(WAYS[way](tmp_path, bursts.samples))
    assert (status, printed.err) == (0, "")
    np.testing.assert_array_equal(bits, bursts.bits)


def test_the_flags_settle_what_is_ambiguous(decode, bursts, tmp_path):
    path = save_mat(tmp_path / "two.mat", noise=bursts.samples[::-1], rx=bursts.samples)
    status, bits, printed = decode(path)
    assert (status, bits) == (1, None) and re.search(r"noise \[.*rx \[.*--variable", printed.err)
    np.testing.assert_array_equal(decode(path, "--variable", "rx", "--antenna-axis", 1)[1], bursts.bits)
    (tmp_path / "all.dat").write_bytes(raw_bytes(bursts.samples, "ci16_be"))
    np.testing.assert_array_equal(
        decode(tmp_path / "all.dat", "--antennas", 4, "--datatype", "ci16_be")[1], bursts.bits
    )


def test_the_figures_are_those_of_the_signal(decode, bursts, tmp_path):
    turned = bursts.samples * np.exp(2j * np.pi * 9000 / 5e6 * np.arange(len(bursts.samples)))[:, None]
    _, _, printed = decode(save_sigmf(tmp_path / "rec", turned), "--report", tmp_path / "report.csv")
    frames, sinr, evm, offset, _ = table(printed.out).T
    per_bin = 25 + 10 * np.log10(64 / len(FRAME.used_indices))
    assert frames.tolist() == [3, 3] and np.abs(offset - 9000).max() < 100
    assert np.abs(sinr - per_bin).max() < 1.5 and np.abs(evm + per_bin).max() < 1.5
    rows = list(csv.DictReader((tmp_path / "report.csv").read_text().splitlines()))
    assert [(int(row["frame"]), int(row["user"])) for row in rows] == list(np.ndindex(3, 2))
    np.testing.assert_allclose([int(row["start"]) for row in rows[::2]], bursts.starts, atol=8)
    np.testing.assert_allclose([float(row["time_s"]) * 5e6 for row in rows[::2]], bursts.starts, atol=12)


@pytest.mark.parametrize("cut", [24 * 32, 24 * 32 + 5])
@pytest.mark.parametrize("way", ["sigmf-meta", "raw-files", "npy-fortran"])
def test_a_truncated_file_decodes_what_is_whole_and_warns(way, cut, decode, bursts, tmp_path):
    name = WAYS[way](tmp_path, bursts.samples[:-300])
    largest = max((file for file in tmp_path.iterdir() if file.is_file()), key=os.path.getsize)
    os.truncate(largest, largest.stat().st_size - 4 * cut)
    status, bits, printed = decode(name)
    assert status == 0 and re.search("warning: .*truncated", printed.err)
    np.testing.assert_array_equal(bits, bursts.bits[:2])


def test_a_gap_in_a_recording_costs_the_frame_that_it_cuts(decode, bursts, tmp_path):
    at = bursts.starts[1] + 700
    captures = [{"core:sample_start": 0}, {"core:sample_start": at, "core:global_index": at + 50}]
    path = save_sigmf(tmp_path / "rec", np.delete(bursts.samples, np.s_[at : at + 50], axis=0), captures=captures)
    _, bits, printed = decode(path)
    np.testing.assert_array_equal(bits, bursts.bits[[0, 2]])
    assert "left out 1 incomplete frame" in printed.err
    assert "with 1 gap" in printed.out and "warning" not in printed.out


@pytest.mark.parametrize("frame", [CODED, CODED.replace(code_rate=None)], ids=["coded", "uncoded"])
def test_mixed_constellations_and_an_absent_user(frame, decode, tmp_path):
    sent = make_bursts(frame, 4, 3, snr_db=32, silent=[(1, 0)])
    status, bits, printed = decode(save_npy(tmp_path / "rec.npy", sent.samples), frame=frame)
    assert status == 0 and "user 0 is absent from 1 of 3 frames" in printed.err and "CRC" not in printed.err
    np.testing.assert_array_equal(bits, sent.bits)


@pytest.mark.parametrize("flags", [(), ("--turns", 2)])
def test_a_failed_crc_is_told_and_saved(flags, decode, tmp_path):
    sent = make_bursts(CODED, 4, 40, snr_db=8)
    status, bits, printed = decode(save_npy(tmp_path / "rec.npy", sent.samples), *flags, frame=CODED)
    assert status == 0 and re.search(r"40 of 80 payloads failed the CRC.*bits\.crc\.npy", printed.err)
    np.testing.assert_array_equal(np.load(tmp_path / "results/bits.crc.npy"), [[True, False]] * 40)
    np.testing.assert_array_equal(bits[:, 0], sent.bits[:, 0])


def test_no_payload_at_all_is_a_failure(decode, tmp_path):
    path = save_npy(tmp_path / "rec.npy", make_bursts(CODED, 4, 1).samples)
    status, _, printed = decode(path, frame=CODED.replace(scrambling=[5, 6]))
    assert status == 1 and "no payload passed its CRC" in printed.err


def test_bits_that_cannot_be_trusted_are_warned_of(decode, tmp_path):
    _, _, printed = decode(save_npy(tmp_path / "rec.npy", make_bursts(FRAME, 4, 1, snr_db=5).samples))
    assert re.search(r"about \d+% of user 1's bits may be wrong", printed.err)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "hint"),
    [
        (lambda x: np.random.default_rng(0).standard_normal((*x.shape, 2)) @ [1, 1j], "only noise"),
        (lambda x: x * 0, "all zero"),
        (lambda x: x * np.nan, "NaN"),
        (np.conj, "I and Q swapped"),
        (lambda x: x[:500], "500 samples"),
        (lambda x: x[:1200], "the end cuts it"),
    ],
)
def test_no_frame_is_a_failure_with_a_hint(spoil, hint, decode, bursts, tmp_path):
    status, bits, printed = decode(save_npy(tmp_path / "rec.npy", spoil(bursts.samples)), "--plot", tmp_path / "a.png")
    assert (status, bits) == (1, None) and (tmp_path / "a.png").exists()
    assert "no frame found" in printed.err and hint in printed.err


@pytest.mark.slow
@pytest.mark.parametrize("num_antennas", [4, 12])
def test_the_plot(num_antennas, decode, tmp_path):
    path = save_npy(tmp_path / r"$\cost_$.npy", make_bursts(FRAME, num_antennas, 1, silent=[(0, 1)]).samples)
    assert decode(path, "--plot", tmp_path / "rec.png")[0] == 0
    picture = matplotlib.image.imread(tmp_path / "rec.png")
    blue = picture[..., 2] - picture[..., 0] > 0.2
    present, absent = np.array_split(blue[: len(blue) // 2], 2, axis=1)
    assert present.sum() > 200 and not absent.any()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--algorithm", "lmse"], "Did you mean 'lmmse'"),
        (["--turns", "2"], "need a code"),
        (["--plot", "picture.doc"], r"\.png"),
        (["--report", "absent/report.csv"], "no folder"),
        (["--out", "ant1.bin"], "is an input"),
    ],
)
def test_wrong_flags_are_refused_and_leave_no_file(flags, message, decode, bursts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, bits, printed = decode(save_raw(tmp_path, bursts.samples), *flags)
    assert (status, bits) == (1, None) and re.search(message, printed.err)
    assert (tmp_path / "ant1.bin").read_bytes() == raw_bytes(bursts.samples[:, 1])


@pytest.mark.slow
def test_a_terminal_shows_progress_and_an_interrupt_leaves_no_file(tmp_path):
    with open(tmp_path / "long.cf32", "wb") as file:
        file.truncate(1 << 36)  # Sparse: it takes no room, and could not be loaded.
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
    command = [sys.executable, "-m", "gnuradio.xlmimo", "decode", "long.cf32", "--frame", "lab", "--out", "bits.npy"]
    # A suite that is started in the background ignores SIGINT, and its children would too.
    heed_interrupts = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, cwd=tmp_path, stderr=theirs, preexec_fn=heed_interrupts) as process:
        os.close(theirs)
        try:
            shown = b""
            while not re.search(rb"\d[kM]/8\.59G", shown):
                shown += os.read(ours, 1000)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
            os.close(ours)
    assert os.listdir(tmp_path) == ["long.cf32"]


def test_antennas_that_disagree_are_lined_up_or_left_out_with_a_warning(decode, bursts, tmp_path):
    samples = bursts.samples.copy()
    samples[:, 3], samples[:, 1] = np.roll(samples[:, 3], 50), 1j * samples[:, 1].conj()
    np.save(tmp_path / "apart.npy", samples)
    status, bits, printed = decode(tmp_path / "apart.npy")
    assert status == 0 and np.array_equal(bits, bursts.bits)
    assert (printed.err.count("antenna 3 is 50 samples late"), printed.err.count("left out antenna 1,")) == (1, 1)
