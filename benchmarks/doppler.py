"""The share of payloads that survive moving users, gain steps and interferers: 16-QAM, rate 3/4, Rayleigh."""

import time
from typing import Any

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
    print("| Cycles a frame |", " | ".join(map(str, CYCLES)), "|\n|---" + "|--:" * len(CYCLES) + "|")
    for name, (antennas, snr_db, count, every) in SYSTEMS.items():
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
    print("\n| Change within a frame | `rounds=0` | Default | CPU ms a frame |\n|---|--:|--:|--:|")
    lab = xlmimo.frame_preset("lab", code_rate=0.75), *SYSTEMS["lab"][:3]
    for name, faults in CHANGES.items():
        (plain, _), (share, cost) = (decoded(*lab, rounds, impairments=faults) for rounds in (0, 2))
        print(f"| {name} | {plain:.0%} | {share:.0%} | {cost:.0f} |", flush=True)


if __name__ == "__main__":
    main()
