"""What `xlmimo simulate` needs of a waveform, and the writing of it, which is the same for frames and for cells."""

import argparse
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from ...files.growing_array import growing_array
from ...files.sigmf_writer import SigMFWriter
from ..recording.flags import count
from .files import DESCRIPTION, Described, SimulatedFiles, check_room


class Transmitted(NamedTuple):
    """One frame or slot."""

    samples: Iterable[np.ndarray]  # In pieces of [sample, antenna].
    span: tuple[int, int] | None  # Its start and length in the recording, unless nothing is sent in it.
    rows: Iterable[np.ndarray]  # Of the bits that were sent.


class Simulation(NamedTuple):
    described: Described
    channel: str
    senders: str  # Such as "4 users".
    unit: str  # "frame" or "slot"
    units: int
    sample_rate: float
    center_frequency: float | None
    row_shape: tuple[int, ...]
    total_bytes: int
    transmissions: Iterator[Transmitted]
    setting: str = ""  # Follows `senders` in the recording's description.
    decode_flags: tuple[str, ...] = ()


def write(simulation: Simulation, arguments: argparse.Namespace) -> None:
    """Write the recording, the frame or cell file and the bits sent: all of them, or none."""
    unit, units, antennas = simulation.unit, simulation.units, arguments.antennas
    names = SimulatedFiles(arguments.out, simulation.described, simulation.channel, arguments.force)
    senders = simulation.senders + simulation.setting
    description = f"{DESCRIPTION}: {senders} at an SNR of {arguments.snr:g} dB, seed {arguments.seed}"

    with ExitStack() as files:
        recording = SigMFWriter(
            arguments.out, antennas, simulation.sample_rate, simulation.center_frequency, description
        )
        files.enter_context(recording)
        check_room(recording.path.parent, simulation.total_bytes, f"--{unit}s")
        names.write_description(files)
        append = files.enter_context(growing_array(names.sent, np.uint8, simulation.row_shape))
        progress = tqdm(simulation.transmissions, total=units, unit=unit, delay=1, disable=None, leave=False)
        for index, sent in enumerate(progress):
            for piece in sent.samples:
                recording.write(piece)
            if sent.span:
                recording.annotate(sent.span[0], sent.span[1], f"{unit} {index}")
            for row in sent.rows:
                append(row)
        recording.publish()  # The last step that needs room comes before the others are put in place.
    names.remove_stale()

    print(f"Wrote {count(units, unit)} of {simulation.senders} on {count(antennas, 'antenna')}. To decode them:")
    print("  " + names.decode_command(recording.path, *simulation.decode_flags))
