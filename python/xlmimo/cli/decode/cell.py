"""`xlmimo decode --cell`: a recording of a 5G NR cell through the receiver."""

import argparse
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from ...files.capture import Capture
from ...files.cells import load_cell
from ...files.tuning import tuned
from ...phy.checks import whole_number
from ...phy.nr.cell import Cell, rntis_of
from ...phy.nr.receiver import PuschReceiver
from ...phy.nr.result import PuschResult
from ...phy.nr.stream.cutter import Slot, SlotCutter
from ...phy.nr.stream.finder import NOT_FOUND, SlotFinder
from ...phy.nr.stream.reports import Totals, report_of, why_none_passed
from ...phy.nr.stream.scheduler import Job, SlotScheduler, slot_pool
from ..bit_rows import grant_row_bits
from ..recording import flags
from ..recording.flags import count
from .cell_plot import CellPlot
from .outputs import OutputFiles, OutputFormat
from .stream import Runs, clock, receive_capture
from .waveform import Waveform

FLAGS = ("--start-sample", "--start-time", "--first-slot", "--erase-dc")
_SHARED_OPTIONS = ("algorithm", "iterations", "rounds", "turns", "reject_interference", "erase_dc")
_MOST_LOSSES_NAMED = 5
_MOST_UES_NAMED = 12  # More lines would bury the receiver's own warning in a crowded cell.
_COUNTS = ("rnti", "harq_process", "tbs", "sent", "crc_ok", "duplicate", "transmissions")
_COLUMNS = ("slot", "start", "time_s", *_COUNTS, "sinr_db", "timing_offset_us", "frequency_offset_hz")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = "With no start, the slots are found from the DM-RS. --rounds and --turns default to the PUSCH receiver's."
    add = parser.add_argument_group("with --cell", about).add_argument
    add("--start-sample", type=int, metavar="N", help="the recording's sample at which the first slot begins")
    add("--start-time", type=_seconds, metavar="SECONDS", help="or the time at which it does, on the radio's clock")
    add("--first-slot", type=int, default=0, metavar="N", help="that slot's number (default: %(default)s)")
    add("--erase-dc", action="store_true", help="ignore the subcarrier at DC")


class CellWaveform(Waveform):
    def __init__(self, arguments: argparse.Namespace) -> None:
        self._arguments, self.description_file = arguments, arguments.cell
        self._cell = cell = load_cell(arguments.cell)
        self.length = cell.carrier.slot_length(0)
        self.output_format = OutputFormat((grant_row_bits(cell),), True, _COLUMNS)
        self._rntis = rntis_of(cell)
        self._totals, self._plot, self._losses = Totals(), CellPlot(), list[str]()
        self._slots, self._first_slot = 0, ""

    def check_byte_files(self, names: Sequence[str]) -> None:
        if len(names) != len(self._rntis):
            raise ValueError(
                f"--bytes takes a file for each of the RNTIs {self._rntis}, not {len(names)}; "
                "give /dev/null for a UE that you do not want"
            )

    def prepare(self, stored: Capture) -> None:
        arguments, carrier = self._arguments, self._cell.carrier
        stored = replace(stored, sample_rate=stored.sample_rate or carrier.sample_rate)
        self._capture = capture = tuned(stored, arguments.center_freq, arguments.shift or 0.0, carrier.sample_rate)
        self._cutter = _cutter(arguments, self._cell, stored)
        given = [name for name in _SHARED_OPTIONS if f"--{name.replace('_', '-')}" in arguments.given]
        receiver = PuschReceiver(carrier, capture.num_antennas, **{name: getattr(arguments, name) for name in given})
        self._scheduler = SlotScheduler(receiver, self._cell, lambda _, reason: self._losses.append(reason))
        self._pool = slot_pool(receiver, arguments.workers)

    def receive(self, files: OutputFiles) -> None:
        capture, cutter = self._capture, self._cutter
        time_of = clock(capture, self._cell.carrier.sample_rate, self.length)

        def take(received: tuple[Slot, list[PuschResult]]) -> None:
            slot, results = received
            self._slots += 1
            self._first_slot = self._first_slot or f"the first is slot {slot.number} at sample {slot.start}"
            for result in results:
                self._record(files, slot, time_of(slot.start), result)

        search = functools.partial(_search, cutter, self._scheduler)
        receive_capture(capture, search, self._pool, _run_jobs, take)
        if not self._slots:
            cause = "it holds no whole slot with a grant after that start" if cutter.is_placed else NOT_FOUND
            raise ValueError(f"no slot found in {capture.name}: {cause}")

    def _record(self, files: OutputFiles, slot: Slot, seconds: float, result: PuschResult) -> None:
        self._totals.add(report := report_of(result))
        rnti, figures = result.grant.rnti, (result.sinr_db, 1e6 * result.timing_offset, result.frequency_offset)
        line = [slot.number, slot.start, f"{seconds:.6f}", *(int(report[name]) for name in _COUNTS)]
        line += [f"{figure:.3f}" if result.sent else "" for figure in figures]
        files.add([result.bits], result.crc_ok, [line])
        if files.byte_files and result.crc_ok and not result.duplicate:
            files.byte_files[self._rntis.index(rnti)].write(np.packbits(result.bits).tobytes())
        if self._arguments.plot and result.sent:
            self._plot.add(rnti, slot.number, result.crc_ok or not result.grant.tbs, figures)

    def draw(self, path: Path) -> None:
        self._plot.save(path, self._capture.name)

    def summary(self) -> str:
        found = f"{count(self._slots, 'slot')} with grants; {self._first_slot}"
        return f"{flags.description(self._capture)}\n{found}\n\n{self._totals.table()}"

    def warnings(self, crc_file: Path | None) -> Iterator[str]:
        yield from self._losses[:_MOST_LOSSES_NAMED]
        if (more := len(self._losses) - _MOST_LOSSES_NAMED) > 0:
            yield f"and {more} more losses of slots; --report lists those that were received"
        stated, own = self._capture.segments[0].frequency, self._cell.carrier.carrier_frequency_hz
        if stated and not math.isclose(stated, own, abs_tol=10):
            yield f"the recording's centre is {stated:.10g} Hz, but the cell's carrier_frequency_hz is {own:.10g}"
        by_ue = [list(_ue_warnings(rnti, ue, crc_file)) for rnti, ue in self._totals.by_ue().items()]
        by_ue = [lines for lines in by_ue if lines]
        for lines in by_ue[:_MOST_UES_NAMED]:
            yield from lines
        if (more := len(by_ue) - _MOST_UES_NAMED) > 0:
            yield f"and {count(more, 'more UE')} had blocks that failed or were not heard, as the table shows"

    def why_none_passed(self) -> str | None:
        ues = self._totals.by_ue().values()
        if any(ue["passed"] for ue in ues) or not any(ue["blocks"] for ue in ues):
            return None
        return why_none_passed(self._totals)


