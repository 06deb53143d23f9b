"""`uplink_receiver` from samples to payloads. Use an idle machine.

Default settings, all cores, frames back to back, 16-QAM at rate 1/2, and a new Rayleigh channel for each frame. With
--against, another commit of this repository gets the same samples. The two alternate, each in a process of its own.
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


class Case(NamedTuple):
    preset: str
    antennas: int
    users: int
    snr_db: float
    bank: int  # Different frames, played in a loop.
    loops: int  # Enough for a run of some seconds.
    llr: bool = False
    doppler: float = 0  # The largest shift, in cycles a symbol.

    @property
    def frame(self) -> Any:
        return xlmimo.frame_preset(self.preset, num_users=self.users, code_rate=0.5)


CASES = {
    "`lab` 8x4, 20 dB": Case("lab", 8, 4, 20, 100, 30),
    "`lab` 2x2, 28 dB": Case("lab", 2, 2, 28, 200, 30),
    "`lab` 8x4, 5.5 dB": Case("lab", 8, 4, 5.5, 200, 3),
    "`64x16`, 15 dB": Case("64x16", 64, 16, 15, 12, 28),
    "`lab` 8x4, 20 dB, LLRs connected": Case("lab", 8, 4, 20, 100, 15, llr=True),
    "`lab` 8x4, 20 dB, followed": Case("lab", 8, 4, 20, 100, 2, doppler=0.008),
    "`64x16`, 15 dB, followed": Case("64x16", 64, 16, 15, 12, 2, doppler=0.008),
}


def unpack(commit: str, folder: Path) -> str:
    """What to put on PYTHONPATH for it."""
    (package := folder / "gnuradio/xlmimo").mkdir(parents=True)
    archive = subprocess.check_output(["git", "archive", f"{commit}:python/xlmimo"], cwd=HERE.parent)
    subprocess.run(["tar", "x", "-C", package], input=archive, check=True)
    return str(folder)


def record(case: Case, path: Path) -> int:
    """Gives the number of samples."""
    graph, sink = gr.top_block(), blocks.file_sink(8 * case.antennas, str(path))
    options = {"doppler": case.doppler * case.frame.sample_rate / case.frame.symbol_length, "vector_output": True}
    source = xlmimo.simulated_source(case.frame, case.antennas, case.snr_db, num_frames=case.bank, **options)
    graph.connect(source, sink)
    graph.run()
    sink.close()
    samples = case.bank * (case.frame.length + GAP)
    os.truncate(path, 8 * case.antennas * samples)
    return samples


def run(case: Case, path: Path, samples: int, other: str | None = None, rate: float = 0) -> dict[str, float]:
    job = case._asdict() | {"path": str(path), "samples": int(samples), "rate": rate}
    environment = os.environ | ({"PYTHONPATH": other} if other else {})
    output = subprocess.check_output([sys.executable, HERE / "flowgraph_run.py", json.dumps(job)], env=environment)
    return json.loads(output.splitlines()[-1])


def median(runs: list[dict[str, float]], key: str) -> float:
    return float(np.median([each[key] for each in runs]))


def measure(case: Case, path: Path, other: str | None, repeats: int) -> list[str]:
    """The cells of the case's row."""
    bank = record(case, path)
    samples, ours, theirs = bank * case.loops, [], []
    for _ in range(repeats):
        ours.append(run(case, path, samples))
        theirs += [run(case, path, samples, other)] if other else []
    rate, lost = median(ours, "rate"), 1 - ours[0]["passed"] / (case.loops * case.bank * case.users)
    symbols_a_sample = case.users * case.frame.data_symbols * case.frame.num_subcarriers / (bank / case.bank)
    cells = [f"{rate / 1e6:.2f}", f"{median(ours, 'cpu') / symbols_a_sample * 1e9:.0f}", f"{lost:.1%}"]
    if case.llr or case.doppler or case.snr_db < 10:
        cells += [""] * 3
    else:
        delay = run(case, path, rate, rate=rate / 2)
        cells.append(f"{delay['median'] * 1e3:.0f}, {delay['worst'] * 1e3:.0f}")
        for level in (0, 1):
            (level * complex_normal(np.random.default_rng(0), (bank, case.antennas))).astype(np.complex64).tofile(path)
            cells.append(f"{run(case, path, samples)['rate'] / 1e6:.1f}")
    ratios = [own["rate"] / peer["rate"] for own, peer in zip(ours, theirs, strict=False)]
    return cells + ([f"{np.median(ratios):.2f}"] if ratios else [])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", type=int, choices=range(len(CASES)), default=range(len(CASES)))
    parser.add_argument("--repeats", type=int, default=3, help="runs of which the median is taken")
    parser.add_argument("--against", metavar="COMMIT", help="also give the speed as a multiple of this commit's")
    options = parser.parse_args()
    columns = ["MS/s", "ns a symbol", "Lost", "Delay in ms: median, 99th percentile", "MS/s on silence", "On noise"]
    columns += [f"Times {options.against}"] if options.against else []
    print(f"| Case | {' | '.join(columns)} |\n|---{'|--:' * len(columns)}|")
    with tempfile.TemporaryDirectory() as folder:
        other = unpack(options.against, Path(folder)) if options.against else None
        for name, case in (list(CASES.items())[index] for index in options.cases):
            cells = measure(case, Path(folder) / "samples", other, options.repeats)
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
