"""The packet format, against its description in docs/how-to/data-link.md, and over a link that damages it."""

import itertools
import zlib

import numpy as np
import pytest
from gnuradio.xlmimo.phy.packets import packer as packing
from gnuradio.xlmimo.phy.packets import packet_format
from gnuradio.xlmimo.phy.packets.packer import Packer
from gnuradio.xlmimo.phy.packets.unpacker import Unpacker

SIZES = {1: 20, 2: 60}  # A payload's size chooses the version.
VERSIONS = pytest.mark.parametrize("size", SIZES.values())


def packed(pdus, size, packer=None):
    packer, payloads = Packer(size) if packer is None else packer, []
    for pdu in pdus:
        packer.add(pdu)
    while packer:
        payloads.append(packer.next_payload())
    assert {len(payload) for payload in payloads} == {size} and packer.waiting_bytes == 0
    return payloads


def unpacked(payloads):
    """None stands for a frame whose CRC failed."""
    unpacker = Unpacker()
    pdus = [pdu for payload in payloads for pdu in (unpacker.push(payload) if payload else unpacker.fail() or [])]
    unpacker.finish()
    return pdus, unpacker


def lost(unpacker):
    return unpacker.counts()["lost_pdus"], unpacker.counts()["lost_payloads"]


def test_version_1_byte_for_byte():
    written = ["d1 01 00000000 00000000 c002 6869 c000 8002 6162", "d1 00 00000001 00000002 4003 636465 0000000000"]
    assert packed([b"hi", b"", b"abcde"], 20) == list(map(bytes.fromhex, written))
    assert unpacked(map(bytes.fromhex, written))[0] == [(0, b"hi"), (1, b""), (2, b"abcde")]


def test_version_2_byte_for_byte(monkeypatch):
    def header(text):
        return f"{text} {zlib.crc32(bytes.fromhex(text)) & 0xFFFF:04x}"

    def check(number, data):
        return f"{zlib.crc32(b'name' + bytes([0, 0, 0, number]) + data):08x}"

    monkeypatch.setattr(packing.os, "urandom", lambda count: b"name")
    written = [
        f"{header('d2 01 00000000 00000000 6e616d65 000000000000')} c002 6869 {check(0, b'hi')} 8003 616263 00",
        f"{header('d2 00 00000001 00000001 6e616d65 000000000005')} 4000 {check(1, b'abc')} c000 {check(2, b'')} 0000",
    ]
    assert packed([b"hi", b"abc", b""], 36) == list(map(bytes.fromhex, written))
    assert unpacked(map(bytes.fromhex, written))[0] == [(0, b"hi"), (1, b"abc"), (2, b"")]


@pytest.mark.parametrize("size", [13, 14, 28, 29, 30, 40, 478, *range(16407, 16416), 40_000])
def test_pdus_of_any_length_come_back_and_a_payload_holds_its_capacity(size):
    rng, capacity = np.random.default_rng(size), Packer(size).capacity
    pdus = [rng.bytes(n) for n in [0, 1, 5, capacity, capacity + 1, 0, *rng.integers(0, 3 * size, 20)]] + [bytes(99)]
    found, unpacker = unpacked(packed(pdus, size))
    assert found == list(enumerate(pdus)) and Packer(size).version == 1 + (size >= 29)
    assert unpacker.counts() == {"pdus": 27, "bytes": sum(map(len, pdus)), "lost_pdus": 0, "lost_payloads": 0}
    assert len(packed([bytes(capacity)], size)) == 1
    assert len(packed([bytes(capacity + 1)], size)) == 2


def pdus_in(payload):
    header, fragments = packet_format.read(payload)
    return range(header.pdu_number, header.pdu_number + 1 + sum(each.last for each in fragments[:-1]))


@VERSIONS
@pytest.mark.parametrize("seed", range(10))
def test_lost_payloads_cost_exactly_the_pdus_that_they_touch_and_the_gaps_say_where(seed, size):
    rng = np.random.default_rng(seed)
    pdus = [*(rng.bytes(n) for n in rng.integers(1, size, 40)), bytes(size), b"end"]
    payloads = packed(pdus, size)
    missed = set(np.flatnonzero(rng.random(len(payloads) - 4) < 0.1))
    touched = {number for index in missed for number in pdus_in(payloads[index])}
    found, unpacker = unpacked(each for index, each in enumerate(payloads) if index not in missed)
    assert found == [(index, pdu) for index, pdu in enumerate(pdus) if index not in touched]
    assert lost(unpacker) == (len(touched), len(missed))
    phrases, at = [], 0
    for is_lost, run in itertools.groupby(enumerate(pdus), lambda each: each[0] in touched):
        length = sum(len(pdu) for _, pdu in run)
        phrases += [f"{f'{length} bytes are' if size == SIZES[2] else 'data is'} missing at byte {at}"] * is_lost
        at += length * (not is_lost)
    assert unpacker.gaps.in_words(at, unpacker.ends_in_a_gap) == phrases


