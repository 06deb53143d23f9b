"""`xlmimo simulate --cell`: a 5G NR cell's slots as a SigMF recording, with its cell file and what was sent."""

import argparse
from contextlib import ExitStack

import numpy as np
from tqdm import tqdm

from ...files.cells import cell_text, load_cell
from ...files.growing_array import growing_array
from ...files.sigmf_writer import SigMFWriter
from ...phy.checks import whole_number
from ...sim.cell import SimulatedCell
from .. import cell_flags
from ..decode.cell_files import padded, row_bits
from ..recording.flags import count
from .files import DESCRIPTION, Described, SimulatedFiles, check_room


def run(arguments: argparse.Namespace) -> int:
    cell, slots = load_cell(arguments.cell), whole_number("--slots", arguments.slots, 1)
    channel = arguments.channel if "--channel" in arguments.given else cell_flags.CHANNEL
    air = SimulatedCell(
        cell,
        arguments.antennas,
        arguments.snr,
        channel,
        delay_spread=arguments.delay_spread,
        doppler=arguments.doppler,
        seed=arguments.seed,
        **cell_flags.ue_settings(arguments),
    )
    carrier, width = cell.carrier, row_bits(cell)
    names = SimulatedFiles(arguments.out, Described("cell", arguments.cell, cell_text(cell)), channel, arguments.force)
    ues = count(len({grant.rnti for grants in cell.schedule for grant in grants}), "UE")
    description = f"{DESCRIPTION}: {ues} of a 5G NR cell at an SNR of {arguments.snr:g} dB, seed {arguments.seed}"

    with ExitStack() as files:
        frequency = carrier.carrier_frequency_hz or None
        recording = SigMFWriter(arguments.out, air.num_antennas, carrier.sample_rate, frequency, description)
        files.enter_context(recording)
        sent_bytes = slots * width * max(map(len, cell.schedule))
        check_room(recording.path.parent, 8 * carrier.slot_start(slots) * air.num_antennas + sent_bytes, "--slots")
        names.write_description(files)
        append = files.enter_context(growing_array(names.sent, np.uint8, (width,)))
        for slot in tqdm(range(slots), unit="slot", delay=1, disable=None, leave=False):
            if slot:
                air.redraw()
            sent = air.send(slot)
            recording.write(sent.samples)
            if sent.grants:
                recording.annotate(carrier.slot_start(slot), len(sent.samples), f"slot {slot}")
            for bits in sent.payloads:
                append(padded(bits, width))
        recording.publish()  # The last step that needs room comes before the others are put in place.
    names.remove_stale()

    print(f"Wrote {count(slots, 'slot')} of {ues} on {count(air.num_antennas, 'antenna')}. To decode them:")
    print("  " + names.decode_command(recording.path, "--start-sample", "0"))
    return 0
