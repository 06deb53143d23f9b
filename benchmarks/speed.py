"""Our detectors and LDPC decoder beside their peers, timed in turn in one run. Use an idle machine.

All cases are 16-QAM at 16 dB with default settings, on UMa channels but for the Rayleigh ones at 8x4.
"""

import argparse
import functools
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import ldpc
import numpy as np
import peers
from gnuradio.xlmimo.phy.detection.api import ALGORITHMS
from gnuradio.xlmimo.phy.modulation.gmi import gmi
from gnuradio.xlmimo.phy.simd.vectors import WIDTH
from matplotlib.figure import Figure
from threadpoolctl import threadpool_info, threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from kernels.widths import held_to
from support.links import Link, link, rayleigh, uma_drops

# Antennas and users, and how many channels one call holds.
SIZES = {(8, 4): 2048, (64, 16): 1024, (256, 64): 128, (512, 128): 48}
HEADLINE_SIZES = [(64, 16), (512, 128)]
CGEMM_SIZE = 768
OURS = ["lmmse", "cs-iga", "ncs-iga", "ep-shared"]
QUICK_SIZES = [(8, 4), *HEADLINE_SIZES]


@functools.cache
def drops(size: tuple[int, int], kind: str) -> np.ndarray:
    return rayleigh(SIZES[size], *size) if size == (8, 4) else uma_drops(16, *size, kind)


def case(size: tuple[int, int], symbols: int = 12, kind: str = "scheduled", channels: int | None = None) -> Link:
    made = link(np.resize(drops(size, kind), (channels or SIZES[size], *size)), symbols=symbols)
    return made._replace(y=made.y.astype(np.complex64), h=made.h.astype(np.complex64))


def race(
    calls: dict[Any, Callable[[], object]], vectors: int, rounds: int = 9, clock: Callable[[], float] = time.thread_time
) -> dict[Any, float]:
    """Median microseconds per vector. The calls take turns, so a slow spell of the machine hits all alike."""
    seconds: dict[Any, list[float]] = {name: [] for name in calls}
    for _ in range(rounds + 1):
        for name, call in calls.items():
            start = clock()
            call()
            seconds[name].append(clock() - start)
    return {name: float(np.median(times[1:])) / vectors * 1e6 for name, times in seconds.items()}