def _seconds(text: str) -> Fraction:
    """Exactly: a float cannot resolve a sample on the calendar's time."""
    try:
        if 0 <= float(text) < 1e12 and "e" not in text.lower():
            return Fraction(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a time in plain seconds, such as 0 or 12.0005")


def _cutter(arguments: argparse.Namespace, cell: Cell, stored: Capture) -> SlotCutter:
    sample, seconds, rate = arguments.start_sample, arguments.start_time, cell.carrier.sample_rate
    if sample is not None and seconds is not None:
        raise ValueError("give --start-sample or --start-time, not both")
    if sample is None and seconds is None:
        if "--first-slot" in arguments.given:
            raise ValueError("--first-slot needs --start-sample or --start-time; the DM-RS tell the slots' numbers")
        return SlotFinder(cell, stored.num_antennas)
    cutter, slot = SlotCutter(cell.carrier, stored.num_antennas), whole_number("--first-slot", arguments.first_slot, 0)
    if sample is None:
        cutter.place(slot, round((seconds - stored.start_time) * rate))
    else:
        sample = whole_number("--start-sample", sample, 0, stored.num_samples - 1)
        cutter.place(slot, round(sample * rate / (stored.sample_rate or rate)), pinned=True)
    return cutter


def _search(cutter: SlotCutter, scheduler: SlotScheduler, runs: Runs) -> Iterator[list[tuple[Slot, Job]]]:
    def deferred(slots: list[Slot]) -> list[tuple[Slot, Job]]:
        return [(slot, scheduler.defer(granted)) for slot in slots if (granted := scheduler.offer(slot))]

    for lost, pieces in runs:
        if lost:
            cutter.gap(lost)
        for samples in pieces:
            yield deferred(cutter.push(samples))
        yield deferred(cutter.flush())
    scheduler.finish(cutter.unfinished)


def _run_jobs(batch: list[tuple[Slot, Job]]) -> list[tuple[Slot, list[PuschResult]]]:
    return [(slot, job()) for slot, job in batch]


def _ue_warnings(rnti: int, ue: dict[str, Any], crc_file: Path | None) -> Iterator[str]:
    if ue["heard"] < ue["grants"]:
        yield f"RNTI {rnti} was not heard in {ue['grants'] - ue['heard']} of {count(ue['grants'], 'grant')}"
    if ue["heard"] and ue["passed"] < ue["blocks"]:
        yield (
            f"{ue['blocks'] - ue['passed']} of RNTI {rnti}'s {count(ue['blocks'], 'block')} did not pass the CRC and "
            f"must not be trusted; {crc_file or '--report'} tells which"
        )
