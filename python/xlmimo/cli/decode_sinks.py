"""The ends of `xlmimo decode`'s flowgraph: they save bits as they come, and keep a small record of each frame."""

from typing import Any

import numpy as np
import pmt
from scipy.special import expit

from ..blocks.receive.reports import PAYLOADS
from ..blocks.runtime.framing import FramedBlock
from ..blocks.runtime.packets import Packet, Port
from ..blocks.runtime.tags import ABSENT, CARRIER_OFFSET, FRAME_START, NOISE_VAR, RX_TIME, USER_OFFSETS, read_pdu
from ..files.growing_array import Append
from ..phy.detection.result import sinr_db
from ..phy.evm import evm_db
from ..phy.waveforms.burst.frame import Frame

_PLOTTED_SYMBOLS = 4000


class FrameSink(FramedBlock):
    """Takes the receiver's stream outputs. `save_bits` gets each frame's decisions [user, bit]."""

    def __init__(self, frame: Frame, num_antennas: int, save_bits: Append | None, for_plot: bool) -> None:
        users = frame.num_users
        inputs = [Port(np.float32, users * frame.bits_per_symbol), Port(np.complex64, users), Port(np.float32, users)]
        super().__init__("decode", inputs + [Port(np.complex64, num_antennas)] * for_plot, [])
        self._frame, self._save_bits = frame, save_bits
        per_user = [(name, np.float32, (users,)) for name in ("sinr_db", "evm_db", "offset", "expected_ber")]
        self._record = np.dtype([("start", np.int64), ("time", np.float64), ("absent", bool, (users,)), *per_user])
        self._records = bytearray()
        self._symbols = np.empty((0, users), np.complex64)
        self.first_gains = np.zeros((frame.num_subcarriers, users, num_antennas if for_plot else 0), np.float32)

    def records(self) -> np.ndarray:
        """For each frame its start and time; for each user too, its quality and offset in subcarriers."""
        return np.frombuffer(self._records, self._record)

    def symbols(self) -> np.ndarray:
        """The first detected symbols [count, user], NaN where a user was absent."""
        return self._symbols

    def _process(self, packets: list[Packet]) -> None:
        frame, (llr, symbols, variance) = self._frame, packets[:3]
        by_user = llr.data.reshape(len(llr.data), frame.num_users, -1)
        own = [by_user[:, user, : each.bits_per_symbol].ravel() for user, each in enumerate(frame.constellations)]
        if self._save_bits:
            bits = np.zeros((frame.num_users, max(map(len, own))), np.uint8)
            for row, values in zip(bits, own, strict=True):
                row[: len(values)] = values > 0
            self._save_bits(bits)

        record = np.zeros((), self._record)
        record["start"], record["time"] = llr.get(FRAME_START), sum(llr.get(RX_TIME))
        record["absent"] = llr.get(ABSENT)
        record["offset"] = llr.get(CARRIER_OFFSET) + llr.get(USER_OFFSETS)
        record["sinr_db"] = sinr_db(variance.data)
        record["evm_db"] = evm_db(symbols.data, variance.data, frame.constellations)
        record["expected_ber"] = [expit(-np.abs(values)).mean() for values in own]
        self._records += record.tobytes()
        if len(packets) > 3:
            self._keep_for_plot(symbols, packets[3], record["absent"])

    def _keep_for_plot(self, symbols: Packet, channel: Packet, absent: np.ndarray) -> None:
        if room := _PLOTTED_SYMBOLS - len(self._symbols):
            self._symbols = np.concatenate([self._symbols, np.where(absent, np.nan, symbols.data[:room])])
        if (new := ~absent & ~self.first_gains.any(axis=(0, 2))).any():
            gains = np.abs(channel.data.reshape(self.first_gains.shape)[:, new]) ** 2
            self.first_gains[:, new] = gains / channel.get(NOISE_VAR)


class PayloadSink(FramedBlock):
    """Takes the decoder's PDUs, which come user by user. `save_bits` gets each frame's payloads [user, bit]."""

    def __init__(self, frame: Frame, save_bits: Append | None, save_passed: Append | None) -> None:
        super().__init__("decode", [], [])
        self._save_bits, self._save_passed = save_bits, save_passed
        self._bytes = np.zeros((frame.num_users, max(map(frame.payload_bytes, range(frame.num_users)))), np.uint8)
        self._passed = bytearray()
        self._add_message_input(PAYLOADS, self._take)

    def passed(self) -> np.ndarray:
        """Whether each payload [frame, user] passed its CRC."""
        return np.frombuffer(self._passed, bool).reshape(-1, len(self._bytes))

    def take_leftovers(self) -> None:
        """After the run: GNU Radio may end a block before it has handled its last messages."""
        block, port = self.gateway.to_basic_block(), pmt.intern(PAYLOADS)
        while block.nmsgs(port):
            self._take(block.delete_head_nowait(port))

    def _take(self, message: Any) -> None:
        metadata, payload = read_pdu(message)
        self._bytes[metadata["user"], : len(payload)] = np.frombuffer(payload, np.uint8)
        self._passed.append(metadata["crc_ok"])
        if metadata["user"] == len(self._bytes) - 1:
            if self._save_bits:
                self._save_bits(np.unpackbits(self._bytes, axis=1))
            if self._save_passed:
                self._save_passed(np.array(self._passed[-len(self._bytes) :]))
