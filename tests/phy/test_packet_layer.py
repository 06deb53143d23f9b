"""The packet format, against its description in docs/how-to/data-link.md."""

import numpy as np
import pytest
from gnuradio.xlmimo.phy import packet_layer
from gnuradio.xlmimo.phy.packet_layer import Packer, Unpacker


def packed(pdus, size, packer=None):
    packer, payloads = Packer(size) if packer is None else packer, []
    for pdu in pdus:
        packer.add(pdu)
    while packer:
        payloads.append(packer.next_payload())
    assert {len(payload) for payload in payloads} == {size} and packer.waiting_bytes == 0
    return payloads


def unpacked(payloads):
    unpacker = Unpacker()
    pdus = [pdu for payload in payloads for pdu in unpacker.push(payload)]
    unpacker.finish()
    return pdus, unpacker


def test_version_1_byte_for_byte():
    written = ["d1 01 00000000 00000000 c002 6869 c000 8002 6162", "d1 00 00000001 00000002 4003 636465 0000000000"]
    assert packed([b"hi", b"", b"abcde"], 20) == list(map(bytes.fromhex, written))
    assert unpacked(map(bytes.fromhex, written))[0] == [(0, b"hi"), (1, b""), (2, b"abcde")]


@pytest.mark.parametrize("size", [13, 14, 40, 478, 16395, 16396, 16397, 16398, 40_000])
def test_pdus_of_any_length_come_back_and_a_payload_holds_its_capacity(size):
    rng, capacity = np.random.default_rng(size), Packer(size).capacity
    pdus = [rng.bytes(n) for n in [0, 1, 5, capacity, capacity + 1, 0, *rng.integers(0, 3 * size, 20)]] + [bytes(99)]
    found, unpacker = unpacked(packed(pdus, size))
    assert found == list(enumerate(pdus))
    assert unpacker.counts() == {"pdus": 27, "bytes": sum(map(len, pdus)), "lost_pdus": 0, "lost_payloads": 0}
    assert len(packed([bytes(capacity)], size)) == 1
    assert len(packed([bytes(capacity + 1)], size)) == 2


@pytest.mark.parametrize("seed", range(20))
def test_lost_payloads_cost_exactly_the_pdus_that_they_touch(seed):
    rng = np.random.default_rng(seed)
    pdus = [bytes([index + 1]) * int(n) for index, n in enumerate(rng.integers(1, 90, 40))]
    payloads = packed(pdus, 50)
    lost = set(np.flatnonzero(rng.random(len(payloads) - 1) < 0.2))
    touched = {part.data[0] for index in lost for part in packet_layer._fragments(payloads[index])}
    found, unpacker = unpacked(each for index, each in enumerate(payloads) if index not in lost)
    assert found == [(index, pdu) for index, pdu in enumerate(pdus) if pdu[0] not in touched]
    assert (unpacker.lost_pdus, unpacker.lost_payloads) == (len(touched), len(lost))


def test_an_end_that_never_came_is_counted():
    found, unpacker = unpacked(packed([bytes(8)] * 3, 20)[:2])
    assert (len(found), unpacker.lost_pdus, unpacker.lost_payloads) == (2, 1, 1)


def test_a_sender_that_starts_again_splices_nothing():
    found, unpacker = unpacked(packed([b"a", b"b" * 30], 20)[:2] + packed([b"c" * 30, b"d"], 20)[1:])
    assert ([pdu.data for pdu in found], unpacker.lost_pdus) == ([b"a", b"d"], 2)


def test_numbers_wrap_round():
    packer, unpacker = Packer(20), Unpacker()
    packer._payloads = packer._pdus = unpacker._next_payload = unpacker._next_pdu = 2**32 - 1
    found = [pdu for payload in packed([b"a" * 12, b"b" * 12], 20, packer) for pdu in unpacker.push(payload)]
    assert (found, unpacker.lost_pdus, unpacker.lost_payloads) == ([(2**32 - 1, b"a" * 12), (0, b"b" * 12)], 0, 0)


def test_other_payloads_are_refused_and_change_nothing():
    rng, unpacker = np.random.default_rng(0), Unpacker()
    (good,) = packed([b"hello"], 60)
    strangers = [b"", bytes(60), good[:10] + bytes(50), good[:-1] + b"x", *(rng.bytes(60) for _ in range(3000))]
    for payload in strangers + [good[:2] + rng.bytes(58) for _ in range(300)]:
        with pytest.raises(ValueError, match="packet_encoder"):
            unpacker.push(payload)
    with pytest.raises(ValueError, match="format 1"):
        unpacker.push(b"\xd2" + good[1:])
    assert unpacker.push(good) == [(0, b"hello")] and unpacker.lost_payloads == 0


def test_sizes_past_the_limits_are_refused(monkeypatch):
    with pytest.raises(ValueError, match="no room"):
        Packer(12)
    payloads = packed([bytes(101), b"next"], 20)
    monkeypatch.setattr(packet_layer, "MAX_PDU_BYTES", 100)
    with pytest.raises(ValueError, match="split it"):
        Packer(20).add(bytes(101))
    found, unpacker = unpacked(payloads)
    assert (found, unpacker.lost_pdus) == ([(1, b"next")], 1)
