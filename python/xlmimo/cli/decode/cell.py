"""`xlmimo decode --cell`: a recording of a 5G NR cell through the receiver."""

import argparse
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ...files.capture import Capture
from ...files.cells import load_cell
from ...files.tuning import tuned
from ...phy.checks import whole_number
from ...phy.core.pool import in_order
from ...phy.nr.cell import Cell
from ...phy.nr.receiver import PuschReceiver, PuschResult
from ...phy.nr.stream.cutter import Slot, SlotCutter
from ...phy.nr.stream.finder import NOT_FOUND, SlotFinder
from ...phy.nr.stream.reports import Totals, report_of, why_none_passed
from ...phy.nr.stream.scheduler import Job, SlotScheduler, slot_pool
from ..recording import flags
from ..recording.flags import count
from .cell_files import GrantFiles, rntis, row_bits
from .outputs import check_outputs, crc_path, warn
from .run import clock, runs

FLAGS = ("--start-sample", "--start-time", "--first-slot", "--erase-dc")
_SHARED_OPTIONS = ("algorithm", "iterations", "rounds", "turns", "reject_interference", "erase_dc")
_MOST_LOSSES_NAMED = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = "With no start, the slots are found from the DM-RS. --rounds and --turns default to the PUSCH receiver's."
    add = parser.add_argument_group("with --cell", about).add_argument
    add("--start-sample", type=int, metavar="N", help="the recording's sample at which the first slot begins")
    add("--start-time", type=_seconds, metavar="SECONDS", help="or the time at which it does, on the radio's clock")
    add("--first-slot", type=int, default=0, metavar="N", help="that slot's number (default: %(default)s)")
    add("--erase-dc", action="store_true", help="ignore the subcarrier at DC")


def run(arguments: argparse.Namespace) -> int:
    cell = load_cell(arguments.cell)
    stored = flags.open_recording(arguments, cell.carrier.slot_length(0))
    warn(*stored.warnings)
    if arguments.bytes and len(arguments.bytes) != len(rntis(cell)):
        raise ValueError(
            f"--bytes takes a file for each of the RNTIs {rntis(cell)}, not {len(arguments.bytes)}; "
            "give /dev/null for a UE that you do not want"
        )
    check_outputs(arguments, [*stored.files, arguments.cell], has_crcs=True)
    stored = replace(stored, sample_rate=stored.sample_rate or cell.carrier.sample_rate)
    capture = tuned(stored, arguments.center_freq, arguments.shift or 0.0, cell.carrier.sample_rate)
    cutter = _cutter(arguments, cell, stored)
    given = [name for name in _SHARED_OPTIONS if f"--{name.replace('_', '-')}" in arguments.given]
    receiver = PuschReceiver(cell.carrier, capture.num_antennas, **{name: getattr(arguments, name) for name in given})
    losses: list[str] = []
    scheduler, totals = SlotScheduler(receiver, cell, lambda _, reason: losses.append(reason)), Totals()
    time_of, slots, first = clock(capture, cell.carrier.sample_rate, cell.carrier.slot_length(0)), 0, ""

    # No file appears unless all is well.
    with ExitStack() as stack:
        files = GrantFiles(stack, arguments, cell, crc_path(arguments.out))
        with (
            threadpool_limits(1),
            tqdm(total=capture.num_samples, unit="S", unit_scale=True, leave=False, disable=None) as bar,
        ):
            work = _work(capture, cutter, scheduler, bar.update)
            with closing(in_order(work, slot_pool(receiver, arguments.workers), _run_jobs)) as received:
                for slot, results in received:
                    slots, first = slots + 1, first or f"the first is slot {slot.number} at sample {slot.start}"
                    for result in results:
                        totals.add(report := report_of(result))
                        files.add(slot.number, slot.start, time_of(slot.start), report, result.bits)
        if not slots:
            cause = "it holds no whole slot with a grant after that start" if cutter.is_placed else NOT_FOUND
            raise ValueError(f"no slot found in {capture.name}: {cause}")
        files.draw(capture.name)

    print(f"{flags.description(capture)}\n{count(slots, 'slot')} with grants; {first}\n\n{totals.table()}")
    ues = totals.by_ue().values()
    if arguments.out:
        print(f"Saved payload bits {[sum(ue['grants'] for ue in ues), row_bits(cell)]} in {arguments.out}")
    warn(*losses[:_MOST_LOSSES_NAMED], *_warnings(capture, cell, totals, losses, crc_path(arguments.out)))
    if any(ue["blocks"] for ue in ues) and not any(ue["passed"] for ue in ues):
        raise ValueError(f"no payload passed its CRC: {why_none_passed(totals)}")
    return 0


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


def _work(
    capture: Capture, cutter: SlotCutter, scheduler: SlotScheduler, note_progress: Callable[[int], object]
) -> Iterator[list[tuple[Slot, Job]]]:
    def deferred(slots: list[Slot]) -> list[tuple[Slot, Job]]:
        return [(slot, scheduler.defer(granted)) for slot in slots if (granted := scheduler.offer(slot))]

    for lost, pieces in runs(capture):
        if lost:
            cutter.gap(lost)
        for samples in pieces:
            yield deferred(cutter.push(samples))
            note_progress(len(samples))
        yield deferred(cutter.flush())
    scheduler.finish(cutter.unfinished)


def _run_jobs(batch: list[tuple[Slot, Job]]) -> list[tuple[Slot, list[PuschResult]]]:
    return [(slot, job()) for slot, job in batch]


def _warnings(capture: Capture, cell: Cell, totals: Totals, losses: list[str], crcs: Path | None) -> Iterator[str]:
    if len(losses) > _MOST_LOSSES_NAMED:
        yield f"and {len(losses) - _MOST_LOSSES_NAMED} more losses of slots; --report lists those that were received"
    stated, own = capture.segments[0].frequency, cell.carrier.carrier_frequency_hz
    if stated and not math.isclose(stated, own, abs_tol=10):
        yield f"the recording's centre is {stated:.10g} Hz, but the cell's carrier_frequency_hz is {own:.10g}"
    for rnti, ue in totals.by_ue().items():
        if ue["heard"] < ue["grants"]:
            yield f"RNTI {rnti} was not heard in {ue['grants'] - ue['heard']} of {count(ue['grants'], 'grant')}"
        if ue["heard"] and ue["passed"] < ue["blocks"]:
            yield (
                f"{ue['blocks'] - ue['passed']} of RNTI {rnti}'s {count(ue['blocks'], 'block')} did not pass the CRC "
                f"and must not be trusted; {crcs or '--report'} tells which"
            )
