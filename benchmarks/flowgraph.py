"""`uplink_receiver` from samples to payloads, against release 0.1.0 on the same samples. Use an idle machine.

Default settings, all cores, frames back to back, 16-QAM at rate 1/2, and a new Rayleigh channel for each frame. The
two versions take turns, each in a process of its own. The release is taken from this repository's history.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gnuradio import blocks, gr, xlmimo
from gnuradio.xlmimo.sim.paths import complex_normal
from gnuradio.xlmimo.sim.traffic import GAP

HERE = Path(__file__).resolve().parent
RELEASE = "3c15e50"


class Case(NamedTuple):
    preset: str
    antennas: int
    users: int
    snr_db: float
    target: float
    bank: int  # Different frames, played in a loop.
    loops: int  # For the release; this version gets `target` times as many.
    llr: bool = False

    @property
    def frame(self) -> Any:
        return xlmimo.frame_preset(self.preset, num_users=self.users, code_rate=0.5)


CASES = {
    "`lab` 8x4, 20 dB": Case("lab", 8, 4, 20, 10, 100, 3),
    "`lab` 2x2, 28 dB": Case("lab", 2, 2, 28, 15, 200, 2),
    "`lab` 8x4, 5.5 dB": Case("lab", 8, 4, 5.5, 3, 200, 1),
    "`64x16`, 15 dB": Case("64x16", 64, 16, 15, 4, 12, 7),
    "`lab` 8x4, 20 dB, LLRs connected": Case("lab", 8, 4, 20, 5, 100, 3, llr=True),
}


def unpack_release(folder: Path) -> str:
    """What to put on PYTHONPATH for it."""
    (package := folder / "gnuradio/xlmimo").mkdir(parents=True)
    archive = subprocess.check_output(["git", "archive", f"{RELEASE}:python/xlmimo"], cwd=HERE.parent)
    subprocess.run(["tar", "x", "-C", package], input=archive, check=True)
    return str(folder)


def record(case: Case, path: Path) -> int:
    """Gives the number of samples."""
    graph, sink = gr.top_block(), blocks.file_sink(8 * case.antennas, str(path))
    source = xlmimo.simulated_source(case.frame, case.antennas, case.snr_db, num_frames=case.bank, vector_output=True)
    graph.connect(source, sink)
    graph.run()
    sink.close()
    samples = case.bank * (case.frame.length + GAP)
    os.truncate(path, 8 * case.antennas * samples)
    return samples


def run(case: Case, path: Path, samples: int, release: str | None = None, rate: float = 0) -> dict[str, float]:
    job = case._asdict() | {"path": str(path), "samples": int(samples), "rate": rate}
    environment = os.environ | ({"PYTHONPATH": release} if release else {})
    output = subprocess.check_output([sys.executable, HERE / "flowgraph_run.py", json.dumps(job)], env=environment)
    return json.loads(output.splitlines()[-1])


def median(runs: list[dict[str, float]], key: str) -> float:
    return float(np.median([each[key] for each in runs]))


def measure(name: str, case: Case, path: Path, release: str, repeats: int) -> list[str]:
    """Prints the case's row, and gives lines for the table of silence and delay."""
    bank, loops = record(case, path), (case.loops, round(case.loops * case.target))
    old, new = zip(
        *[(run(case, path, bank * loops[0], release), run(case, path, bank * loops[1])) for _ in range(repeats)],
        strict=True,
    )
    ratio = np.median([ours["rate"] / theirs["rate"] for theirs, ours in zip(old, new, strict=True)])
    symbols = case.users * case.frame.data_symbols * case.frame.num_subcarriers / (bank / case.bank)
    rates = [median(list(runs), "rate") for runs in (old, new)]
    costs = [median(list(runs), "cpu") / symbols * 1e9 for runs in (old, new)]
    lost = [
        1 - runs[0]["passed"] / (count * case.bank * case.users) for runs, count in zip((old, new), loops, strict=True)
    ]
    print(
        f"| {name} | {rates[0] / 1e6:.2f} | {rates[1] / 1e6:.2f} | **{ratio:.1f}** | {case.target} | "
        f"{costs[0]:.0f} | {costs[1]:.0f} | {lost[0]:.1%} | {lost[1]:.1%} |",
        flush=True,
    )
    if case.llr or case.snr_db < 10:
        return []
    delays = [run(case, path, rate, version, rate / 2) for rate, version in zip(rates, (release, None), strict=True)]
    quiet = []
    for level in (0, 1):
        (level * complex_normal(np.random.default_rng(0), (bank, case.antennas))).astype(np.complex64).tofile(path)
        quiet.append(run(case, path, bank * loops[1])["rate"] / 1e6)
    waits = " | ".join(f"{each['median'] * 1e3:.1f}, {each['worst'] * 1e3:.1f}" for each in delays)
    return [f"| {name} | {rates[1] / 1e6:.1f} | {quiet[0]:.1f} | {quiet[1]:.1f} | {waits} |"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", type=int, choices=range(len(CASES)), default=range(len(CASES)))
    parser.add_argument("--repeats", type=int, default=3, help="pairs of runs of which the median is taken")
    options = parser.parse_args()
    print("| Case | MS/s: release | now | Times | Target | ns a symbol: release | now | Lost: release | now |")
    print("|---" + "|--:" * 8 + "|")
    with tempfile.TemporaryDirectory() as name:
        release, path = unpack_release(Path(name)), Path(name) / "samples"
        chosen = [list(CASES.items())[index] for index in options.cases]
        lines = [line for each in chosen for line in measure(*each, path, release, options.repeats)]
    print("\n| | MS/s: frames | silence | noise | Delay in ms, median and 99th percentile: release | now |")
    print("|---" + "|--:" * 5 + "|", *lines, sep="\n")


if __name__ == "__main__":
    main()
