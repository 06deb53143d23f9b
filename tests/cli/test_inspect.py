"""Recordings at other rates and frequencies, and what `inspect` and `decode` say of those that hold no frame."""

import re
from contextlib import nullcontext
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
import scipy.signal
from gnuradio import xlmimo
from gnuradio.xlmimo.cli.main import main
from support.bursts import make_bursts
from support.command import undrawn
from support.recordings import raw_bytes, save_sigmf

FRAME = xlmimo.frame_preset("lab", num_users=2, code_rate=0.5)


@pytest.fixture(scope="module")
def sent():
    return make_bursts(FRAME, 4, 3)


@pytest.fixture
def command(tmp_path, monkeypatch, capfd):
    """Run it on samples, or on a file; give its status and all that it printed. Drawing is slow, and is left out."""
    monkeypatch.chdir(tmp_path)

    def run(name, samples, *flags, frame=FRAME, draw=False, **fields):
        if isinstance(samples, np.ndarray):
            samples = save_sigmf(Path("rec"), samples, **{"sample_rate": 1e6} | fields)
        if frame:
            xlmimo.save_frame(frame, "frame.toml")
        with nullcontext() if draw else undrawn():
            status = main([name, str(samples), *flags, *(["--frame", "frame.toml"] if frame else [])])
        return status, "".join(capfd.readouterr())

    return run


def at_rate(samples, ratio):
    """By the Fourier method, which has nothing in common with the product's filter."""
    return scipy.signal.resample(np.pad(samples, ((0, 15625 - len(samples)), (0, 0))), round(15625 * ratio))


def turned(samples, cycles):
    return samples * np.exp(2j * np.pi * cycles * np.arange(len(samples)))[:, None]


def noise(samples, level=0.01):
    return level * np.random.default_rng(0).normal(size=(*samples.shape, 2)) @ [1, 1j]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ratio", "stated", "cycles", "flags", "said"),
    [
        (2, 2e6, 0, [], "resampled from 2 MS/s"),
        (15610 / 15625, 999040, 0, [], "resampled from 0.99904 MS/s"),
        (1, 999040, 0, [], "not resampled"),
        (1, 5e6, 0, [], "not resampled"),
        (1.6, 48000, 0, ["--sample-rate", "1.6M"], "resampled from 1.6 MS/s"),
        (4, 4e6, -0.3, ["--shift", "-1.2M"], "-1200 kHz"),
        (4, 4e6, 0.25, ["--center-freq", "2.401G"], r"\+1000 kHz"),
        (4, 4e6, 0.25, [], r"\+(9\d\d|10\d\d)\S* kHz"),
        (1, 1e6, -0.25, [], r"-2\d\d\S* kHz"),
    ],
)
def test_other_rates_and_centres_decode(ratio, stated, cycles, flags, said, command, sent):
    samples = turned(at_rate(sent.samples, ratio), cycles)
    captures = [{"core:sample_start": 0, "core:frequency": 2.4e9}]
    fields = {"sample_rate": stated, "captures": captures}
    status, printed = command("decode", samples + noise(samples, 1e-3), "--out", "bits.npy", *flags, **fields)
    assert status == 0 and re.search(said, printed), printed
    np.testing.assert_array_equal(np.load("bits.npy"), sent.bits)


def search_plotted(command, samples):
    """The bottom plot [cell of time, cell of offset], the samples in a cell, and the offset of each row."""
    with undrawn() as figures:
        assert command("inspect", samples, "--shift", "0", draw=True)[0] == 0
    (image,) = (image for axes in figures[0].axes for image in axes.images)
    cells, (start, stop, lowest, highest) = np.asarray(image.get_array()).T, image.get_extent()
    edges = np.linspace(lowest, highest, cells.shape[1] + 1)
    return cells, round((stop - start) * 1e3 / len(cells)), (edges[1:] + edges[:-1]) / 2


