"""The blocks from antenna samples to LLRs and payloads."""

import functools
import gc
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest
from gnuradio import blocks, gr, xlmimo
from gnuradio.xlmimo import qa, receive
from support.choices import choices

M, COUNT, RATE = 8, 5, 2e6
PLAIN = xlmimo.frame_preset("lab", data_symbols=12, constellation="qpsk")
CODED = PLAIN.replace(code_rate=0.5, constellation=["qpsk", "16qam", "qpsk", "16qam"])
PERIOD = PLAIN.length + 100


class Sent(NamedTuple):
    bits: np.ndarray  # [S * K, N * B], as the LLRs are laid out.
    payloads: list


@functools.cache
def uplink(frame, gap=100, **impairments):
    """What was sent, and samples [T, M] that end where the last period does."""
    source = xlmimo.simulated_source(
        frame, M, 25, num_frames=COUNT, gap=gap, impairments=impairments, vector_output=True, seed=2
    )
    made = qa.run(source, outputs=[np.complex64, np.uint8], messages=["payloads"])
    samples, bits = made.outputs
    sent = [
        Sent(own, [payload for metadata, payload in made.messages["payloads"] if metadata["frame_id"] == index])
        for index, own in enumerate(bits.packets())
    ]
    return sent, samples.data[bits.values("frame_start")[0] :][: COUNT * (frame.length + gap)]


def radio_tags(offset, lost=0, rate=RATE):
    """As UHD tags the start, an overflow and a retune."""
    seconds, fraction = divmod(0.999 + (offset + lost) / RATE, 1)
    time = (offset, "rx_time", (1_700_000_000 + int(seconds), fraction))
    return [time, (offset, "rx_freq", 2.4e9), *([(offset, "rx_rate", rate)] if rate else [])]


def run_streams(block, samples, tags=(), **options):
    return qa.run(block, *(qa.Stream(antenna, list(tags)) for antenna in samples.T), **options)


def assert_bits(llr, sent):
    assert [(packet > 0).tobytes() for packet in llr.packets()] == [each.bits.tobytes() for each in sent]


@pytest.mark.slow
@pytest.mark.parametrize(("vector_input", "max_items"), [(True, 10_000_000), (False, 10_000_000), (True, 97)])
def test_the_flowgraph_equals_the_plain_loop_however_the_stream_is_cut(vector_input, max_items):
    sent, samples = uplink(PLAIN, carrier_offset=0.2, user_offsets=0.01, clock_ppm=20)
    block = xlmimo.uplink_receiver(PLAIN, M, vector_input=vector_input)
    inputs = [samples] if vector_input else samples.T
    result = qa.run(block, *inputs, messages=["stats", "payloads"], max_items=max_items)
    llr, symbols, variance, channels = result.outputs
    expected = receive(samples, PLAIN)
    assert_bits(llr, sent)
    np.testing.assert_allclose(llr.data.ravel(), np.ravel([each.llr for each in expected]), atol=1e-3)
    qpsk = (1 - 2.0 * np.reshape([each.bits for each in sent], (-1, 2))) @ [1, 1j] / 2**0.5
    np.testing.assert_allclose(symbols.data.ravel(), qpsk, atol=0.5)
    np.testing.assert_array_equal(channels.data.ravel(), np.ravel([each.estimate.h for each in expected]))
    assert llr.values("frame_start") == variance.values("frame_start") == [each.start for each in expected]
    assert [report["frame_id"] for report in result.messages["stats"]] == list(range(COUNT))
    np.testing.assert_allclose([report["carrier_offset"] for report in result.messages["stats"]], 0.2, atol=0.02)
    assert (block.frames(), block.dropped(), result.messages["payloads"]) == (COUNT, 0, [])


def test_a_frame_that_ends_with_the_stream_comes_out():
    sent, samples = uplink(PLAIN, gap=0)
    assert_bits(run_streams(xlmimo.uplink_receiver(PLAIN, M), samples).outputs[0], sent)


def test_a_frame_that_the_end_cuts_is_counted():
    sent, samples = uplink(PLAIN)
    block = xlmimo.uplink_receiver(PLAIN, M)
    assert_bits(run_streams(block, samples[:-400]).outputs[0], sent[:-1])
    assert block.dropped() == 1


@pytest.mark.parametrize("count", [0, 1, 5000])
def test_a_stream_without_frames_ends_quietly(count):
    block = xlmimo.uplink_receiver(PLAIN, M, vector_input=True)
    assert len(qa.run(block, np.zeros((count, M), np.complex64)).outputs[0].data) == block.dropped() == 0


