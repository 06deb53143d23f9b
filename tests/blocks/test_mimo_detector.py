"""The detector and demapper blocks, driven by stock sources and sinks."""

import threading

import numpy as np
import pytest
from gnuradio import blocks, digital, gr, xlmimo
from gnuradio.xlmimo import qa
from support import limits

M, N = 8, 3


def lmmse(y, h, noise_var):
    """Unbiased LMMSE symbols and variances, in double precision."""
    weighted = h.conj().swapaxes(-1, -2) / np.broadcast_to(noise_var, h.shape[:-1])[..., None, :]
    inverse = np.linalg.inv(weighted.astype(complex) @ h + np.eye(h.shape[-1]))
    error = np.einsum("...nn->...n", inverse).real[..., None, :]
    symbols = y @ (inverse @ weighted).swapaxes(-1, -2) / (1 - error)
    return symbols, np.broadcast_to(error / (1 - error), symbols.shape)


def items(array):
    """[..., K, S, width] in the order of the stream."""
    return array.swapaxes(-2, -3).reshape(-1, array.shape[-1])


def retagged(stream, key, values):
    """`stream` with `key` set on each packet to its value, or removed for None."""
    starts = [at for at, name, _ in stream.tags if name == "packet_len"]
    tags = [tag for tag in stream.tags if tag[1] != key]
    return qa.Stream(stream.data, tags + [(at, key, v) for at, v in zip(starts, values, strict=True) if v is not None])


def chain(detector, demapper, received, channel, **options):
    graph, sink = gr.top_block(), blocks.vector_sink_f(demapper.output_signature().sizeof_stream_item(0) // 4)
    for index, stream in enumerate((received, channel)):
        graph.connect(stream.source(), (detector, index), (demapper, index))
    graph.connect(demapper, sink)
    qa.run_graph(graph, **options)
    return np.array(sink.data(), np.float32)


@pytest.mark.parametrize("max_items", [1, 13, 10_000_000])
def test_outputs_match_a_reference_however_the_stream_is_cut(max_items):
    frames = qa.make_frames(M, N)
    block = xlmimo.mimo_detector(num_antennas=M, num_users=N, algorithm="lmmse")
    result = qa.run(block, frames.received, frames.channel, max_items=max_items)
    for output, expected in zip(result.outputs, lmmse(frames.y, frames.h, frames.noise_var), strict=True):
        np.testing.assert_allclose(output.data, items(expected), rtol=2e-3, atol=1e-4)
        assert sorted(output.tags) == sorted(frames.received.tags)


@pytest.mark.slow
def test_packets_a_hundred_times_a_default_buffer_give_every_llr():
    frames = qa.make_frames(64, 16, snr_db=25, num_frames=2, num_subcarriers=800, num_symbols=16)
    assert min(frames.received.packets()[0].nbytes, frames.channel.packets()[0].nbytes) >= 100 * 65536
    llr = chain(xlmimo.mimo_detector(64, 16), xlmimo.soft_demapper(16), frames.received, frames.channel)
    assert np.array_equal(llr > 0, frames.bits.ravel())


def test_slicing_a_frame_changes_nothing(monkeypatch):
    frames = qa.make_frames(M, N, snr_db=10, num_subcarriers=50)

    def llrs():
        return chain(xlmimo.mimo_detector(M, N), xlmimo.soft_demapper(N), frames.received, frames.channel)

    whole = llrs()
    monkeypatch.setattr(limits.SLICE_COST, 1)
    np.testing.assert_allclose(llrs(), whole, atol=1e-3)


@pytest.mark.slow
def test_the_demapper_takes_a_packet_of_over_a_million_symbols():
    rng, shape = np.random.default_rng(0), (275_000, 4)
    symbols, variance = rng.normal(size=shape) + 0j, rng.uniform(0.5, 1, shape)
    (llr,) = qa.run(xlmimo.soft_demapper(4, "bpsk"), qa.tagged_stream([symbols]), qa.tagged_stream([variance])).outputs
    np.testing.assert_allclose(llr.packets(), [xlmimo.demap(symbols, variance, "bpsk").reshape(shape)], atol=1e-3)


def test_the_shape_may_change_from_frame_to_frame():
    sizes = [(12, 4), (1, 1), (5, 14), (48, 1)]
    each = [qa.make_frames(M, N, num_frames=1, num_subcarriers=k, num_symbols=s, seed=k) for k, s in sizes]
    received = qa.tagged_stream([frames.received.data for frames in each], len_tag_key="len")
    channel = qa.tagged_stream([frames.channel.data for frames in each], len_tag_key="len")
    block = xlmimo.mimo_detector(M, N, algorithm="LMMSE", noise_var=0.01, len_tag_key="len")
    packets = qa.run(block, received, channel).outputs[0].packets("len")
    for packet, frames in zip(packets, each, strict=True):
        np.testing.assert_allclose(packet, items(lmmse(frames.y, frames.h, 0.01)[0]), atol=1e-3)


def test_a_noise_tag_overrides_the_parameter_for_its_own_frame():
    per_antenna = np.linspace(0.01, 0.5, M)
    tags = [0.2, None, per_antenna.astype(np.float32), per_antenna, per_antenna.tolist(), 2]
    frames = qa.make_frames(M, N, num_frames=len(tags))
    block = xlmimo.mimo_detector(M, N, algorithm="lmmse", noise_var=0.05)
    variances = qa.run(block, frames.received, retagged(frames.channel, "noise_var", tags)).outputs[1].packets()
    for variance, y, h, tag in zip(variances, frames.y, frames.h, tags, strict=True):
        np.testing.assert_allclose(variance, items(lmmse(y, h, 0.05 if tag is None else tag)[1]), rtol=2e-3)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *(("noise_var", value) for value in (-1.0, float("nan"), "loud", [0.1, 0.2], 1j, {"a": 1})),
        *(("phase", value) for value in (np.zeros(5, np.float32), np.full(4 * N, np.nan), "turned")),
    ],
)
def test_a_bad_tag_costs_its_frame(key, value):
    frames, block = qa.make_frames(M, N), xlmimo.mimo_detector(M, N)
    result = qa.run(block, frames.received, retagged(frames.channel, key, [None, value, None]))
    assert (result.outputs[0].values("frame_id"), block.dropped()) == ([0, 2], 1)


