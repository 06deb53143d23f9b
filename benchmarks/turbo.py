"""What detection and decoding in turns gain: the SNR for 10% block errors, and the time taken there."""

import argparse
import sys
import time
from functools import partial
from pathlib import Path

from ldpc import threshold_db

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from support.coded_link import CodedLink, decode_in_turns

CASES = [
    (8, 4, "16qam", 0.5),
    (8, 8, "16qam", 0.5),
    (64, 16, "16qam", 0.5),
    (64, 16, "64qam", 0.75),
    (64, 48, "16qam", 0.5),
]
TURNS = (1, 2, 3, 5)


def measure(num_antennas: int, num_users: int, constellation: str, rate: float, blocks: int) -> str:
    link, frames = CodedLink(num_antennas, [constellation] * num_users, rate), -(-blocks // num_users)
    seconds = {}

    def error_rate(turns: int, snr_db: float) -> float:
        noise_var, errors, seconds[turns] = 10 ** (-snr_db / 10), 0, 0.0
        for seed in range(frames):
            _, y, h = link.draw(seed, noise_var)
            start = time.process_time()
            errors += num_users - decode_in_turns(y, h, noise_var, constellation, link.codec, turns).ok.sum()
            seconds[turns] += time.process_time() - start
        return errors / (frames * num_users)

    thresholds = [threshold_db(partial(error_rate, 1), 8.0, 1.0)]
    for turns in TURNS:
        thresholds.append(threshold_db(partial(error_rate, turns), thresholds[-1], 0.2))
    gains = [
        f"{thresholds[1] - found:.2f} dB, {seconds[turns] / seconds[1]:.1f}x"
        for turns, found in zip(TURNS[1:], thresholds[2:], strict=True)
    ]
    return f"| {num_antennas}x{num_users} | {constellation}, {rate:g} | {thresholds[1]:.2f} dB | {' | '.join(gains)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=400, help="transport blocks at each SNR")
    blocks = parser.parse_args().blocks
    print("| Array | Symbols, rate | One pass | " + " | ".join(f"{turns} turns" for turns in TURNS[1:]) + " |")
    print("|---" * (len(TURNS) + 2) + "|")
    for case in CASES:
        print(measure(*case, blocks), flush=True)


if __name__ == "__main__":
    main()
