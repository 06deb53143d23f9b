"""The accuracy grid: our default detectors against double-precision LMMSE and EP, in GMI.

    python benchmarks/accuracy.py [--data FOLDER] [--seed N]

Prints a Markdown table, and exits with status 1 if any case misses its bound. Without the test data, the UMa drops
come from our own model, and it says so.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from oracles.simulator import own_uma
from support.links import POINTS, accuracy, data_folder, link, measured, measured_file, rayleigh, uma_drops


def channel_sets(folder: Path, seed: int) -> Iterator[tuple[str, np.ndarray]]:
    """Small drops are repeated with fresh symbols and noise, so that every case has over 10,000 symbols."""
    for antennas, users, drops, repeats in ((512, 128, 3, 3), (64, 16, 8, 16)):
        for kind in ("scheduled", "unscheduled"):
            h = uma_drops(drops, antennas, users, kind, folder)
            yield f"UMa {antennas}x{users} {kind}", np.tile(h, (repeats, 1, 1))
    yield "Near field 256x32", own_uma(32, 256, 32, "unscheduled", "near-field")
    if path := measured_file(folder):
        yield "Measured 64x3", np.tile(measured(path, [0, 5, 10]), (3, 1, 1))
    for antennas in (8, 4):
        yield f"Rayleigh {antennas}x4", rayleigh(1000, antennas, 4, seed)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=data_folder(), help="the folder that holds channels/uma-*.npz")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print("| Channel | Point | LMMSE | `cs-iga` | EP | `ep-shared` | `ncs-iga` | Fell back | Bounds |")
    print("|---|---|--:|--:|--:|--:|--:|--:|---|")
    missed = 0
    for name, h in channel_sets(options.data, options.seed):
        for constellation, snr_db in POINTS:
            case = link(h, constellation, snr_db, seed=options.seed)
            found, shared = accuracy(case), case.detect("ep-shared")
            scores = found.cs_iga, found.ep, case.gmi(shared.symbols, shared.variance), found.ncs_iga
            faults = found.shortfalls(must_iterate=" scheduled" in name and snr_db <= 16)
            missed += bool(faults)
            gains = " | ".join(f"{score - found.lmmse:+.4f}" for score in scores)
            shares = f"{found.cs_fell_back:.1%}, {found.ncs_fell_back:.1%}"
            verdict = "; ".join(faults) or "met"
            print(f"| {name} | {constellation} {snr_db} dB | {found.lmmse:.4f} | {gains} | {shares} | {verdict} |")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
