"""More UEs than DM-RS ports: the blocks that arrive, what each detector adds, and the time of a slot.

Each slot is another UMa drop, with no choice of UEs. Times are CPU seconds on one core.
"""

import argparse
import logging
import resource
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
from gnuradio import xlmimo
from gnuradio.xlmimo.phy.core.stages import detect

# Antennas, UEs, PRBs, MCS, one UE's SNR at one antenna in dB, and drops.
CELLS = {"64x24": (64, 24, 12, 14, 10, 48), "256x48": (256, 48, 24, 20, 2, 48), "512x128": (512, 128, 24, 10, -3, 16)}
DETECTORS = ("lmmse", "cs-iga", "ncs-iga", "ep-shared")
# A named detector at step 1 has the first estimate and 30 decoder iterations, whichever it is.
RECEIVERS: dict[str, dict[str, Any]] = {"default": {}, "default, rounds=0": {"rounds": 0}}
RECEIVERS |= {f"{name}, step 1": {"algorithm": name, "last_step": 1} for name in DETECTORS}


def drops(name: str, count: int | None, channel: str) -> Iterator[tuple[xlmimo.Carrier, Any]]:
    antennas, ues, prbs, mcs_index, snr_db, usual_count = CELLS[name]
    dmrs = {"dmrs_config_type": 2, "dmrs_length": 2, "cdm_groups_without_data": 3}
    grants = xlmimo.assign_dmrs(
        [xlmimo.Grant(rnti=1 + ue, num_prbs=prbs, mcs_index=mcs_index, **dmrs) for ue in range(ues)]
    )
    cell = xlmimo.Cell(xlmimo.Carrier(30, prbs, carrier_frequency_hz=3.5e9), grants)
    air = xlmimo.SimulatedCell(cell, antennas, snr_db, channel, doppler=10, power_control=True)
    for _ in range(count or usual_count):
        air.redraw()
        yield cell.carrier, air.send(0)


def receive(carrier: xlmimo.Carrier, slot: Any, options: dict[str, Any]) -> tuple[int, float, float]:
    """The blocks lost, the seconds, and the share of the first detection's vectors that the guard gave away."""
    receiver = xlmimo.PuschReceiver(carrier, slot.samples.shape[1], **options)
    detect_by_name, shares = detect.detect_by_name, []

    def counting(group: Any, *others: Any) -> None:
        detect_by_name(group, *others)
        shares.append(group.fell_back)

    with mock.patch.object(detect, "detect_by_name", counting):
        start = time.process_time()
        results = receiver.receive(slot.samples, slot.grants, 0)
        seconds = time.process_time() - start
    pairs = zip(results, slot.payloads, strict=True)
    return sum(not (each.crc_ok and np.array_equal(each.bits, sent)) for each, sent in pairs), seconds, shares[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", nargs="+", choices=CELLS, default=list(CELLS))
    parser.add_argument("--drops", type=int, help="(default: 48, or 16 at 512x128)")
    parser.add_argument("--channel", default="uma")
    arguments = parser.parse_args()
    logging.disable()  # Step 1 alone loses enough blocks to be warned of.
    for name in arguments.cells:
        slots = drops(name, arguments.drops, arguments.channel)
        found = np.array([[receive(*slot, options) for options in RECEIVERS.values()] for slot in slots])
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
        print(f"{name}, {len(found)} drops; {peak} MiB at most, with the simulator")
        print(f"{'':18}  blocks lost  worst drop  seconds  fell back")
        for receiver, (lost, seconds, fell_back) in zip(RECEIVERS, found.transpose(1, 2, 0), strict=True):
            lost /= CELLS[name][1]
            blocks = f"{lost.mean():11.1%}  {lost.max():10.0%}"
            print(f"{receiver:18}  {blocks}  {seconds.mean():7.2f}  {fell_back.mean():9.0%}", flush=True)


if __name__ == "__main__":
    main()