@pytest.mark.parametrize("max_items", [61, 10_000_000])
@pytest.mark.parametrize("rate_tag", [RATE, None])
def test_a_gap_costs_the_frame_it_cuts_and_a_retune_nothing(rate_tag, max_items, capfd):
    sent, samples = uplink(PLAIN)
    retune, cut, lost = PERIOD + 900, 2 * PERIOD + 1000, 300
    tags = radio_tags(0, 0, rate_tag) + radio_tags(retune, 0, rate_tag) + radio_tags(cut, lost, rate_tag)
    block = xlmimo.uplink_receiver(PLAIN, M, sample_rate=None if rate_tag else RATE)
    llr = run_streams(block, np.delete(samples, np.s_[cut : cut + lost], axis=0), tags, max_items=max_items).outputs[0]
    assert_bits(llr, sent[:2] + sent[3:])
    assert (block.dropped(), block.gaps()) == (1, 1)
    assert f"jumps by {lost} samples" in "".join(capfd.readouterr())
    starts = [((seconds - 1_700_000_000) + fraction - 0.999) * RATE for seconds, fraction in llr.values("rx_time")]
    np.testing.assert_allclose(starts, np.array([0, 1, 3, 4]) * PERIOD, atol=4)


def test_a_gap_between_frames_and_nonsense_in_the_radio_tags_cost_nothing():
    sent, samples = uplink(PLAIN)
    tags = [*radio_tags(0), *radio_tags(PERIOD - 50, 10**9), (2000, "rx_time", "noon"), (2100, "rx_rate", -1.0)]
    block = xlmimo.uplink_receiver(PLAIN, M)
    assert_bits(run_streams(block, samples, tags).outputs[0], sent)
    assert (block.dropped(), block.gaps()) == (0, 1)


def test_nan_leaves_the_llrs_finite_and_other_frames_whole():
    sent, samples = uplink(PLAIN)
    samples = samples.copy()
    samples[PERIOD + 900 : PERIOD + 1000] = np.nan
    llr = run_streams(xlmimo.uplink_receiver(PLAIN, M), samples).outputs[0]
    assert np.isfinite(llr.data).all()
    assert np.array_equal(llr.packets()[-3] > 0, sent[2].bits)


@pytest.mark.parametrize("turns", [1, 3])
def test_payloads_come_out_with_no_stream_connected(turns):
    sent, samples = uplink(CODED, absent_users=(2,))
    block = xlmimo.uplink_receiver(CODED, M, turns=turns)
    result = run_streams(block, samples, radio_tags(0), outputs=[], messages=["payloads", "stats"])
    pdus, reports = result.messages["payloads"], result.messages["stats"]
    assert [(meta["frame_id"], meta["user"]) for meta, _ in pdus] == [(i, n) for i in range(COUNT) for n in range(4)]
    for meta, payload in pdus:
        report, user = reports[meta["frame_id"]], meta["user"]
        assert meta["crc_ok"] == (user != 2) == (payload == sent[meta["frame_id"]].payloads[user])
        assert (meta["sinr_db"] > 10) == (user != 2) == (not report["absent"][user])
        assert meta["sinr_db"] == pytest.approx(report["sinr_db"][user], abs=1e-3)
        assert (meta["frame_start"], meta["rx_time"]) == (report["frame_start"], report["rx_time"])


def test_the_decoder_needs_only_llrs_and_drops_a_packet_of_the_wrong_length():
    sent = uplink(CODED)[0]
    packets = [8.0 * each.bits - 4 for each in sent[:3]]
    packets[1] = packets[1][:-1]
    block = xlmimo.ldpc_decoder(CODED)
    pdus = qa.run(block, qa.tagged_stream(packets), messages=["payloads"]).messages["payloads"]
    assert [payload for _, payload in pdus] == sent[0].payloads + sent[2].payloads
    assert (pdus[-1][0], block.dropped()) == ({"user": 3, "frame_id": 1, "crc_ok": True}, 1)


def test_turns_decode_what_one_pass_cannot():
    frame = PLAIN.replace(constellation="16qam", code_rate=0.5)
    source = xlmimo.simulated_source(frame, 4, 9, num_frames=12, frequency_domain=True)
    streams = [qa.tagged_stream(each.packets()) for each in qa.run(source).outputs[::2]]

    def decoded(turns):
        block = xlmimo.iterative_decoder(frame, 4, turns, noise_var=10**-0.9)
        return sum(meta["crc_ok"] for meta, _ in qa.run(block, *streams, messages=["payloads"]).messages["payloads"])

    assert decoded(4) > decoded(1) > 0


