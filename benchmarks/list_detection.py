"""The list search beside the exact detector and Sionna's K-best.

    python benchmarks/list_detection.py [--sionna PYTHON] [--data FOLDER]

Prints a Markdown table, and exits with status 1 if any case is more than 0.01 bit under the exact LLRs.
"""

import argparse
import functools
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import peers
from gnuradio import xlmimo
from gnuradio.xlmimo.phy.modulation.gmi import gmi
from timing import cpu_seconds

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.links import Link, data_folder, link, measured, measured_file, rayleigh

BOUND = 0.01
RAYLEIGH = [
    ((2, 2), "qpsk", (0, 4, 8)),
    ((2, 2), "16qam", (8, 12, 16)),
    ((2, 2), "64qam", (12, 17, 22)),
    ((4, 4), "qpsk", (0, 4, 8)),
    ((4, 4), "16qam", (8, 12, 16)),
    ((8, 4), "16qam", (8, 11, 14)),
    ((8, 8), "qpsk", (0, 4, 8)),
]
MEASURED = [([0, 5, 10], (10, 17, 23)), ([0, 3, 6, 9], (12, 18, 23)), ([0, 1, 2, 3], (15, 23, 30))]


def cases(folder: Path) -> Iterator[tuple[str, np.ndarray, str, tuple[int, ...]]]:
    for size, constellation, snrs in RAYLEIGH:
        yield "Rayleigh {}x{}".format(*size), rayleigh(800 // size[1], *size), constellation, snrs
    if path := measured_file(folder):
        for positions, snrs in MEASURED:
            yield f"Measured, places {', '.join(map(str, positions))}", measured(path, positions), "16qam", snrs


def single(case: Link) -> Link:
    return case._replace(y=case.y.astype(np.complex64), h=case.h.astype(np.complex64))


def microseconds(case: Link, repeats: int) -> float:
    return cpu_seconds(functools.partial(xlmimo.detect_llr, *case[:4]), repeats) / case.y[..., 0].size * 1e6


def print_table(folder: Path) -> bool:
    print("| Channel | Symbols | SNR, dB | Exact | `lmmse` | `ncs-iga` | `list` | `list`, µs a vector |")
    print("|---|---" + "|--:" * 6 + "|")
    worst = 0.0
    for name, h, constellation, snrs in cases(folder):
        columns = []
        for snr_db in snrs:
            case = single(link(h, constellation, snr_db, symbols=8))
            algorithms = ("exact", "lmmse", "ncs-iga", "auto")
            exact, *others = (gmi(xlmimo.detect_llr(*case[:4], each), case.bits) for each in algorithms)
            worst = max(worst, exact - others[-1])
            losses = (f"{round(exact - score, 3) + 0.0:.3f}" for score in others)
            columns.append([str(snr_db), f"{exact:.2f}", *losses, f"{microseconds(case, 5):.1f}"])
        cells = (" / ".join(values) for values in zip(*columns, strict=True))
        print(f"| {name} | {constellation} | {' | '.join(cells)} |", flush=True)
    return worst <= BOUND


def race_sionna(python: str) -> None:
    """Both get their best of several runs, and ours runs before and after."""
    case = single(link(rayleigh(256, 4, 4)))
    before = microseconds(case, 20)
    seconds, llr, version = peers.sionna_detector(python, "k-best", *case[:3])
    ours = min(before, microseconds(case, 20))
    print(
        f"\nRayleigh 4x4, 16-QAM, 16 dB: Sionna {version} K-best {seconds * 1e6:.1f} us a vector, "
        f"GMI {gmi(llr, case.bits):.4f}; ours {ours:.2f} us, GMI {gmi(xlmimo.detect_llr(*case[:4]), case.bits):.4f}: "
        f"{seconds * 1e6 / ours:.0f} times as fast"
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sionna", metavar="PYTHON", help="the interpreter of a venv that has Sionna 2")
    parser.add_argument("--data", type=Path, default=data_folder(), help="the folder that holds channels/")
    options = parser.parse_args()
    met = print_table(options.data)
    if options.sionna:
        race_sionna(options.sionna)
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
