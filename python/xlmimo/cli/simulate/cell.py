"""`xlmimo simulate --cell`: a 5G NR cell's slots, with a new drop of the channel in each."""

import argparse
from collections.abc import Iterator

from ...files.cells import cell_text, load_cell
from ...phy.checks import whole_number
from ...phy.nr.cell import rntis_of
from ...sim.cell import SimulatedCell
from .. import cell_flags
from ..bit_rows import grant_row_bits, padded_row
from ..recording.flags import count
from .files import Described
from .simulation import Simulation, Transmitted


def simulation(arguments: argparse.Namespace) -> Simulation:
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
    carrier, width = cell.carrier, grant_row_bits(cell)

    def transmissions() -> Iterator[Transmitted]:
        for slot in range(slots):
            if slot:
                air.redraw()
            sent = air.send(slot)
            span = (carrier.slot_start(slot), len(sent.samples)) if sent.grants else None
            yield Transmitted([sent.samples], span, (padded_row(bits, width) for bits in sent.payloads))

    return Simulation(
        described=Described("cell", arguments.cell, cell_text(cell)),
        channel=channel,
        senders=count(len(rntis_of(cell)), "UE"),
        unit="slot",
        units=slots,
        sample_rate=carrier.sample_rate,
        center_frequency=carrier.carrier_frequency_hz or None,
        row_shape=(width,),
        total_bytes=8 * carrier.slot_start(slots) * air.num_antennas + slots * width * max(map(len, cell.schedule)),
        transmissions=transmissions(),
        setting=" of a 5G NR cell",
        decode_flags=("--start-sample", "0"),
    )
