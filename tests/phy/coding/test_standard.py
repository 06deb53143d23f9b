"""The code against MATLAB's results, and against the standard's definitions written out."""

import numba
import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo.phy.coding import decoder, encoder
from gnuradio.xlmimo.phy.coding.crc import CRC16, make_crc
from gnuradio.xlmimo.phy.coding.graph import LIFTING_SIZES, lift
from gnuradio.xlmimo.phy.coding.rate_matching import find_runs
from gnuradio.xlmimo.phy.coding.scrambling import gold_sequence
from gnuradio.xlmimo.phy.coding.segmentation import Segmentation
from gnuradio.xlmimo.phy.simd.planes import aligned_shorts

# Their checks have a rank too low by 1 and by 2, so no decoder could tell the payload from them.
AMBIGUOUS = {(46, 1), (63, 1)}


@numba.njit
def add_parity(graph, word, codeword):
    encoder._add_parity(graph, graph.num_rows, word, codeword)


@pytest.fixture(scope="module")
def transport_blocks(shared):
    with np.load(shared("nr/ulsch.npz")) as vectors:
        cases = []
        for index in range(len(vectors) // 4):
            payload, words, versions = (vectors[f"{index}/{name}"] for name in ("payload", "codewords", "rv"))
            width, layers, rate = vectors[f"{index}/config"]
            code = xlmimo.TransportCode(payload.size, words.shape[1], width, rate / 1024, layers)
            cases += [(index, rv, code, payload, word) for rv, word in zip(versions, words, strict=True)]
    assert len(cases) == 244
    return cases


def test_all_102_codes_match_matlab(shared):
    assert len(LIFTING_SIZES) == 51
    with np.load(shared("nr/ldpc.npz")) as vectors:
        for base_graph in (1, 2):
            for size in LIFTING_SIZES:
                graph, message = lift(base_graph, size), vectors[f"bg{base_graph}_z{size}/message"]
                codeword = np.zeros(graph.num_columns * size, np.uint8)
                codeword[: message.size] = message
                add_parity(graph, aligned_shorts((graph.num_columns + 1) * graph.stride), codeword)
                np.testing.assert_array_equal(codeword[2 * size :], vectors[f"bg{base_graph}_z{size}/codeword"])


def test_transport_blocks_match_matlab(transport_blocks):
    for index, rv, code, payload, word in transport_blocks:
        assert np.array_equal(code.encode(payload, rv), word), (index, rv)


def test_every_matlab_codeword_that_fixes_its_payload_decodes(transport_blocks):
    for index, rv, code, payload, word in transport_blocks:
        bits, ok = code.decode(16.0 * word - 8, rv)
        assert ok == ((index, rv) not in AMBIGUOUS), (index, rv)
        assert not ok or np.array_equal(bits, payload), (index, rv)


@pytest.mark.parametrize("base_graph", [1, 2])
def test_every_lifting_size_corrects_errors(base_graph):
    rng, crc = np.random.default_rng(base_graph), make_crc(CRC16)
    for size in LIFTING_SIZES:
        graph = lift(base_graph, size)
        bits, bounds = graph.message_columns * size, np.array([0, (graph.num_columns - 2) * size])
        layout = Segmentation(graph, crc, crc, bits - 16, bits, bits, 1, bounds)
        payloads, runs = rng.integers(0, 2, (3, bits - 16), np.uint8), find_runs(layout, 0)
        llr = encoder.encode(layout, runs, payloads) * np.float32(6) - np.float32(3)
        llr[:, ::23] *= -1
        decided, ok = decoder.decode(layout, runs, llr, 30, False, None)
        assert ok.all() and np.array_equal(decided, payloads), size


@pytest.mark.parametrize(
    ("payload_bits", "powers"),
    [(1, (16, 12, 5, 0)), (2048, (16, 12, 5, 0)), (6001, (24, 23, 18, 17, 14, 11, 10, 7, 6, 5, 4, 3, 1, 0))],
)
def test_crc_is_the_remainder_of_long_division(payload_bits, powers):
    payload = np.random.default_rng(0).integers(0, 2, payload_bits)
    payload[0], length = 1, powers[0]
    rest, generator = int("".join(map(str, payload)), 2) << length, sum(1 << power for power in powers)
    while rest >> length:
        rest ^= generator << rest.bit_length() - 1 - length
    code = xlmimo.TransportCode(payload_bits, 3 * payload_bits + 60, 1, 0.5)
    start = payload_bits - 2 * code._segmentation.graph.size
    sent = code.encode(payload)[max(start, 0) : start + length]
    assert "".join(map(str, sent)) == f"{rest:0{length}b}"[-sent.size :]


@pytest.mark.parametrize("identity", [0, 1, 17921 << 15 | 1007, 2**31 - 1])
def test_scrambling_follows_the_standards_recursion(identity):
    first, second = [1] + [0] * 30, [identity >> place & 1 for place in range(31)]
    for n in range(9000):
        first.append(first[n + 3] ^ first[n])
        second.append(second[n + 3] ^ second[n + 2] ^ second[n + 1] ^ second[n])
    np.testing.assert_array_equal(gold_sequence(identity, 7001), np.bitwise_xor(first, second)[1600:8601])
