"""The packet format, against its description in docs/how-to/data-link.md, and over a link that damages it."""

import itertools
import tempfile
import zlib

import numpy as np
import pytest
from gnuradio import blocks, gr, xlmimo
from gnuradio.xlmimo import qa
from support.limits import LONGEST_PDU_BYTES
from support.packets import CHECK_BYTES, HEADER_BYTES, LONGEST_FRAGMENT, session_of, written
from support.payloads import code_of
from support.pmts import end, make_pdu, post

SIZES = {1: 20, 2: 60}  # A payload's size chooses the version.
VERSIONS = pytest.mark.parametrize("size", SIZES.values())


def frame_of(size):
    """Its payload has this many bytes."""
    symbols = size + (2 if size <= 478 else 3)
    sizes = {"fft_size": 16, "used_bins": 5, "pilot_bins": 0, "data_symbols": symbols}
    return xlmimo.Frame(num_users=1, constellation="qpsk", code_rate=0.8, scrambling=False, **sizes)


def encoded(pdus, size):
    """The payloads that packet_encoder makes of PDUs that all wait at once."""
    frame = frame_of(size)
    graph, encoder = gr.top_block(), xlmimo.packet_encoder(frame)
    for pdu in pdus:
        post(encoder, "pdus", make_pdu({}, pdu))
    end(encoder)
    with tempfile.NamedTemporaryFile() as file:  # A vector sink is slow for millions of bits.
        graph.connect(encoder, sink := blocks.file_sink(1, file.name))
        sink.set_unbuffered(True)
        qa.run_graph(graph)
        bits = np.fromfile(file, np.int8).reshape(-1, frame.coded_bits(0))
    payloads, ok = code_of(frame, 0).decode(2 * bits - 1)
    assert ok.all() and frame.payload_bytes(0) == size
    return [each.tobytes() for each in np.packbits(payloads, axis=1)]


def capacity(size):
    """The longest PDU in one payload. Each fragment has two bytes before its data."""
    version = 1 + (size >= 29)
    whole, rest = divmod(size - HEADER_BYTES[version] - CHECK_BYTES[version], 2 + LONGEST_FRAGMENT)
    return whole * LONGEST_FRAGMENT + max(rest - 2, 0)


def unpacked(payloads):
    """Each PDU with its number, and the packet_decoder. None stands for a frame whose CRC failed."""
    decoder, messages = (
        xlmimo.packet_decoder(),
        [make_pdu({"crc_ok": each is not None}, each or b"") for each in payloads],
    )
    pdus = qa.run(decoder, outputs=[], post={"payloads": messages}, messages=["pdus"]).messages["pdus"]
    return [(metadata["sequence"], data) for metadata, data in pdus], decoder


def lost(decoder):
    return decoder.counts()["lost_pdus"], decoder.counts()["lost_payloads"]


def test_version_1_byte_for_byte():
    layout = ["d1 01 00000000 00000000 c002 6869 c000 8002 6162", "d1 00 00000001 00000002 4003 636465 0000000000"]
    pdus = [b"hi", b"", b"abcde"]
    assert encoded(pdus, 20) == written(pdus, 20) == list(map(bytes.fromhex, layout))
    assert unpacked(map(bytes.fromhex, layout))[0] == [(0, b"hi"), (1, b""), (2, b"abcde")]


def test_version_2_byte_for_byte():
    pdus = [b"hi", b"abc", b""]
    payloads = encoded(pdus, 36)
    session = session_of(payloads[0])

    def header(text):
        return f"{text} {zlib.crc32(bytes.fromhex(text)) & 0xFFFF:04x}"

    def check(number, data):
        return f"{zlib.crc32(session + bytes([0, 0, 0, number]) + data):08x}"

    first = f"d2 01 00000000 00000000 {session.hex()} 000000000000"
    second = f"d2 00 00000001 00000001 {session.hex()} 000000000005"
    layout = [
        f"{header(first)} c002 6869 {check(0, b'hi')} 8003 616263 00",
        f"{header(second)} 4000 {check(1, b'abc')} c000 {check(2, b'')} 0000",
    ]
    assert payloads == written(pdus, 36, session) == list(map(bytes.fromhex, layout))
    assert unpacked(map(bytes.fromhex, layout))[0] == [(0, b"hi"), (1, b"abc"), (2, b"")]