@pytest.mark.parametrize("seed", range(100))
def test_whatever_the_link_does_each_pdu_comes_out_once_or_is_counted(seed):
    """It drops, repeats, swaps, cuts, corrupts and fails frames, and the sender starts again twice."""
    rng, sent, heard, frames = np.random.default_rng(seed), [], [], 0
    for _ in range(3):
        pdus = [rng.bytes(n) for n in rng.integers(8, 150, 12)]
        *payloads, last = packed(pdus, 60)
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
    unpacker, found = Unpacker(), []
    for payload in heard:
        try:
            found += [pdu.data for pdu in unpacker.push(payload)] if payload else unpacker.fail() or []
        except ValueError:
            continue
    unpacker.finish()
    counts = unpacker.counts()
    assert found == [pdu for pdu in sent if pdu in found] and len(found) > 6
    assert (counts["pdus"], counts["bytes"]) == (len(found), sum(map(len, found)))
    assert counts["pdus"] + counts["lost_pdus"] == len(sent) and counts["lost_payloads"] < frames / 2


@VERSIONS
def test_an_end_that_never_came_is_counted_and_so_is_each_frame_that_failed(size):
    first, second, third = packed([bytes(Packer(size).capacity)] * 3, size)
    assert lost(unpacked([first, second])[1]) == (1, 1)
    assert lost(unpacked([first, second, None, None])[1]) == lost(unpacked([None, None])[1]) == (1, 2)
    assert lost(unpacked([first, None, second, third])[1]) == (0, 0)  # The numbers show that it was no loss.


@VERSIONS
def test_a_frame_heard_twice_counts_once_and_a_sender_that_starts_again_is_followed(size):
    pdus = [bytes([index]) * size for index in range(4)]
    payloads = packed(pdus, size)
    found, unpacker = unpacked([payloads[0], *payloads[:5], payloads[2], *payloads[5:], *packed(pdus, size)])
    assert (found, lost(unpacker)) == (list(enumerate(pdus)) * 2, (0, 0))


@pytest.mark.parametrize("heard_before", range(1, 6))
def test_a_sender_that_starts_again_unheard_splices_nothing(heard_before):
    first, second = (packed([letter * 200, b"next"], 60) for letter in (b"a", b"b"))
    found, unpacker = unpacked(first[:heard_before] + second[heard_before:] + first[heard_before:])
    assert [pdu.data for pdu in found][:1] == [b"next"] and {pdu.data for pdu in found} == {b"next"}
    assert lost(unpacker)[0] >= 2


def test_version_1_sees_a_restart_whose_numbers_go_back():
    found, unpacker = unpacked(packed([b"a", b"b" * 30], 20)[:2] + packed([b"c" * 30, b"d"], 20)[1:])
    assert ([pdu.data for pdu in found], lost(unpacker)[0]) == ([b"a", b"d"], 2)


@VERSIONS
def test_numbers_wrap_round(size):
    packer, unpacker = Packer(size), Unpacker()
    unpacker.push(*packed([b""], size, packer))
    session = unpacker._session
    packer._payloads = packer._pdus = session.next_payload = session.next_pdu = 2**32 - 1
    packer._offset = session.end = 2**48 - 1
    found = [pdu for payload in packed([b"a" * size, b"b" * size], size, packer) for pdu in unpacker.push(payload)]
    assert (found, lost(unpacker)) == ([(2**32 - 1, b"a" * size), (0, b"b" * size)], (0, 0))


@pytest.mark.parametrize("size", [28, 60])
def test_other_payloads_are_refused_and_change_nothing(size):
    rng, unpacker = np.random.default_rng(0), Unpacker()
    (good,) = packed([b"hello"], size)
    strangers = [b"", bytes(60), good[:10] + bytes(50), good[:-1] + b"x", *(rng.bytes(60) for _ in range(3000))]
    for payload in strangers + [good[:2] + rng.bytes(58) for _ in range(300)]:
        with pytest.raises(ValueError, match="packet_encoder"):
            unpacker.push(payload)
    with pytest.raises(ValueError, match="format 1 or 2"):
        unpacker.push(b"\xd3" + good[1:])
    assert unpacker.push(good) == [(0, b"hello")] and lost(unpacker) == (0, 0)


def test_sizes_past_the_limits_are_refused(monkeypatch):
    with pytest.raises(ValueError, match="no room"):
        Packer(12)
    payloads = packed([bytes(101), b"next"], 20)
    monkeypatch.setattr(packing, "MAX_PDU_BYTES", 100)
    with pytest.raises(ValueError, match="split it"):
        Packer(20).add(bytes(101))
    found, unpacker = unpacked(payloads)
    assert (found, lost(unpacker)[0]) == ([(1, b"next")], 1)
