"""The simulated source, and the channel block that it has in it."""

import time

import numpy as np
import pytest
from gnuradio import blocks, gr, xlmimo
from gnuradio.xlmimo import qa
from support.pmts import make_pdu

FRAME = xlmimo.frame_preset("lab", num_users=2, data_symbols=6, constellation="qpsk", code_rate=0.5)
FAULTS = {"carrier_offset": 0.2, "clock_ppm": 20, "user_delays": 2, "dead_antennas": [1], "tone_db": -10}


@pytest.mark.parametrize("max_items", [97, 10**7])
def test_the_source_is_encoders_transmitters_and_a_channel(max_items):
    source = xlmimo.simulated_source(FRAME, 3, 15, num_frames=3, gap=80, impairments=FAULTS, seed=4)
    whole = qa.run(source, messages=["payloads"])

    graph, sinks = gr.top_block(), [blocks.vector_sink_c() for _ in range(3)]
    channel = xlmimo.mimo_channel(FRAME, 3, 15, gap=80, redraw=True, impairments=FAULTS, seed=4)
    for user in range(2):
        own = [make_pdu({}, data) for facts, data in whole.messages["payloads"] if facts["user"] == user]
        bits = qa.run(xlmimo.ldpc_encoder(FRAME, user), post={"payloads": own}).outputs[0]
        graph.connect(bits.source(), xlmimo.ofdm_transmitter(FRAME, user, gap=80), (channel, user))
    for antenna, sink in enumerate(sinks):
        graph.connect((channel, antenna), sink)
    qa.run_graph(graph, max_items=max_items)

    for sink, output in zip(sinks, whole.outputs, strict=False):
        assert len(sink.data()) == 3 * (FRAME.length + 80)
        np.testing.assert_allclose(np.array(sink.data()) / 0.2, output.data[: len(sink.data()), 0], atol=1e-4)


def test_the_true_channel_turns_the_bits_into_the_samples():
    source = xlmimo.simulated_source(FRAME, 3, np.inf, num_frames=2, gap=0, vector_output=True)
    samples, bits, channel = qa.run(source).outputs
    assert bits.values("frame_id") == channel.values("frame_id") == [0, 1]
    for start, sent, h in zip(bits.values("frame_start"), bits.packets(), channel.packets(), strict=True):
        data = samples.data[start + FRAME.training_length : start + FRAME.length]
        bodies = data.reshape(FRAME.data_symbols, -1, 3)[:, FRAME.prefix :]
        y = np.fft.fft(bodies, axis=1, norm="ortho")[:, FRAME.data_indices]
        x = (1 - 2.0 * sent.reshape(FRAME.data_symbols, -1, 2, 2)) @ [1, 1j] / np.sqrt(2)
        error = y - np.einsum("skn,knm->skm", x, h.reshape(-1, 2, 3))
        assert np.mean(np.abs(error) ** 2) < 0.01 * np.mean(np.abs(y) ** 2)
    first, second = (h.reshape(-1, 2, 3) for h in channel.packets())
    assert np.abs(first - second).mean() > 0.3  # A new channel for each frame.
    assert np.abs(first[0] - first[20]).mean() > 0.3  # And a frequency-selective one.


def test_subcarriers_and_true_channel_feed_the_detector():
    source = xlmimo.simulated_source(FRAME, 16, 10, "uma", pool=8, num_frames=4, frequency_domain=True)
    y, bits, h = qa.run(source).outputs
    symbols, variance = qa.run(xlmimo.mimo_detector(16, 2, "qpsk", "lmmse"), y, h).outputs
    sent = (1 - 2.0 * bits.data.reshape(-1, 2, 2)) @ [1, 1j] / np.sqrt(2)
    assert np.mean(np.abs(symbols.data - sent) ** 2 / variance.data) == pytest.approx(1, abs=0.1)
    assert np.median(variance.data) < 0.1


def test_subcarriers_refuse_the_faults_that_they_would_leave_out():
    harmless = {"dead_antennas": [1], "clipped_antennas": [], "carrier_offset": 0, "tone_db": None}
    source = xlmimo.simulated_source(FRAME, 2, num_frames=1, impairments=harmless, frequency_domain=True)
    assert qa.run(source).outputs[0].data.any(axis=0).tolist() == [True, False]
    with pytest.raises(ValueError, match="dc_db acts on samples"):
        xlmimo.simulated_source(FRAME, 2, impairments={"dc_db": 0}, frequency_domain=True)


@pytest.mark.parametrize("as_source", [True, False])
def test_snr_changes_while_running(as_source):
    graph, probe = gr.top_block(), blocks.probe_signal_f()
    if as_source:
        block = xlmimo.simulated_source(FRAME, 1, -10, impairments={"absent_users": [0, 1]})
    else:
        block = xlmimo.mimo_channel(FRAME, 1, -10, amplitude=1)
        for user in range(2):
            graph.connect(blocks.null_source(8), (block, user))
    graph.connect(block, blocks.complex_to_mag_squared(), blocks.integrate_ff(10_000), probe)

    def reaches(noise_power):
        deadline = time.monotonic() + 60
        while probe.level() / 10_000 != pytest.approx(noise_power, rel=0.1) and time.monotonic() < deadline:
            time.sleep(0.01)
        return time.monotonic() < deadline

    graph.start()
    try:
        assert reaches(10)
        block.set_snr_db(20)
        assert reaches(0.01)
    finally:
        graph.stop()
        graph.wait()


@pytest.mark.parametrize("make", ["simulated_source", "mimo_channel"])
@pytest.mark.parametrize(
    ("wrong", "named"),
    [
        ({"num_antennas": 0}, "num_antennas"),
        ({"snr_db": np.nan}, "snr_db"),
        ({"channel": "raleigh"}, "rayleigh"),
        ({"impairments": {"carrier_ofset": 1}}, "carrier_offset"),
        ({"seed": -1}, "seed"),
    ],
)
def test_wrong_parameters_raise_in_the_constructor(make, wrong, named):
    with pytest.raises(ValueError, match=named):
        getattr(xlmimo, make)(FRAME, **{"num_antennas": 4} | wrong)
