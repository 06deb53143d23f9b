"""The detector that takes the sum of antenna panels."""

import math
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...phy import checks
from ...phy.detection.algorithms import FROM_STATISTICS
from ...phy.detection.api import detect_from_statistics
from ...phy.modulation.constellation import per_user
from ...phy.panels.excerpt import Excerpt
from ...phy.panels.shares import Share, add_shares
from ..receive.detecting import DetectingBlock, DetectorArguments, in_stream_order, tagged_phase
from ..receive.reports import STATS, frame_report
from ..runtime import arguments
from ..runtime.gatherer import Gatherer
from ..runtime.packets import MalformedPacket, Packet, Port
from ..runtime.radio_clock import is_time
from ..runtime.tags import ABSENT, FRAME_ID, FRAME_START, RX_TIME, make_tags
from . import panel_link
from .panel_roster import Arrival, Roster

MAX_PANELS = 256
_MISSING = "missing_panels"
# Panels time a frame a few samples apart; no frame is this short.
_TIME_SLACK_SECONDS = 20e-6
_LONGEST_NAP_SECONDS, _LONGEST_POLL_SECONDS = 0.005, 1.0


class _Part(NamedTuple):
    packet: Packet
    header: panel_link.PanelHeader
    share: Share


class panel_detector(DetectingBlock):
    """Adds the packets of several `panel_matched_filter` blocks, and detects as `mimo_detector` would on all antennas.

    Inputs: one for each panel. Packets are matched by rx_time, or else by frame_start, or else by frame_id.
        A panel whose data shows another frame, or holds NaN, is left out.
    Outputs: those of `mimo_detector`. A frame made without some panels names them in the tag missing_panels.
    Message output `stats`: that of `mimo_detector`, with missing_panels and the number of antennas used.

    timeout: seconds that a frame waits for a panel. One that misses it is left out until it keeps up again.
    """

    def __init__(
        self,
        num_panels: int,
        num_users: int,
        constellation: Any = "16qam",
        algorithm: str = "ncs-iga",
        iterations: int | None = None,
        damping: float | None = None,
        guard: bool = True,
        len_tag_key: str = "packet_len",
        *,
        timeout: float = 1.0,
        threads: int = 1,
    ) -> None:
        num_panels = checks.whole_number("num_panels", num_panels, 1, MAX_PANELS)
        self._num_users, self._timeout = arguments.num_users(num_users), checks.real_number("timeout", timeout, 1e-3)
        algorithm = checks.one_of("algorithm", algorithm, FROM_STATISTICS)
        settings = DetectorArguments(
            per_user(constellation, self._num_users), algorithm, iterations, damping, guard, threads
        )
        super().__init__("panel_detector", [Port(np.float32, self._num_users)] * num_panels, settings, len_tag_key)
        self._roster = Roster(num_panels, self._timeout, self._drop)
        self._parts: dict[int, _Part] = {}
        self._missing: list[int] = []
        self._waited = 0.0
        self._waiting_since: float | None = None
        self._last_input = time.monotonic()

    def missing_panels(self) -> list[int]:
        """The inputs that the latest frame had to do without."""
        return list(self._missing)

    def set_algorithm(self, algorithm: str) -> None:
        super().set_algorithm(checks.one_of("algorithm", algorithm, FROM_STATISTICS))

    def set_constellation(self, constellation: Any) -> None:
        self._change(constellation=per_user(constellation, self._num_users))

    def _pair(self, gatherers: Sequence[Gatherer]) -> list[Packet] | None:
        # Only time spent waiting counts against a panel: it is not late because this block or the next is slow.
        now = time.monotonic()
        self._waited += 0 if self._waiting_since is None else now - self._waiting_since
        for index, gatherer in enumerate(gatherers):
            while gatherer.queue and self._roster.has_room(index):
                try:
                    self._roster.add(index, _arrival(gatherer.queue.popleft().packet), self._waited)
                except MalformedPacket as fault:
                    self._drop(f"panel {index}: {fault}")
        self._parts = self._roster.next_frame(self._waited) or {}
        self._waiting_since = None if self._parts else now
        return [part.packet for part in self._parts.values()] or None

    def _process(self, packets: list[Packet]) -> Iterator[None]:
        parts, settings = self._usable(self._alike(self._parts)), self._settings
        self._note_missing([index for index in range(len(self._inputs)) if index not in parts])
        first, missing = next(iter(parts.values())), self._missing
        slices = []
        for subcarriers in panel_link.slices(first.header, settings.threads):
            with np.errstate(all="ignore"):
                gram, matched, phase = add_shares([part.share.subcarriers(subcarriers) for part in parts.values()])
            slices.append(detect_from_statistics(gram, matched, phase=phase, **settings._asdict()))
            yield
        found = in_stream_order(slices)

        tags = first.packet.tags_without(ABSENT, *panel_link.LINK_KEYS)
        tags += make_tags({ABSENT: _absent_everywhere(parts), _MISSING: missing or None})
        self._emit(Packet(found.symbols, tags), Packet(found.variance, tags))
        if self._subscribed(STATS):
            used = {_MISSING: missing, "antennas": sum(part.header.num_antennas for part in parts.values())}
            self._publish(STATS, frame_report(Packet(found.symbols, tags), found, settings.constellation) | used)

    def start(self) -> bool:
        self._last_input, self._waiting_since = time.monotonic(), None
        return super().start()

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        """Asking for an input that has ended would end this block, so poll them all while any may have more."""
        needs = super().forecast(noutput_items, ninputs)
        if self._roster.waiting or time.monotonic() - self._last_input < min(self._timeout, _LONGEST_POLL_SECONDS):
            return [0] * ninputs
        if any(needs) and noutput_items <= 1:
            return [int(index == self._roster.leader) for index in range(ninputs)]
        return needs

    def handle_general_work(self, noutput_items: int, ninput_items: list[int], inputs: list, outputs: list) -> int:
        busy = self._waiting_since is None
        status = super().handle_general_work(noutput_items, ninput_items, inputs, outputs)
        if busy or any(count and self._roster.has_room(index) for index, count in enumerate(ninput_items)):
            self._last_input = time.monotonic()
        else:
            time.sleep(min((time.monotonic() - self._last_input) / 4, _LONGEST_NAP_SECONDS))
        return status

    def _alike(self, parts: dict[int, _Part]) -> dict[int, _Part]:
        """Those that have the frame size that most have."""
        usual = Counter(part.share.matched.shape for part in parts.values()).most_common(1)[0][0]
        for index, part in parts.items():
            if part.share.matched.shape != usual:
                self._drop(f"panel {index} has {part.share.matched.shape[:2]} symbols and subcarriers, not {usual[:2]}")
        return {index: part for index, part in parts.items() if part.share.matched.shape == usual}

    def _usable(self, parts: dict[int, _Part]) -> dict[int, _Part]:
        """NaN in one share would erase the sum. If all have some, the sum is erased where they do."""
        heard = {index: part for index, part in parts.items() if not _is_blank(part)}
        if not heard and len(parts) < len(self._inputs):
            raise MalformedPacket(f"a frame has only panel {min(parts)}, which has NaN or nothing at all in it")
        usable = {index: part for index, part in heard.items() if np.isfinite(part.packet.data).all()} or parts
        for index in parts.keys() - usable.keys():
            self._drop(f"panel {index} has NaN or nothing at all in a frame; check its radio and its estimator")
        return usable

    def _note_missing(self, missing: list[int]) -> None:
        if missing != self._missing:
            lost = f"going on without panel{'s' * (len(missing) > 1)} {', '.join(map(str, missing))}"
            self._warn(lost if missing else "all panels are back")
        self._missing = missing


