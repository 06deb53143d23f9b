"""A sender after 2^32 payloads, which no test can wait for, against the format."""

import pytest
from gnuradio.xlmimo.phy.packets.packer import Packer
from support.packets import session_of, written


@pytest.mark.parametrize("size", [20, 60])
def test_numbers_wrap_round(size):
    packer, pdus, payloads = Packer(size), [b"a" * size, b"b" * size], []
    packer._payloads, packer._pdus, packer._offset = 2**32 - 1, 2**32 - 1, 2**48 - 1
    for pdu in pdus:
        packer.add(pdu)
    while packer:
        payloads.append(packer.next_payload())
    assert payloads == written(pdus, size, session_of(payloads[0]), 2**32 - 1, 2**48 - 1)