@pytest.mark.parametrize("make", [xlmimo.ofdm_demodulator, xlmimo.channel_estimator, xlmimo.iterative_decoder])
def test_a_packet_that_is_not_the_frames_is_dropped(make):
    block, packet = make(CODED, M), qa.tagged_stream([np.ones((8, M), np.complex64)])
    result = qa.run(block, *[packet] * block.input_signature().min_streams())
    assert (len(result.outputs[0].data), block.dropped()) == (0, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [{"algorithm": "zf"}, {"iterations": 1}, {"damping": 0.3}, {"rounds": 0}, {"reject_interference": True}],
    ids=lambda change: next(iter(change)),
)
def test_setters_reach_the_inner_blocks(change):
    samples = uplink(PLAIN, interference_db=-10)[1][:PERIOD]
    block = xlmimo.uplink_receiver(PLAIN, M, vector_input=True)
    for name, value in (change | {"guard": False}).items():
        getattr(block, f"set_{name}")(value)
    symbols = qa.run(block, samples).outputs[1].data.ravel()
    for options, same in ((change, True), ({}, False)):
        expected = receive(samples, PLAIN, guard=False, **options)[0].symbols.ravel()
        assert np.allclose(symbols, expected, rtol=0, atol=1e-5) == same


def test_an_inner_error_ends_an_endless_graph_and_is_kept():
    def broken(y, h, noise_var, constellation):
        raise RuntimeError("my own bug")

    graph, block = gr.top_block(), xlmimo.uplink_receiver(PLAIN, M, broken, vector_input=True)
    graph.connect(qa.Stream(uplink(PLAIN)[1]).source(repeat=True), block, blocks.null_sink(32))
    with pytest.raises(RuntimeError, match="my own bug"):
        qa.run_graph(graph, 20)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_the_buffers_of_hierarchical_blocks_go_when_their_graph_does():
    gc.collect()
    before = gr.buffer_ncurrently_allocated()
    graph, source = gr.top_block(), xlmimo.simulated_source(CODED, M, num_frames=1, vector_output=True)
    receiver, sink = xlmimo.uplink_receiver(CODED, M, vector_input=True), xlmimo.error_rate_sink(CODED)
    graph.connect(source, receiver, sink)
    graph.connect((source, 1), (sink, 1))
    graph.msg_connect(receiver, "payloads", sink, "received")
    graph.msg_connect(source, "payloads", sink, "sent")
    qa.run_graph(graph)
    del graph, source, receiver, sink
    gc.collect()
    assert gr.buffer_ncurrently_allocated() == before


def test_a_graph_can_run_twice():
    graph, source, block = (
        gr.top_block(),
        qa.Stream(uplink(PLAIN, gap=0)[1]).source(),
        xlmimo.frame_sync(PLAIN, M, True),
    )
    graph.connect(source, block, blocks.null_sink(8 * M))
    for _ in range(2):
        source.rewind()
        qa.run_graph(graph)
    assert (block.frames(), block.dropped()) == (2 * COUNT, 0)


@pytest.mark.parametrize(
    "wrong",
    [{"frame": "lab"}, {"num_antennas": 0}, {"turns": 2}, {"rounds": -1}, {"sample_rate": 0}, {"algorithm": "magic"}],
)
def test_a_wrong_parameter_raises_in_the_constructor(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        xlmimo.uplink_receiver(**{"frame": PLAIN, "num_antennas": M} | wrong)


@pytest.mark.slow
def test_nothing_compiles_or_loads_while_a_receiver_that_nothing_refers_to_runs(tmp_path):
    hard = uplink(CODED, tone_db=0, dc_db=0, clock_ppm=20, dead_antennas=(1,), clipped_antennas=(2,))[1].copy()
    hard[900:905] = np.nan
    hard[3 * PERIOD :] += np.random.default_rng(0).normal(size=hard[3 * PERIOD :].shape)
    np.save(tmp_path / "samples.npy", hard)
    xlmimo.save_frame(CODED, tmp_path / "frame.toml")
    script = """
import gc, numba, numpy, sys
from gnuradio import blocks, gr, xlmimo
def forbidden(kernel, signature):
    raise AssertionError(f"{kernel.__name__} compiles inside work")
original, frame = numba.core.dispatcher.Dispatcher.compile, xlmimo.load_frame("frame.toml")
for options in [{}, {"turns": 3, "reject_interference": True}, *({"algorithm": name} for name in sys.argv[1:])]:
    numba.core.dispatcher.Dispatcher.compile = original
    graph, store = gr.top_block(), blocks.message_debug()
    def add(block):
        graph.connect(xlmimo.qa.Stream(numpy.load("samples.npy")).source(), block)
        graph.msg_connect(block, "stats", store, "store")
    add(xlmimo.uplink_receiver(frame, 8, vector_input=True, **options))
    gc.collect(1)
    numba.core.dispatcher.Dispatcher.compile = forbidden
    xlmimo.qa.run_graph(graph)
    assert store.num_messages() >= 3
"""
    command = [sys.executable, "-c", script, *choices(lambda name: xlmimo.mimo_detector(M, 4, algorithm=name))]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stderr
