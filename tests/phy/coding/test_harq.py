"""Soft combining, and the limited circular buffer."""

import numpy as np
import pytest
from gnuradio import xlmimo
from support.codes import noisy, payloads_for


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


def test_ues_with_one_code_each_combine_with_their_own_buffer_alone():
    carrier = xlmimo.Carrier(30, 12)
    grants = [xlmimo.Grant(rnti=1 + n, first_prb=4 * n, num_prbs=4, mcs_index=16) for n in range(3)]
    air = xlmimo.SimulatedCell(xlmimo.Cell(carrier, grants), 2, 3, power_control=True)
    receiver, first = xlmimo.PuschReceiver(carrier, 2), air.send(0)
    assert not receiver.receive(first.samples, grants[2:], 0)[0].crc_ok
    second = air.send(1, [grant.retransmission(2) for grant in grants])
    results = receiver.receive(second.samples, second.grants, 1)
    assert [(each.crc_ok, each.transmissions) for each in results] == [(False, 1), (False, 1), (True, 2)]
    assert np.array_equal(results[2].bits, first.payloads[2])


def test_a_buffer_refuses_another_block():
    buffer = xlmimo.SoftBuffer()
    xlmimo.TransportCode(1000, 1200, 2, 0.8).decode(np.ones(1200), soft_buffer=buffer)
    for size, rate, shape in [(1008, 0.8, 1200), (1000, 0.5, 1200), (1000, 0.8, (2, 1200))]:
        with pytest.raises(ValueError, match="holds 1 x 1000 bits on base graph 1"):
            xlmimo.TransportCode(size, 1200, 2, rate).decode(np.ones(shape), soft_buffer=buffer)
    assert buffer.transmissions == 1


# C, K' and Z are those of TS 38.212 clause 5.2.2, for 20,000 bits on each base graph.
@pytest.mark.parametrize(
    ("rate", "steps", "message_columns", "columns", "blocks", "block_bits", "lifting"),
    [(0.8, (0, 17, 33, 56), 22, 66, 3, 6699, 320), (0.2, (0, 13, 25, 43), 10, 50, 6, 3362, 352)],
)
def test_a_limited_buffer_follows_the_standards_loop(
    rate, steps, message_columns, columns, blocks, block_bits, lifting
):
    size, limit = 20000, 27144
    is_sent = np.ones(columns * lifting, bool)
    is_sent[block_bits - 2 * lifting : (message_columns - 2) * lifting] = False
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
