"""The LDPC code's speed beside Sionna's, and with --accuracy its distance from belief propagation."""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import NormalDist

import numpy as np
from gnuradio import xlmimo
from gnuradio.xlmimo.phy.modulation.constellation import resolve
from peers import run_sionna
from timing import cpu_seconds

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from oracles import belief_propagation

MESSAGE_BITS, CODED_BITS, ITERATIONS = 8448, 11264, 10
# Payload bits, coded bits and bits per symbol: both base graphs, high and low rates, small and large lifting sizes.
CASES = [
    (8424, 9216, 2),
    (8424, 11264, 2),
    (8424, 16896, 6),
    (8424, 25344, 2),
    (1000, 1200, 2),
    (400, 552, 4),
    (3824, 5760, 2),
    (3824, 19200, 2),
    (1000, 2032, 4),
    (200, 1080, 2),
    (200, 256, 2),
    (24, 120, 2),
]
CONSTELLATIONS = {2: "qpsk", 4: "16qam", 6: "64qam"}


def transmit(code: xlmimo.TransportCode, width: int, snr_db: float, blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """Payloads and their exact LLRs after white noise. Each call draws the same payloads and noise."""
    rng, variance = np.random.default_rng(0), 10 ** (-snr_db / 10)
    payloads = rng.integers(0, 2, (blocks, code.payload_bits), np.uint8)
    symbols = resolve(CONSTELLATIONS[width]).map(code.encode(payloads))
    symbols += np.sqrt(variance / 2) * rng.standard_normal((*symbols.shape, 2), np.float32).view(np.complex64)[..., 0]
    llr = xlmimo.demap(symbols.reshape(-1, 1), np.full((symbols.size, 1), variance), CONSTELLATIONS[width])
    return payloads, llr.reshape(blocks, -1)


def compare(sionna_python: str | None) -> None:
    """Print the CPU time for a code block, and Sionna's too if its interpreter is given."""
    blocks, code = 200, xlmimo.TransportCode(MESSAGE_BITS - 24, CODED_BITS, 2, 0.75)
    payloads, hopeless = transmit(code, 2, 2.0, blocks)
    if code.decode(hopeless, iterations=ITERATIONS)[1].any():
        raise RuntimeError("a block stopped early, so the comparison would not be fair")
    in_full = f"decode, all {ITERATIONS} iterations"
    jobs = {
        in_full: partial(code.decode, hopeless, iterations=ITERATIONS),
        "decode, stopping early, QPSK at 5 dB": partial(code.decode, transmit(code, 2, 5.0, blocks)[1]),
        "encode": partial(code.encode, payloads),
    }
    ours = {name: cpu_seconds(job, 7) / blocks for name, job in jobs.items()}
    print(f"LDPC, {MESSAGE_BITS} bits at rate 3/4, one core; ours includes CRC and rate matching")
    for name, seconds in ours.items():
        print(f"  {name:40} {seconds * 1e6:9.1f} us {MESSAGE_BITS / seconds / 1e6:8.1f} Mbit/s")
    if sionna_python:
        report = run_sionna(sionna_python, "ldpc_sionna.py", MESSAGE_BITS, CODED_BITS, ITERATIONS)
        setting, seconds = min(report["seconds"].items(), key=lambda entry: entry[1])
        name = f"Sionna {report['version']}, {setting}"
        print(f"  {name:40} {seconds * 1e6:9.1f} us; ours is {seconds / ours[in_full]:.0f} times as fast")


def threshold_db(error_rate: Callable[[float], float], start: float, step: float) -> float:
    """The SNR at which `error_rate` crosses 0.1, interpolated on a normal scale between two steps."""
    near, near_rate = start, error_rate(start)
    step = step if near_rate > 0.1 else -step
    while ((far_rate := error_rate(near + step)) > 0.1) == (near_rate > 0.1):
        near, near_rate = near + step, far_rate
    target, first, second = (NormalDist().inv_cdf(min(max(rate, 1e-3), 0.999)) for rate in (0.1, near_rate, far_rate))
    return near + step * (target - first) / (second - first)


def gap_row(payload_bits: int, coded_bits: int, width: int) -> str:
    code = xlmimo.TransportCode(payload_bits, coded_bits, width, payload_bits / coded_bits)
    blocks, step = min(1_500_000 // payload_bits, 3000), 6 / payload_bits**0.5

    def error_rate(decode: Callable[[np.ndarray], np.ndarray], snr_db: float) -> float:
        payloads, llr = transmit(code, width, snr_db, blocks)
        decided = np.concatenate([decode(part) for part in np.array_split(llr, llr.size // 200_000 + 1)])
        return float((decided != payloads).any(axis=1).mean())

    def ours(scale: float, start: float, step: float) -> float:
        return threshold_db(partial(error_rate, lambda llr: code.decode(scale * llr)[0]), start, step)

    true = ours(1, ours(1, 0.0, 1.0), step)
    reference = threshold_db(partial(error_rate, partial(belief_propagation.decode, code)), true, step)
    gaps = [f"{found - reference:.2f}" for found in (true, ours(1e-3, true, step), ours(1e3, true, step))]
    graph = code._segmentation.graph
    cells = [1 if graph.message_columns == 22 else 2, graph.size, payload_bits, f"{payload_bits / coded_bits:.2f}"]
    return "| " + " | ".join(map(str, [*cells, CONSTELLATIONS[width], blocks, f"{reference:.2f}", *gaps])) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sionna", metavar="PYTHON", help="the interpreter of a venv that has Sionna 2")
    parser.add_argument("--accuracy", action="store_true", help="measure the SNR for 10%% block errors (minutes)")
    arguments = parser.parse_args()
    if not arguments.accuracy:
        compare(arguments.sionna)
        return
    print("| Base graph | Z | Payload | Rate | Symbols | Blocks | BP, dB | Gap, dB | LLRs / 1000 | LLRs x 1000 |")
    print("|---" * 10 + "|")
    for case in CASES:
        print(gap_row(*case), flush=True)


if __name__ == "__main__":
    main()
