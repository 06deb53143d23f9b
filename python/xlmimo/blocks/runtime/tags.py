"""Stream tags and PDUs, to and from plain Python values."""

import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pmt

ABSENT = "absent"
ANTENNA_DELAYS = "antenna_delays"
ANTENNAS_LEFT_OUT = "antennas_left_out"
CARRIER_OFFSET = "carrier_offset"
CHANNEL_STARTS = "channel_starts"
FRAME_ID = "frame_id"
FRAME_START = "frame_start"
NOISE_VAR = "noise_var"
PHASE = "phase"
PHASE_DRIFT = "phase_drift"
RX_RATE = "rx_rate"
RX_TIME = "rx_time"
SUBCARRIER_BINS = "subcarrier_bins"
USER_OFFSETS = "user_offsets"

_VECTOR_MAKERS = {
    np.complex64: pmt.init_c32vector,
    np.complex128: pmt.init_c64vector,
    np.float32: pmt.init_f32vector,
    np.float64: pmt.init_f64vector,
    np.uint8: pmt.init_u8vector,
}
# A serialised u8vector's tags, length and padding. Reading one is ten times as fast as making one from a list.
_U8VECTOR = struct.Struct(">BBIBB")


class Tag(NamedTuple):
    """A stream tag. `offset` counts from the start of its packet; `value` stays a PMT until someone needs it."""

    offset: int
    key: str
    value: Any
    source: Any = pmt.PMT_F


def to_pmt(value: Any) -> Any:
    """Like pmt.to_pmt, but it takes NumPy scalars and PMTs too, at any depth. Arrays are flattened."""
    if isinstance(value, pmt.pmt_base):
        return value
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bool):
        return pmt.from_bool(value)
    if isinstance(value, int):
        return pmt.from_long(value) if value < 2**63 else pmt.from_uint64(value)
    if isinstance(value, float):
        return pmt.from_double(value)
    if isinstance(value, bytes):
        return pmt.deserialize_str(_U8VECTOR.pack(0x0A, 0, len(value), 1, 0) + value)
    if isinstance(value, np.ndarray):
        items, make = value.ravel().tolist(), _VECTOR_MAKERS.get(value.dtype.type)
        return make(len(items), items) if make else to_pmt(items)
    if isinstance(value, Mapping):
        result = pmt.make_dict()
        for key, entry in value.items():
            result = pmt.dict_add(result, pmt.intern(key), to_pmt(entry))
        return result
    if isinstance(value, tuple):
        return pmt.make_tuple(*map(to_pmt, value))
    if isinstance(value, list):
        result = pmt.make_vector(len(value), pmt.PMT_NIL)
        for index, entry in enumerate(value):
            pmt.vector_set(result, index, to_pmt(entry))
        return result
    return pmt.to_pmt(value)


def from_pmt(value: Any) -> Any:
    """Like pmt.to_python, but quicker for what tags mostly hold. A value with no Python form stays a PMT."""
    if pmt.is_integer(value):
        return pmt.to_long(value)
    if pmt.is_real(value):
        return pmt.to_double(value)
    if pmt.is_f32vector(value):
        return np.array(pmt.f32vector_elements(value), np.float32)
    try:
        return pmt.to_python(value)
    except ValueError:
        return value


def make_tags(values: Mapping[str, Any], offset: int = 0) -> list[Tag]:
    """A tag on one item for each entry that is not None."""
    return [Tag(offset, key, to_pmt(value)) for key, value in values.items() if value is not None]


def time_to_pmt(seconds: int, fraction: float) -> Any:
    """A time as UHD writes it in rx_time and tx_time. The fraction may lie outside 0 to 1."""
    carry, fraction = divmod(fraction, 1.0)
    return pmt.make_tuple(pmt.from_uint64(max(seconds + int(carry), 0)), pmt.from_double(fraction))


def make_pdu(metadata: Mapping[str, Any], payload: bytes) -> Any:
    """A PDU of bytes."""
    return pmt.cons(to_pmt(metadata), to_pmt(payload))


def pdu_field(message: Any, key: str, default: Any = None) -> Any:
    """One entry of a PDU's metadata, without the cost of converting the rest."""
    name, metadata = pmt.intern(key), pmt.car(message) if pmt.is_pair(message) else pmt.PMT_NIL
    known = pmt.is_dict(metadata) and pmt.dict_has_key(metadata, name)
    return from_pmt(pmt.dict_ref(metadata, name, pmt.PMT_NIL)) if known else default


def pdu_length(message: Any) -> int:
    if not (pmt.is_pair(message) and pmt.is_u8vector(data := pmt.cdr(message))):
        raise ValueError("the message is not a PDU of bytes: send a pair of a dictionary and a u8vector")
    return int(pmt.length(data))


def pdu_bytes(message: Any) -> bytes:
    return pmt.serialize_str(pmt.cdr(message))[_U8VECTOR.size :] if pdu_length(message) else b""


def read_pdu(message: Any) -> tuple[dict[str, Any], bytes]:
    """The metadata and bytes of a PDU."""
    data, metadata = pdu_bytes(message), from_pmt(pmt.car(message))
    return metadata if isinstance(metadata, dict) else {}, data
