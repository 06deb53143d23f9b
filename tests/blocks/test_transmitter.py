"""The sending side: encoder and OFDM transmitter."""

import numpy as np
import pmt
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo import qa
from support import limits
from support.pmts import make_pdu

FRAME = xlmimo.frame_preset("lab", num_users=2, data_symbols=3, constellation=["16qam", "qpsk"], code_rate=0.5)


def random_bits(frames, user=1):
    return np.random.default_rng(0).integers(0, 2, (frames * FRAME.coded_bits(user), 1), np.uint8)


@pytest.mark.parametrize("max_items", [7, 10**7])
def test_bursts_carry_the_bits_on_the_data_bins(max_items):
    bits = random_bits(3)
    out = qa.run(xlmimo.ofdm_transmitter(FRAME, 1, amplitude=0.1, gap=5), bits, max_items=max_items).outputs[0]
    bursts = np.array(out.packets())[..., 0]
    assert bursts.shape == (3, FRAME.length + 5)
    assert not bursts[:, -5:].any()
    bodies = bursts[:, FRAME.training_length : FRAME.length].reshape(3, FRAME.data_symbols, -1)[..., FRAME.prefix :]
    assert np.sqrt(np.mean(np.abs(bodies) ** 2)) == pytest.approx(0.1, rel=1e-3)
    symbols = np.fft.fft(bodies)[..., FRAME.data_indices]
    np.testing.assert_array_equal(np.stack([symbols.real < 0, symbols.imag < 0], -1).ravel(), bits.ravel())
    assert out.values("tx_time") == []


def test_timed_bursts_take_the_next_free_slots_and_skip_those_that_have_passed():
    moments = iter([1_800_000_000.005, 1_800_000_000.005, 1_800_000_002.395])
    block = xlmimo.ofdm_transmitter(FRAME, 1, period=0.01, clock=lambda: next(moments))
    out = qa.run(block, random_bits(3)).outputs[0]
    assert out.values("tx_time") == [(1_800_000_000, 0.11), (1_800_000_000, 0.12), (1_800_000_002, 0.5)]
    assert [at for at, key, _ in out.tags if key == "tx_time"] == [0, FRAME.length, 2 * FRAME.length]


def test_packed_bytes_are_refused_and_the_next_frame_is_whole():
    bits = random_bits(2)
    bits[3] = 200
    block = xlmimo.ofdm_transmitter(FRAME, 1)
    (burst,) = qa.run(block, bits).outputs[0].packets()
    (alone,) = qa.run(xlmimo.ofdm_transmitter(FRAME, 1), bits[len(bits) // 2 :]).outputs[0].packets()
    np.testing.assert_array_equal(burst, alone)
    assert block.dropped() == 1


def decoded(bits, user):
    llr = np.zeros((FRAME.data_symbols * FRAME.num_subcarriers, 2, 4), np.float32)
    own = bits.reshape(len(llr), -1) * 8.0 - 4
    llr[:, user, : own.shape[1]] = own
    found = qa.run(xlmimo.ldpc_decoder(FRAME), qa.tagged_stream([llr.reshape(-1, 8)]), messages=["payloads"])
    metadata, payload = found.messages["payloads"][user]
    assert metadata["crc_ok"]
    return payload


def test_the_encoder_reports_wrong_messages_and_sends_the_rest(capfd):
    size, rng = FRAME.payload_bytes(1), np.random.default_rng(1)
    payloads = [rng.bytes(count) for count in (size, size + 1, size - 1, 0, size)]
    messages = [make_pdu({"number": index, "empty": None}, payload) for index, payload in enumerate(payloads)]
    block = xlmimo.ldpc_encoder(FRAME, 1)
    out = qa.run(block, post={"payloads": [pmt.intern("no PDU"), *messages]}).outputs[0]
    assert [decoded(bits, 1) for bits in out.packets()] == [payloads[0], payloads[4]]
    assert out.values("number") == [0, 4] and out.values("empty") == []
    assert block.dropped() == 4 and "not a PDU" in "".join(capfd.readouterr())


def test_padding_fills_short_payloads_but_never_cuts_long_ones():
    size = FRAME.payload_bytes(0)
    block = xlmimo.ldpc_encoder(FRAME, 0, pad=True)
    out = qa.run(block, post={"payloads": [make_pdu({}, b"hello"), make_pdu({}, bytes(size + 1))]}).outputs[0]
    assert [decoded(bits, 0) for bits in out.packets()] == [b"hello" + bytes(size - 5)]
    assert block.dropped() == 1


@pytest.mark.parametrize(("room", "sent"), [(None, 1100), (100, 100)])
def test_a_flood_of_payloads_is_sent_as_far_as_the_queue_holds_it(monkeypatch, room, sent):
    if room:
        monkeypatch.setattr(limits.BACKLOG_BYTES_EACH, 256)
        monkeypatch.setattr(limits.BACKLOG_BYTES, room * (FRAME.payload_bytes(1) + 256))
    block = xlmimo.ldpc_encoder(FRAME, 1, pad=True)
    out = qa.run(block, post={"payloads": [make_pdu({}, b"x")] * 1100}).outputs[0]
    assert (len(out.packets()), block.dropped()) == (sent, 1100 - sent)


def test_a_lead_in_goes_before_the_burst_and_the_frame_keeps_its_time():
    plain, led = (
        qa.run(xlmimo.ofdm_transmitter(FRAME, 1, period=0.5, clock=lambda: 7.7, lead_in=n), random_bits(1)).outputs[0]
        for n in (0, 500)
    )
    np.testing.assert_array_equal(led.packets(), [np.pad(plain.data, ((500, 0), (0, 0)))])
    assert (plain.values("tx_time"), led.values("tx_time")) == ([(8, 0.0)], [(7, 0.9995)])


@pytest.mark.parametrize(("period", "warns"), [(0.3, True), (2, True), (0.1, False), (1 / 3, False), (0, False)])
def test_a_period_that_misaligns_users_on_their_own_pps_edges_is_named(capfd, period, warns):
    xlmimo.ofdm_transmitter(FRAME, period=period)
    assert ("does not divide a second" in "".join(capfd.readouterr())) == warns


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: xlmimo.ofdm_transmitter("lab"), "frame"),
        (lambda: xlmimo.ofdm_transmitter(FRAME, 2), "user"),
        (lambda: xlmimo.ofdm_transmitter(FRAME, amplitude=np.nan), "amplitude"),
        (lambda: xlmimo.ofdm_transmitter(FRAME, period=1e-5), "period"),
        (lambda: xlmimo.ofdm_transmitter(FRAME, period=0.01, lead_in=10_000), "period"),
        (lambda: xlmimo.ofdm_transmitter(FRAME, period=1, clock=3), "clock"),
        (lambda: xlmimo.ldpc_encoder(FRAME.replace(code_rate=None)), "code_rate"),
    ],
)
def test_wrong_parameters_raise_in_the_constructor(make, named):
    with pytest.raises(ValueError, match=named):
        make()
