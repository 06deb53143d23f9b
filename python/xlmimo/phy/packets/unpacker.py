"""One user's payloads back to PDUs. Each comes out once and whole, or is counted as lost."""

from collections import OrderedDict, deque
from dataclasses import dataclass, field
from typing import NamedTuple

from . import packer, packet_format
from .gaps import Gap, Gaps
from .packet_format import NUMBERS, OFFSETS, Fragment, PayloadHeader

_SESSIONS = 64  # That are remembered, so that a late frame of an earlier one is no restart.
_RECENT_PAYLOADS = 64  # By which version 1 knows a repeat.


class Pdu(NamedTuple):
    number: int
    data: bytes


@dataclass
class _Session:
    """A sender from one start to the next. All before the next payload and PDU has been given out or counted."""

    name: bytes = b""
    next_payload: int = 0
    next_pdu: int = 0
    end: int = 0  # The sender's offset after the last PDU that was given out.
    more: bool = False
    recent: deque[bytes] = field(default_factory=lambda: deque(maxlen=_RECENT_PAYLOADS))


class Unpacker:
    def __init__(self) -> None:
        self.pdus = self.bytes = self._lost_pdus = self._lost_payloads = 0
        self.gaps = Gaps()  # Those after which a PDU has arrived.
        self.was_heard = False
        self._session = _Session()
        self._sessions: OrderedDict[bytes, _Session] = OrderedDict()
        self._partial: bytearray | None = None
        self._failed = 0  # Frames since the last good one. The next good one's number says how many were lost.
        self._in_a_gap = self._finished = False

    def counts(self) -> dict[str, int]:
        at_the_end = self._lost_at_the_end()
        lost = {"lost_pdus": self._lost_pdus + bool(at_the_end), "lost_payloads": self._lost_payloads + at_the_end}
        return {"pdus": self.pdus, "bytes": self.bytes, **lost}

    @property
    def ends_in_a_gap(self) -> bool:
        return self._in_a_gap or self._lost_at_the_end() > 0

    def fail(self) -> None:
        """The user was in a frame, and its CRC failed."""
        self._failed += 1
        self.was_heard = True

    def finish(self) -> None:
        """No more will come. If the sender had more, that was at least one payload and one PDU."""
        self._finished = True

    def push(self, payload: bytes, has_room: bool = True) -> list[Pdu]:
        """The PDUs that this payload completes; without `has_room`, they count as lost.

        Raises ValueError, and changes nothing, if the payload is not a Packer's.
        """
        header, fragments = packet_format.read(payload)
        self.was_heard = True
        if (session := self._session_of(header, payload)) is None:
            return []
        self._catch_up(session, header)
        pdus, end = [], header.offset
        for fragment in fragments:
            end += len(fragment.data)
            if pdu := self._join(fragment, has_room):
                self._count(pdu, end)
                pdus.append(pdu)
        self._lost_payloads += not has_room and any(fragment.last for fragment in fragments)
        return pdus

    def _lost_at_the_end(self) -> int:
        return max(self._failed, int(self._finished and self._session.more))

    def _session_of(self, header: PayloadHeader, payload: bytes) -> _Session | None:
        """None for a payload that has been heard before, or that comes after a later one."""
        session = self._sessions.get(header.session)
        if (
            session
            and min(_ahead(header.number, session.next_payload), _ahead(header.pdu_number, session.next_pdu)) < 0
        ):
            # Version 1 has no name for a session, so there only the same bytes again are no restart.
            if header.session or payload == session.recent[-1] or (header.number and payload in session.recent):
                return None
            session = None
        session = self._sessions[header.session] = session or _Session(header.session)
        self._sessions.move_to_end(header.session)
        if len(self._sessions) > _SESSIONS:
            self._sessions.popitem(last=False)
        if not header.session:
            session.recent.append(payload)
        return session

    def _catch_up(self, session: _Session, header: PayloadHeader) -> None:
        """Count what was lost before this payload."""
        payloads = (header.number - session.next_payload) % NUMBERS
        pdus = (header.pdu_number - session.next_pdu) % NUMBERS
        if payloads or pdus or session is not self._session:
            self._partial = None
        if session is not self._session:
            old, self._session = self._session, session
            cut_off = max(self._failed - payloads, old.more)
            if cut_off or self._in_a_gap:
                self.gaps.add(Gap(self.bytes, None))
            self._in_a_gap = False
            self._lost_payloads += cut_off
            self._lost_pdus += bool(cut_off)
            old.next_payload, old.next_pdu, old.more = old.next_payload + old.more, old.next_pdu + old.more, False
        self._lost_payloads += payloads
        self._lost_pdus += pdus
        self._in_a_gap, self._failed, self._finished = self._in_a_gap or pdus > 0, 0, False
        session.next_payload, session.next_pdu, session.more = header.number + 1, header.pdu_number, header.more

    def _join(self, fragment: Fragment, has_room: bool) -> Pdu | None:
        if fragment.first:
            self._partial = bytearray()
        if self._partial is not None and len(self._partial) + len(fragment.data) <= packer.MAX_PDU_BYTES:
            self._partial += fragment.data
        else:
            self._partial = None
        if not fragment.last:
            return None
        session, whole, self._partial = self._session, self._partial, None
        number, session.next_pdu = session.next_pdu % NUMBERS, session.next_pdu + 1
        if whole is not None and has_room and fragment.check == packet_format.pdu_check(session.name, number, whole):
            return Pdu(number, bytes(whole))
        self._lost_pdus += 1
        self._in_a_gap = True
        return None

    def _count(self, pdu: Pdu, end: int) -> None:
        """`end` is the sender's offset after this PDU."""
        session = self._session
        missing = (end - len(pdu.data) - session.end) % OFFSETS if session.name else None
        if self._in_a_gap and missing != 0:
            self.gaps.add(Gap(self.bytes, missing))
        self._in_a_gap, session.end = False, end
        self.pdus += 1
        self.bytes += len(pdu.data)


def _ahead(number: int, expected: int) -> int:
    """How far a number that wraps round lies past another; negative if it lies before."""
    return (number - expected + NUMBERS // 2) % NUMBERS - NUMBERS // 2
