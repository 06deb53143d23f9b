"""`xlmimo decode --bytes`: what each user sent, in a file of its own."""

from collections.abc import Iterator
from contextlib import suppress

from ...phy.packets.gaps import Gap, Gaps
from ...phy.packets.unpacker import Unpacker
from .outputs import ScratchFile


class UserFile:
    """One user's file. Its first good payload shows whether the user sent packets or plain payloads."""

    def __init__(self, user: int, file: ScratchFile) -> None:
        self._user, self._name, self._file = user, file.name, file
        self._unpacker = Unpacker()
        self._in_packets: bool | None = None
        self._plain_gaps = Gaps()  # Plain payloads have no numbers, so only a frame that failed shows a loss.
        self._bytes = self._strangers = self._failed = self._absent = 0

    def add(self, payload: bytes, crc_ok: bool, absent: bool) -> None:
        if not crc_ok and absent:
            self._absent += 1
            return
        if not crc_ok:
            self._failed += 1
            self._unpacker.fail()
            self._plain_gaps.add(Gap(self._bytes, len(payload)))
            return
        data = self._contents(payload)
        self._file.write(data)
        self._bytes += len(data)

    def finish(self) -> None:
        self._unpacker.finish()

    def summary(self) -> str:
        kind = {True: f"in {self._unpacker.pdus} PDUs", False: "as plain payloads", None: "as none passed its CRC"}
        return f"Saved {self._bytes} bytes of user {self._user}, {kind[self._in_packets]}, in {self._name}"

    def warnings(self) -> Iterator[str]:
        if self._in_packets is None and not self._failed:
            yield f"user {self._user} was never heard, so {self._name} is empty"
        elif not self._in_packets:
            if self._failed:
                places = self._plain_gaps.in_words(self._bytes)
                yield "; ".join([f"{self._name} has gaps: {self._failed} payloads were lost", *places])
            if self._absent and self._bytes:
                yield f"{self._name} leaves out {self._absent} frames in which the user was silent"
        elif (counts := self._unpacker.counts())["lost_pdus"]:
            lost = "at least {lost_payloads} payloads and {lost_pdus} PDUs were lost".format(**counts)
            places = self._unpacker.gaps.in_words(self._bytes, self._unpacker.ends_in_a_gap)
            yield "; ".join([f"{self._name} has gaps: {lost}", *places])
        if self._strangers:
            yield f"{self._name} leaves out {self._strangers} payloads that hold no packets"

    def _contents(self, payload: bytes) -> bytes:
        if self._in_packets is not False:
            with suppress(ValueError):
                pdus = self._unpacker.push(payload)
                self._in_packets = True
                return b"".join(pdu.data for pdu in pdus)
        if self._in_packets:
            self._strangers += 1
            return b""
        self._in_packets = False
        return payload
