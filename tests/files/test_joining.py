"""Files that are parts in time, antennas that started apart, and other frequencies and rates."""

import numpy as np
import pytest
from support import limits
from support.command import undrawn, xlmimo_says
from support.playback import Segment, play, source_of
from support.recordings import save_sigmf

RNG = np.random.default_rng(4)
# Two users on three antennas.
SAMPLES = ((RNG.normal(size=(6000, 2, 2)) @ [1, 1j]) @ (RNG.normal(size=(2, 3, 2)) @ [1, 1j])).astype(np.complex64)


def when(sample):
    return f"2025-01-01T00:00:00.{sample:06}Z"


STATEMENTS = {
    "offset": lambda start: ({"core:sample_start": start}, {"offset": start}),
    "offset-alone": lambda start: ({"core:sample_start": 0}, {"offset": start}),
    "time": lambda start: ({"core:sample_start": 0, "core:datetime": when(start)}, {}),
    "count": lambda start: ({"core:sample_start": 0, "core:global_index": 10**9 + start}, {}),
    "offset-and-one-date": lambda start: ({"core:sample_start": start, "core:datetime": when(0)}, {"offset": start}),
}


def piece(folder, statement, start, stop, antennas):
    capture, fields = STATEMENTS[statement](start)
    base = folder / f"{antennas}-{start}"
    return save_sigmf(base, SAMPLES[start:stop, antennas], captures=[capture], sample_rate=1e6, **fields)


@pytest.fixture(autouse=True)
def read_in_pieces(monkeypatch):
    pytest.importorskip("gnuradio.gr")
    monkeypatch.setattr(limits.BUFFER_BYTES, 10_000)


@pytest.mark.parametrize("streams", [[[0, 1, 2]], [[0], [1], [2]]])
@pytest.mark.parametrize("statement", STATEMENTS)
def test_parts_in_any_order_are_joined_in_time_with_their_gaps(statement, streams, tmp_path):
    spans = [(4100, 6000), (0, 2000), (2000, 4000)]
    capture = play([piece(tmp_path, statement, *span, antennas) for antennas in streams for span in spans])
    np.testing.assert_array_equal(capture.samples, np.delete(SAMPLES, np.s_[4000:4100], axis=0))
    assert capture.segments == [Segment(0), Segment(4000, 100)] and capture.warnings == []


def test_a_pause_between_parts_shows_in_their_times_though_not_in_their_offsets(tmp_path):
    for start, time in ((0, 0), (3000, 3500)):
        captures = [{"core:sample_start": start, "core:datetime": when(time)}]
        save_sigmf(tmp_path / f"p{start}", SAMPLES[start:][:3000], captures=captures, sample_rate=1e6, offset=start)
    assert play(tmp_path).segments == [Segment(0), Segment(3000, 500)]


@pytest.mark.slow
@pytest.mark.parametrize("starts", [(0, 3, 700), (700, 0, 40)])
@pytest.mark.parametrize("statement", STATEMENTS)
def test_antennas_are_aligned_by_their_stated_starts(statement, starts, tmp_path):
    files = [piece(tmp_path, statement, at, at + 5000, [antenna]) for antenna, at in enumerate(starts)]
    capture = play(files)
    np.testing.assert_array_equal(capture.samples, SAMPLES[700:5000])
    assert capture.warnings == []
    with undrawn():
        assert "700 samples apart" in xlmimo_says("inspect", *files, "--plot", tmp_path / "plot.png")[1]
    assert statement != "time" or capture.start_time[1] == 700e-6


@pytest.mark.parametrize("delay", [900, 50_000])
def test_times_of_saving_do_not_part_antennas_that_are_in_step(delay, tmp_path):
    for antenna in range(3):
        captures = [{"core:sample_start": 0, "core:datetime": when(antenna * delay)}]
        save_sigmf(tmp_path / f"ant{antenna}", SAMPLES[:, [antenna]], captures=captures, sample_rate=1e6)
    capture = play(tmp_path)
    np.testing.assert_array_equal(capture.samples, SAMPLES)
    assert "samples are in step" in capture.warnings[0]


def test_what_one_antenna_lost_is_left_out_of_all(tmp_path):
    spans = [(0, 6000, [0]), (0, 2000, [1]), (2050, 6000, [1])]
    capture = play([piece(tmp_path, "offset", *span) for span in spans])
    np.testing.assert_array_equal(capture.samples, np.delete(SAMPLES[:, :2], np.s_[2000:2050], axis=0))
    assert capture.segments == [Segment(0), Segment(2000, 50)] and "lost different samples" in capture.warnings[0]


def test_streams_with_nothing_in_common_are_refused(tmp_path):
    with pytest.raises(ValueError, match="no sample in common"):
        source_of([piece(tmp_path, "time", 0, 2000, [0]), piece(tmp_path, "time", 3000, 5000, [1, 2])])


def tuned_to(base, samples, frequency, *later):
    captures = [{"core:sample_start": 0, "core:frequency": frequency}, *later]
    return save_sigmf(base, samples, captures=captures, sample_rate=1e6)


def tone(cycles, count):
    return np.exp(2j * np.pi * cycles * np.arange(count))[:, None]


def test_antennas_on_different_frequencies_are_shifted_together_or_refused(tmp_path):
    first = tuned_to(tmp_path / "a", SAMPLES[:, :1], 1e9)
    capture = play([first, tuned_to(tmp_path / "b", SAMPLES[:, 1:] * tone(-0.02, 6000), 1e9 + 2e4)])
    np.testing.assert_allclose(capture.samples, SAMPLES, atol=1e-5)
    assert "differ in frequency" in capture.warnings[0]
    with pytest.raises(ValueError, match=r"1000000000 Hz and .* at 2400000000 Hz cannot be antennas"):
        source_of([first, tuned_to(tmp_path / "b", SAMPLES[:, 1:], 2.4e9)])


def test_tuning_follows_a_retune_and_keeps_a_gap(tmp_path):
    later = {"core:sample_start": 3000, "core:global_index": 3400, "core:frequency": 1e9 + 4e5}
    samples = np.concatenate([tone(0.26, 3000), tone(-0.14, 3000)])
    path = tuned_to(tmp_path / "a", samples, 1e9, later)
    capture = play(path, center_freq=1e9 + 2.5e5, output_rate=2.5e5)
    assert capture.segments == [Segment(0, 0, 1e9 + 2.5e5), Segment(750, 100, 1e9 + 2.5e5)]
    for part in np.split(capture.samples, 2):
        np.testing.assert_allclose(part[21:-20] / part[20:-21], np.exp(2j * np.pi * 0.04), atol=3e-3)
    with pytest.raises(ValueError, match="does not hold 2000000000 Hz"):
        source_of(path, center_freq=2e9)