def _arrival(packet: Packet) -> Arrival:
    header = panel_link.read_header(packet)
    try:
        phase = tagged_phase(packet, header.num_symbols, header.num_subcarriers, header.num_users)
    except ValueError as error:
        raise MalformedPacket(f"a tag is wrong: {error}") from None
    share = panel_link.share_in(packet, header)._replace(phase=phase)
    if (np.einsum("knn->kn", share.gram) < 0).any():
        raise MalformedPacket("a packet is damaged: its Gram matrix gives a user a negative power")
    part = _Part(packet, header, share)
    return Arrival(*_place(packet, header), packet.data.nbytes, part, Excerpt(share), header.serial)


def _place(packet: Packet, header: panel_link.PanelHeader) -> tuple[float, float]:
    """When its frame began, by the best tag that it has; and how far other panels' figures may differ."""
    if is_time(stamp := packet.get(RX_TIME)):
        return sum(stamp), _TIME_SLACK_SECONDS
    # Frames start more than a symbol apart, and a symbol is longer than the number of subcarriers.
    for key, slack in ((FRAME_START, header.num_subcarriers), (FRAME_ID, 0)):
        if isinstance(place := packet.get(key), int | float) and math.isfinite(place):
            return place, slack
    raise MalformedPacket("a packet has no rx_time, and no number in frame_start or frame_id, to match it by")


def _is_blank(part: _Part) -> bool:
    """Whether it holds the zeros that a panel sends for NaN. One that merely hears nobody tags all users absent."""
    return not part.share.gram.any() and not np.all(part.packet.get(ABSENT, False))


def _absent_everywhere(parts: dict[int, _Part]) -> np.ndarray | None:
    """A user whom one panel cannot hear may be in plain view of another."""
    flags = [(np.ravel(part.packet.get(ABSENT, ())), part.header.num_users) for part in parts.values()]
    if any(len(own) != num_users for own, num_users in flags):
        return None
    return np.all([own != 0 for own, _ in flags], axis=0).astype(np.uint8)
