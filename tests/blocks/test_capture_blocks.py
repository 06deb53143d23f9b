import os
import time

import numpy as np
import pmt
import pytest
import sigmf
from gnuradio import blocks, gr, xlmimo
from gnuradio.xlmimo import qa
from support.pmts import radio_time
from support.recordings import WAYS, save_npy, save_sigmf

SAMPLES = (np.random.default_rng(3).standard_normal((900, 3, 2)) @ [1, 1j]).astype(np.complex64)


def radio_tags(offset, seconds, fraction, frequency):
    return [
        (offset, "rx_time", radio_time(seconds, fraction)),
        (offset, "rx_rate", 2e6),
        (offset, "rx_freq", frequency),
    ]


@pytest.mark.parametrize("vector_output", [False, True])
@pytest.mark.parametrize("way", ["collection", "raw-files", "npy-by-antenna", "mat73"])
def test_the_source_plays_every_sample(way, vector_output, tmp_path):
    source = xlmimo.capture_source(WAYS[way](tmp_path, SAMPLES), vector_output=vector_output)
    outputs = qa.run(source, max_items=97).outputs
    np.testing.assert_array_equal(np.hstack([output.data for output in outputs]), SAMPLES)
    assert (source.num_antennas(), source.num_samples(), source.position()) == (3, 900, 900)


def test_a_recording_longer_than_the_buffers_is_copied_exactly(tmp_path):
    samples = np.arange(2_400_000, dtype=np.complex64).reshape(-1, 2)
    source = xlmimo.capture_source(save_npy(tmp_path / "in.npy", samples))
    sink = xlmimo.capture_sink(tmp_path / "out", 2, 1e6)
    graph = gr.top_block()
    for antenna in range(2):
        graph.connect((source, antenna), (sink, antenna))
    qa.run_graph(graph)
    assert (tmp_path / "out.sigmf-data").read_bytes() == samples.tobytes()


def test_repeat_starts_the_samples_and_the_time_again(tmp_path):
    graph, sink = gr.top_block(), blocks.vector_sink_c(3)
    source = xlmimo.capture_source(save_sigmf(tmp_path / "rec", SAMPLES), 3, vector_output=True, repeat=True)
    graph.connect(source, blocks.head(24, 2700), sink)
    qa.run_graph(graph)
    np.testing.assert_array_equal(np.reshape(sink.data(), (-1, 3)), np.tile(SAMPLES, (3, 1)))
    assert [tag.offset for tag in sink.tags() if str(tag.key) == "rx_time"] == [0, 900, 1800]


@pytest.mark.parametrize("vector_input", [False, True])
@pytest.mark.parametrize("max_items", [7, 10_000])
def test_overflows_and_retunes_survive_a_recording(vector_input, max_items, tmp_path):
    now = 1_800_000_000
    tags = radio_tags(0, now, 0.25, 2.4e9) + radio_tags(200, now, 0.25 + 200 / 2e6, 2.4e9)
    tags += radio_tags(300, now, 0.25 + 301 / 2e6, 2.4e9) + radio_tags(600, now, 0.25 + 601 / 2e6, 2.5e9)
    inputs = [qa.Stream(part, tags) for part in ([SAMPLES] if vector_input else SAMPLES.T)]
    qa.run(xlmimo.capture_sink(tmp_path / "rec", 3, 2e6, vector_input=vector_input), *inputs, max_items=max_items)

    recording = sigmf.fromfile(tmp_path / "rec")
    recording.validate()
    np.testing.assert_array_equal(recording.read_samples(), SAMPLES)
    assert [each["core:global_index"] for each in recording.get_captures()] == [0, 301, 601]
    for played in qa.run(xlmimo.capture_source(tmp_path / "rec")).outputs:
        assert [offset for offset, key, _ in played.tags if key == "rx_time"] == [0, 300, 600]
        expected = [(now, 0.25 + count / 2e6) for count in (0, 301, 601)]
        np.testing.assert_allclose(played.values("rx_time"), expected, rtol=0, atol=1e-9)
        assert played.values("rx_freq") == [2.4e9, 2.4e9, 2.5e9] and played.values("rx_rate") == [2e6] * 3


@pytest.mark.parametrize(("tagged", "labelled"), [(4e6, 1e6), (245.76e6 / 246, 245.76e6 / 246)])
def test_the_rate_given_beats_a_stale_tag_but_not_the_radios_exact_rate(tmp_path, capfd, tagged, labelled):
    tags = [(0, "rx_rate", tagged), (0, "rx_time", (5, 0.0)), (500, "rx_time", (5, 500 / labelled))]
    qa.run(xlmimo.capture_sink(tmp_path / "rec", 3, 1e6, vector_input=True), qa.Stream(SAMPLES, tags))
    recording = sigmf.fromfile(tmp_path / "rec")
    assert (recording.get_global_field("core:sample_rate"), len(recording.get_captures())) == (labelled, 1)
    assert ("stays labelled" in "".join(capfd.readouterr())) == (tagged != labelled)


