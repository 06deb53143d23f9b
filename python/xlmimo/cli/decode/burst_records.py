"""What `xlmimo decode` keeps of each frame: its bits, saved as they come, and a small record."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import expit

from ...files.capture import Capture
from ...phy.burst.frame import Frame
from ...phy.burst.notices import AntennaNotices
from ...phy.core.options import Wanted
from ...phy.core.reception import Reception
from .burst_report import Results
from .outputs import OutputFiles
from .user_bytes import UserFile

COLUMNS = ("frame", "user", "start", "time_s", "present", "crc_ok", "sinr_db", "evm_db", "carrier_offset_hz")
_PLOTTED_SYMBOLS = 4000
_MOST_NOTICES = 10


class Records:
    """Puts each frame in the `files`, and keeps what the summary and the plot need."""

    def __init__(self, frame: Frame, capture: Capture, files: OutputFiles, for_plot: bool) -> None:
        users, num_antennas = frame.num_users, capture.num_antennas
        self._frame, self._files, self._sample_rate = frame, files, capture.sample_rate or frame.sample_rate
        self.user_files = [UserFile(user, file) for user, file in enumerate(files.byte_files)]
        self.wanted = Wanted(llr=frame.code_rate is None, symbols=for_plot, channel=for_plot, evm=True)
        flags = [(name, bool, (users,)) for name in ("absent", "passed")]
        per_user = [(name, np.float32, (users,)) for name in ("sinr_db", "evm_db", "offset", "expected_ber")]
        self._record = np.dtype([("start", np.int64), ("time", np.float64), *flags, *per_user])
        self._records, self._notices = bytearray(), AntennaNotices(frame)
        self.notices: list[str] = []  # About antennas that were lined up or left out.
        self.symbols = np.empty((0, users), np.complex64)  # The first to be detected, NaN where a user was absent.
        self.first_gains = np.zeros((frame.num_subcarriers, users, num_antennas if for_plot else 0), np.float32)

    def finish(self) -> Results:
        for each in self.user_files:
            each.finish()
        return Results(self._frame, self._sample_rate, np.frombuffer(self._records, self._record))

    def add(self, reception: Reception, seconds: float) -> None:
        record = np.zeros((), self._record)
        record["start"], record["time"], record["absent"] = reception.start, seconds, reception.absent
        record["offset"] = reception.carrier_offset + reception.user_offsets
        record["sinr_db"], record["evm_db"] = reception.sinr_db, reception.evm_db
        rows = [np.unpackbits(np.frombuffer(payload, np.uint8)) for payload in reception.payloads or ()]
        if reception.llr is not None:
            widths = [each.bits_per_symbol for each in self._frame.constellations]
            own = [reception.llr[:, :, user, :width].ravel() for user, width in enumerate(widths)]
            rows, record["expected_ber"] = [llr > 0 for llr in own], [expit(-np.abs(llr)).mean() for llr in own]
        if reception.crc_ok is not None:
            record["passed"] = reception.crc_ok
            for user, (file, payload) in enumerate(zip(self.user_files, reception.payloads or (), strict=False)):
                file.add(payload, reception.crc_ok[user], reception.absent[user])
        self._files.add(rows, reception.crc_ok, self._report_lines(self._files.rows, record))
        self._records += record.tobytes()
        if len(self.notices) < _MOST_NOTICES:
            self.notices += self._notices.on_change(reception.antenna_delays, reception.antennas_left_out)
        self._keep_for_plot(reception)

    def _report_lines(self, index: int, record: np.ndarray) -> Iterator[list[Any]]:
        hertz = self._sample_rate / self._frame.fft_size
        for user, absent in enumerate(record["absent"]):
            crc = "" if self._frame.code_rate is None else int(record["passed"][user])
            figures = record["sinr_db"][user], record["evm_db"][user], record["offset"][user] * hertz
            known = [index, user, int(record["start"]), f"{record['time']:.6f}", int(not absent), crc]
            yield known + ["" if absent else f"{figure:.2f}" for figure in figures]

    def _keep_for_plot(self, reception: Reception) -> None:
        if reception.symbols is None or reception.estimate is None:
            return
        if room := _PLOTTED_SYMBOLS - len(self.symbols):
            symbols = reception.symbols.reshape(-1, self._frame.num_users)[:room]
            self.symbols = np.concatenate([self.symbols, np.where(reception.absent, np.nan, symbols)])
        if (new := ~reception.absent & ~self.first_gains.any(axis=(0, 2))).any():
            self.first_gains[:, new] = np.abs(reception.estimate.h[:, new]) ** 2 / reception.estimate.noise_var
