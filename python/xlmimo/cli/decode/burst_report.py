"""What `xlmimo decode` says about a recording of bursts: its table, its warnings, and why it found no frame."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...files.capture import Capture
from ...phy.burst.frame import Frame
from ..inspect import plot
from ..inspect.causes import Findings
from ..recording.flags import count, description
from ..recording.survey import Survey

_UNRELIABLE_BER = 0.01
_LEAST_BER = 1e-9  # Under this the LLRs are at their clip, and say no more.
_CODE_GAP_DB = 3.0  # Short LDPC blocks on QAM work from about this far above Shannon's limit.
_CLEAN_DB = 4.0  # This far above the limit for all its bits, about one QAM symbol in a hundred is wrong.
_UNEXPLAINED_DB = 10.0  # More than fading takes from the best user.


@dataclass(frozen=True)
class Results:
    """`records` has each frame's start and time, and each user's quality and offset in subcarriers."""

    frame: Frame
    sample_rate: float
    records: np.ndarray

    @property
    def passed(self) -> np.ndarray | None:
        """Whether each CRC passed, [frame, user]; None without a code."""
        return None if self.frame.code_rate is None else self.records["passed"]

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
    lines = [
        description(replace(capture, sample_rate=results.sample_rate)),
        f"{count(len(results.records), 'frame')}, the first at sample {results.records['start'][0]}",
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
        yield f"left out {count(dropped, 'incomplete frame')}: the recording {cause}"
    if not math.isclose(results.sample_rate, frame.sample_rate, rel_tol=1e-3):
        yield f"the recording's rate is {results.sample_rate:g} S/s, but the frame's is {frame.sample_rate:g}"
    if capture.num_antennas < frame.num_users:
        yield f"{count(capture.num_antennas, 'antenna')} cannot well separate {frame.num_users} users"
    for user, frames in enumerate(results.present.sum(axis=0)):
        if frames < total:
            yield f"user {user} is absent from {total - frames} of {count(total, 'frame')}; its bits there are zeros"
        if results.passed is None and results.mean("expected_ber", user) > _UNRELIABLE_BER:
            yield (
                f"about {results.mean('expected_ber', user):.0%} of user {user}'s bits may be wrong: it is weak, "
                "or is not what the frame describes"
            )
    if results.passed is not None and (failed := np.argwhere(results.present & ~results.passed)).size:
        yield (
            f"{len(failed)} of {count(results.present.sum(), 'payload')} failed the CRC and must not be trusted, the "
            f"first in frame {failed[0, 0]} from user {failed[0, 1]}; {crc_path or '--report'} tells which"
        )


def why_no_frame(findings: Findings, dropped: int, picture: str | None) -> str:
    """Also draws the `picture` of `xlmimo inspect`."""
    cause = findings.likeliest_cause(dropped)
    if picture:
        plot.save(picture, findings, cause)
    return f"no frame found in {findings.survey.capture.name}: {cause}. " + (
        f"See {picture}" if picture else "--plot draws what is there"
    )


def why_no_payload(stored: Capture, fitted: Capture, results: Results) -> str:
    frame = results.frame
    assert frame.code_rate is not None
    # Shannon's limit. Judging by the user who is furthest above it leaves the weak ones out of the blame.
    needs = [10 * math.log10(2 ** (frame.code_rate * each.bits_per_symbol) - 1) for each in frame.constellations]
    margins = np.nan_to_num([results.mean("sinr_db", user) - need for user, need in enumerate(needs)], nan=-np.inf)
    user = int(np.argmax(margins))
    sinr, survey = results.mean("sinr_db", user), Survey(stored)
    faults = Findings(survey, frame, fitted).faults
    # What zero forcing would get on a Rayleigh channel, from the bursts' height over the quiet between them.
    expected = survey.burst_db + 10 * math.log10(max(stored.num_antennas - frame.num_users + 1, 1) / frame.num_users)
    clean = sinr > 10 * math.log10(2 ** frame.constellations[user].bits_per_symbol) + _CLEAN_DB
    cause = f"user {user} has an SINR of {sinr:.1f} dB"
    if not clean and expected > sinr + _UNEXPLAINED_DB:
        cause += (
            f" though the bursts stand {survey.burst_db:.0f} dB over the noise, so its symbols miss the frame's points"
        )
        cause += (
            "" if faults else ". Check the constellation, the sample rate, and that the users are apart and in step"
        )
    elif margins[user] < _CODE_GAP_DB:
        cause += f", and its constellation and code rate need about {needs[user] + _CODE_GAP_DB:.0f} dB"
    else:
        cause += ", which is enough. Check the frame's code_rate, scrambling, constellation and data_symbols"
    return cause + "".join(f". Also, {fault}" for fault in faults[:1])
