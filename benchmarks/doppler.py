"""The share of payloads that survive moving users, gain steps and interferers: 16-QAM, rate 3/4, Rayleigh."""

import argparse
import time
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from gnuradio import xlmimo
from gnuradio.xlmimo.sim.traffic import GAP, Traffic
from gnuradio.xlmimo.sim.uplink import UplinkChannel

CYCLES = (0, 0.03, 0.06, 0.12, 0.24, 0.36, 0.48, 0.72, 0.96)
SYSTEMS = {"lab": (8, 25, 40, 20), "64x16": (64, 15, 3, 14)}  # Antennas, SNR, frames, and training_every.
CHANGES = {
    "None": {},
    "All antennas' gain steps by 1.5 dB": {"gain_step_db": 1.5},
    "One antenna's gain steps by 12 dB": {"gain_step_db": 12, "gain_step_antennas": [2]},
    "An interferer as strong as the users starts": {"interference_db": 0, "interference_start": 0.4},
    "One 10 dB stronger comes and goes": {"interference_db": 10, "interference_start": 0.3, "interference_stop": 0.7},
    "One 10 dB stronger covers the training": {"interference_db": 10, "interference_stop": 0.4},
}


def decoded(frame: Any, antennas: int, snr_db: float, count: int, rounds: int = 2, **air: Any) -> tuple[float, float]:
    """The share of payloads, and CPU milliseconds a frame."""
    traffic, period = Traffic(frame, 0), frame.length + GAP
    channel = UplinkChannel(frame, antennas, snr_db, period=period, redraw=True, seed=0, **air)
    samples = np.concatenate([channel.process(traffic.next_frame().samples(GAP)) for _ in range(count)])
    xlmimo.receive(samples[:0], frame)  # Loads the kernels.
    began = time.process_time()
    found = xlmimo.receive(samples, frame, rounds=rounds, workers=1)
    share = sum(each.crc_ok.sum() for each in found) / (count * frame.num_users)
    return share, (time.process_time() - began) / count * 1e3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, help="where to save the picture")
    options = parser.parse_args()
    figure, panels = plt.subplots(1, len(SYSTEMS), figsize=(9, 3.2), sharey=True, layout="constrained")
    print("| Cycles a frame |", " | ".join(map(str, CYCLES)), "|\n|---" + "|--:" * len(CYCLES) + "|")
    for axes, (name, (antennas, snr_db, count, every)) in zip(panels, SYSTEMS.items(), strict=True):
        frame = xlmimo.frame_preset(name, code_rate=0.75)
        shifts = np.array(CYCLES) * frame.sample_rate / frame.length
        repeated = frame.replace(training_every=every)
        for label, own, rounds in (
            ("rounds=0", frame, 0),
            ("default", frame, 2),
            (f"training_every={every}", repeated, 2),
        ):
            shares = [decoded(own, antennas, snr_db, count, rounds, doppler=shift)[0] for shift in shifts]
            print(f"| `{name}`, {label} |", " | ".join(f"{share:.0%}" for share in shares), "|", flush=True)
            axes.plot(shifts, 100 * np.array(shares), "o-", markersize=4, label=label)
        axes.set(title=f"{name}, {antennas} antennas, {snr_db} dB", xlabel="Largest Doppler shift (Hz)")
        axes.grid(alpha=0.3)
        axes.legend(loc="center right" if name == "lab" else "best", fontsize=8)
    panels[0].set_ylabel("Payloads decoded (%)")
    if options.plot:
        figure.savefig(options.plot, dpi=100)
    print("\n| Change within a frame | `rounds=0` | Default | CPU ms a frame |\n|---|--:|--:|--:|")
    lab = xlmimo.frame_preset("lab", code_rate=0.75), *SYSTEMS["lab"][:3]
    for name, faults in CHANGES.items():
        (plain, _), (share, cost) = (decoded(*lab, rounds, impairments=faults) for rounds in (0, 2))
        print(f"| {name} | {plain:.0%} | {share:.0%} | {cost:.0f} |", flush=True)


if __name__ == "__main__":
    main()