def test_each_encoder_has_a_session_of_its_own():
    assert len({session_of(encoded([b""], 36)[0]) for _ in range(3)}) == 3


@pytest.mark.slow
@pytest.mark.parametrize("size", [13, 14, 28, 29, 30, 40, 478, *range(16407, 16416), 40_000])
def test_pdus_of_any_length_come_back_and_a_payload_holds_its_capacity(size):
    rng, most = np.random.default_rng(size), capacity(size)
    pdus = [rng.bytes(n) for n in [0, 1, 5, most, most + 1, 0, *rng.integers(0, 3 * size, 20)]] + [bytes(99)]
    payloads = encoded(pdus, size)
    assert payloads == written(pdus, size, session_of(payloads[0])) and payloads[0][0] == 0xD1 + (size >= 29)
    found, decoder = unpacked(payloads)
    assert found == list(enumerate(pdus))
    assert decoder.counts() == {"pdus": 27, "bytes": sum(map(len, pdus)), "lost_pdus": 0, "lost_payloads": 0}
    assert [len(encoded([bytes(length)], size)) for length in (most, most + 1)] == [1, 2]


def pdus_in(payload, following):
    """The numbers of the PDUs of which a payload holds a part."""
    first, last = (int.from_bytes(each[6:10], "big") for each in (payload, following))
    starts_afresh = following[HEADER_BYTES[following[0] - 0xD0]] >> 7
    return range(first, last + 1 - starts_afresh)


@VERSIONS
@pytest.mark.parametrize("seed", range(10))
def test_lost_payloads_cost_exactly_the_pdus_that_they_touch_and_the_gaps_say_where(seed, size):
    rng = np.random.default_rng(seed)
    pdus = [*(rng.bytes(n) for n in rng.integers(1, size, 40)), bytes(size), b"end"]
    payloads = written(pdus, size)
    missed = set(np.flatnonzero(rng.random(len(payloads) - 4) < 0.1))
    touched = {number for index in missed for number in pdus_in(*payloads[index : index + 2])}
    found, decoder = unpacked(each for index, each in enumerate(payloads) if index not in missed)
    assert found == [(index, pdu) for index, pdu in enumerate(pdus) if index not in touched]
    assert lost(decoder) == (len(touched), len(missed))
    phrases, at = [], 0
    for is_lost, run in itertools.groupby(enumerate(pdus), lambda each: each[0] in touched):
        length = sum(len(pdu) for _, pdu in run)
        phrases += [f"{f'{length} bytes are' if size == SIZES[2] else 'data is'} missing at byte {at}"] * is_lost
        at += length * (not is_lost)
    assert decoder.summary().split("\n  ")[1:] == phrases


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100))
def test_whatever_the_link_does_each_pdu_comes_out_once_or_is_counted(seed):
    """It drops, repeats, swaps, cuts, corrupts and fails frames, and the sender starts again twice."""
    rng, sent, heard, frames = np.random.default_rng(seed), [], [], 0
    for session in (b"once", b"more", b"last"):
        pdus = [rng.bytes(n) for n in rng.integers(8, 150, 12)]
        *payloads, last = written(pdus, 60, session)
        start = len(heard)
        for payload in payloads:
            at = rng.integers(60)
            flipped = payload[:at] + bytes([payload[at] ^ 1 << rng.integers(8)]) + payload[at + 1 :]
            fates = [[], [None], [payload] * 2, [payload[:at] or None], [flipped], [payload, *heard[-5:-4]]]
            heard += fates[fate] if (fate := rng.integers(30)) < len(fates) else [payload]
            if rng.random() < 0.04 and len(heard) > start + 1:
                heard[-2:] = heard[-1], heard[-2]
        heard.append(last)
        sent, frames = sent + pdus, frames + len(payloads) + 1
    numbered, decoder = unpacked(heard)
    found, counts = [data for _, data in numbered], decoder.counts()
    assert found == [pdu for pdu in sent if pdu in found] and len(found) > 6
    assert (counts["pdus"], counts["bytes"]) == (len(found), sum(map(len, found)))
    assert counts["pdus"] + counts["lost_pdus"] == len(sent) and counts["lost_payloads"] < frames / 2