@pytest.mark.parametrize("offset", [-11, 2.5])
@pytest.mark.parametrize("antennas", [4, 16])  # The samples of 16 are searched in several pieces.
def test_the_searchs_metric_peaks_at_each_frames_start_and_offset(antennas, offset, command):
    sent = make_bursts(FRAME, antennas, 5)
    metric, hop, offsets = search_plotted(command, turned(sent.samples, offset / 64)[:19_000])
    assert hop == FRAME.fft_size
    for start in sent.starts:
        near = metric[start // hop - 4 : start // hop + 20]
        window, row = np.unravel_index(near.argmax(), near.shape)
        assert near.max() > 1 and abs(window - 4) <= 1 and abs(offsets[row] - offset) <= 0.5


@pytest.mark.slow
def test_the_searchs_metric_seldom_passes_in_noise(command, sent):
    pieces = np.array_split(noise(np.tile(sent.samples, (4, 1))), 3)  # Each short enough for a cell to be one window.
    plots = [search_plotted(command, piece) for piece in pieces]
    highest = np.concatenate([metric[:, np.abs(offsets) <= 20].max(axis=1) for metric, _, offsets in plots])
    assert np.mean(highest > 1) < 0.01


def test_the_table_has_each_antennas_faults(command, sent):
    samples = sent.samples.copy()
    limit = np.quantile(np.abs(samples[:, 0].view().real), 0.95)
    samples[:, 0] = np.clip(samples[:, 0].real, -limit, limit) + 1j * samples[:, 0].imag
    samples[:, 1] = np.roll(samples[:, 1], 300) + 0.5
    samples = np.c_[samples, np.zeros(len(samples))]
    status, printed = command("inspect", samples, frame=None)
    rows = re.findall(r"^ +\d+ (.*)", printed, re.M)
    power, dc, clipped, delay = np.array([[np.nan if w == "-" else float(w) for w in row.split()] for row in rows]).T
    np.testing.assert_allclose(power[:4], 10 * np.log10(samples[:, :4].var(axis=0)), atol=0.06)
    np.testing.assert_allclose([dc[1], *clipped], [-6, 2.5, 0, 0, 0, 0], atol=0.06)
    np.testing.assert_array_equal(delay, [0, 300, 0, 0, np.nan])
    assert status == 0 and "3 bursts" in command("inspect", sent.samples, frame=None)[1]
    assert re.search("Likeliest cause: on antenna 0, up to 2.5% of the values are clipped", printed.splitlines()[-1])
    for words in ("antenna 1, the samples are up to 300 out of step", "antenna 1, DC", "antenna 4, the power is nil"):
        assert words in printed


def another_training(x):
    values = np.exp(2j * np.pi * np.random.default_rng(0).random((2, 64)))
    return make_bursts(FRAME.replace(training_values=values), 4, 3).samples


CAUSES = {
    "frames are found": lambda x: x,
    "only noise": noise,
    "all zero": lambda x: 0 * x,
    "never change": lambda x: 0 * x + 0.3,
    "samples are real": lambda x: noise(x).real + 0j,
    "I and Q swapped": np.conj,
    r"about (2|1\.99\d|2\.00\d) MS/s": lambda x: (fast := at_rate(x, 2)) + noise(fast, 0.004),
    r"about 1\.(25|24\d|25\d) MS/s": lambda x: at_rate(x, 1.25),
    "interleaves 4 antennas": lambda x: x.reshape(-1, 1),
    "not with its training": another_training,
    "FFT of about 256 samples": lambda x: make_bursts(FRAME.replace(fft_size=256, prefix=32), 4, 1).samples,
    r"tone at \+12\d\S* kHz": lambda x: noise(x) + turned(0 * x + 0.2, 0.123),
    "bursts, but with no cyclic prefix": lambda x: noise(x) * (1 + 9 * (np.arange(len(x)) % 4000 < 900))[:, None],
    "are clipped": lambda x: np.clip(noise(x, 1).view(float), -1, 1).view(complex),
    "different values": lambda x: np.round(noise(x, 0.6)) / 128,
}


@pytest.mark.slow
@pytest.mark.parametrize("cause", CAUSES)
def test_the_cause_is_the_one_that_the_samples_show(cause, command, sent):
    status, printed = command("inspect", CAUSES[cause](sent.samples))
    assert status == 0 and printed.splitlines()[-1].startswith("Likeliest cause: ")
    assert [each for each in CAUSES if re.search(each, printed)] == [cause], printed


def test_narrow_noise_is_no_burst(command):
    samples = scipy.signal.lfilter(scipy.signal.firwin(31, 0.2), 1, noise(np.empty((40_000, 1))), axis=0)
    assert "only noise" in command("inspect", samples, frame=None)[1]


def test_a_fault_that_hides_no_frame_is_not_the_cause(command, sent):
    *_, also, cause = command("inspect", noise(sent.samples) * [1, 1, 1, 0])[1].splitlines()
    assert "antenna 3" in also and "only noise" in cause


@pytest.mark.slow
def test_the_wrong_byte_order_and_the_wrong_frequency(command, sent):
    Path("rec.ci16").write_bytes(raw_bytes(sent.samples, "ci16_be"))
    assert "--datatype" in command("inspect", "rec.ci16")[1]
    status, printed = command("decode", turned(sent.samples, 0.25), "--shift", "0")
    assert status == 1 and re.search(r"found when it is centred on what lay at \+2\d\d", printed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("snr_db", "changes", "cause"),
    [
        (2, {}, "need about 8 dB"),
        (25, {"constellation": "qpsk"}, "miss the frame's points"),
        (25, {"scrambling": False}, "which is enough"),
        (12, {"code_rate": 0.4}, "which is enough"),
    ],
)
def test_failed_crcs_are_laid_to_the_code_only_if_the_signal_is_good(snr_db, changes, cause, command):
    status, printed = command("decode", make_bursts(FRAME, 4, 1, snr_db).samples, frame=FRAME.replace(**changes))
    assert status == 1 and cause in printed and ("scrambling" in printed) == ("enough" in cause)


@pytest.mark.slow
def test_a_burst_late_in_a_long_recording_is_found(command, sent):
    with open("long.cf32", "wb") as file:
        file.seek(32 * 30_000_000)  # Sparse.
        file.write(raw_bytes(np.tile(sent.samples, (3, 1))))
        file.truncate(32 * 40_000_000)
    printed = command("inspect", "long.cf32", "--antennas", "4")[1]
    assert "looking at" in printed and "9 frames" in printed


@pytest.mark.slow
@pytest.mark.parametrize("samples", [np.zeros((1, 1)), np.full((70, 70), np.nan)], ids=["one sample", "NaN"])
def test_anything_can_be_drawn(samples, command):
    status, printed = command("inspect", samples.astype(complex), draw=True)
    assert status == 0 and "Warning" not in printed and Path("inspect.png").exists()


@pytest.mark.slow
def test_the_picture_replaces_only_its_own(command, sent):
    Path("inspect.png").write_text("mine")
    assert command("inspect", sent.samples)[0] == 1 and Path("inspect.png").read_text() == "mine"
    assert command("inspect", sent.samples, "--force", frame=None, draw=True)[0] == 0
    assert matplotlib.image.imread("inspect.png").std() > 0.05
    assert command("inspect", sent.samples)[0] == 0
