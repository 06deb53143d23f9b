"""What blocks say about each frame on their message ports."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...phy.detection.result import Detection
from ...phy.evm import evm_db
from ..runtime.packets import Packet
from ..runtime.tags import ABSENT, CARRIER_OFFSET, FRAME_ID, FRAME_START, RX_TIME, USER_OFFSETS, make_pdu

STATS = "stats"
PAYLOADS = "payloads"

_IDENTITY = (FRAME_ID, FRAME_START, RX_TIME)


def _facts(packet: Packet, keys: Sequence[str]) -> dict[str, Any]:
    return {tag.key: tag.value for tag in packet.tags if tag.key in keys and tag.offset == 0}


def frame_report(packet: Packet, found: Detection, constellation: Any) -> dict[str, Any]:
    """What the tags of `packet` say about its frame, and how its detection went."""
    return _facts(packet, (*_IDENTITY, CARRIER_OFFSET, USER_OFFSETS, ABSENT)) | {
        "sinr_db": np.asarray(found.sinr_db(), np.float32),
        "evm_db": evm_db(found.symbols, found.variance, constellation),
        "fell_back": float(found.fell_back.mean()),
        "iterations": float(found.iterations.mean()),
    }


def payload_pdus(
    packet: Packet, number: int, payloads: Sequence[bytes], ok: np.ndarray, sinr_db: np.ndarray | None
) -> Iterator[Any]:
    """A PDU for each user. `number` names a frame whose packet has no frame_id."""
    facts = {FRAME_ID: number} | _facts(packet, _IDENTITY)
    for user, payload in enumerate(payloads):
        quality = {} if sinr_db is None else {"sinr_db": float(sinr_db[user])}
        yield make_pdu({"user": user, "crc_ok": bool(ok[user]), **facts, **quality}, payload)
