"""Links and cores for 512 x 128 at 61.44 MS/s, split by panel and by subcarrier, from CPU time measured here."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from gnuradio import blocks, gr, xlmimo, zeromq
from gnuradio.xlmimo.phy.burst import ofdm
from gnuradio.xlmimo.phy.panels.shares import add_shares, make_share
from gnuradio.xlmimo.sim.channels import channel_model
from gnuradio.xlmimo.sim.paths import complex_normal
from threadpoolctl import threadpool_limits
from timing import cpu_seconds

FRAME = xlmimo.frame_preset("paper")
ANTENNAS, USERS, SYMBOLS, SUBCARRIERS = 512, FRAME.num_users, FRAME.data_symbols, FRAME.num_subcarriers
FRAMES_A_SECOND = FRAME.sample_rate / FRAME.length
SNR_DB = 16
TIMED_SUBCARRIERS, TIMED_LINK_BYTES = 48, 1 << 29
SLICE = 12  # Subcarriers at a time, as the blocks take them at this size.


def link_seconds_per_byte() -> float:
    """CPU time of both ends of a ZeroMQ link on loopback."""
    item_bytes = 4 * USERS
    source, sink = blocks.null_source(item_bytes), blocks.null_sink(item_bytes)
    push = zeromq.push_sink(gr.sizeof_float, USERS, "tcp://127.0.0.1:*", 100, True, 16)
    pull = zeromq.pull_source(gr.sizeof_float, USERS, push.last_endpoint(), 100, True, 16)
    for block in (source, pull):
        block.set_min_output_buffer((4 << 20) // item_bytes)
    graph = gr.top_block()
    graph.connect(source, push)
    graph.connect(pull, sink)
    start = time.process_time()
    graph.start()
    while sink.nitems_read(0) * item_bytes < TIMED_LINK_BYTES:
        time.sleep(0.01)
    spent, carried = time.process_time() - start, sink.nitems_read(0) * item_bytes
    graph.stop()
    graph.wait()
    return spent / carried


class Detector:
    """Times the detector's stages on some subcarriers of scheduled UMa channels."""

    def __init__(self, algorithm: str, repeats: int) -> None:
        rng = np.random.default_rng(1)
        frequencies = np.linspace(-0.39, 0.39, TIMED_SUBCARRIERS) * FRAME.sample_rate
        paths = channel_model("uma", ANTENNAS, USERS, pool=4 * USERS).draw(rng, 0, frequencies[::SLICE])
        h = paths.response(frequencies).swapaxes(1, 2)
        self.h = np.ascontiguousarray(h / np.linalg.norm(h, axis=2, keepdims=True))
        self.noise_var = np.array(10 ** (-SNR_DB / 10))
        x = rng.choice(FRAME.constellations[0].points, (TIMED_SUBCARRIERS, SYMBOLS, USERS))
        y = x @ self.h + np.float32(self.noise_var**0.5) * complex_normal(rng, (TIMED_SUBCARRIERS, SYMBOLS, ANTENNAS))
        self.y, self.phase = np.ascontiguousarray(y.swapaxes(0, 1)), np.zeros((SLICE, SYMBOLS, USERS), np.float32)
        self.algorithm, self.repeats = algorithm, repeats
        self.slices = [slice(first, first + SLICE) for first in range(0, TIMED_SUBCARRIERS, SLICE)]

    def cores(self, job: Callable[[slice], Any]) -> float:
        seconds = cpu_seconds(lambda: [job(part) for part in self.slices], self.repeats)
        return seconds * SUBCARRIERS / TIMED_SUBCARRIERS * FRAMES_A_SECOND

    def whole_array(self) -> float:
        def job(part: slice) -> Any:
            y, h = self.y[:, part].swapaxes(0, 1), self.h[part].swapaxes(1, 2)
            return xlmimo.detect(y, h, self.noise_var, FRAME.constellation, self.algorithm, phase=self.phase)

        return self.cores(job)

    def by_panel(self, count: int) -> tuple[float, float, float]:
        """Cores for all panels' matched filters, for the sum, and for detection."""
        panels = [(y.copy(), h.copy()) for y, h in zip(*(np.split(a, count, 2) for a in (self.y, self.h)), strict=True)]

        def shares(part: slice) -> list[Any]:
            return [make_share(y[:, part], h[part], self.noise_var, self.phase) for y, h in panels]

        made = {part.start: shares(part) for part in self.slices}
        sums = {start: add_shares(each) for start, each in made.items()}

        def detect(part: slice) -> Any:
            gram, matched, phase = sums[part.start]
            return xlmimo.detect_from_statistics(gram, matched, FRAME.constellation, self.algorithm, phase=phase)

        return self.cores(shares), self.cores(lambda part: add_shares(made[part.start])), self.cores(detect)


def gigabits(bytes_a_frame: float) -> float:
    return 8e-9 * bytes_a_frame * FRAMES_A_SECOND


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--algorithm", default="ncs-iga")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()

    gr.logging().set_default_level(gr.log_levels.warn)
    link = link_seconds_per_byte()
    print(f"{FRAMES_A_SECOND:.0f} frames a second of {SYMBOLS} data symbols on {SUBCARRIERS} subcarriers")
    print(f"Samples of all antennas: {gigabits(8 * ANTENNAS * FRAME.length):.0f} Gbit/s")
    print(f"ZeroMQ, both ends: {link * 1e10 / 8:.2f} cores for each 10 Gbit/s")
    with threadpool_limits(1):
        detector = Detector(options.algorithm, options.repeats)

        print(
            "\n| Panels | Gbit/s from each | Gbit/s in all | Cores: matched filters | links | sum | detection | all |"
        )
        print("|---" * 8 + "|")
        share = 4 * SUBCARRIERS * USERS * (USERS + 2 * SYMBOLS)
        for count in (2, 4, 8, 16):
            filters, adding, detection = detector.by_panel(count)
            cores = [filters, link * count * share * FRAMES_A_SECOND, adding, detection]
            figures = [count, gigabits(share), gigabits(count * share), *cores, sum(cores)]
            print("| " + " | ".join(f"{figure:.0f}" for figure in figures) + " |")

        print("\n| Machines | Subcarriers each | Gbit/s into each | Gbit/s in all | Cores each | Cores in all |")
        print("|---" * 6 + "|")
        grid = 8 * ANTENNAS * int(np.prod(ofdm.grid_shape(FRAME)))
        total = detector.whole_array() + link * grid * FRAMES_A_SECOND
        for count in (4, 8, 16, 32):
            figures = [count, SUBCARRIERS / count, gigabits(grid / count), gigabits(grid), total / count, total]
            print("| " + " | ".join(f"{figure:.0f}" for figure in figures) + " |")


if __name__ == "__main__":
    main()
