"""Sends a file from each of two users through the simulated channel. Exits with 1 if a byte differs or memory grows."""

import argparse
import filecmp
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
from gnuradio import xlmimo
from gnuradio.xlmimo import qa
from soak import FLAT_MIB, resident_mib

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from support.data_link import file_link

FRAME = xlmimo.frame_preset("lab", num_users=2, code_rate=0.5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, default=10, help="from each user (default: %(default)s)")
    size = round(parser.parse_args().megabytes * 1e6)
    with tempfile.TemporaryDirectory() as folder:
        sources, targets = ([Path(folder, f"{side}{user}") for user in range(2)] for side in ("sent", "received"))
        for user, source in enumerate(sources):
            source.write_bytes(np.random.default_rng(user).bytes(size))
        graph, decoders = file_link(FRAME, sources, targets)
        runner, memory = threading.Thread(target=qa.run_graph, args=(graph, 3600)), []
        began, cpu_began = time.monotonic(), time.process_time()
        runner.start()
        while runner.is_alive():
            memory.append(resident_mib())
            runner.join(0.1)
        seconds, cpu_seconds = time.monotonic() - began, time.process_time() - cpu_began
        same = [filecmp.cmp(*pair, shallow=False) for pair in zip(sources, targets, strict=True)]

    for user, decoder in enumerate(decoders):
        print(f"User {user}: {'the same' if same[user] else 'DIFFERENT'}, {decoder.counts()}")
    _, early, _, late = (float(np.median(quarter)) for quarter in np.array_split(memory, 4))
    print(f"Memory: {early:.0f} MiB in the second quarter, {late:.0f} MiB in the last, {max(memory):.0f} MiB at most")
    print(f"Took {seconds:.0f} s, and {cpu_seconds:.0f} s of CPU")
    sys.exit(int(not all(same) or late - early > FLAT_MIB))


if __name__ == "__main__":
    main()
