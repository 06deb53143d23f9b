"""For the benchmarks: the simulator with its true channel, and the frame search alone."""

import numpy as np
from gnuradio.xlmimo import transmit
from gnuradio.xlmimo.phy.burst.cleaning import Burst
from gnuradio.xlmimo.phy.burst.ofdm import modulate
from gnuradio.xlmimo.phy.burst.sync.finder import FrameFinder
from gnuradio.xlmimo.phy.samples.stream import as_planes
from gnuradio.xlmimo.sim.channels import channel_model
from gnuradio.xlmimo.sim.uplink import UplinkChannel
from support.links import unit_columns


def random_frames(frame, count, rng):
    """Each user's random bits [count, coded_bits], and the samples [count, length, N] that carry them."""
    bits = [rng.integers(0, 2, (count, frame.coded_bits(user)), np.uint8) for user in range(frame.num_users)]
    return bits, np.stack([modulate(frame, user, sent) for user, sent in enumerate(bits)], axis=-1)


def simulate(frame, antennas, snr_db, count=2, gap=0, seed=0, **options):
    """Samples [T, M] whose frame i starts at i * (frame.length + gap), the bits [frame, user, bit], and the channel."""
    channel = UplinkChannel(frame, antennas, snr_db, period=frame.length + gap, seed=seed, **options)
    bits, sent = random_frames(frame, count, np.random.default_rng(seed))
    sent = np.pad(sent, ((0, 0), (0, gap), (0, 0))).reshape(-1, frame.num_users)
    samples = channel.process(np.pad(sent, ((0, channel.tail), (0, 0))))[channel.latency :]
    return samples, np.stack(bits, axis=1), channel


def coded_uplink(frame, antennas, snr_db, count, gap=200, seed=0, **options):
    """Samples [T, M] whose frame i starts at gap + i * (frame.length + gap), and the payloads [frame][user]."""
    rng, users, period = np.random.default_rng(seed), range(frame.num_users), frame.length + gap
    channel = UplinkChannel(frame, antennas, snr_db, period=period, seed=seed, **options)
    payloads = [[rng.bytes(frame.payload_bytes(user)) for user in users] for _ in range(count)]
    sent = np.concatenate([np.pad(transmit(frame, each), ((gap, 0), (0, 0))) for each in payloads])
    # Each period has its own channel, so the silence before a frame ends the period before.
    sent = np.pad(sent, ((period - gap, gap + channel.latency), (0, 0)))
    return channel.process(sent)[period - gap + channel.latency :], payloads


def bursts_of(frame, samples, piece=None):
    finder, piece = FrameFinder(frame, samples.shape[1]), piece or len(samples)
    found = [burst for first in range(0, len(samples), piece) for burst in finder.push(samples[first : first + piece])]
    return found + finder.flush()


def told_bursts(frame, samples, count, gap, carrier_offset):
    """Those of `coded_uplink` with no search: at the Rayleigh channel's mean delay, and the true offset."""
    planes, starts = as_planes(samples, 64), gap + round(frame.prefix / 10) + (frame.length + gap) * np.arange(count)
    return [Burst(start, carrier_offset, (), planes, start) for start in starts.tolist()]


def own_uma(channels, antennas, users, kind, name="uma"):
    """Drops like those of the test data, from our own model."""
    model = channel_model(name, antennas, users, pool=users * (4 if kind == "scheduled" else 1))
    rng = np.random.default_rng(0)
    return unit_columns(np.array([model.draw(rng).response([0.0])[0] for _ in range(channels)], complex))
