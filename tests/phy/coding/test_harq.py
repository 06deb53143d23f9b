"""Soft combining, and the limited circular buffer."""

import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo.phy.coding.transport import decode_live, keep


def noisy(code, payloads, rv, snr_db):
    variance = 10 ** (-snr_db / 10)
    signs = 2.0 * code.encode(payloads, rv) - 1
    noise = np.random.default_rng([rv, code.coded_bits]).normal(0, variance**0.5, signs.shape)
    return (2 * (signs + noise) / variance).astype(np.float32)


def payloads_for(code, count):
    return np.random.default_rng(0).integers(0, 2, (count, code.payload_bits), np.uint8)


@pytest.mark.parametrize("size", [1000, 20000])
def test_transmissions_of_any_length_and_modulation_add_up(size):
    first, second = xlmimo.TransportCode(size, size * 6 // 5, 4, 0.8), xlmimo.TransportCode(size, size * 3 // 2, 6, 0.8)
    payloads, buffer = payloads_for(first, 3), xlmimo.SoftBuffer()
    assert not first.decode(noisy(first, payloads, 0, 1), soft_buffer=buffer)[1].any()
    assert not second.decode(noisy(second, payloads, 2, 1), 2)[1].any()
    bits, ok = second.decode(noisy(second, payloads, 2, 1), 2, soft_buffer=buffer)
    assert ok.all() and np.array_equal(bits, payloads) and buffer.transmissions == 2
    buffer.clear()
    assert buffer.nbytes == buffer.transmissions == 0
    assert not second.decode(noisy(second, payloads, 2, 1), 2, soft_buffer=buffer)[1].any()


def test_solving_sees_earlier_transmissions_too():
    code = xlmimo.TransportCode(1000, 1200, 2, 0.85)
    payload, buffer = payloads_for(code, 1)[0], xlmimo.SoftBuffer()
    llr, odd = 16.0 * code.encode(payload, 2) - 8, np.arange(1200) % 2
    assert not code.decode(llr * odd, 2, soft_buffer=buffer)[1]
    bits, ok = code.decode(llr * (1 - odd), 2, soft_buffer=buffer)
    assert ok and np.array_equal(bits, payload)


def test_the_live_decoder_reads_a_buffer_for_each_block_and_changes_none():
    code = xlmimo.TransportCode(1000, 1200, 2, 0.8)
    payloads, buffers = payloads_for(code, 3), [xlmimo.SoftBuffer(), None, xlmimo.SoftBuffer()]
    first, second = noisy(code, payloads, 0, 2), noisy(code, payloads, 2, 2)
    keep(code, first[2], 0, buffers[2])
    for _ in range(2):
        bits, ok = decode_live(code, second, None, None, 2, buffers)
        assert ok.tolist() == [False, False, True] and np.array_equal(bits[2], payloads[2])
    assert buffers[2].transmissions == 1


def test_earlier_transmissions_count_as_extrinsic():
    code, buffer = xlmimo.TransportCode(1000, 1200, 2, 0.8), xlmimo.SoftBuffer()
    llr = noisy(code, payloads_for(code, 1), 0, -3)
    keep(code, llr[0], 0, buffer)
    together, doubled = np.empty_like(llr), np.empty_like(llr)
    decode_live(code, llr, 3, together, 0, [buffer])
    decode_live(code, 2 * llr, 3, doubled)
    np.testing.assert_allclose(together, doubled + llr, atol=1e-5)


def test_a_buffer_refuses_another_block():
    buffer = xlmimo.SoftBuffer()
    xlmimo.TransportCode(1000, 1200, 2, 0.8).decode(np.ones(1200), soft_buffer=buffer)
    for size, rate, shape in [(1008, 0.8, 1200), (1000, 0.5, 1200), (1000, 0.8, (2, 1200))]:
        with pytest.raises(ValueError, match="holds 1 x 1000 bits on base graph 1"):
            xlmimo.TransportCode(size, 1200, 2, rate).decode(np.ones(shape), soft_buffer=buffer)
    assert buffer.transmissions == 1


@pytest.mark.parametrize(("rate", "steps", "columns"), [(0.8, (0, 17, 33, 56), 66), (0.2, (0, 13, 25, 43), 50)])
def test_a_limited_buffer_follows_the_standards_loop(rate, steps, columns):
    size, limit = 20000, 27144
    layout = xlmimo.TransportCode(size, 60000, 1, rate)._segmentation
    blocks, lifting = len(layout.bounds) - 1, layout.graph.size
    is_sent = np.ones(columns * lifting, bool)
    is_sent[layout.block_bits - 2 * lifting : (layout.graph.message_columns - 2) * lifting] = False
    whole = xlmimo.TransportCode(size, blocks * int(is_sent.sum()), 1, rate)
    payload, words = payloads_for(whole, 1)[0], np.zeros((blocks, len(is_sent)), np.uint8)
    words[:, is_sent] = whole.encode(payload).reshape(blocks, -1)

    code, length = xlmimo.TransportCode(size, blocks * 15000, 1, rate, tbs_lbrm=limit), int(limit / (blocks * 2 / 3))
    assert length < len(is_sent)
    for rv, step in enumerate(steps):
        places = (step * length // len(is_sent) * lifting + np.arange(40000)) % length
        sent = code.encode(payload, rv)
        np.testing.assert_array_equal(sent, words[:, places[is_sent[places]][:15000]].ravel())
        bits, ok = code.decode(8.0 * sent - 4, rv)
        assert ok and np.array_equal(bits, payload)
    with pytest.raises(ValueError, match="tbs_lbrm"):
        xlmimo.TransportCode(size, 60000, 1, rate, tbs_lbrm=1000)