@pytest.mark.parametrize("port", [0, 1])
def test_lengths_that_do_not_fit_cost_their_frame(port):
    frames, block = qa.make_frames(M, N, snr_db=40), xlmimo.mimo_detector(M, N, noise_var=1e-4)
    packets = [frames.received.packets(), frames.channel.packets()]
    packets[port][1] = packets[port][1][:-1]
    symbols = qa.run(block, *map(qa.tagged_stream, packets)).outputs[0].packets()
    np.testing.assert_allclose(symbols, frames.symbols[[0, 2]], atol=0.1)
    assert block.dropped() == 1


def test_unknown_tags_pass_through_both_blocks():
    frames = qa.make_frames(M, N)
    received = retagged(frames.received, "rx_time", [(7, 0.5), None, (8, 0.25)])
    received.tags.append((50, "note", "inside"))
    detected = qa.run(xlmimo.mimo_detector(M, N), received, frames.channel).outputs
    (llr,) = qa.run(xlmimo.soft_demapper(N), *detected).outputs
    assert sorted(llr.tags) == sorted(received.tags)


@pytest.mark.parametrize(("group_size", "drift"), [(1, False), (1, True), (3, False), (3, True)])
def test_phases_and_groups_of_subcarriers(group_size, drift):
    rng, (groups, symbols) = np.random.default_rng(1), (4, 5)
    frames = qa.make_frames(M, N, num_frames=1, num_subcarriers=groups * group_size, num_symbols=symbols)
    h, sent = frames.h[0, :groups], frames.symbols[0].reshape(symbols, -1, N)
    tags = {"noise_var": 1e-4, "phase": rng.uniform(-3, 3, (symbols, N))}
    phase = tags["phase"][:, None]
    if drift:
        tags |= {"phase_drift": rng.uniform(-0.01, 0.01, N), "subcarrier_bins": np.arange(sent.shape[1]) - 6.0}
        phase = phase + np.arange(-2, 3)[:, None, None] * tags["subcarrier_bins"][:, None] * tags["phase_drift"]
    y = np.einsum("kmn,skn->skm", np.repeat(h, group_size, axis=0), sent * np.exp(1j * phase))
    streams = qa.tagged_stream([y.reshape(-1, M)]), qa.tagged_stream([h.swapaxes(1, 2).reshape(-1, M)], [tags])
    found = qa.run(xlmimo.mimo_detector(M, N, group_size=group_size), *streams).outputs[0]
    np.testing.assert_allclose(found.data, frames.symbols[0], atol=0.02)


