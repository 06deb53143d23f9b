"""A coded frame's payloads: their size, and the bits that carry them."""

import numpy as np
import pytest
from gnuradio import xlmimo
from support.definitions import gold_sequence
from support.payloads import MIXED, MIXED_PAYLOADS, encoded


def one_symbol(elements, rate):
    """A frame in which one user sends this many QPSK symbols."""
    sizes = {"fft_size": 1 << (elements + 2).bit_length(), "used_bins": elements, "pilot_bins": 0, "data_symbols": 1}
    return xlmimo.Frame(num_users=1, constellation="qpsk", code_rate=rate, **sizes)


def test_a_user_sends_its_transport_block_scrambled():
    code = xlmimo.TransportCode(8 * MIXED.payload_bytes(2), 2800, 4, 0.5)
    bits = [encoded(MIXED, user, payload) for user, payload in enumerate(MIXED_PAYLOADS)]
    expected = code.encode(np.unpackbits(np.frombuffer(MIXED_PAYLOADS[2], np.uint8))) ^ gold_sequence(7, 2800)
    np.testing.assert_array_equal(bits[2], expected)
    np.testing.assert_array_equal(xlmimo.transmit(MIXED, MIXED_PAYLOADS), xlmimo.transmit(MIXED, bits))


@pytest.mark.parametrize(("room", "size"), [(24, 1), (3840, 478), (3855, 478), (3856, 479), (8448, 1053)])
def test_the_payload_is_the_largest_that_fits_with_its_crc(room, size):
    assert one_symbol(room, 0.5).payload_bytes(0) == size


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.05, 0.25, 0.67, 0.85, 948 / 1024])
def test_clean_frames_decode_at_every_rate_and_size(rate):
    link = {"num_antennas": 1, "num_users": 1, "num_subcarriers": 1, "constellation": "qpsk", "code_rate": rate}
    for elements in [*range(int(20 / rate), 600, 7), 2100, 4500, 9000]:
        (row,) = xlmimo.sweep("lmmse", 40, num_symbols=elements, draws=1, workers=1, **link)
        assert (row["blocks"], row["block_errors"], row["bit_errors"]) == (1, 0, 0), elements


@pytest.mark.parametrize("scrambling", [True, False])
def test_a_frame_gives_each_user_its_identity(scrambling):
    frame = xlmimo.frame_preset("lab", num_users=2, code_rate=0.5, scrambling=scrambling)
    zeros, expected = bytes(frame.payload_bytes(1)), gold_sequence(2 << 15, frame.coded_bits(1)) * scrambling
    np.testing.assert_array_equal(xlmimo.transmit(frame, [None, zeros]), xlmimo.transmit(frame, [None, expected]))


def test_what_does_not_fit_is_named():
    with pytest.raises(ValueError, match="85 bytes"):
        xlmimo.transmit(MIXED, [b"short", None, None, None])
    with pytest.raises(ValueError, match="code_rate"):
        xlmimo.transmit(MIXED.replace(code_rate=None), MIXED_PAYLOADS)
    with pytest.raises(ValueError, match="no room"):
        one_symbol(10, 0.5)
    with pytest.raises(ValueError, match="too little parity"):
        xlmimo.transmit(one_symbol(30, 0.95), [bytes(5)])
