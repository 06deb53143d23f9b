"""Simulated and recorded uplinks for tests of the receiver in arrays."""

import contextlib
import io
import json
import tempfile
from pathlib import Path

import numpy as np
import scipy.io
from gnuradio import xlmimo
from gnuradio.xlmimo.cli.main import main

from .definitions import mapped
from .links import complex_normal

EVERY_FAULT = {
    "carrier_offset": 0.4,
    "user_offsets": 0.02,
    "clock_ppm": 20,
    "user_delays": 3,
    "antenna_delays": 2,
    "dc_db": 0,
    "tone_db": 0,
}


def simulate(frame, antennas, snr_db, count=2, gap=0, impairments=None, **options):
    """Samples [T, M] whose frame i starts at i * (frame.length + gap), and the bits [frame, user, bit].

    They come from `xlmimo simulate`, whose flags are the options. Each frame has its own channel.
    """
    faults = {name: np.ravel(value).tolist() for name, value in (impairments or {}).items() if value is not None}
    options |= {"antennas": antennas, "snr": snr_db, "frames": count, "gap": gap}
    words = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    words += [f"--fault={name}={values}" for name, values in faults.items() if values]
    with tempfile.TemporaryDirectory() as name, contextlib.redirect_stdout(io.StringIO()):
        folder = Path(name)
        xlmimo.save_frame(frame, folder / "frame.toml")
        assert main(["simulate", str(folder / "air"), f"--frame={folder / 'frame.toml'}", *words]) == 0
        start = json.loads((folder / "air.sigmf-meta").read_text())["annotations"][0]["core:sample_start"]
        samples = np.fromfile(folder / "air.sigmf-data", "<c8").reshape(-1, antennas)
        return samples[start:], np.load(folder / "air-sent.npy")


def coded_uplink(frame, antennas, snr_db, count, gap=200, **options):
    """Samples [T, M] whose frame i starts at gap + i * (frame.length + gap), and the payloads [frame][user]."""
    # One more frame comes first, for the silence after it.
    samples, bits = simulate(frame, antennas, snr_db, count + 1, gap, **options)
    payloads = [
        [own[: frame.payload_bytes(user)].tobytes() for user, own in enumerate(each)]
        for each in np.packbits(bits[1:], axis=2)
    ]
    return samples[frame.length : (count + 1) * (frame.length + gap)], payloads


def grid_of(frame, samples):
    """The used bins [G, U, M] of a frame whose training comes once. Windows start a quarter of a prefix early."""
    repeats = frame.training_prefix + frame.fft_size * np.arange(frame.training_repeats)
    bodies = np.r_[np.add.outer(frame.slot_starts, repeats).ravel(), frame.symbol_starts + frame.prefix]
    early = frame.prefix // 4
    windows = np.roll(samples[bodies[:, None] - early + np.arange(frame.fft_size)], -early, axis=1)
    return np.fft.fft(windows, axis=1, norm="ortho")[:, frame.used_indices]


def symbols_sent(constellation, bits, count):
    """The `count` symbols that `transmit` makes of these bits."""
    frame = xlmimo.Frame(num_users=1, data_symbols=-(-count // 48), constellation=constellation)
    samples = xlmimo.transmit(frame, [np.resize(bits, frame.coded_bits(0))]).astype(complex)
    return grid_of(frame, samples)[-frame.data_symbols :, :48].ravel()[:count] * np.sqrt(52 / 64)


def true_channel(frame, antennas):
    """h [K, N, M] of the first frame that `simulate` gives of 16-QAM, fitted to its data without noise."""
    samples, (bits,) = simulate(frame, antennas, np.inf, 1)
    sent = mapped("16qam", bits).reshape(frame.num_users, frame.data_symbols, -1).T
    return np.linalg.pinv(sent) @ grid_of(frame, samples)[-frame.data_symbols :, : len(sent)].swapaxes(0, 1)


def noise_dc_and_tones(stretches, length=100_000):
    """[T, 1]. Each stretch has another DC and another tone, from 20 dB under the noise to 40 dB over it."""
    rng, samples = np.random.default_rng(0), np.empty((stretches, length), np.complex64)
    for stretch in samples:
        dc, tone = 10 ** rng.uniform(-1, 2, 2)
        wave = np.exp(2j * np.pi * rng.uniform(-0.5, 0.5) * np.arange(length))
        stretch[:] = complex_normal(rng, length) + dc + tone * wave
    return samples.reshape(-1, 1)


def at_another_rate(samples, ratio):
    """As a radio at `ratio` times the rate would have them: a Hann-windowed sinc, and none of the receiver's code."""
    times = np.arange(int(len(samples) * ratio)) / ratio
    near = times.astype(int)[:, None] + np.arange(-23, 25)
    away = times[:, None] - near
    weights = (np.sinc(away) * np.cos(np.pi * away / 48) ** 2).astype(np.float32)
    return (weights[:, None] @ np.pad(samples, ((24, 24), (0, 0)))[near + 24])[:, 0]


def payloads_passed(receptions):
    return sum(int(reception.crc_ok.sum()) for reception in receptions)


def user_llrs(receptions):
    """[frame, user, bit]."""
    return np.array([found.llr.transpose(2, 0, 1, 3).reshape(found.llr.shape[2], -1) for found in receptions])


def recording(root, shared, name):
    """The frame and the samples [T, M] of a RENEW capture."""
    (samples,) = (v for k, v in scipy.io.loadmat(shared(f"captures/renew-{name}.mat")).items() if k.startswith("rx"))
    frame = xlmimo.load_frame(root / f"examples/frames/renew-{name.removesuffix('-16qam')}.toml")
    return frame, samples.T if len(samples) < samples.shape[1] else samples
