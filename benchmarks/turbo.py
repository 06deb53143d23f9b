"""What detection and decoding in turns gain, and the list search: the SNR for 10% block errors, and the time there."""

import argparse
import sys
import time
from pathlib import Path

from ldpc import threshold_db

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from oracles.coded_link import CodedLink, decode_in_turns

CASES = [
    (8, 4, "16qam", 0.5),
    (8, 8, "16qam", 0.5),
    (64, 16, "16qam", 0.5),
    (64, 16, "64qam", 0.75),
    (64, 48, "16qam", 0.5),
]
TURNS = (1, 2, 3, 5)
LIST_CASES = [(size, size, "16qam", rate) for size in (2, 4, 8) for rate in (0.5, 0.75)]
LIST_TURNS = (1, 3)


def threshold(case: tuple, blocks: int, algorithm: str, turns: int, start: float) -> tuple[float, float]:
    """The SNR, and the seconds that the last run took."""
    num_antennas, num_users, constellation, rate = case
    link, frames, seconds = CodedLink(num_antennas, [constellation] * num_users, rate), -(-blocks // num_users), 0.0

    def error_rate(snr_db: float) -> float:
        nonlocal seconds
        noise_var, errors, seconds = 10 ** (-snr_db / 10), 0, 0.0
        for seed in range(frames):
            _, y, h = link.draw(seed, noise_var)
            began = time.process_time()
            errors += (
                num_users - decode_in_turns(y, h, noise_var, constellation, link.codec, turns, None, algorithm).ok.sum()
            )
            seconds += time.process_time() - began
        return errors / (frames * num_users)

    rough = threshold_db(error_rate, start, 1.0)
    return threshold_db(error_rate, rough, 0.2), seconds


def print_row(case: tuple, cells: list[str]) -> None:
    print("| {}x{} | {}, {:g} | ".format(*case) + " | ".join(cells) + " |", flush=True)


def print_turns(blocks: int) -> None:
    print("| Array | Symbols, rate | One pass | " + " | ".join(f"{turns} turns" for turns in TURNS[1:]) + " |")
    print("|---" * (len(TURNS) + 2) + "|")
    for case in CASES:
        first, seconds = threshold(case, blocks, "ncs-iga", 1, 8.0)
        later = (threshold(case, blocks, "ncs-iga", turns, first) for turns in TURNS[1:])
        print_row(case, [f"{first:.2f} dB", *(f"{first - snr:.2f} dB, {taken / seconds:.1f}x" for snr, taken in later)])


def print_list(blocks: int) -> None:
    names = (f"`ncs-iga`, {turns} turn{'s' * (turns > 1)} | `list` gains" for turns in LIST_TURNS)
    print("| Array | Symbols, rate | " + " | ".join(names) + " |")
    print("|---|---" + "|--:" * 2 * len(LIST_TURNS) + "|")
    for case in LIST_CASES:
        cells, ep = [], 22 * case[3]
        for turns in LIST_TURNS:
            ep, seconds = threshold(case, blocks, "ncs-iga", turns, ep)
            found, taken = threshold(case, blocks, "list", turns, ep)
            cells += [f"{ep:.2f} dB", f"{ep - found:.2f} dB, {taken / seconds:.1f}x"]
        print_row(case, cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=400, help="transport blocks at each SNR")
    parser.add_argument("--list", action="store_true", help="compare the list search with ncs-iga on small arrays")
    options = parser.parse_args()
    (print_list if options.list else print_turns)(options.blocks)


if __name__ == "__main__":
    main()
