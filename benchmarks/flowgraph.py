"""The receiver as a flowgraph against the same calls in a plain loop: rate, delay, and time to start."""

import argparse
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from gnuradio import blocks, gr, xlmimo
from gnuradio.xlmimo import qa
from gnuradio.xlmimo.blocks.runtime.framing import FramedBlock
from gnuradio.xlmimo.blocks.runtime.packets import Packet, Port
from gnuradio.xlmimo.phy.receiver import Receiver
from gnuradio.xlmimo.phy.waveforms.burst.resources import frame_codec
from gnuradio.xlmimo.sim.traffic import GAP, Traffic
from gnuradio.xlmimo.sim.uplink import UplinkChannel
from threadpoolctl import threadpool_limits

SYSTEMS = {"8x4": ("lab", 8), "64x16": ("64x16", 64)}
BANK = 8  # Different frames, played in a loop.
SNR_DB = 20
SOURCE_BUFFER = 16384  # Samples. The default holds only 128 vectors of 64 antennas.
PIECE = 4096  # The most samples that the paced source gives at once.
START = """
from gnuradio import xlmimo
xlmimo.uplink_receiver(xlmimo.frame_preset("lab", code_rate=0.5), 8)
"""


def record(frame: Any, num_antennas: int) -> np.ndarray:
    """Samples [BANK, period, M]."""
    traffic = Traffic(frame, 0)
    channel = UplinkChannel(frame, num_antennas, SNR_DB, period=frame.length + GAP)
    return np.stack([channel.process(traffic.next_frame().samples(GAP)) for _ in range(BANK)])


def timed(job: Callable[[], Any]) -> np.ndarray:
    """Seconds on the clock, and of all cores."""
    start = np.array([time.perf_counter(), time.process_time()])
    job()
    return np.array([time.perf_counter(), time.process_time()]) - start


def time_loop(frame: Any, bank: np.ndarray, count: int) -> np.ndarray:
    receiver = Receiver(frame, bank.shape[-1])
    codec = None if frame.code_rate is None else frame_codec(frame)

    def job() -> None:
        for index in range(count):
            for reception in receiver.push(bank[index % BANK]):
                if codec:
                    codec.decode(reception.llr)

    with threadpool_limits(1):
        return timed(job)


def time_graph(frame: Any, bank: np.ndarray, count: int, vector_input: bool) -> np.ndarray:
    samples = bank.reshape(-1, bank.shape[-1])
    graph, receiver = gr.top_block(), xlmimo.uplink_receiver(frame, bank.shape[-1], vector_input=vector_input)
    for index, part in enumerate([samples] if vector_input else samples.T):
        player = qa.Stream(part).source(repeat=True), blocks.head(part[0].nbytes, count * bank.shape[1])
        for block in player:
            block.set_min_output_buffer(0, SOURCE_BUFFER)
        graph.connect(*player, (receiver, index))
    graph.connect(receiver, blocks.null_sink(receiver.output_signature().sizeof_stream_item(0)))
    seconds = timed(lambda: qa.run_graph(graph, 600))
    if receiver.frames() != count or receiver.dropped():
        sys.exit(f"the receiver found {receiver.frames()} of {count} frames and dropped {receiver.dropped()}")
    return seconds


class PacedSource(FramedBlock):
    """Gives samples at a steady rate and in pieces, as a radio does, and notes when each frame's last was due."""

    def __init__(self, bank: np.ndarray, count: int, interval: float) -> None:
        super().__init__("paced_source", [], [Port(np.complex64, bank.shape[-1], tagged=False)])
        self.per_frame = -(-bank.shape[1] // PIECE)
        self.pieces = [piece for frame in bank for piece in np.array_split(frame, self.per_frame)]
        self.total, self.interval = count * self.per_frame, interval / self.per_frame
        self.due: list[float] = []

    @property
    def times(self) -> list[float]:
        return self.due[self.per_frame - 1 :: self.per_frame]

    def _process(self, packets: list[Packet]) -> None:
        piece = self.pieces[len(self.due) % len(self.pieces)]
        self.due.append(self.due[-1] + self.interval if self.due else time.perf_counter() + 0.1)
        time.sleep(max(self.due[-1] - time.perf_counter(), 0))
        self._emit(Packet(piece))
        if len(self.due) == self.total:
            self._finish()


class ArrivalSink(FramedBlock):
    def __init__(self, width: int) -> None:
        super().__init__("arrival_sink", [Port(np.float32, width)], [])
        self.times: list[float] = []

    def _process(self, packets: list[Packet]) -> None:
        self.times.append(time.perf_counter())


def delays(frame: Any, bank: np.ndarray, count: int, interval: float) -> np.ndarray:
    """Seconds from each frame's last sample to its last LLR."""
    graph = gr.top_block()
    source, sink = PacedSource(bank, count, interval), ArrivalSink(frame.num_users * frame.bits_per_symbol)
    graph.connect(source, xlmimo.uplink_receiver(frame, bank.shape[-1], vector_input=True), sink)
    qa.run_graph(graph, 600)
    return np.subtract(sink.times, source.times)


def measure(system: str, code_rate: float | None, seconds: float, repeats: int) -> None:
    preset, num_antennas = SYSTEMS[system]
    frame = xlmimo.frame_preset(preset, code_rate=code_rate)
    bank = record(frame, num_antennas)
    time_loop(frame, bank, BANK)  # Loading kernels would otherwise make the timed runs too short.
    count = max(int(seconds * BANK / time_loop(frame, bank, BANK)[0]), 2 * BANK)
    runs = [
        [time_loop(frame, bank, count), time_graph(frame, bank, count, True), time_graph(frame, bank, count, False)]
        for _ in range(repeats)
    ]
    loop, vectors, streams = np.median(runs, axis=0)
    # Each run is compared with the loop next to it in time, as a shared machine's speed drifts.
    shares = np.median(np.array(runs)[:, :1] / np.array(runs)[:, 1:], axis=0)
    megasamples = count * bank.shape[1] / 1e6
    print(
        f"{system}, {'uncoded' if code_rate is None else f'rate {code_rate}'}, {count} frames of {frame.length} samples"
    )
    print(f"  plain loop           {megasamples / loop[0]:7.3f} MS/s")
    for name, graph, (clock, cores) in zip(("vectors", "streams"), (vectors, streams), shares, strict=True):
        print(
            f"  flowgraph, {name}   {megasamples / graph[0]:7.3f} MS/s   {clock:4.0%} of the loop, {cores:.0%} per core"
        )
    if code_rate is None:
        median, worst = 1e3 * np.percentile(delays(frame, bank, max(count // 3, 100), 3 * vectors[0] / count), [50, 99])
        print(f"  delay at a third of that rate: median {median:.1f} ms, 99th percentile {worst:.1f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("--seconds", type=float, default=4, help="length of each timed run")
    parser.add_argument("--repeats", type=int, default=5, help="runs of which the median is taken")
    options = parser.parse_args()
    for system in options.systems:
        for code_rate in (None, 0.5):
            measure(system, code_rate, options.seconds, options.repeats)
    start = min(timed(lambda: subprocess.run([sys.executable, "-c", START], check=True))[0] for _ in range(3))
    print(f"A new process has a coded receiver ready in {start:.2f} s")


if __name__ == "__main__":
    main()
