"""Each user's bit and payload error rates."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ...phy.burst.frame import Frame
from ...sim.error_counts import RECEIVED, SENT, Entry, ErrorCounts, Matcher
from ..runtime import arguments
from ..runtime.composite import CompositeBlock
from ..runtime.framing import FramedBlock
from ..runtime.gatherer import Gatherer
from ..runtime.internals import has_ended
from ..runtime.packets import MalformedPacket, Packet, Port
from ..runtime.tags import FRAME_ID, FRAME_START, read_pdu

_ERRORS = "errors"
_PAUSE_SECONDS = 0.005


class error_rate_sink(CompositeBlock):
    """Compares LLRs (input 0) with the bits sent (input 1), and PDUs on `received` with those on `sent`.

    Frames pair by frame_start, or else by frame_id, or else in order. The totals leave on `errors` after each
    frame, and are printed when the flowgraph ends.

    count_bits: False leaves out the two stream inputs.
    """

    def __init__(self, frame: Frame, count_bits: bool = True, len_tag_key: str = "packet_len") -> None:
        self._ledger = ledger = _Ledger(ErrorCounts(arguments.frame(frame), bool(count_bits)))
        # A block ends with the first of its inputs, so each input has a block of its own.
        streams = [_BitInput(ledger, side, frame, len_tag_key) for side in (RECEIVED, SENT) if count_bits]
        super().__init__("error_rate_sink", [stream.port for stream in streams], [])
        for index, stream in enumerate(streams):
            self.connect((self, index), stream)
        payloads = {"sent": _PayloadInput(ledger, SENT), "received": _PayloadInput(ledger, RECEIVED)}
        for name, block in payloads.items():
            self.message_port_register_hier_in(name)
            self.msg_connect(self, name, block, "in")
        ledger.publisher = streams[0] if streams else payloads["received"]
        self.message_port_register_hier_out(_ERRORS)
        self.msg_connect(ledger.publisher, _ERRORS, self, _ERRORS)

    def counts(self) -> dict[str, Any]:
        """frames (sent), missed_frames, false_frames; and by user bits, bit_errors, payloads, payload_errors."""
        with self._ledger.lock:
            return self._ledger.counts.totals()


class _Ledger:
    """The counts that the inputs' threads share."""

    publisher: "_Input"

    def __init__(self, counts: ErrorCounts) -> None:
        self.counts = counts
        self.lock = threading.Lock()
        self.running = 0

    def enter(self, matcher: Matcher, side: int, content: Any, look_up: Callable[[str], Any]) -> None:
        place = [value if isinstance(value := look_up(key), int | float) else None for key in (FRAME_START, FRAME_ID)]
        with self.lock:
            if matcher.add(side, Entry(content, *place)) and matcher in self.counts.announced:
                self.publisher.announce(self.counts.totals())


class _Input(FramedBlock):
    """Feeds one side of some matchers. The last input to stop prints the report."""

    def __init__(
        self, ledger: _Ledger, side: int, matchers: list[Matcher], ports: list[Port], len_tag_key: str = "packet_len"
    ) -> None:
        super().__init__("error_rate_sink", ports, [], len_tag_key)
        self._ledger, self._side, self._matchers = ledger, side, matchers
        self._add_message_output(_ERRORS)

    def announce(self, totals: dict[str, Any]) -> None:
        self._publish(_ERRORS, totals)

    def start(self) -> bool:
        with self._ledger.lock:
            self._ledger.running += 1
            for matcher in self._matchers:
                matcher.ended[self._side] = False
        return super().start()

    def stop(self) -> bool:
        with self._ledger.lock:
            # Frames on their way through a flowgraph that is stopped from outside were not missed.
            if has_ended(self.gateway, if_unknown=True) or self.gateway.finished():
                for matcher in self._matchers:
                    matcher.end(self._side)
            self._ledger.running -= 1
            if not self._ledger.running:
                print(self._ledger.counts.report(), flush=True)
        return super().stop()


class _BitInput(_Input):
    def __init__(self, ledger: _Ledger, side: int, frame: Frame, len_tag_key: str) -> None:
        self._shape = (frame.data_symbols * frame.num_subcarriers, frame.num_users, frame.bits_per_symbol)
        width = frame.num_users * frame.bits_per_symbol
        sent = Port(np.uint8, width, tagged=False, packet_items=self._shape[0])
        self.port = sent if side == SENT else Port(np.float32, width)
        super().__init__(ledger, side, [ledger.counts.bits], [self.port], len_tag_key)

    def _pair(self, gatherers: Sequence[Gatherer]) -> list[Packet] | None:
        """A damaged packet goes to `_process` too, to keep its place."""
        return [gatherers[0].queue.popleft().packet] if gatherers[0].queue else None

    def _process(self, packets: list[Packet]) -> Iterator[None]:
        (packet,), (matcher,) = packets, self._matchers
        try:
            bits = packet.shaped(self._shape[0]).reshape(self._shape) > 0
        except MalformedPacket as fault:
            self._drop(packet.fault or str(fault))
            bits = None  # It keeps its place, for frames that pair in order.
        # A file or a pattern has no pace of its own, so it waits. A live source must not, or the receiver starves.
        if self._side == SENT and packet.get(FRAME_START) is None:
            while matcher.is_full(SENT):
                time.sleep(_PAUSE_SECONDS)
                yield
            if matcher.has_no_use_for(SENT) and packet.get(FRAME_ID) is None:
                self._finish()
        self._ledger.enter(matcher, self._side, bits, packet.get)

    def stop(self) -> bool:
        if self._finishing:
            self._gatherers = []  # The rest of a pattern that nobody needs is no loss.
        return super().stop()


class _PayloadInput(_Input):
    def __init__(self, ledger: _Ledger, side: int) -> None:
        super().__init__(ledger, side, ledger.counts.payloads, [])
        self._add_message_input("in", self._accept)

    def _process(self, packets: list[Packet]) -> None:
        """All its work comes as messages."""

    def _accept(self, message: Any) -> None:
        try:
            metadata, payload = read_pdu(message)
        except ValueError as error:
            raise MalformedPacket(str(error)) from None
        user = metadata.get("user")
        if not isinstance(user, int) or not 0 <= user < len(self._matchers):
            raise MalformedPacket(f"a PDU's user is {user!r:.40}, not a number from 0 to {len(self._matchers) - 1}")
        content = payload if metadata.get("crc_ok", True) else b""
        self._ledger.enter(self._matchers[user], self._side, content, metadata.get)

    def stop(self) -> bool:
        self._handle_waiting("in")
        return super().stop()