def test_the_channel_may_come_in_a_tag():
    frames = qa.make_frames(M, N)
    taps = [packet.ravel() for packet in frames.channel.packets()]
    received = retagged(retagged(frames.received, "taps", [taps[0], None, taps[2]]), "noise_var", [0.01] * 3)
    block = xlmimo.mimo_detector(M, N, algorithm="lmmse", channel_tag="taps")
    expected = lmmse(frames.y[::2], frames.h[::2], 0.01)[0]
    np.testing.assert_allclose(qa.run(block, received).outputs[0].data, items(expected), atol=1e-3)
    assert block.dropped() == 1


def test_a_users_function_detects_and_its_error_ends_the_graph():
    frames = qa.make_frames(M, N)
    block = xlmimo.mimo_detector(M, N, algorithm=lambda y, h, noise_var, constellation: lmmse(y, h, 0.5))
    found = qa.run(block, frames.received, frames.channel).outputs[0]
    np.testing.assert_allclose(found.data, items(lmmse(frames.y, frames.h, 0.5)[0]), atol=1e-4)

    def broken(y, h, noise_var, constellation):
        raise RuntimeError("my own bug")

    with pytest.raises(RuntimeError, match="my own bug"):
        qa.run(xlmimo.mimo_detector(M, N, algorithm=broken), frames.received, frames.channel)


@pytest.mark.parametrize("outputs", [[], [np.complex64]])
def test_each_frame_is_reported_whichever_outputs_are_connected(outputs):
    frames = qa.make_frames(32, N, "qpsk", snr_db=20, num_symbols=20)
    block = xlmimo.mimo_detector(32, N, "qpsk", threads=2)
    reports = qa.run(block, frames.received, frames.channel, outputs=outputs, messages=["stats"]).messages["stats"]
    assert [report["frame_id"] for report in reports] == [0, 1, 2]
    for report, y, h in zip(reports, frames.y, frames.h, strict=True):
        found = xlmimo.detect(y, h, frames.noise_var, "qpsk")
        np.testing.assert_allclose(report["sinr_db"], 20, atol=1)
        np.testing.assert_allclose(report["evm_db"], -20, atol=1.5)
        assert (report["fell_back"], report["iterations"]) == (found.fell_back.mean(), found.iterations.mean())


def test_nan_in_one_subcarrier_is_an_erasure_there_alone():
    frames = qa.make_frames(M, N, snr_db=40, num_frames=1)
    frames.channel.data[2 * N, 0] = np.nan
    llr = chain(xlmimo.mimo_detector(M, N), xlmimo.soft_demapper(N), frames.received, frames.channel).reshape(4, 12, -1)
    assert np.isfinite(llr).all()
    assert np.array_equal(np.delete(llr > 0, 2, axis=1), np.delete(frames.bits.reshape(4, 12, -1), 2, axis=1))


