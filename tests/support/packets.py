"""A sender of packets, written from the format in docs/how-to/data-link.md."""

import zlib

HEADER_BYTES, CHECK_BYTES, LONGEST_FRAGMENT = {1: 10, 2: 22}, {1: 0, 2: 4}, 2**14 - 1


def _big_endian(value, length):
    return (value % 256**length).to_bytes(length, "big")


def written(pdus, size, session=b"name", first=0, offset=0):
    """Payloads of this size for PDUs that all wait at once. Payloads and PDUs are numbered from `first`."""
    version, payloads, index, done = 1 + (size >= 29), [], 0, 0
    while index < len(pdus):
        fields, body = _big_endian(first + len(payloads), 4) + _big_endian(first + index, 4), b""
        fields += (session + _big_endian(offset, 6)) * (version - 1)
        while index < len(pdus):
            pdu, room = pdus[index], size - HEADER_BYTES[version] - len(body) - 2
            data = pdu[done:][: min(max(room, 0), LONGEST_FRAGMENT)]
            last = done + len(data) == len(pdu) and len(data) + CHECK_BYTES[version] <= room
            if not (data or last):
                break
            check = _big_endian(zlib.crc32(session + _big_endian(first + index, 4) + pdu), CHECK_BYTES[version] * last)
            body += _big_endian((done == 0) << 15 | last << 14 | len(data), 2) + data + check
            index, done, offset = index + last, 0 if last else done + len(data), offset + len(data)
        header = bytes([0xD0 + version, index < len(pdus)]) + fields
        payloads.append((header + _big_endian(zlib.crc32(header), 2 * (version - 1)) + body).ljust(size, b"\0"))
    return payloads


def session_of(payload):
    return payload[10:14]
