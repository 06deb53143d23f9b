"""The PUSCH receiver under a scheduler that changes the grants in every slot.

cpu: the time from samples to CRCs on one thread; with --against, beside the installation of another interpreter.
threads: two threads against one.  srsran: from the grid, against the pusch_processor_benchmark that --srsran names.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from gnuradio import xlmimo
from scheduler import CARRIER, CELLS, PROCESSES, SLOT_SECONDS, trace

SLOTS = {"4x1": 200, "8x4": 200, "64x4": 40}
# Spacing in kHz, PRBs, MCS table and index, antennas, our SNR in dB; and srsRAN's profile and its line for the same.
ONE_LAYER = [
    (30, 273, 2, 27, 4, 30, "scs30_100MHz_256qam_rv0_4port_nlayer", "RB=273 Mod=256QAM"),
    (15, 106, 1, 16, 1, 20, "default", "RB=106 Mod=16QAM"),
    (15, 25, 1, 0, 1, 10, "scs15_5MHz_qpsk_rv0_1port_1layer", "RB=25  Mod=QPSK"),
]
BATCH = 100  # Slots that each side receives between two readings of the clock.


def once(name: str) -> dict[str, float]:
    """CPU seconds a slot, and of the new blocks: how many there are, fail at first, and never arrive."""
    slots, receiver = trace(name, SLOTS[name]), xlmimo.PuschReceiver(CARRIER, CELLS[name][0])
    grants, start = [slot.grants for slot in slots], time.process_time()
    results = [receiver.receive(slot.samples, grants[number], number) for number, slot in enumerate(slots)]
    seconds, failed, arrived = (time.process_time() - start) / len(slots), 0, {}
    for number, (slot, found) in enumerate(zip(slots, results, strict=True)):
        for (grant, payload, _), result in zip(slot.sendings, found, strict=True):
            if grant.new_data and number >= len(slots) - PROCESSES:  # The trace ends before it could come again.
                continue
            right = result.crc_ok and np.array_equal(result.bits, payload)
            failed += grant.new_data and not right
            arrived[id(payload)] = arrived.get(id(payload), False) or right
    return {"seconds": seconds, "blocks": len(arrived), "failed": failed, "lost": list(arrived.values()).count(False)}


def cpu(against: str | None, turns: int) -> None:
    """Each run is a new process, so that nothing is left from the one before."""
    pythons, environment = [sys.executable, *([against] if against else [])], os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    for name in CELLS:
        runs = [
            [
                json.loads(subprocess.check_output([each, __file__, "once", "--cell", name], env=environment))
                for each in pythons
            ]
            for _ in range(turns)
        ]
        seconds = np.array([[each["seconds"] for each in turn] for turn in runs])
        for label, own, counts in zip(("here", "against"), seconds.T, runs[0], strict=False):
            shares = f"{np.median(own) / SLOT_SECONDS:.1f} of real time, at best {own.min() / SLOT_SECONDS:.1f}"
            print(f"{name} {label}: {shares}; of {counts['blocks']} blocks {counts['failed']} fail at first,", end=" ")
            print(f"and {counts['lost']} never arrive", flush=True)
        if against:
            print(f"{name}: {np.median(seconds[:, 1] / seconds[:, 0]):.1f} times less CPU")


def threads(turns: int) -> None:
    for name in ("4x1", "8x4"):
        slots = [(slot.samples, slot.grants) for slot in trace(name, SLOTS[name])]

        def by_the_clock(count: int, name: str = name, slots: list = slots) -> float:
            receiver, start = xlmimo.PuschReceiver(CARRIER, CELLS[name][0]), time.perf_counter()
            with ThreadPoolExecutor(count) as pool:
                list(pool.map(lambda job: job(), (receiver.defer(*slot, n) for n, slot in enumerate(slots))))
            return (time.perf_counter() - start) / len(slots) / SLOT_SECONDS

        by_the_clock(2)
        one, two = np.array([(by_the_clock(1), by_the_clock(2)) for _ in range(4 * turns)]).T
        print(
            f"{name}: two threads take {np.median(two):.2f} of real time, {np.median(one / two):.2f} times one's speed"
        )


def srsran(program: str, turns: int) -> None:
    """srsRAN's program receives noise, with two iterations of its decoder. Ours gets a signal, which must pass."""
    rng = np.random.default_rng(0)
    for spacing, prbs, table, index, antennas, snr_db, profile, line in ONE_LAYER:
        carrier = xlmimo.Carrier(spacing, prbs)
        grant = xlmimo.Grant(rnti=1, num_prbs=prbs, mcs_table=table, mcs_index=index, dmrs_additional_position=1)
        grid = xlmimo.pusch_grid(carrier, grant, 0, rng.integers(0, 2, grant.tbs)) * np.ones((antennas, 1, 1))
        grid = (grid + rng.standard_normal((*grid.shape, 2)) @ [1, 1j] * 10 ** (-snr_db / 20) / 2**0.5).astype("c8")
        receiver, pairs = xlmimo.PuschReceiver(carrier, antennas), []
        for _ in range(turns):
            command = [program, "-m", "latency", "-T", "1", "-R", "5", "-B", str(BATCH), "-P", profile]
            theirs = re.search(rf"{line}[^|]*\|\s*([\d.]+)", subprocess.check_output(command, text=True))
            if not theirs:
                raise SystemExit(f"{program} printed no line for {line}; it must be of srsRAN 25.10")
            times = []
            for _ in range(5):
                start = time.perf_counter()
                assert all(receiver.receive_grid(grid, [grant], 0)[0].crc_ok for _ in range(BATCH))
                times.append(1e6 * (time.perf_counter() - start) / BATCH)
            pairs.append((np.median(times), float(theirs[1])))
        ours, theirs_us = np.array(pairs).T
        print(f"{line}, {antennas} antennas: {np.median(ours):.0f} us against {np.median(theirs_us):.0f},", end=" ")
        print(f"a ratio of {np.median(ours / theirs_us):.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=("cpu", "threads", "srsran", "once"))
    parser.add_argument("--against", metavar="PYTHON")
    parser.add_argument("--srsran", metavar="PROGRAM")
    parser.add_argument("--cell", choices=CELLS, default="4x1", help="for `once`, which is one run of `cpu`")
    parser.add_argument("--turns", type=int, default=5)
    arguments = parser.parse_args()
    if arguments.part == "srsran" and not arguments.srsran:
        parser.error("srsran needs --srsran")
    parts = {
        "cpu": lambda: cpu(arguments.against, arguments.turns),
        "threads": lambda: threads(arguments.turns),
        "srsran": lambda: srsran(arguments.srsran, arguments.turns),
        "once": lambda: print(json.dumps(once(arguments.cell))),
    }
    parts[arguments.part]()


if __name__ == "__main__":
    main()