def test_tags_of_another_form_are_ignored(tmp_path):
    tags = [(0, "rx_time", "noon"), (1, "rx_time", (1, float("nan"))), (2, "rx_freq", float("inf")), (3, "rx_rate", 0)]
    qa.run(xlmimo.capture_sink(tmp_path / "rec", 3, 1e6, vector_input=True), qa.Stream(SAMPLES, tags))
    assert len(sigmf.fromfile(tmp_path / "rec").get_captures()) == 1


def test_the_recording_can_be_read_before_the_sink_stops_and_outlasts_a_lock(tmp_path):
    graph = gr.top_block()
    sink = xlmimo.capture_sink(tmp_path / "rec", 3, 1e6, vector_input=True)
    # GNU Radio's own vector source loses its place at a lock if it gives vectors.
    source = qa.Stream(SAMPLES.ravel()).source(repeat=True)
    graph.connect(source, blocks.stream_to_vector(8, 3), blocks.throttle(24, 1e5), sink)
    graph.start()
    try:
        deadline = time.monotonic() + 30
        while not (tmp_path / "rec.sigmf-meta").exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        before = xlmimo.capture_source(tmp_path / "rec").num_samples()
        graph.lock()
        graph.unlock()
    finally:
        graph.stop()
        graph.wait()
    samples = np.fromfile(tmp_path / "rec.sigmf-data", np.complex64).reshape(-1, 3)
    assert len(samples) >= before > 0
    np.testing.assert_array_equal(samples, np.resize(SAMPLES, samples.shape))


def test_a_file_that_vanishes_ends_the_flowgraph_with_its_error(tmp_path):
    source = xlmimo.capture_source(save_sigmf(tmp_path / "rec", SAMPLES))
    os.remove(tmp_path / "rec.sigmf-data")
    with pytest.raises(FileNotFoundError):
        qa.run(source)


def test_wrong_parameters_raise_in_the_constructor(tmp_path):
    with pytest.raises(ValueError, match="3 antennas, not 4"):
        xlmimo.capture_source(save_sigmf(tmp_path / "rec", SAMPLES), 4)
    with pytest.raises(FileNotFoundError, match="no folder"):
        xlmimo.capture_sink(tmp_path / "absent" / "rec", 2, 1e6)
    with pytest.raises(ValueError, match="sample_rate"):
        xlmimo.capture_sink(tmp_path / "new", 2, 0)
    with pytest.raises(ValueError, match="archive"):
        xlmimo.capture_sink(tmp_path / "new.sigmf", 2, 1e6)
    assert len(list(tmp_path.iterdir())) == 2


def file_meta_sink(path, samples, tags=(), detached=False):
    sink = blocks.file_meta_sink(
        samples[0].nbytes, str(path), 2e6, 1, blocks.GR_FILE_FLOAT, True, 250, pmt.make_dict(), detached
    )
    graph = gr.top_block()
    graph.connect(qa.Stream(samples, list(tags)).source(), sink)
    qa.run_graph(graph)
    sink.close()


@pytest.mark.parametrize("detached", [False, True])
def test_a_file_meta_sinks_samples_gaps_and_retunes_are_played(detached, tmp_path):
    tags = [*radio_tags(0, 7, 0.25, 2.4e9), (100, "burst", True), *radio_tags(620, 7, 0.25 + 650 / 2e6, 2.5e9)]
    file_meta_sink(tmp_path / "rec.dat", SAMPLES, tags, detached)
    (played,) = qa.run(xlmimo.capture_source(tmp_path / "rec.dat", vector_output=True)).outputs
    np.testing.assert_array_equal(played.data, SAMPLES)
    assert [offset for offset, key, _ in played.tags if key == "rx_time"] == [0, 620]
    np.testing.assert_allclose(played.values("rx_time"), [(7, 0.25), (7, 0.25 + 650 / 2e6)], rtol=0, atol=1e-9)
    assert played.values("rx_freq") == [2.4e9, 2.5e9] and played.values("rx_rate") == [2e6] * 2


def test_file_meta_sinks_that_started_apart_are_aligned(tmp_path):
    for antenna, late in enumerate((0, 5, 60)):
        file_meta_sink(tmp_path / f"ant{antenna}.dat", SAMPLES[late:, [antenna]], radio_tags(0, 7, late / 2e6, 1e9))
    (played,) = qa.run(xlmimo.capture_source(tmp_path, vector_output=True)).outputs
    np.testing.assert_array_equal(played.data, SAMPLES[60:])
    np.testing.assert_allclose(played.values("rx_time"), [(7, 60 / 2e6)], rtol=0, atol=1e-9)


def test_the_source_shifts_and_resamples(tmp_path):
    tone = np.exp(2j * np.pi * 1.1e6 / 5e6 * np.arange(5000))[:, None]
    path = save_sigmf(tmp_path / "rec", tone, captures=[{"core:sample_start": 0, "core:frequency": 2e9}])
    (played,) = qa.run(xlmimo.capture_source(path, center_freq=2.001e9, output_rate=1e6)).outputs
    np.testing.assert_allclose(played.data.ravel()[20:-20], np.exp(0.2j * np.pi * np.arange(20, 980)), atol=3e-3)
    assert (played.values("rx_rate"), played.values("rx_freq")) == ([1e6], [2.001e9])
