"""What `xlmimo decode` says about a recording: its table, its warnings, and why it found no frame."""

import csv
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..files.capture import Capture
from ..phy.waveforms.burst.finder import FrameFinder
from ..phy.waveforms.burst.frame import Frame

_UNRELIABLE_BER = 0.01
_LEAST_BER = 1e-9  # Under this the LLRs are at their clip, and say no more.
_INSPECTED_VALUES = 1 << 22


@dataclass(frozen=True)
class Results:
    """`records` are those of FrameSink; `passed` is [frame, user], or None without a code."""

    frame: Frame
    sample_rate: float
    records: np.ndarray
    passed: np.ndarray | None

    @property
    def present(self) -> np.ndarray:
        return ~self.records["absent"]

    @property
    def bin_hertz(self) -> float:
        return self.sample_rate / self.frame.fft_size

    def mean(self, field: str, user: int) -> float:
        """Over the frames in which the user was present."""
        values = self.records[field][self.present[:, user], user]
        return float(values.mean(dtype=np.float64)) if len(values) else math.nan


def summary(capture: Capture, results: Results) -> str:
    gaps = sum(bool(segment.lost) for segment in capture.segments)
    lines = [
        f"{capture.name}: {_count(capture.num_antennas, 'antenna')}, {capture.num_samples} samples at "
        f"{results.sample_rate / 1e6:g} MS/s" + (f", with {_count(gaps, 'gap')}" if gaps else ""),
        f"{_count(len(results.records), 'frame')}, the first at sample {results.records['start'][0]}",
        "",
        "user  frames  SINR (dB)  EVM (dB)  carrier offset (Hz)  "
        + ("expected BER" if results.passed is None else "CRC passed"),
    ]
    for user, frames in enumerate(results.present.sum(axis=0)):
        if not frames:
            lines.append(f"{user:4}  {frames:6}  absent")
            continue
        sinr, evm, offset, ber = (results.mean(key, user) for key in ("sinr_db", "evm_db", "offset", "expected_ber"))
        last = f"{max(ber, _LEAST_BER):12.1e}" if results.passed is None else f"{results.passed[:, user].sum():10}"
        lines.append(f"{user:4}  {frames:6}  {sinr:9.1f}  {evm:8.1f}  {offset * results.bin_hertz:19.1f}  {last}")
    return "\n".join(lines)


def warnings(capture: Capture, results: Results, dropped: int, crc_path: Path | None) -> Iterator[str]:
    frame, total = results.frame, len(results.records)
    if dropped:
        cause = "has gaps, or is truncated" if any(segment.lost for segment in capture.segments) else "is truncated"
        yield f"left out {_count(dropped, 'incomplete frame')}: the recording {cause}"
    if not math.isclose(results.sample_rate, frame.sample_rate, rel_tol=1e-3):
        yield f"the recording's rate is {results.sample_rate:g} S/s, but the frame's is {frame.sample_rate:g}"
    if capture.num_antennas < frame.num_users:
        yield f"{_count(capture.num_antennas, 'antenna')} cannot well separate {frame.num_users} users"
    for user, frames in enumerate(results.present.sum(axis=0)):
        if frames < total:
            yield f"user {user} is absent from {total - frames} of {_count(total, 'frame')}; its bits there are zeros"
        if results.passed is None and results.mean("expected_ber", user) > _UNRELIABLE_BER:
            yield (
                f"about {results.mean('expected_ber', user):.0%} of user {user}'s bits may be wrong: it is weak, "
                "or is not what the frame describes"
            )
    if results.passed is not None and (failed := np.argwhere(results.present & ~results.passed)).size:
        yield (
            f"{len(failed)} of {_count(results.present.sum(), 'payload')} failed the CRC and must not be trusted, the "
            f"first in frame {failed[0, 0]} from user {failed[0, 1]}; {crc_path or '--report'} tells which"
        )


def write_csv(path: Path, results: Results) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(
            ["frame", "user", "start", "time_s", "present", "crc_ok", "sinr_db", "evm_db", "carrier_offset_hz"]
        )
        for index, record in enumerate(results.records):
            for user, absent in enumerate(record["absent"]):
                crc = "" if results.passed is None else int(results.passed[index, user])
                figures = (record["sinr_db"][user], record["evm_db"][user], record["offset"][user] * results.bin_hertz)
                known = [index, user, record["start"], f"{record['time']:.6f}", int(not absent), crc]
                writer.writerow(known + ["" if absent else f"{figure:.2f}" for figure in figures])


def why_no_frame(capture: Capture, frame: Frame, dropped: int) -> str:
    return f"no frame found in {capture.name}: {_likely_cause(capture, frame, dropped)}"


def _likely_cause(capture: Capture, frame: Frame, dropped: int) -> str:
    if capture.num_samples < frame.length:
        return (
            f"it has {capture.num_samples} samples on each of {_count(capture.num_antennas, 'antenna')}, and a frame "
            f"takes {frame.length}. Record for longer, or check --frame"
        )
    if dropped:
        return "a frame starts, but a gap or the end cuts it. Record for longer, or check the frame's data_symbols"
    count = min(capture.num_samples, max(_INSPECTED_VALUES // capture.num_antennas, 2 * frame.length))
    samples = capture.read(0, count)
    if not samples[np.isfinite(samples)].any():
        return f"its first {count} samples are all zero or NaN. Check how it was recorded"
    finder = FrameFinder(frame, capture.num_antennas)
    if finder.push(samples.conj()) or finder.flush():
        return "there is one with I and Q swapped. Save the complex conjugate of the samples"
    if capture.sample_rate and not math.isclose(capture.sample_rate, frame.sample_rate, rel_tol=1e-3):
        return f"its rate is {capture.sample_rate:g} S/s, the frame's {frame.sample_rate:g}. Resample, or check --frame"
    if capture.num_antennas == 1 < frame.num_users:
        return "it reads as one antenna. Give the file of each antenna, or --antennas if one raw file interleaves them"
    return (
        "check that --frame describes what was sent (FFT size, training symbols), that the users were sending on this "
        "frequency and at this sample rate, and --datatype for raw files"
    )


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (int(number) != 1)}"