def against_numpy(given: Link, algorithms: list[str], rounds: int) -> tuple[dict[str, float], float]:
    """The times, and cgemm's operations per microsecond. NumPy gets whichever chunk size suits it best."""
    chunks = {max(len(given.h) // parts, 1) for parts in (1, 8, 48)}
    calls: dict[Any, Callable[[], object]] = {name: functools.partial(given.detect, name) for name in algorithms}
    calls |= {chunk: functools.partial(peers.numpy_lmmse, *given[:3], chunk) for chunk in chunks}
    vectors, matrix = given.y[..., 0].size, np.ones((CGEMM_SIZE, CGEMM_SIZE), np.complex64)
    times = race(calls | {"cgemm": lambda: matrix @ matrix}, vectors, rounds)
    peer, rate = min(times[chunk] for chunk in chunks), 8 * CGEMM_SIZE**3 / (times["cgemm"] * vectors)
    return {"NumPy LMMSE": peer} | {name: times[name] for name in algorithms}, rate


def lmmse_operations(antennas: int, users: int, symbols: int) -> float:
    """Per vector, and the fewest: half a Gram matrix, a Cholesky factor and its inverse, and two products."""
    return 8 * ((antennas * users**2 / 2 + users**3 / 3) / symbols + antennas * users + users**2)


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" + "|--:" * (len(cells) - 1) + "|")


def print_summary() -> None:
    times = [against_numpy(case(size), OURS, 25)[0] for size in QUICK_SIZES]
    header("Times as fast as NumPy LMMSE, 12 symbols", *("{}x{}".format(*size) for size in QUICK_SIZES))
    for name in OURS:
        row(f"`{name}`", *(f"{each['NumPy LMMSE'] / each[name]:.2f}" for each in times))


def print_sizes() -> None:
    print("\nMicroseconds per vector, and times as fast as NumPy.")
    header("Size", "Symbols", "NumPy LMMSE", *(f"`{name}`" for name in OURS), "`lmmse`, share of cgemm's GFLOP/s")
    for size in SIZES:
        for symbols in (1, 12, 100):
            times, rate = against_numpy(case(size, symbols), OURS, 25 if symbols == 12 else 7)
            cells = [f"{times[name]:.3g} ({times['NumPy LMMSE'] / times[name]:.2f}x)" for name in OURS]
            share = lmmse_operations(*size, symbols) / times["lmmse"] / rate
            row(
                "{}x{}".format(*size),
                symbols,
                f"{times['NumPy LMMSE']:.4g}",
                *cells,
                f"{share:.0%} of {rate / 1e3:.0f}",
            )


def print_ratios() -> None:
    """Two cgemm calls side by side show what two cores of this machine give at the time."""
    header("`ncs-iga`", "Time unscheduled / scheduled", "Speed on two threads / one", "The same for cgemm")
    matrices = [np.ones((CGEMM_SIZE, CGEMM_SIZE), np.complex64)] * 2
    with ThreadPoolExecutor(2) as pool:
        for size in HEADLINE_SIZES:
            good, bad = (case(size, kind=kind, channels=2 * SIZES[size]) for kind in ("scheduled", "unscheduled"))
            calls = {"one": good.detect, "two": functools.partial(good.detect, threads=2), "bad": bad.detect}
            calls["in turn"] = lambda: list(map(np.matmul, matrices, matrices))
            calls["at once"] = lambda: list(pool.map(np.matmul, matrices, matrices))
            times = race(calls, 1, 40, time.perf_counter)
            pairs = ("bad", "one"), ("one", "two"), ("in turn", "at once")
            row("{}x{}".format(*size), *(f"{times[first] / times[second]:.2f}" for first, second in pairs))


def frontier(size: tuple[int, int], sionna: str | None) -> dict[str, tuple[float, float]]:
    """Microseconds per vector and GMI of every algorithm, all on the same vectors."""
    given = case(size, channels=max(SIZES[size] // 8, 6))
    times, _ = against_numpy(given, list(ALGORITHMS), rounds=5)
    scores = {name: gmi(given.llr(given.detect(name)), given.bits) for name in ALGORITHMS}
    scores["NumPy LMMSE"] = given.gmi(*peers.numpy_lmmse(*given[:3], len(given.h)))
    if sionna:
        seconds, llr, version = peers.sionna_detector(sionna, "ep", *given[:3])
        times["Sionna EP"], scores["Sionna EP"] = seconds * 1e6, gmi(llr, given.bits)
        ours = race({0: lambda: given.llr(given.detect())}, given.y[..., 0].size, 200)[0]
        print(
            f"\n{size[0]}x{size[1]} to LLRs: Sionna {version} EP {seconds * 1e6:.0f} us, "
            f"GMI {scores['Sionna EP']:.4f}; "
            f"ncs-iga {ours:.3g} us, GMI {scores['ncs-iga']:.4f}: {seconds * 1e6 / ours:.0f} times as fast"
        )
    return {name: (times[name], scores[name]) for name in times}


def plot(frontiers: dict[tuple[int, int], dict[str, tuple[float, float]]], path: Path) -> None:
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    for axes, (size, points) in zip(figure.subplots(1, len(frontiers)), frontiers.items(), strict=True):
        # The matched filter is far below the rest, so it is drawn on the lower edge.
        floor = points["zf"][1] - 0.25 * (points["ep"][1] - points["zf"][1])
        for (name, (microseconds, score)), marker in zip(points.items(), "s*Do<vdP^>Xph", strict=False):
            style = {"marker": marker, "s": 220 if name == "ncs-iga" else 60, "zorder": 3, "clip_on": False}
            axes.scatter(microseconds, max(score, floor), label=name + " (below the axis)" * (score < floor), **style)
        axes.set(xscale="log", xlabel="microseconds per vector, one core", ylabel="GMI, bits per coded bit")
        axes.set_title("Scheduled UMa {}x{}, 16-QAM, 16 dB".format(*size))
        axes.margins(y=0.1)
        axes.set_ylim(bottom=floor)
        axes.grid(alpha=0.3)
        for name in ("ncs-iga", "cs-iga"):
            axes.annotate(name, points[name], xytext=(0, 12), textcoords="offset points", ha="center", weight="bold")
    axes.legend(loc="center left", bbox_to_anchor=(1.02, 0.5))
    figure.savefig(path, dpi=90)
    print(f"\nSaved {path}\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sionna", metavar="PYTHON", help="the interpreter of a venv that has Sionna 2")
    parser.add_argument("--plot", type=Path, default=Path("speed.png"), help="where GMI against time is drawn")
    parser.add_argument("--quick", action="store_true", help="print only the first table, in half a minute")
    parser.add_argument("--avx2", action="store_true", help="hold both our kernels and OpenBLAS to AVX2")
    options = parser.parse_args()
    if options.avx2 and not (held := held_to(8)).items() <= os.environ.items():
        os.execve(sys.executable, [sys.executable, *sys.argv], os.environ | held)  # Both choose as they are imported.
    print(f"Our kernels: {32 * WIDTH}-bit vectors")
    libraries = [library for library in threadpool_info() if library["user_api"] == "blas"]
    print("BLAS:", *(f"{blas['internal_api']} {blas['version']} {blas.get('architecture')}" for blas in libraries))
    with threadpool_limits(1):
        print_summary()
        if options.quick:
            return
        print_sizes()
        print_ratios()
        plot({size: frontier(size, options.sionna) for size in HEADLINE_SIZES}, options.plot)
        ldpc.compare(options.sionna)


if __name__ == "__main__":
    main()
