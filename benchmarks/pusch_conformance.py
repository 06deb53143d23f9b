"""The PUSCH's conformance points (TS 38.104 clause 8.2.1), each at 1 dB under its SNR, with HARQ.

A point is met if 70% of the greatest throughput is reached. The SNR counts all layers, so each of two has 3 dB less.
"""

import argparse
import itertools

import numpy as np
from gnuradio import xlmimo

VERSIONS = (0, 2, 3, 1)
ROUND_TRIP = 8  # Slots from one transmission of a block to the next.
CHANNELS = {2: ("tdl-b100", 400), 16: ("tdl-c300", 100), 20: ("tdl-a30", 10)}  # By MCS, with the Doppler shift.
PRBS = {15: 106, 30: 51}  # In 20 MHz, by spacing.
# By spacing, layers and antennas: the SNR in dB for each MCS. They are those of srsRAN's and NVIDIA Aerial's tests.
POINTS = {
    (30, 1, 2): (-2.9, 10.2, 12.5),
    (30, 1, 4): (-6.0, 6.4, 8.6),
    (30, 2, 2): (1.3, 18.1),
    (30, 2, 4): (-2.2, 11.3),
    (15, 1, 8): (-8.5, 3.0, 5.5),
    (15, 2, 8): (-5.3, 6.9),
}


def passes(spacing: int, layers: int, antennas: int, mcs: int, snr_db: float, blocks: int) -> np.ndarray:
    """For each block, on a channel of its own: whether it arrived, and the slots that it took."""
    carrier, (channel, doppler) = xlmimo.Carrier(spacing, PRBS[spacing]), CHANNELS[mcs]
    first = xlmimo.Grant(rnti=1, num_prbs=PRBS[spacing], mcs_index=mcs, layers=layers, dmrs_additional_position=1)
    grants = [first, *map(first.retransmission, VERSIONS[1:])]
    cell, layer_snr_db = xlmimo.Cell(carrier, [first]), snr_db - 10 * np.log10(layers)
    air = xlmimo.SimulatedCell(cell, antennas, layer_snr_db, channel, doppler=doppler)
    receiver, found = xlmimo.PuschReceiver(carrier, antennas), []
    for block in range(blocks):
        air.redraw()
        for number, grant in zip(itertools.count(block, ROUND_TRIP), grants):
            slot = air.send(number, [grant])
            (result,) = receiver.receive(slot.samples, slot.grants, number)
            if result.crc_ok:
                break
        found.append((result.crc_ok and np.array_equal(result.bits, slot.payloads[0]), result.transmissions))
    return np.array(found, float)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=300)
    parser.add_argument("--margin", type=float, default=1.0, help="dB under each point's SNR")
    arguments, met = parser.parse_args(), True
    print(
        "| Spacing, kHz | Layers | Antennas | MCS | The standard's SNR, dB | Throughput, % |\n|--:|--:|--:|--:|--:|--:|"
    )
    for point, snrs in POINTS.items():
        for mcs, snr_db in zip(CHANNELS, snrs, strict=False):
            arrived, slots = passes(*point, mcs, snr_db - arguments.margin, arguments.blocks).T
            share = arrived.sum() / slots.sum()
            error = np.std(arrived - share * slots) / slots.mean() / np.sqrt(len(slots))
            met &= share >= 0.7
            print("", *point, mcs, snr_db, f"{100 * share:.0f} ± {100 * error:.0f} |", sep=" | ", flush=True)
    raise SystemExit(0 if met else "a point is under 70%")


if __name__ == "__main__":
    main()
