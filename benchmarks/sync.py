"""Sync and estimation: bursts found, false frames, the GMI of the LLRs, and where the receiver's time goes.

python benchmarks/sync.py [--bursts 1000] [--noise-samples 1e7]
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from gnuradio.xlmimo import demap, detect, frame_preset
from gnuradio.xlmimo.phy.estimation.estimator import ChannelEstimator
from gnuradio.xlmimo.phy.metrics import gmi
from gnuradio.xlmimo.phy.receiver import Receiver, receive
from gnuradio.xlmimo.phy.waveforms.burst.finder import FrameFinder
from gnuradio.xlmimo.phy.waveforms.burst.ofdm import demodulate
from gnuradio.xlmimo.sim.paths import complex_normal
from gnuradio.xlmimo.sim.uplink import UplinkChannel
from threadpoolctl import threadpool_limits
from timing import cpu_seconds

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.air import EVERY_FAULT, random_frames, simulate, user_llrs


def bursts_found(count: int) -> None:
    frame, gap = frame_preset("lab"), 101
    print(f"Bursts found, of {count}: lab frame, 8 antennas")
    for snr_db in (5, 0, -3):
        for name, faults in (("no faults", None), ("every fault", EVERY_FAULT)):
            channel = UplinkChannel(frame, 8, snr_db, impairments=faults, period=frame.length + gap)
            finder, rng, starts = FrameFinder(frame, 8), np.random.default_rng(0), []
            for _ in range(count):
                sent = np.pad(random_frames(frame, 1, rng)[1][0], ((0, gap), (0, 0)))
                starts += [burst.start for burst in finder.push(channel.process(sent))]
            starts += [burst.start for burst in finder.flush()]
            on_time = sum((start - channel.latency + 2) % (frame.length + gap) <= 10 for start in starts)
            print(f"  {snr_db:3} dB, {name:12} {on_time:6} on time, {len(starts) - on_time} elsewhere")


def false_frames(count: int) -> None:
    finder, rng, piece = FrameFinder(frame_preset("lab"), 8), np.random.default_rng(0), 100_000
    found, seconds = 0, 0.0
    for _ in range(count // piece):
        dc, tone = complex_normal(rng, (2, 8)) * 10 ** rng.uniform(-1, 1.5, (2, 1))
        wave = np.exp(2j * np.pi * rng.uniform(-0.5, 0.5) * np.arange(piece))[:, None]
        samples = (complex_normal(rng, (piece, 8)) + dc + tone * wave).astype(np.complex64)
        start = time.process_time()
        found += len(finder.push(samples))
        seconds += time.process_time() - start
    found += len(finder.flush())
    print(f"Frames in {count:,} samples of noise, DC and a tone: {found}, searched at {count / seconds / 1e6:.1f} MS/s")


def accuracy() -> None:
    print("GMI, 16-QAM, Rayleigh:   rounds=0  rounds=2  every fault  true channel")
    for preset, antennas, snr_db, count in (("lab", 8, 10, 20), ("lab", 8, 15, 20), ("64x16", 64, 5, 2)):
        frame, figures = frame_preset(preset), []
        for rounds, faults in ((0, None), (2, None), (2, EVERY_FAULT)):
            samples, bits, _ = simulate(frame, antennas, snr_db, count, impairments=faults)
            figures.append(gmi(user_llrs(receive(frame, samples, rounds=rounds)), bits))
        (samples, bits, channel), llrs = simulate(frame, antennas, snr_db, count), []
        for index in range(count):
            y = demodulate(frame, samples[index * frame.length :][: frame.length])[
                -frame.data_symbols :, : frame.num_subcarriers
            ]
            found = detect(y.swapaxes(0, 1), channel.response(index).swapaxes(1, 2), channel.noise_var, "16qam")
            llrs.append(demap(found.symbols, found.variance, "16qam").transpose(2, 1, 0, 3))
        row = "".join(f"{figure:11.3f}" for figure in (*figures, gmi(np.reshape(llrs, bits.shape), bits)))
        print(f"  {antennas:2}x{frame.num_users:<2} at {snr_db:2} dB     {row}")


def cost(preset: str, antennas: int, snr_db: float, count: int) -> None:
    frame = frame_preset(preset)
    samples = simulate(frame, antennas, snr_db, count)[0]
    finder, receiver = FrameFinder(frame, antennas), Receiver(frame, antennas)
    bursts = finder.push(samples) + finder.flush()
    grids = [demodulate(frame, burst.samples) for burst in bursts]
    plain, refining = ChannelEstimator(frame, antennas, rounds=0), ChannelEstimator(frame, antennas)
    stages = {
        "sync": lambda: len(finder.push(samples) + finder.flush()),
        "demodulation": lambda: [demodulate(frame, burst.samples).shape for burst in bursts],
        "estimation, rounds=0": lambda: [plain.estimate(grid).absent for grid in grids],
        "estimation, default": lambda: [refining.estimate(grid).absent for grid in grids],
        "samples to LLRs": lambda: len(receiver.push(samples) + receiver.flush()),
    }
    print(f"CPU time for a frame of {frame.length} samples, {antennas}x{frame.num_users} at {snr_db} dB")
    for name, work in stages.items():
        each = 1e3 * cpu_seconds(work, 5) / count
        print(f"  {name:22} {each:7.2f} ms {frame.length / each / 1e3:7.2f} MS/s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bursts", type=int, default=1000)
    parser.add_argument("--noise-samples", type=float, default=1e7)
    options = parser.parse_args()
    with threadpool_limits(1):
        bursts_found(options.bursts)
        false_frames(max(int(options.noise_samples), 100_000))
        accuracy()
        cost("lab", 8, 20, 50)
        cost("64x16", 64, 12, 3)


if __name__ == "__main__":
    main()
