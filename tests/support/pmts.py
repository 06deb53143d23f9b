"""PDUs, times and what stock sinks keep, by GNU Radio's own conversions."""

import struct

import numpy as np
import pmt
from gnuradio.xlmimo import qa


def radio_time(seconds, fraction):
    """The value of UHD's rx_time tag. The fraction may lie outside 0 to 1."""
    carry, fraction = divmod(fraction, 1.0)
    return pmt.make_tuple(pmt.from_uint64(seconds + int(carry)), pmt.from_double(fraction))


def make_pdu(metadata, payload):
    # A u8vector's serial form is far quicker to read than a list is.
    vector = pmt.deserialize_str(struct.pack(">BBIBB", 10, 0, len(payload), 1, 0) + payload)
    return pmt.cons(pmt.to_pmt(metadata), vector)


def read_pdu(message):
    return pmt.to_python(pmt.car(message)) or {}, bytes(pmt.u8vector_elements(pmt.cdr(message)))


def post(block, port, message):
    block.to_basic_block()._post(pmt.intern(port), message)  # GNU Radio has no other way from outside a flowgraph.


def end(block):
    """Tell a block that only messages drive that no more will come."""
    post(block, "system", pmt.cons(pmt.intern("done"), pmt.from_long(1)))


def stored(store):
    """All that a Message Debug was sent, though it may have ended before it handled the last."""
    handled = [store.get_message(index) for index in range(store.num_messages())]
    port = pmt.intern("store")
    return handled + [store.delete_head_nowait(port) for _ in range(store.nmsgs(port))]


def stored_pdus(store):
    return [read_pdu(each) for each in stored(store)]


def recorded(sink, vlen):
    """What a vector sink holds, as a stream."""
    tags = [(tag.offset, str(tag.key), pmt.to_python(tag.value)) for tag in sink.tags()]
    return qa.Stream(np.reshape(sink.data(), (-1, vlen)), tags)
