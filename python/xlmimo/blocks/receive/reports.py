"""What blocks say about each frame, in tags and on their message ports."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pmt

from ...phy.burst.frame import Frame
from ...phy.core.reception import Reception
from ...phy.detection.result import Detection
from ...phy.estimation.bursts.handover import Exported
from ...phy.modulation.evm import evm_db
from ..runtime.packets import Packet
from ..runtime.tags import (
    ABSENT,
    ANTENNA_DELAYS,
    ANTENNAS_LEFT_OUT,
    CARRIER_OFFSET,
    FRAME_ID,
    FRAME_START,
    NOISE_VAR,
    PHASE,
    PHASE_DRIFT,
    RX_TIME,
    SUBCARRIER_BINS,
    USER_OFFSETS,
    Tag,
    make_tags,
    to_pmt,
)

STATS = "stats"
PAYLOADS = "payloads"
_IDENTITY = (FRAME_ID, FRAME_START, RX_TIME)
_USER, _CRC_OK, _SINR_DB, _ABSENT = map(pmt.intern, ("user", "crc_ok", "sinr_db", ABSENT))


def facts(packet: Packet, number: int | None = None) -> dict[str, Any]:
    """The tags that describe a packet's frame. `number` names one that has no frame_id."""
    keys = (*_IDENTITY, CARRIER_OFFSET, USER_OFFSETS, ABSENT, ANTENNA_DELAYS, ANTENNAS_LEFT_OUT)
    found = {tag.key: tag.value for tag in packet.tags if tag.key in keys and tag.offset == 0}
    return found if number is None else {FRAME_ID: number} | found


def user_tags(offsets: np.ndarray, absent: np.ndarray) -> dict[str, Any]:
    return {USER_OFFSETS: offsets.astype(np.float32), ABSENT: absent.astype(np.uint8)}


def subcarrier_bins(frame: Frame) -> Any:
    return to_pmt(frame.frequencies[: frame.num_subcarriers].astype(np.float32))


def channel_packet(estimate: Exported, frame_tags: list[Tag], bins: Any) -> Packet:
    model = {NOISE_VAR: estimate.noise_var, PHASE: estimate.phase, PHASE_DRIFT: estimate.drift, SUBCARRIER_BINS: bins}
    return Packet(estimate.h, [tag for tag in frame_tags if tag.key == FRAME_ID] + make_tags(model))


def frame_report(packet: Packet, found: Detection, constellation: Any) -> dict[str, Any]:
    """What the tags of `packet` say about its frame, and how its detection went."""
    return facts(packet) | {
        "sinr_db": np.asarray(found.sinr_db(), np.float32),
        "evm_db": evm_db(found.symbols, found.variance, constellation),
        "fell_back": float(found.fell_back.mean()),
        "iterations": float(found.iterations.mean()),
    }


def reception_report(tags: Mapping[str, Any], reception: Reception) -> dict[str, Any]:
    figures = {name: getattr(reception, name) for name in ("sinr_db", "evm_db", "fell_back", "iterations", "step")}
    return {**tags, **user_tags(reception.user_offsets, reception.absent), **figures}


def absent_users(packet: Packet, llr: np.ndarray, ok: np.ndarray) -> np.ndarray:
    """By the packet's tag, or failing that those whose LLRs [element, user, bit] are all zero."""
    if ok.all():  # The usual case, which needs no pass over the LLRs.
        return ~ok
    tagged = np.ravel(packet.get(ABSENT, ()))
    return tagged != 0 if len(tagged) == llr.shape[1] else ~llr.any(axis=(0, 2))


def payload_pdus(
    tags: Mapping[str, Any], payloads: Sequence[bytes], ok: np.ndarray, sinr_db: np.ndarray | None, absent: np.ndarray
) -> Iterator[Any]:
    """A PDU for each user. The frame's part of the metadata is made once, as PMTs are slow to make."""
    shared = to_pmt({key: tags[key] for key in _IDENTITY if key in tags})
    for user, (payload, passed) in enumerate(zip(payloads, ok.tolist(), strict=True)):
        metadata = pmt.dict_add(
            pmt.dict_add(shared, _USER, pmt.from_long(user)), _CRC_OK, pmt.PMT_T if passed else pmt.PMT_F
        )
        if not passed:
            metadata = pmt.dict_add(metadata, _ABSENT, pmt.from_bool(bool(absent[user])))
        if sinr_db is not None:
            metadata = pmt.dict_add(metadata, _SINR_DB, pmt.from_double(float(sinr_db[user])))
        yield pmt.cons(metadata, to_pmt(payload))
