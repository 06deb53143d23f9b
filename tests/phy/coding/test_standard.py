"""The code against MATLAB's results, and against the standard's definitions written out."""

import numpy as np
import pytest
from gnuradio import xlmimo
from support.codes import LIFTING_SIZES
from support.definitions import gold_sequence

# Their checks have a rank too low by 1 and by 2, so no decoder could tell the payload from them.
AMBIGUOUS = {(46, 1), (63, 1)}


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


def test_transport_blocks_match_matlab(transport_blocks):
    for index, rv, code, payload, word in transport_blocks:
        assert np.array_equal(code.encode(payload, rv), word), (index, rv)


@pytest.mark.slow
def test_every_matlab_codeword_that_fixes_its_payload_decodes(transport_blocks):
    for index, rv, code, payload, word in transport_blocks:
        bits, ok = code.decode(16.0 * word - 8, rv)
        assert ok == ((index, rv) not in AMBIGUOUS), (index, rv)
        assert not ok or np.array_equal(bits, payload), (index, rv)


# The columns K_b that choose the lifting size Z, and the Z for which a full block has them (TS 38.212 clause 5.2.2).
@pytest.mark.parametrize(
    ("base_graph", "columns", "least", "most"), [(1, 22, 15, 384), (2, 6, 3, 32), (2, 8, 36, 64), (2, 10, 72, 384)]
)
def test_every_lifting_size_corrects_errors(base_graph, columns, least, most):
    rng, (rate, parity_columns) = np.random.default_rng(base_graph), {1: (0.9, 46), 2: (0.2, 42)}[base_graph]
    for size in (size for size in LIFTING_SIZES if least <= size <= most):
        payload_bits = columns * size - (16 if columns * size <= 3840 else 24)
        code = xlmimo.TransportCode(payload_bits, (columns + parity_columns - 2) * size, 1, rate)
        payloads = rng.integers(0, 2, (3, payload_bits), np.uint8)
        llr = 6.0 * code.encode(payloads) - 3
        assert np.array_equal(llr[:, : max(payload_bits - 2 * size, 0)] > 0, payloads[:, 2 * size :]), size
        llr[:, ::23] *= -1
        decided, ok = code.decode(llr)
        assert ok.all() and np.array_equal(decided, payloads), size


@pytest.mark.parametrize(
    ("payload_bits", "lifting", "powers"),
    [
        (1, 3, (16, 12, 5, 0)),
        (2048, 208, (16, 12, 5, 0)),
        (6001, 288, (24, 23, 18, 17, 14, 11, 10, 7, 6, 5, 4, 3, 1, 0)),
    ],
)
def test_crc_is_the_remainder_of_long_division(payload_bits, lifting, powers):
    payload = np.random.default_rng(0).integers(0, 2, payload_bits)
    payload[0], length = 1, powers[0]
    rest, generator = int("".join(map(str, payload)), 2) << length, sum(1 << power for power in powers)
    while rest >> length:
        rest ^= generator << rest.bit_length() - 1 - length
    code = xlmimo.TransportCode(payload_bits, 3 * payload_bits + 60, 1, 0.5)
    start = payload_bits - 2 * lifting
    sent = code.encode(payload)[max(start, 0) : start + length]
    assert "".join(map(str, sent)) == f"{rest:0{length}b}"[-sent.size :]


@pytest.mark.parametrize("identity", [0, 1, 17921 << 15 | 1007, 2**31 - 1])
def test_scrambling_follows_the_standards_recursion(identity):
    first, second = [1] + [0] * 30, [identity >> place & 1 for place in range(31)]
    for n in range(9000):
        first.append(first[n + 3] ^ first[n])
        second.append(second[n + 3] ^ second[n + 2] ^ second[n + 1] ^ second[n])
    expected = np.bitwise_xor(first, second)[1600:8601]
    np.testing.assert_array_equal(gold_sequence(identity, 7001), expected)
    sizes = {"fft_size": 8192, "used_bins": 7001, "pilot_bins": 0, "data_symbols": 1}
    frame = xlmimo.Frame(num_users=1, constellation="bpsk", code_rate=0.5, scrambling=[identity], **sizes)
    zeros = bytes(frame.payload_bytes(0))  # Their codeword is all zeros too.
    np.testing.assert_array_equal(xlmimo.transmit(frame, [zeros]), xlmimo.transmit(frame, [expected]))
