"""Seeded flat-fading links, and the accuracy that the guarded detectors must reach on them."""

import os
import re
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from gnuradio import xlmimo

from . import oracles
from .definitions import gmi, mapped, points_of, width_of
from .drops import drops

POINTS = [("qpsk", 0), ("qpsk", 8), ("16qam", 11), ("16qam", 16), ("64qam", 22), ("64qam", 40)]


def data_folder():
    """Where the captures, channels and vectors that are not part of the project are kept."""
    return Path(os.environ.get("XLMIMO_TEST_DATA", Path(__file__).resolve().parents[3] / "shared"))


def algorithms_of(block):
    """The names in a block's drop-down."""
    text = (Path(__file__).resolve().parents[2] / f"grc/xlmimo_{block}.block.yml").read_text(encoding="utf-8")
    names = re.findall(r'"([\w-]+)"', re.search(r"id: algorithm\n.*?options: \[(.*?)\]", text, re.DOTALL)[1])
    assert "lmmse" in names
    return names


def complex_normal(rng, shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def unit_columns(h):
    return h / np.linalg.norm(h, axis=-2, keepdims=True)


def rayleigh(channels, antennas, users, seed=0):
    return unit_columns(complex_normal(np.random.default_rng([seed, 1]), (channels, antennas, users)))


def close_together(channels, antennas, users, correlation, seed=0):
    """Users along a line, each with this correlation to its neighbour."""
    h = complex_normal(np.random.default_rng([seed, 2]), (channels, antennas, users))
    for user in range(1, users):
        h[..., user] = correlation * h[..., user - 1] + np.sqrt(1 - correlation**2) * h[..., user]
    return unit_columns(h)


def uma(path, kind):
    with np.load(path) as stored:
        return unit_columns(stored[kind].astype(complex))


def own_uma(channels, antennas, users, kind, name="uma"):
    """Drops like those of the test data, from our own model."""
    pool = users * (4 if kind == "scheduled" else 1)
    return unit_columns(drops(name, antennas, users, channels, pool=pool)[:, 0].astype(complex))


def uma_drops(channels, antennas, users, kind, folder=None):
    """The test data's drops if it has this size. Otherwise so many of our own, with a notice."""
    stored = (folder or data_folder()) / f"channels/uma-{antennas}x{users}.npz"
    if stored.is_file():
        return uma(stored, kind)
    print(f"There is no {stored}, so the {kind} drops of that size come from our own UMa model.", file=sys.stderr)
    return own_uma(channels, antennas, users, kind)


def measured_file(folder):
    """The path of the measured channels, or None with a notice."""
    if (path := folder / "channels/kuleuven-64.npz").is_file():
        return path
    print(f"There is no {path}, so the measured channels are left out.", file=sys.stderr)
    return None


def measured(path, positions):
    """Users at these places before KU Leuven's linear array, on each of 100 subcarriers."""
    with np.load(path) as arrays:
        return unit_columns(arrays["ula"][:, :, positions].astype(complex))


class Link(NamedTuple):
    y: np.ndarray
    h: np.ndarray
    noise_var: float
    constellation: object
    bits: np.ndarray

    def detect(self, *arguments, **options):
        return xlmimo.detect(self.y, self.h, self.noise_var, self.constellation, *arguments, **options)

    def llr(self, found):
        return xlmimo.demap(found.symbols, found.variance, self.constellation)

    def gmi(self, symbols, variance):
        return gmi(xlmimo.demap(symbols, variance, self.constellation), self.bits)

    def whitened(self):
        return self.y / np.sqrt(self.noise_var), self.h / np.sqrt(self.noise_var)

    @property
    def points(self):
        return points_of(self.constellation)


def link(h, constellation="16qam", snr_db=16, symbols=12, seed=0):
    rng, noise_var = np.random.default_rng(seed), 10 ** (-snr_db / 10)
    bits = rng.integers(0, 2, (*h.shape[:-2], symbols, h.shape[-1], width_of(constellation)))
    clean = mapped(constellation, bits)[..., 0] @ h.swapaxes(-1, -2)
    return Link(clean + np.sqrt(noise_var) * complex_normal(rng, clean.shape), h, noise_var, constellation, bits)


class Accuracy(NamedTuple):
    """GMI of the double-precision references and of our defaults, and the shares that fell back."""

    lmmse: float
    ep: float
    cs_iga: float
    ncs_iga: float
    cs_fell_back: float
    ncs_fell_back: float

    def shortfalls(self, must_iterate):
        missed = {
            "cs-iga is under LMMSE": self.cs_iga < self.lmmse - 0.004,
            "ncs-iga is short of EP": self.ncs_iga - self.lmmse < 0.75 * (self.ep - self.lmmse) - 0.003,
            "too many fell back": must_iterate and max(self.cs_fell_back, self.ncs_fell_back) > 0.1,
        }
        return [fault for fault, found in missed.items() if found]


def accuracy(case, dampings=(0.2, 0.5, 0.9)):
    """EP gets the best of its first six iterations at the best of `dampings`. Its first is LMMSE."""
    ep = [
        case.gmi(*iterate)
        for damping in dampings
        for iterate in oracles.ep_iterates(*case.whitened(), case.points, 6, damping)
    ]
    ours = [case.detect(algorithm) for algorithm in ("cs-iga", "ncs-iga")]
    scores = [case.gmi(found.symbols, found.variance) for found in ours]
    return Accuracy(ep[0], max(ep), *scores, *(found.fell_back.mean() for found in ours))
