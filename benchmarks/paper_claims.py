"""Read off the paper's claims from the tables that `xlmimo sweep --preset paper --out FOLDER` writes."""

import argparse
import csv
import itertools
import math
from pathlib import Path

from gnuradio.xlmimo.sim.presets import FIGURES

LEVELS = (1e-3, 1e-4, 1e-5)
GMI_MARGIN = 0.01

Curve = list[dict[str, float]]


def curves(path: Path, *keys: str) -> dict[str, Curve]:
    found: dict[str, Curve] = {}
    with path.open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            numbers = {column: float(text or "nan") for column, text in row.items() if column != "detector"}
            found.setdefault(" ".join(row[key] for key in keys), []).append(numbers)
    return found


def snr_at(curve: Curve, level: float) -> str:
    """Where the BER falls to `level`: interpolated, or between two points if the second has no errors."""
    for before, after in itertools.pairwise(curve):
        if before["ber"] > level >= after["ber"]:
            if not after["ber"]:
                return f"{before['snr_db']:g} to {after['snr_db']:g}"
            share = math.log(before["ber"] / level) / math.log(before["ber"] / after["ber"])
            return f"{before['snr_db'] + share * (after['snr_db'] - before['snr_db']):.1f}"
    return "-"


def print_convergence(path: Path) -> None:
    print(
        f"{'':22}{'iterations to':>30}\n{'':22}{'best GMI':>10}{'BER 1e-3':>10}{'no error':>10}   BER, GMI at the last"
    )
    found = curves(path, "detector")
    best = max(row["gmi"] for curve in found.values() for row in curve)
    for name, curve in found.items():
        met = [(row["gmi"] >= best - GMI_MARGIN, row["ber"] <= LEVELS[0], not row["ber"]) for row in curve]
        counts = ["direct" if math.isnan(row["iterations"]) else f"{row['iterations']:g}" for row in curve]
        firsts = [counts[flags.index(True)] if any(flags) else "-" for flags in zip(*met, strict=True)]
        print(
            f"{name:22}" + "".join(f"{first:>10}" for first in firsts),
            f"  {curve[-1]['ber']:.1e}, {curve[-1]['gmi']:.3f}",
        )
        if any(row["fell_back"] for row in curve):
            print("  fell back:", ", ".join(f"{row['fell_back']:.0%} at {row['iterations']:g}" for row in curve))


def print_crossings(path: Path) -> None:
    print(f"{'SNR at BER':22}" + "".join(f"{level:10.0e}" for level in LEVELS) + "   least BER, most bits")
    for name, curve in curves(path, "detector", "iterations").items():
        least, bits = min(row["ber"] or 1 for row in curve), max(row["bits"] for row in curve)
        print(f"{name:22}" + "".join(f"{snr_at(curve, level):>10}" for level in LEVELS), f"  {least:.1e}, {bits:.1e}")
        if "default" in name:
            costs = (
                f"{row['fell_back']:.1%} and {row['iterations_used']:.1f} at {row['snr_db']:g} dB" for row in curve
            )
            print("  fell back and iterations used:", ", ".join(costs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    tables = [path for name in FIGURES if (path := folder / f"{name}.csv").is_file()]
    if not tables:
        parser.error(f"{folder} has no figure's table; run `xlmimo sweep --preset paper --out {folder}` first")
    for path in tables:
        print(f"\n{path.stem}")
        (print_crossings if path.stem.endswith("snr") else print_convergence)(path)


if __name__ == "__main__":
    main()
