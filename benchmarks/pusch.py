"""The PUSCH receiver against Sionna's, and its speed. Give --sionna the Python of a venv that has Sionna.

gain: the SNR for 10% block errors, on the same slots.  speed: from the grid to CRCs on one core, by CPU time.
carriers: the widest that the cores keep up with from samples, by the clock.
"""

import argparse
import itertools
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import scipy.fft
from gnuradio import xlmimo
from peers import run_sionna
from timing import cpu_seconds

# Slots, and the SNRs between which Sionna's 10% point lies.
SET_UPS = {"8x4": (96, (3.0, 3.5, 4.0, 4.5)), "16x8": (64, (3.0, 4.0, 5.0))}
# Each adds one thing to the one before. Step 2 also lets the decoder run 30 iterations in place of 7, so running it
# with LMMSE shows how much of its gain is not the nonlinear detector's.
EFFORTS = {
    "Step 1": {"last_step": 1},
    "Step 2 with LMMSE": {"last_step": 2, "algorithm": "lmmse"},
    "Step 2": {"last_step": 2},
    "Step 3": {"last_step": 3},
}
COMFORTABLE_DB = 15
# Spacing in kHz, bandwidth in MHz and PRBs (TS 38.104 table 5.3.2-1), by rising load.
CARRIERS = [(15, 5, 25), (15, 10, 52), (15, 15, 79), (15, 20, 106), (15, 30, 160), (15, 40, 216), (15, 50, 270)]
CARRIERS += [(30, 60, 162), (30, 80, 217), (30, 100, 273)]


def grants(num_ues: int, prbs: int) -> list[xlmimo.Grant]:
    """16-QAM at a rate of 553/1024, with two DM-RS occasions."""
    common = {"num_prbs": prbs, "mcs_index": 14, "dmrs_additional_position": 1, "dmrs_length": 1 + (num_ues > 4)}
    return [xlmimo.Grant(rnti=ue + 1, dmrs_ports=[ue], cdm_groups_without_data=2, **common) for ue in range(num_ues)]


def sionna_slots(python: str, name: str, slots: int, snrs: Sequence[float]) -> tuple[dict, dict[str, np.ndarray]]:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "slots.npz"
        return run_sionna(python, "pusch_sionna.py", name, slots, file, *snrs), dict(np.load(file))


def reception(slots: dict[str, np.ndarray], snr_db: float, **options: int | str) -> Callable[[], list]:
    grids = (slots["signal"] + slots["noise"] * 10 ** (-snr_db / 20)).astype(np.complex64)
    receiver = xlmimo.PuschReceiver(xlmimo.Carrier(carrier_prbs=12), grids.shape[1], **options)
    ues = grants(slots["bits"].shape[1], 12)
    return lambda: [receiver.receive_grid(grid, ues, 0) for grid in grids]


def block_errors(results: list, payloads: Sequence) -> float:
    pairs = zip(itertools.chain(*results), itertools.chain(*payloads), strict=True)
    return float(np.mean([not (result.crc_ok and np.array_equal(result.bits, bits)) for result, bits in pairs]))


def crossing(snrs: Sequence[float], errors: Sequence[float]) -> float:
    """Where the errors first fall to 10%, on a logarithmic scale."""
    after = next((index for index, rate in enumerate(errors) if rate <= 0.1), 0)
    if not after:
        raise SystemExit(f"the 10% point is not within {snrs} dB: {errors}")
    return float(np.interp(-1, np.log10(np.maximum(errors, 1e-3))[[after, after - 1]], [snrs[after], snrs[after - 1]]))


def gain(python: str) -> None:
    print("| Set-up | Sionna, dB |", " | ".join(EFFORTS), "| Gain |")
    print("|---" + "|--:" * (len(EFFORTS) + 2) + "|")
    for name, (count, snrs) in SET_UPS.items():
        report, slots = sionna_slots(python, name, count, snrs)
        own = np.arange(-3, 4, 0.5).tolist()
        found = [crossing(snrs, report["errors"])]
        for effort in EFFORTS.values():
            errors = [block_errors(reception(slots, snr, **effort)(), slots["bits"]) for snr in own]
            found.append(crossing(own, errors))
        print(f"| {name} |", *(f"{snr:.1f} |" for snr in (*found, found[0] - found[-1])), flush=True)


