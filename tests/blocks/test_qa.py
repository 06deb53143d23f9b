import numpy as np
import pytest
from gnuradio import blocks
from gnuradio.xlmimo import qa


def test_frames_are_seeded_and_have_the_stated_layout_and_noise():
    frames = qa.make_frames(6, 2, "qpsk", snr_db=10, num_frames=2, num_subcarriers=50, num_symbols=20, seed=4)
    y = frames.received.packets()[1].reshape(20, 50, 6)
    h = frames.channel.packets()[1].reshape(50, 2, 6)
    noise = y - np.einsum("knm,skn->skm", h, frames.symbols[1].reshape(20, 50, 2))
    assert np.mean(np.abs(noise) ** 2) == pytest.approx(0.1, rel=0.05)
    np.testing.assert_allclose(np.linalg.norm(h, axis=-1), 1, rtol=1e-5)
    assert np.array_equal(frames.bits[..., ::2], frames.symbols.real < 0)
    assert frames.channel.values("noise_var") == [0.1, 0.1]
    again, same, other = (qa.make_frames(6, 2, seed=seed).y for seed in (1, 1, 2))
    assert np.array_equal(again, same)
    assert not np.array_equal(again, other)


def test_a_stock_block_runs_once_its_output_type_is_given():
    stream = qa.Stream(np.float32([1, 2]), [(1, "note", 0.5)])
    with pytest.raises(ValueError, match="outputs="):
        qa.run(blocks.multiply_const_ff(2), stream)
    (out,) = qa.run(blocks.multiply_const_ff(2), stream, outputs=[np.float32]).outputs
    assert (out.data.tolist(), out.tags) == ([[2], [4]], stream.tags)