@pytest.mark.parametrize(
    "wrong",
    [
        {"num_antennas": 0},
        {"num_users": 2.5},
        {"constellation": "17qam"},
        {"algorithm": "magic"},
        {"noise_var": -1},
        {"noise_var": [1, 2]},
        {"iterations": 0},
        {"damping": 1.5},
        {"len_tag_key": ""},
        {"group_size": 0},
        {"channel_tag": 3},
        {"threads": 0},
    ],
)
def test_a_wrong_parameter_raises_in_the_constructor(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        xlmimo.mimo_detector(**{"num_antennas": M, "num_users": N} | wrong)


@pytest.mark.slow
def test_setters_take_effect_between_frames_and_a_bad_value_changes_nothing():
    frames = qa.make_frames(M, N, snr_db=5, num_frames=1)
    names = ("mf", "lmmse")
    expected = [items(xlmimo.detect(frames.y, frames.h, frames.noise_var, "16qam", name).symbols) for name in names]
    graph, block, sink = gr.top_block(), xlmimo.mimo_detector(M, N, algorithm="mf"), blocks.vector_sink_c(N)
    with pytest.raises(ValueError, match="algorithm"):
        block.set_algorithm("magic")
    graph.connect(frames.received.source(repeat=True), block, sink)
    graph.connect(frames.channel.source(repeat=True), (block, 1))
    graph.start()
    for name in names * 5:
        block.set_algorithm(name)
        goal = sink.nitems_read(0) + 100 * len(expected[0])
        while sink.nitems_read(0) < goal and block.error() is None:
            threading.Event().wait(0.001)
    graph.stop()
    graph.wait()
    data = np.array(sink.data(), np.complex64)
    packets = data[: len(data) // expected[0].size * expected[0].size].reshape(-1, *expected[0].shape)
    matches = np.array([np.isclose(packets, each, atol=1e-5).all(axis=(1, 2)) for each in expected])
    assert matches.any(axis=0).all()
    assert matches.any(axis=1).all()


def test_two_detectors_run_at_once():
    frames = qa.make_frames(M, N, snr_db=10, num_frames=40)
    graph, sinks = gr.top_block(), [blocks.vector_sink_c(N), blocks.vector_sink_c(N)]
    sources = frames.received.source(), frames.channel.source()
    for sink in sinks:
        block = xlmimo.mimo_detector(M, N, threads=2)
        graph.connect(sources[0], block, sink)
        graph.connect(sources[1], (block, 1))
    qa.run_graph(graph)
    expected = items(xlmimo.detect(frames.y, frames.h, frames.noise_var, "16qam").symbols).ravel()
    for sink in sinks:
        np.testing.assert_allclose(sink.data(), expected, atol=1e-3)


@pytest.mark.parametrize("positive_means", [0, 1])
def test_the_demapper_matches_the_formula(positive_means):
    rng = np.random.default_rng(2)
    symbols, variance = rng.normal(size=(9, 2)) + 1j * rng.normal(size=(9, 2)), rng.uniform(0.1, 1, (9, 2))
    block = xlmimo.soft_demapper(num_users=2, constellation="qpsk", clip=5, positive_means=positive_means)
    (llr,) = qa.run(block, qa.tagged_stream([symbols]), qa.tagged_stream([variance])).outputs
    for_zero = 8**0.5 * np.stack([symbols.real, symbols.imag], axis=-1) / variance[..., None]
    np.testing.assert_allclose(llr.data, np.clip(for_zero, -5, 5).reshape(9, 4) * (1 - 2 * positive_means), atol=1e-3)


def test_the_demapper_drops_packets_that_do_not_match():
    block, ones = xlmimo.soft_demapper(1), np.ones((4, 1))
    symbols, variances = qa.tagged_stream([ones + 0j] * 3), qa.tagged_stream([ones[:3], -ones, ones])
    assert (len(qa.run(block, symbols, variances).outputs[0].packets()), block.dropped()) == (1, 2)


@pytest.mark.parametrize("constellation", [digital.constellation_8psk(), ["bpsk", "64qam", "qpsk"]])
def test_other_constellations_reach_the_bits(constellation):
    frames = qa.make_frames(M, N, constellation, snr_db=40)
    both = xlmimo.mimo_detector(M, N, constellation), xlmimo.soft_demapper(N, constellation)
    assert np.array_equal(chain(*both, frames.received, frames.channel) > 0, frames.bits.ravel())


@pytest.mark.parametrize("slice_cost", [1, 1 << 27])
def test_several_estimates_in_time_each_hold_from_their_symbol_on(slice_cost, monkeypatch):
    monkeypatch.setattr(limits.SLICE_COST, slice_cost)
    tiles = [qa.make_frames(M, N, num_frames=1, num_subcarriers=6, num_symbols=s, seed=s) for s in (4, 1, 7)]
    phase = np.random.default_rng(0).normal(size=(12, N)).astype(np.float32)
    tags = {"channel_starts": [0, 4, 5], "noise_var": 0.1, "phase": phase}
    received = qa.tagged_stream([np.concatenate([each.received.data for each in tiles])])
    channel = qa.tagged_stream([np.concatenate([each.channel.data for each in tiles])], [tags])
    symbols, variance = (
        np.concatenate([items(part) for part in parts])
        for parts in zip(*(lmmse(each.y, each.h, 0.1) for each in tiles), strict=True)
    )
    symbols = symbols * np.exp(-1j * phase).repeat(6, axis=0)
    found = qa.run(xlmimo.mimo_detector(M, N, algorithm="lmmse"), received, channel).outputs
    np.testing.assert_allclose(found[0].data, symbols, rtol=2e-3, atol=1e-4)
    np.testing.assert_allclose(found[1].data, variance, rtol=2e-3)
    (llr,) = qa.run(xlmimo.soft_detector(M, N, algorithm="lmmse"), received, channel).outputs
    np.testing.assert_allclose(llr.data.ravel(), xlmimo.demap(symbols, variance, "16qam").ravel(), atol=0.05)


@pytest.mark.parametrize("starts", [[1, 2], [0, 0], [0, 1.5], [0, 99], [0, 1, 2, 3, 4], [], "early"])
def test_a_frame_with_wrong_channel_starts_is_dropped(starts):
    frames = qa.make_frames(M, N, num_frames=2, num_subcarriers=6)
    block = xlmimo.mimo_detector(M, N)
    result = qa.run(block, frames.received, retagged(frames.channel, "channel_starts", [starts, None]))
    assert (len(result.outputs[0].packets()), block.dropped()) == (1, 1)