@VERSIONS
def test_an_end_that_never_came_is_counted_and_so_is_each_frame_that_failed(size):
    first, second, third = written([bytes(capacity(size))] * 3, size)
    assert lost(unpacked([first, second])[1]) == (1, 1)
    assert lost(unpacked([first, second, None, None])[1]) == lost(unpacked([None, None])[1]) == (1, 2)
    assert lost(unpacked([first, None, second, third])[1]) == (0, 0)  # The numbers show that it was no loss.


@VERSIONS
def test_a_frame_heard_twice_counts_once_and_a_sender_that_starts_again_is_followed(size):
    pdus = [bytes([index]) * size for index in range(4)]
    payloads = written(pdus, size)
    found, decoder = unpacked([payloads[0], *payloads[:5], payloads[2], *payloads[5:], *written(pdus, size, b"anew")])
    assert (found, lost(decoder)) == (list(enumerate(pdus)) * 2, (0, 0))


@pytest.mark.parametrize("heard_before", range(1, 6))
def test_a_sender_that_starts_again_unheard_splices_nothing(heard_before):
    first, second = (written([letter * 200, b"next"], 60, letter * 4) for letter in (b"a", b"b"))
    found, decoder = unpacked(first[:heard_before] + second[heard_before:] + first[heard_before:])
    assert [data for _, data in found][:1] == [b"next"] and {data for _, data in found} == {b"next"}
    assert lost(decoder)[0] >= 2


def test_version_1_sees_a_restart_whose_numbers_go_back():
    found, decoder = unpacked(written([b"a", b"b" * 30], 20)[:2] + written([b"c" * 30, b"d"], 20)[1:])
    assert ([data for _, data in found], lost(decoder)[0]) == ([b"a", b"d"], 2)


@VERSIONS
def test_numbers_wrap_round(size):
    pdus = [b"", b"a" * size, b"b" * size]
    payloads = written(pdus[:1], size, first=2**32 - 2, offset=2**48 - 1)
    _, before = unpacked(payloads)  # It has missed all that came earlier.
    found, after = unpacked(payloads + written(pdus[1:], size, first=2**32 - 1, offset=2**48 - 1))
    assert (found, lost(after)) == (list(zip([2**32 - 2, 2**32 - 1, 0], pdus, strict=True)), lost(before))
    assert after.summary().splitlines()[1:] == before.summary().splitlines()[1:]


@pytest.mark.parametrize("size", [28, 60])
def test_other_payloads_are_refused_and_change_nothing(size, capfd):
    rng, (good,) = np.random.default_rng(0), written([b"hello"], size)
    strangers = [b"\xd3" + good[1:], b"", bytes(60), good[:10] + bytes(50), good[:-1] + b"x"]
    strangers += [rng.bytes(60) for _ in range(3000)] + [good[:2] + rng.bytes(58) for _ in range(300)]
    found, decoder = unpacked([*strangers, good])
    assert (found, lost(decoder), decoder.dropped()) == ([(0, b"hello")], (0, 0), len(strangers))
    warnings = [line for line in "".join(capfd.readouterr()).splitlines() if "user 0" in line]
    assert "format 1 or 2" in warnings[0] and all("packet_encoder" in line for line in warnings[1:])
    assert len(warnings) >= 10


def test_sizes_past_the_limits_are_refused(monkeypatch, capfd):
    with pytest.raises(ValueError, match="no room"):
        xlmimo.packet_encoder(frame_of(12))
    monkeypatch.setattr(LONGEST_PDU_BYTES, 100)
    assert encoded([bytes(101), b"next"], 20) == written([b"next"], 20) and "split it" in "".join(capfd.readouterr())
    found, decoder = unpacked(written([bytes(101), b"next"], 20))
    assert (found, lost(decoder)[0]) == ([(1, b"next")], 1)
