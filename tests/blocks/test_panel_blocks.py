import numpy as np
import pytest
from gnuradio import blocks, gr, xlmimo
from gnuradio.xlmimo import qa
from support.bursts import make_bursts
from support.damage import without
from support.pmts import radio_time

N = 4
FRAMES = qa.make_frames(12, N, snr_db=14, num_frames=4, seed=5)
LEFT, RIGHT = slice(0, 5), slice(5, 12)


def inputs(antennas, frames=FRAMES):
    return [qa.Stream(stream.data[:, antennas], stream.tags) for stream in (frames.received, frames.channel)]


def panel(antennas, frames=FRAMES):
    y, h = inputs(antennas, frames)
    return qa.run(xlmimo.panel_matched_filter(y.data.shape[1], N), y, h).outputs[0]


def whole(antennas=slice(None), frames=FRAMES, **options):
    y, h = inputs(antennas, frames)
    return qa.run(xlmimo.mimo_detector(y.data.shape[1], N, **options), y, h).outputs


def detect(*panels, max_items=10_000_000, **options):
    block = xlmimo.panel_detector(len(panels), N, timeout=2, **options)
    return block, qa.run(block, *panels, messages=["stats"], max_items=max_items)


def assert_same(ours, theirs):
    np.testing.assert_allclose(ours, theirs, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "max_items"), [("ncs-iga", 10_000), ("cs-iga", 10_000), ("lmmse", 50)])
def test_two_panels_detect_as_one_array(algorithm, max_items):
    block, result = detect(panel(LEFT), panel(RIGHT), algorithm=algorithm, max_items=max_items)
    for ours, theirs in zip(result.outputs, whole(algorithm=algorithm), strict=True):
        assert_same(ours.data, theirs.data)
        assert sorted(ours.tags) == sorted(theirs.tags)
    assert [(each["antennas"], each["missing_panels"]) for each in result.messages["stats"]] == [(12, [])] * 4
    assert block.dropped() == 0


@pytest.mark.slow
def test_a_frame_larger_than_a_slice_and_a_buffer():
    frames = qa.make_frames(12, N, snr_db=14, num_frames=1, num_subcarriers=5000, num_symbols=7)
    _, result = detect(panel(LEFT, frames), panel(RIGHT, frames), algorithm="lmmse")
    assert_same(result.outputs[0].data, whole(frames=frames, algorithm="lmmse")[0].data)


@pytest.mark.slow
@pytest.mark.parametrize("dead", [0, 1])
def test_a_panel_whose_stream_ends_costs_only_its_antennas(dead):
    panels, alive = [panel(LEFT), panel(RIGHT)], (RIGHT, LEFT)[dead]
    panels[dead] = without(panels[dead], len(panels[dead].data) * 5 // 8, 10**9)
    block, result = detect(*panels, algorithm="lmmse")
    expected = whole(algorithm="lmmse")[0].packets()[:2] + whole(alive, algorithm="lmmse")[0].packets()[2:]
    assert_same(result.outputs[0].packets(), expected)
    assert result.outputs[0].values("missing_panels") == [[dead]] * 2 and block.missing_panels() == [dead]
    assert [each["antennas"] for each in result.messages["stats"]] == [12, 12] + [alive.stop - alive.start] * 2


@pytest.mark.slow
@pytest.mark.parametrize(("start", "stop", "hit"), [(1, 2, [1]), (1.25, 1.5, [1]), (1.5, 2.5, [1, 2])])
def test_what_a_link_loses_never_reaches_the_sum(start, stop, hit):
    left = panel(LEFT)
    size = len(left.data) // 4
    block, result = detect(without(left, int(start * size), int(stop * size)), panel(RIGHT), algorithm="lmmse")
    both, right = (whole(antennas, algorithm="lmmse")[0].packets() for antennas in (slice(None), RIGHT))
    assert_same(result.outputs[0].packets(), [right[index] if index in hit else both[index] for index in range(4)])
    assert block.missing_panels() == []


@pytest.mark.slow
def test_rx_time_matches_frames_whose_numbers_disagree():
    panels = [panel(LEFT), panel(RIGHT)]
    for index, stream in enumerate(panels):
        firsts = [(at, number) for at, key, number in stream.tags if key == "frame_id"]
        stream.tags = [(at, key, value + index if key == "frame_id" else value) for at, key, value in stream.tags]
        stream.tags += [(at, "rx_time", radio_time(1_800_000_000, n / 1000 + index * 3e-6)) for at, n in firsts]
    _, result = detect(*panels, algorithm="lmmse")
    assert_same(result.outputs[0].data, whole(algorithm="lmmse")[0].data)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["newer format", "other size", "no panel"])
def test_packets_that_cannot_be_added_are_dropped_and_counted(fault):
    third = panel(LEFT, qa.make_frames(12, N, num_frames=4, num_subcarriers=7) if fault == "other size" else FRAMES)
    if fault == "newer format":
        third.tags = [(at, key, (2, *value[1:]) if key == "panel" else value) for at, key, value in third.tags]
    elif fault == "no panel":
        third.tags = [tag for tag in third.tags if tag[1] != "panel"]
    block, result = detect(third, panel(LEFT), panel(RIGHT), algorithm="lmmse")
    assert_same(result.outputs[0].data, whole(algorithm="lmmse")[0].data)
    assert (block.dropped(), block.missing_panels()) == (4, [0])


@pytest.mark.slow
def test_panels_that_synchronise_and_estimate_by_themselves():
    frame = xlmimo.frame_preset("lab", data_symbols=20)
    sent = make_bursts(frame, 16, 3, snr_db=22)
    graph, sink = gr.top_block(), blocks.vector_sink_f(N * 4)
    detector, demapper = xlmimo.panel_detector(2, N, timeout=30), xlmimo.soft_demapper(N)
    for index, (offset, delay) in enumerate([(0.1, 0), (-0.2, 3)]):
        samples = np.roll(sent.samples[:, index::2], delay, axis=0)
        samples = samples * np.exp(2j * np.pi * offset / 64 * np.arange(len(samples)))[:, None]
        estimator, matched = xlmimo.channel_estimator(frame, 8), xlmimo.panel_matched_filter(8, N)
        sync = xlmimo.frame_sync(frame, 8, vector_input=True)
        graph.connect(qa.Stream(samples).source(), sync, xlmimo.ofdm_demodulator(frame, 8), estimator)
        graph.connect(estimator, matched, (detector, index))
        graph.connect((estimator, 1), (matched, 1))
    graph.connect(detector, demapper, sink)
    graph.connect((detector, 1), (demapper, 1))
    qa.run_graph(graph)
    bits = np.reshape(sink.data(), (3, -1, N, 4)).swapaxes(1, 2).reshape(3, N, -1) > 0
    np.testing.assert_array_equal(bits, sent.bits)
    assert detector.missing_panels() == []


def test_wrong_parameters_raise():
    with pytest.raises(ValueError, match="algorithm must be one of"):
        xlmimo.panel_detector(2, N, algorithm="amp")
    with pytest.raises(ValueError, match="algorithm must be one of"):
        xlmimo.panel_detector(2, N).set_algorithm("iga")
    with pytest.raises(ValueError, match="timeout"):
        xlmimo.panel_detector(2, N, timeout=0)
    with pytest.raises(ValueError, match="noise_var"):
        xlmimo.panel_matched_filter(4, N, noise_var=[1, 1])
