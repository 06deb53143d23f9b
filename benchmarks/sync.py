"""Frame sync: its reach against a receiver that is told the starts, false frames, and its speed on frames and noise.

python benchmarks/sync.py [reach] [false] [speed] [--frames 30] [--noise-samples 1e7]
"""

import argparse
import functools
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from gnuradio.xlmimo import Frame, frame_preset
from gnuradio.xlmimo.phy.burst.receiver import BurstReceiver
from gnuradio.xlmimo.phy.burst.sync.finder import FrameFinder
from gnuradio.xlmimo.phy.core.options import Options, Wanted
from gnuradio.xlmimo.sim.paths import complex_normal
from threadpoolctl import threadpool_limits
from timing import cpu_seconds

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from oracles.simulator import bursts_of, coded_uplink, told_bursts
from support.air import payloads_passed

GAP, KEPT = 201, 0.9
# Preset, users, code rate, carrier offset in subcarriers, and the arrays.
REACH_CASES = (
    ("lab", 4, 1 / 3, 0.0, (8, 64, 512)),
    ("lab", 4, 1 / 3, 2.5, (8, 64)),
    ("lab", 2, 1 / 3, 0.0, (8, 64)),
    ("lab", 1, 1 / 3, 0.0, (8, 64, 512)),
    ("lab", 1, 1 / 3, 0.5, (8, 64)),
    ("lab", 4, 1 / 5, -3.3, (8, 64)),
    ("lab", 1, 1 / 5, 0.0, (8, 64)),
    ("64x16", 16, 1 / 3, 0.5, (64,)),
)


def lowest_snr_db(share_at: Callable[[float], float], first_guess: float) -> float:
    """Where the share of payloads crosses KEPT, between steps of 1 dB."""
    share_at, snr_db = functools.cache(share_at), round(first_guess)
    while share_at(snr_db) < KEPT:
        if (snr_db := snr_db + 1) > first_guess + 15:
            return np.nan
    while share_at(snr_db - 1) >= KEPT:
        snr_db -= 1
    return snr_db - (share_at(snr_db) - KEPT) / (share_at(snr_db) - share_at(snr_db - 1))


def reach(frame: Frame, antennas: int, offset: float, count: int) -> tuple[float, float]:
    """Told the starts and the offset, and finding them, on the same channels and noise."""
    clean = coded_uplink(frame, antennas, np.inf, count, GAP, impairments={"carrier_offset": offset})[0]
    noise = complex_normal(np.random.default_rng(1), clean.shape)
    receive = functools.partial(BurstReceiver(frame, antennas, Options()).receive, wanted=Wanted())

    def share(told: bool, snr_db: float) -> float:
        samples = clean + noise * np.float32(10 ** (-snr_db / 20))
        bursts = told_bursts(frame, samples, count, GAP, offset) if told else bursts_of(frame, samples)
        return sum(payloads_passed(receive([burst])) for burst in bursts) / (count * frame.num_users)

    guess = 10 * np.log10(frame.num_users * (4**frame.code_rate - 1)) - 7 * np.log10(antennas)
    told = lowest_snr_db(functools.partial(share, True), guess)
    return told, lowest_snr_db(functools.partial(share, False), told)


def print_reach(frames: int) -> None:
    print(f"The SNR in dB down to which {KEPT:.0%} of QPSK payloads pass")
    print("preset users  rate offset antennas   told  found   loss")
    for preset, users, rate, offset, arrays in REACH_CASES:
        frame = frame_preset(preset, num_users=users, constellation="qpsk", code_rate=rate)
        for antennas in arrays:
            told, found = reach(
                frame, antennas, offset, max(min(frames, frames * 10**6 // (antennas * frame.length)), 3)
            )
            figures = f"{told:7.1f}{found:7.1f}{found - told:7.1f}"
            print(f"{preset:6} {users:5} {rate:5.2f} {offset:6.1f} {antennas:8}{figures}", flush=True)


def false_frames(frame: Frame, antennas: int, count: int) -> int:
    """In noise under DC and a tone, which change in level and frequency from piece to piece."""
    finder, rng, piece, found = (
        FrameFinder(frame, antennas),
        np.random.default_rng(0),
        4_000_000 // max(antennas, 40),
        0,
    )
    noise = complex_normal(rng, (2 * piece, antennas))
    for _ in range(-(-count // piece)):
        dc, tone = complex_normal(rng, (2, antennas)) * np.float32(10) ** rng.uniform(-1, 1.5, (2, 1)).astype("f")
        wave = np.exp(2j * np.pi * rng.uniform(-0.5, 0.5) * np.arange(piece)).astype(np.complex64)[:, None]
        # Drawing noise would take longer than the search, so each antenna takes its own stretch of one draw.
        rows = rng.integers(0, piece, antennas)
        samples = np.stack([noise.ravel()[row * antennas :][:piece] for row in rows], axis=1)
        found += len(finder.push(samples + dc + tone * wave))
    return found + len(finder.flush())


def print_false_frames(count: int) -> None:
    for preset, users, antennas in (("lab", 1, 1), ("lab", 4, 8), ("lab", 4, 128), ("64x16", 16, 64)):
        found = false_frames(frame_preset(preset, num_users=users), antennas, count)
        print(f"{preset} {antennas}x{users}: {found} frames in {count:,} samples of noise, DC and a tone", flush=True)


def print_speed() -> None:
    print("The search alone, MS/s on one core:  frames   noise  silence")
    for preset, users, antennas, snr_db, count in (
        ("lab", 2, 2, 28, 200),
        ("lab", 4, 8, 20, 100),
        ("64x16", 16, 64, 15, 6),
    ):
        frame = frame_preset(preset, num_users=users, code_rate=0.5)
        samples, finder = coded_uplink(frame, antennas, snr_db, count, GAP)[0], FrameFinder(frame, antennas)
        streams = samples, complex_normal(np.random.default_rng(0), samples.shape), np.zeros_like(samples)
        seconds = [cpu_seconds(lambda finder=finder, each=each: len(finder.push(each)), 5) for each in streams]
        print(
            f"  {preset} {antennas}x{users}".ljust(35)
            + "".join(f"{len(samples) / each / 1e6:8.1f}" for each in seconds)
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["reach", "false", "speed"])
    parser.add_argument("--frames", type=int, default=30, help="at each SNR; fewer on the largest arrays")
    parser.add_argument("--noise-samples", type=float, default=1e7)
    options = parser.parse_args()
    parts = {
        "reach": lambda: print_reach(options.frames),
        "false": lambda: print_false_frames(int(options.noise_samples)),
        "speed": print_speed,
    }
    if unknown := set(options.parts) - set(parts):
        parser.error(f"the parts are {', '.join(parts)}, not {min(unknown)}")
    with threadpool_limits(1):
        for name in options.parts:
            parts[name]()


if __name__ == "__main__":
    main()