def simulated(carrier: xlmimo.Carrier, antennas: int, num_ues: int, count: int) -> list:
    cell = xlmimo.Cell(carrier, grants(num_ues, carrier.carrier_prbs))
    air, slots = xlmimo.SimulatedCell(cell, antennas, COMFORTABLE_DB, "tdl-c300", doppler=100, power_control=True), []
    for number in range(count):
        air.redraw()
        slots.append(air.send(number))
    return slots


def against_the_fft() -> None:
    carrier, rows = xlmimo.Carrier(carrier_prbs=106), np.ones((16, 4096), np.complex64)
    slots, receiver = simulated(carrier, 4, 1, 4), xlmimo.PuschReceiver(carrier, 4)
    grids = [xlmimo.pusch_demodulate(carrier, slot.samples, number) for number, slot in enumerate(slots)]

    def receive() -> list:
        return [receiver.receive_grid(grid, slots[0].grants, number) for number, grid in enumerate(grids)]

    assert not block_errors(receive(), [slot.payloads for slot in slots])
    jobs = receive, lambda: [scipy.fft.fft(rows) for _ in range(8)], lambda: [scipy.fft.fft(row) for row in rows]
    sizes = len(grids) * slots[0].grants[0].coded_bits / 4, 8 * rows.size, rows.size
    turns = np.array([[cpu_seconds(job, 2) for job in jobs] for _ in range(100)]) / sizes
    batched, alone = np.median(turns[:, :1] / turns[:, 1:], axis=0)
    print(f"4x1 on 106 PRBs: {1e9 * np.median(turns[:, 0]):.0f} ns a data symbol, which is {batched:.1f} samples of")
    print(f"  SciPy's 4096-point FFT on 16 rows at once, or {alone:.1f} on one row at a time")


def speed(python: str | None) -> None:
    against_the_fft()
    if python:
        report, slots = sionna_slots(python, "8x4", 16, ())
        receive = reception(slots, COMFORTABLE_DB)
        assert not block_errors(receive(), slots["bits"])
        own = cpu_seconds(receive, 20) / len(slots["bits"])
        print(
            f"8x4 on 12 PRBs: {1e3 * own:.2f} ms a slot; Sionna {report['version']} {1e3 * report['seconds']:.0f} ms, ",
            end="",
        )
        print(f"{report['seconds'] / own:.0f} times as long")


def load(carrier: xlmimo.Carrier, antennas: int, num_ues: int, threads: int) -> float:
    """The time taken over the time that the slots last."""
    slots, receiver, times = simulated(carrier, antennas, num_ues, 5), xlmimo.PuschReceiver(carrier, antennas), []
    numbers = list(range(len(slots))) * 20
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(5):
            start = time.perf_counter()
            jobs = (receiver.defer(slots[number].samples, slots[number].grants, number) for number in numbers)
            results = list(pool.map(lambda job: job(), jobs))
            times.append(time.perf_counter() - start)
    assert not block_errors(results, [slots[number].payloads for number in numbers])
    return min(times) * 1000 * carrier.slots_per_subframe / len(numbers)


def carriers(threads: int) -> None:
    for antennas, num_ues in ((2, 1), (4, 2), (8, 4)):
        for spacing, megahertz, prbs in CARRIERS:
            found = load(xlmimo.Carrier(spacing, prbs), antennas, num_ues, threads)
            print(f"{antennas}x{num_ues}, {megahertz} MHz at {spacing} kHz: {found:.2f} of real time", flush=True)
            if found > 1:
                break
        print(f"  20 MHz at 30 kHz: {load(xlmimo.Carrier(30, 51), antennas, num_ues, threads):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("gain", "speed", "carriers"))
    parser.add_argument("--sionna", metavar="PYTHON")
    parser.add_argument("--threads", type=int, default=2)
    arguments = parser.parse_args()
    if arguments.part == "gain" and not arguments.sionna:
        parser.error("gain needs --sionna")
    parts = {"gain": partial(gain, arguments.sionna), "speed": partial(speed, arguments.sionna)}
    parts.get(arguments.part, partial(carriers, arguments.threads))()


if __name__ == "__main__":
    main()
