"""The default detector on users who are close together, at its worst SNR from 8 dB up, with QPSK to 64-QAM.

    python benchmarks/close_users.py [--data FOLDER]

Prints a Markdown table, and exits with status 1 if it is anywhere more than 0.005 bit under LMMSE.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.links import close_together, data_folder, link, measured, measured_file

BOUND = 0.005
ALGORITHMS = ("lmmse", "ncs-iga", "ep", "ep-shared")


def channel_sets(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    if path := measured_file(folder):
        for positions in ([0, 5, 10], [0, 3, 6, 9], list(range(11))):
            yield f"Measured, {len(positions)} users", measured(path, positions)
    for users in (2, 3, 8, 17, 48):
        yield f"{users} users, each correlated 0.97 with the next", close_together(600 // users, 64, users, 0.97)


def scores(h: np.ndarray) -> Iterator[list[float]]:
    for constellation in ("qpsk", "16qam", "64qam"):
        for snr_db in range(8, 60, 3):
            case = link(h, constellation, snr_db, symbols=24, seed=snr_db)
            found = [case.gmi(each.symbols, each.variance) for each in map(case.detect, ALGORITHMS)]
            yield found
            if found[0] > 0.999:
                break


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=data_folder(), help="the folder that holds channels/")
    options = parser.parse_args()
    print("| 64 antennas | `ncs-iga` over LMMSE, worst | Best | Over `ep`, worst | `ep-shared` over `ep`, worst |")
    print("|---|--:|--:|--:|--:|")
    worst = 0.0
    for name, h in channel_sets(options.data):
        linear, ours, ep, shared = np.transpose(list(scores(h)))
        figures = min(ours - linear), max(ours - linear), min(ours - ep), min(shared - ep)
        worst = min(worst, figures[0])
        print(f"| {name} | {' | '.join(f'{round(figure, 3) + 0.0:+.3f}' for figure in figures)} |", flush=True)
    return int(worst < -BOUND)


if __name__ == "__main__":
    sys.exit(main())
