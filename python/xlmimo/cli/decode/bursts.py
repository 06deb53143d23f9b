"""`xlmimo decode --frame`: the bursts of a recording, received on this machine's cores or a cluster's."""

import argparse
import functools
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from ...files.capture import Capture
from ...files.frames import load_frame
from ...phy.burst.cleaning import Burst
from ...phy.burst.frame import Frame
from ...phy.burst.receiver import BurstReceiver
from ...phy.burst.sync.finder import FrameFinder
from ...phy.core.options import Options, Wanted
from ...phy.core.reception import Reception
from ...sim.cluster import Cluster, connect
from ..bit_rows import frame_row_bits
from ..inspect.causes import Findings
from ..recording import flags
from ..recording.survey import Survey
from . import burst_plot, burst_report
from .burst_records import COLUMNS, Records
from .outputs import OutputFiles, OutputFormat
from .stream import Runs, clock, receive_capture
from .waveform import Waveform


class BurstWaveform(Waveform):
    def __init__(self, arguments: argparse.Namespace) -> None:
        self._arguments, self.description_file = arguments, arguments.frame
        self._frame = frame = load_frame(arguments.frame)
        self.length = frame.length
        self.output_format = OutputFormat(
            (frame.num_users, frame_row_bits(frame)), frame.code_rate is not None, COLUMNS
        )

    def check_byte_files(self, names: Sequence[str]) -> None:
        if self._frame.code_rate is None:
            raise ValueError("--bytes needs a frame with a code_rate; use --out for the bits of an uncoded one")
        if len(names) != self._frame.num_users:
            raise ValueError(
                f"--bytes takes a file for each of the frame's {self._frame.num_users} users, not {len(names)}; "
                "give /dev/null for a user that you do not want"
            )

    def prepare(self, stored: Capture) -> None:
        arguments, frame = self._arguments, self._frame
        if arguments.workers is not None and arguments.scheduler:
            raise ValueError("give --workers or --scheduler, not both: a cluster brings its own workers")
        self._stored, self._capture = stored, flags.for_receiver(arguments, stored, frame)
        options = Options(**{name: getattr(arguments, name) for name in Options._fields if name in arguments})
        self._receiver = BurstReceiver(frame, self._capture.num_antennas, options)
        self._finder = FrameFinder(frame, self._capture.num_antennas, arguments.max_carrier_offset)
        self._pool = self._receiver.pool(arguments.workers)

    def receive(self, files: OutputFiles) -> None:
        arguments = self._arguments
        self._records = Records(self._frame, self._capture, files, bool(arguments.plot))
        self._receive_frames()
        self._results = self._records.finish()
        if not files.rows:
            findings = Findings(Survey(self._stored), self._frame, self._capture, arguments.max_carrier_offset)
            raise ValueError(burst_report.why_no_frame(findings, self._finder.frames_cut, arguments.plot))

    def _receive_frames(self) -> None:
        frame, records = self._frame, self._records
        time_of = clock(self._capture, frame.sample_rate, frame.length)
        job = functools.partial(self._receiver.receive, wanted=records.wanted)

        def take(reception: Reception) -> None:
            records.add(reception, time_of(reception.start))

        with ExitStack() as stack:
            if scheduler := self._arguments.scheduler:
                cluster = stack.enter_context(connect(scheduler, "decoding", "run the command again"))
                job = functools.partial(_on_cluster, cluster, frame, self._receiver.options, records.wanted)
                self._pool.workers = 2 * cluster.cores()  # So that a batch is on its way while another is worked on.
            receive_capture(self._capture, self._search, self._pool, job, take)

    def _search(self, runs: Runs) -> Iterator[list[Burst]]:
        for _, pieces in runs:
            yield from map(self._finder.push, pieces)
            yield self._finder.gap()

    def draw(self, path: Path) -> None:
        title = os.path.basename(self._capture.name)
        burst_plot.save(path, title, self._results, self._records.symbols, self._records.first_gains)

    def summary(self) -> str:
        return burst_report.summary(self._capture, self._results)

    def saved_bytes(self) -> list[str]:
        return [each.summary() for each in self._records.user_files]

    def warnings(self, crc_file: Path | None) -> Iterator[str]:
        for each in self._records.user_files:
            yield from each.warnings()
        yield from self._records.notices
        yield from burst_report.warnings(self._capture, self._results, self._finder.frames_cut, crc_file)

    def why_none_passed(self) -> str | None:
        if self._results.passed is None or self._results.passed.any():
            return None
        return burst_report.why_no_payload(self._stored, self._capture, self._results)


def _on_cluster(
    cluster: Cluster, frame: Frame, options: Options, wanted: Wanted, bursts: list[Burst]
) -> list[Reception]:
    """The workers need no access to the recording: each gets just its frames' samples."""
    task = functools.partial(_receive, frame, options, wanted, [burst.detached(frame) for burst in bursts])
    return list(cluster.wait(cluster.submit(task)))


def _receive(frame: Frame, options: Options, wanted: Wanted, bursts: list[Burst]) -> list[Reception]:
    return _receiver(frame, len(bursts[0].planes), options).receive(bursts, wanted)


_receiver = functools.lru_cache(maxsize=4)(BurstReceiver)
