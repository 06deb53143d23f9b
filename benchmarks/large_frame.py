"""Time and peak memory of paper-size frames in the detector block: 512x128, 2048 subcarriers, 1 GiB of channel."""

import argparse
import multiprocessing
import resource
import sys
import time

from gnuradio import blocks, gr, xlmimo
from gnuradio.xlmimo import qa

ANTENNAS, USERS, SYMBOLS = 512, 128, 12
DISTINCT = 4  # Subcarriers that differ. The sources repeat them, so that the memory measured is the blocks' own.


def run(num_frames: int, subcarriers: int) -> tuple[float, float]:
    """Seconds, and the process's peak memory in GiB."""
    small = qa.make_frames(ANTENNAS, USERS, snr_db=16, num_frames=1, num_subcarriers=DISTINCT, num_symbols=1)
    graph, sink = gr.top_block(), blocks.null_sink(4 * USERS * 4)
    detector = xlmimo.mimo_detector(ANTENNAS, USERS, noise_var=small.noise_var)
    demapper = xlmimo.soft_demapper(USERS)
    for port, (stream, length) in enumerate([(small.received, SYMBOLS), (small.channel, USERS)]):
        graph.connect(
            qa.Stream(stream.data).source(repeat=True),
            blocks.head(8 * ANTENNAS, num_frames * subcarriers * length),
            blocks.stream_to_tagged_stream(8, ANTENNAS, subcarriers * length, "packet_len"),
            (detector, port),
            (demapper, port),
        )
    graph.connect(demapper, sink)
    start = time.perf_counter()
    qa.run_graph(graph, 3600)
    seconds = time.perf_counter() - start
    if sink.nitems_read(0) != num_frames * subcarriers * SYMBOLS:
        raise RuntimeError(f"only {sink.nitems_read(0)} items of LLRs came out")
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, nargs="+", default=[1, 10], help="a fresh process runs each count")
    parser.add_argument("--subcarriers", type=int, default=2048, help=f"a multiple of {DISTINCT}")
    options = parser.parse_args()
    for count in options.frames:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, peak = pool.apply(run, (count, options.subcarriers))
        print(f"{count:3d} frames: {seconds:6.1f} s, {seconds / count:.2f} s a frame, peak memory {peak:.2f} GiB")


if __name__ == "__main__":
    main()
