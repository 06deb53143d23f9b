"""The samples that frame_sync cuts out, and the frames that it counts as lost."""

import numpy as np
import pytest
from gnuradio import blocks, gr, xlmimo
from gnuradio.xlmimo import qa
from support.air import at_another_rate, coded_uplink, noise_dc_and_tones, simulate

LAB = xlmimo.frame_preset("lab", data_symbols=12)


def synchronised(frame, *streams, max_items=10**7, **options):
    block = xlmimo.frame_sync(frame, sum(np.size(each.data[0]) for each in streams), len(streams) == 1, **options)
    return qa.run(block, *streams, outputs=[np.complex64], max_items=max_items).outputs[0], block


def test_a_frame_that_fills_the_stream_comes_out_as_sent():
    bits, turns = np.random.default_rng(0).integers(0, 2, LAB.coded_bits(2)), 2j * np.pi * np.arange(LAB.length) / 64
    sent = xlmimo.transmit(LAB, [None, None, bits, None])[:, 2]
    found, _ = synchronised(LAB, qa.Stream(sent * np.exp(0.3 * turns) + 5))
    (start,), (offset,) = found.values("frame_start"), found.values("carrier_offset")
    assert (start, offset) == (0, pytest.approx(0.3, abs=1e-3))
    np.testing.assert_allclose(found.data[:, 0], sent * np.exp((0.3 - offset) * turns), atol=1e-3)


def test_a_gap_costs_only_the_frame_that_it_cuts():
    cut = LAB.length + 900
    samples = np.delete(simulate(LAB, 4, 20, 4)[0], np.s_[cut : cut + 100], axis=0)
    times = [(0, "rx_time", (5, 0.0)), (cut, "rx_time", (5, (cut + 100) / 1e6))]
    found, block = synchronised(LAB, qa.Stream(samples, times))
    np.testing.assert_allclose(found.values("frame_start"), [0, 2 * LAB.length - 100, 3 * LAB.length - 100], atol=3)
    assert block.dropped() == 1


@pytest.mark.slow
def test_ten_million_samples_of_noise_dc_and_a_tone_hold_no_frame(root, tmp_path):
    noise_dc_and_tones(100).tofile(tmp_path / "noise")
    graph, block = gr.top_block(), xlmimo.frame_sync(xlmimo.load_frame(root / "examples/frames/renew-8x2.toml"), 1)
    graph.connect(blocks.file_source(8, str(tmp_path / "noise"), False), block, blocks.null_sink(8))
    qa.run_graph(graph)
    (tmp_path / "noise").unlink()
    assert (block.frames(), block.dropped()) == (0, 0)


@pytest.mark.slow
def test_the_cut_of_the_stream_does_not_change_which_reading_wins():
    frame, rate = xlmimo.frame_preset("lab", num_users=2, code_rate=0.5), 0.999e6
    samples = at_another_rate(coded_uplink(frame, 4, 25, 6, 300)[0], 0.999)
    streams = [
        qa.Stream(np.roll(own, -late), [(0, "rx_time", (5, late / rate))])
        for own, late in zip(samples.T, [0, 0, 200, 200], strict=True)
    ]
    whole, *pieces = (synchronised(frame, *streams, sample_rate=rate, max_items=most)[0] for most in (10**7, 3001, 97))
    for each in pieces:
        assert sorted(each.tags) == sorted(whole.tags) and np.array_equal(each.data, whole.data)
    assert whole.values("antenna_delays") == [[0, 0, -200, -200]] * 6
    for start, packet in zip(whole.values("frame_start"), whole.packets(), strict=True):
        # Resampled, the frame's end lies four samples earlier in the stream than its length says.
        end = packet[-500:]
        fits = [abs(np.vdot(end, samples[start + frame.length - 500 - early :][:500])) for early in range(8)]
        assert np.argmax(fits) in (3, 4)
