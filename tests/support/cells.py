"""A small 5G NR cell, and what its antennas hear."""

import numpy as np
from gnuradio import xlmimo

CARRIER = xlmimo.Carrier(carrier_prbs=8, fft_size=128, carrier_frequency_hz=3.5e9, cell_id=7)
NEAR = xlmimo.Grant(rnti=11, num_prbs=8, mcs_index=10)
FAR = xlmimo.Grant(rnti=12, first_prb=2, num_prbs=6, mcs_index=4, dmrs_ports=[2])
CELL = xlmimo.Cell(CARRIER, [[NEAR, FAR], [NEAR], [], [FAR, NEAR]])
SLOT = CARRIER.slot_length(0)


def on_the_air(slots, cell=CELL, snr_db=20, antennas=4, **options):
    """The samples of a range of slots, and (slot, RNTI, bytes) for each grant."""
    air = xlmimo.SimulatedCell(cell, antennas, snr_db, power_control=True, **options)
    heard = {slot: air.send(slot) for slot in slots}
    sent = [
        (slot, grant.rnti, np.packbits(bits).tobytes())
        for slot, each in heard.items()
        for grant, bits in zip(each.grants, each.payloads, strict=True)
    ]
    return np.concatenate([each.samples for each in heard.values()]), sent
