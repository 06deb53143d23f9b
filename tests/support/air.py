"""Simulated and recorded uplinks for tests of the receiver in arrays."""

import numpy as np
import scipy.io
from gnuradio.xlmimo.files.frames import load_frame
from gnuradio.xlmimo.phy.burst.arrays import transmit
from gnuradio.xlmimo.phy.burst.cleaning import Burst
from gnuradio.xlmimo.phy.burst.ofdm import modulate
from gnuradio.xlmimo.phy.burst.sync.finder import FrameFinder
from gnuradio.xlmimo.phy.samples.stream import as_planes
from gnuradio.xlmimo.sim.uplink import UplinkChannel

EVERY_FAULT = {
    "carrier_offset": 0.4,
    "user_offsets": 0.02,
    "clock_ppm": 20,
    "user_delays": 3,
    "antenna_delays": 2,
    "dc_db": 0,
    "tone_db": 0,
}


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


def at_another_rate(samples, ratio):
    """As a radio at `ratio` times the rate would have them: a Hann-windowed sinc, and none of the receiver's code."""
    times = np.arange(int(len(samples) * ratio)) / ratio
    near = times.astype(int)[:, None] + np.arange(-23, 25)
    away = times[:, None] - near
    weights = (np.sinc(away) * np.cos(np.pi * away / 48) ** 2).astype(np.float32)
    return (weights[:, None] @ np.pad(samples, ((24, 24), (0, 0)))[near + 24])[:, 0]


def bursts_of(frame, samples, piece=None):
    finder, piece = FrameFinder(frame, samples.shape[1]), piece or len(samples)
    found = [burst for first in range(0, len(samples), piece) for burst in finder.push(samples[first : first + piece])]
    return found + finder.flush()


def told_bursts(frame, samples, count, gap, carrier_offset):
    """Those of `coded_uplink` with no search: at the Rayleigh channel's mean delay, and the true offset."""
    planes, starts = as_planes(samples, 64), gap + round(frame.prefix / 10) + (frame.length + gap) * np.arange(count)
    return [Burst(start, carrier_offset, (), planes, start) for start in starts.tolist()]


def payloads_passed(receptions):
    return sum(int(reception.crc_ok.sum()) for reception in receptions)


def user_llrs(receptions):
    """[frame, user, bit]."""
    return np.array([found.llr.transpose(2, 0, 1, 3).reshape(found.llr.shape[2], -1) for found in receptions])


def recording(root, shared, name):
    """The frame and the samples [T, M] of a RENEW capture."""
    (samples,) = (v for k, v in scipy.io.loadmat(shared(f"captures/renew-{name}.mat")).items() if k.startswith("rx"))
    frame = load_frame(root / f"examples/frames/renew-{name.removesuffix('-16qam')}.toml")
    return frame, samples.T if len(samples) < samples.shape[1] else samples
