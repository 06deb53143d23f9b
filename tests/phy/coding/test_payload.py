import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo.phy.burst.resources import frame_codec
from gnuradio.xlmimo.phy.coding.payload import Decoding, PayloadCodec, payload_size
from gnuradio.xlmimo.phy.coding.scrambling import gold_sequence


@pytest.fixture(scope="module")
def codec():
    return PayloadCodec([2, 6, 4, 2], 700, 0.5, identities=[5, 6, 7, 8])


@pytest.fixture(scope="module")
def payloads(codec):
    return [np.random.default_rng(user).bytes(size) for user, size in enumerate(codec.payload_bytes)]


def test_a_user_sends_its_transport_block_scrambled(codec, payloads):
    code = xlmimo.TransportCode(8 * codec.payload_bytes[2], 2800, 4, 0.5)
    expected = code.encode(np.unpackbits(np.frombuffer(payloads[2], np.uint8))) ^ gold_sequence(7, 2800)
    np.testing.assert_array_equal(codec.encode(2, payloads[2]), expected)
    np.testing.assert_array_equal(codec.encode_all(payloads)[:, 2, :4].ravel(), expected)


@pytest.mark.parametrize("shape", [(700, 4, 6), (7, 100, 4, 6), (700, 24)])
def test_mixed_users_decode_and_a_silent_one_fails(codec, payloads, shape):
    llr = 8.0 * codec.encode_all(payloads) - 4 + np.random.default_rng(0).normal(0, 2.8, (700, 4, 6))
    llr[:, 2] = 0
    decoded = codec.decode(llr.reshape(shape))
    assert decoded.ok.tolist() == [True, True, False, True]
    assert [found == sent for found, sent in zip(decoded.payloads, payloads, strict=True)] == decoded.ok.tolist()


def test_one_users_bits_do_not_pass_for_anothers(codec, payloads):
    llr = 8.0 * codec.encode_all(payloads) - 4
    assert codec.decode(llr[:, [3, 1, 2, 0]]).ok.tolist() == [False, True, True, False]


def test_feedback_is_certain_where_the_crc_holds_and_helpful_where_not(codec, payloads):
    signs = 2.0 * codec.encode_all(payloads) - 1
    variance = np.array([0.3, 0.3, 0.9, 0.3])[:, None]
    llr = 2 * (signs + np.random.default_rng(0).normal(0, variance**0.5, signs.shape)) / variance
    feedback = np.zeros(llr.shape, np.float32)
    decoding, first = Decoding(codec.in_stream_order, 1), np.arange(1)
    decoding.attempt(llr[None].astype(np.float32), first, None, feedback[None])
    decoding.write_certain(feedback[None], first)
    assert decoding.ok[0].tolist() == [True, True, False, True]
    np.testing.assert_array_equal(feedback[:, 1], 30 * signs[:, 1])
    assert not feedback[:, 0, 2:].any()
    alone, helped = (np.mean(values[:, 2, :4] * signs[:, 2, :4] < 0) for values in (llr, llr + feedback))
    assert helped < 0.95 * alone


@pytest.mark.parametrize(("room", "size"), [(24, 1), (3840, 478), (3855, 478), (3856, 479), (8448, 1053)])
def test_the_payload_is_the_largest_that_fits_with_its_crc(room, size):
    assert payload_size(2 * room, 0.5) == size


@pytest.mark.parametrize("rate", [0.05, 0.25, 0.67, 0.85, 948 / 1024])
def test_clean_frames_decode_at_every_rate_and_size(rate):
    for num_symbols in [*range(int(20 / rate), 600, 7), 2100, 4500, 9000]:
        codec = PayloadCodec([2], num_symbols, rate)
        payloads = [np.random.default_rng(0).bytes(codec.payload_bytes[0])]
        decoded = codec.decode(20.0 * codec.encode_all(payloads) - 10)
        assert decoded.ok.all() and decoded.payloads == payloads, num_symbols


def test_a_frame_gives_its_code_and_identities():
    frame = xlmimo.frame_preset("lab", code_rate=0.5)
    codec, plain = frame_codec(frame), frame_codec(frame.replace(scrambling=False))
    zeros = bytes(codec.payload_bytes[1])
    np.testing.assert_array_equal(codec.encode(1, zeros), gold_sequence(frame.scrambling_ids[1], frame.coded_bits(1)))
    assert not plain.encode(1, zeros).any()
    with pytest.raises(ValueError, match="code_rate"):
        frame_codec(frame.replace(code_rate=None))


def test_what_does_not_fit_is_named(codec):
    with pytest.raises(ValueError, match="85 bytes"):
        codec.encode(0, b"short")
    with pytest.raises(ValueError, match="700 symbols"):
        codec.decode(np.zeros((699, 4, 6)))
    with pytest.raises(ValueError, match="no room"):
        PayloadCodec([2], 10, 0.5)
    with pytest.raises(ValueError, match="too little parity"):
        PayloadCodec([2], 30, 0.95)
