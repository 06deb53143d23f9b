"""What the training symbols show before any smoothing: each user's channel on its own bins, and the noise."""

from typing import NamedTuple

import numpy as np

from ..core.grid import FrameLayout
from ..simd.jit import lean_kernel
from ..simd.planes import aligned_empty, to_planes
from ..simd.vectors import (
    WIDTH,
    broadcast,
    conj,
    imag,
    lane_sum,
    load,
    load_complex,
    multiply_add,
    power,
    real,
    sqrt,
    store,
)


class Repeats(NamedTuple):
    noise: np.ndarray  # [F, M, pair, 2, P]: noise alone, from how the repeats differ; zero where there is none
    count: np.ndarray  # [F]: how many vectors of noise that is
    cfo: np.ndarray  # [F, N]: radians a sample by which each user's repeats rotate


class LsEstimator:
    def __init__(self, layout: FrameLayout) -> None:
        reference = layout.reference
        self._rows, self._values = reference.rows, to_planes(reference.training)
        self.weights = np.square(self._values).sum(axis=(1, 2))  # [N, P]: the energy on each bin
        own = reference.rows[:, 0, reference.repeats]
        self._repeats, pairs = np.unique(own, return_inverse=True)
        self._pairs = pairs.reshape(own.shape).astype(np.int64, order="C")
        self._sends = self._values[:, reference.repeats].any(axis=2).astype(np.float32, order="C")
        used = np.zeros((len(self._repeats), self._values.shape[-1]), bool)
        np.logical_or.at(used, self._pairs, self._sends > 0)
        self._used_bins, self._fft_size = used.sum(axis=1), layout.fft_size
        self.times = layout.times[reference.rows].mean(axis=2)  # [N, occasion]

    def estimate(self, y: np.ndarray, kept: np.ndarray, chosen: np.ndarray, occasion: int, out: np.ndarray) -> None:
        """Fill out [F, N, M, 2, P] with the channel times `weights`, plus noise. Symbols not `kept` [F, G] are zero."""
        _correlate_with_training(y, kept, chosen, np.ascontiguousarray(self._rows[:, occasion]), self._values, out)

    def repeats(self, y: np.ndarray, kept: np.ndarray, chosen: np.ndarray) -> Repeats:
        whole = np.ascontiguousarray((kept[:, self._repeats] & kept[:, self._repeats - 1])[chosen])
        noise = aligned_empty(len(chosen), y.shape[1], len(self._repeats), *y.shape[3:])
        angles, scratch = np.empty((len(chosen), len(self._rows))), aligned_empty(2, *noise.shape[2:])
        _compare_repeats(y, chosen, whole, self._repeats, self._pairs, self._sends, scratch, noise, angles)
        return Repeats(noise, whole @ self._used_bins, angles / self._fft_size)


@lean_kernel
def _correlate_with_training(
    y: np.ndarray, kept: np.ndarray, chosen: np.ndarray, rows: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    users, symbols = rows.shape
    for index in range(len(chosen) * users):
        frame, user, whole = chosen[index // users], index % users, 0
        for symbol in range(symbols):
            whole += kept[frame, rows[user, symbol]]
        gain = symbols / max(whole, 1)
        for antenna in range(y.shape[1]):
            for lane in range(0, y.shape[4], WIDTH):
                total = broadcast(0j)
                for symbol in range(symbols):
                    known = conj(load_complex(values, (user, symbol, lane)))
                    total = multiply_add(load_complex(y, (frame, antenna, rows[user, symbol], lane)), known, total)
                store(out, (frame, user, antenna, lane), total * gain)


@lean_kernel
def _compare_repeats(
    y: np.ndarray,
    chosen: np.ndarray,
    whole: np.ndarray,
    repeats: np.ndarray,
    pairs: np.ndarray,
    sends: np.ndarray,
    scratch: np.ndarray,
    noise: np.ndarray,
    angles: np.ndarray,
) -> None:
    """`scratch` holds each repeat's product with the symbol before, and then each bin's rotation between them."""
    antennas, lanes = y.shape[1], y.shape[4]
    for index in range(len(chosen)):
        own = y[chosen[index]]
        for pair in range(len(repeats)):
            for lane in range(0, lanes, WIDTH):
                total = broadcast(0j)
                for antenna in range(antennas):
                    before = conj(load_complex(own, (antenna, repeats[pair] - 1, lane)))
                    total = multiply_add(load_complex(own, (antenna, repeats[pair], lane)), before, total)
                store(scratch, (0, pair, lane), total)
                store(scratch, (1, pair, lane), broadcast(0j))
        for user in range(len(pairs)):
            total = broadcast(1e-15 + 0j)
            for which in range(pairs.shape[1]):
                for lane in range(0, lanes, WIDTH):
                    total += load_complex(scratch, (0, pairs[user, which], lane)) * load(sends, (user, which, lane))
            step = complex(lane_sum(real(total)), lane_sum(imag(total)))
            angles[index, user] = np.arctan2(step.imag, step.real)
            for which in range(pairs.shape[1]):
                for lane in range(0, lanes, WIDTH):
                    at = (1, pairs[user, which], lane)
                    store(scratch, at, load_complex(scratch, at) + load(sends, (user, which, lane)) * step)
        for pair in range(len(repeats)):
            for lane in range(0, lanes, WIDTH):
                rotation = load_complex(scratch, (1, pair, lane))
                rotation = rotation * (1.0 / sqrt(power(rotation) + 1e-36))
                gain = power(rotation) * (0.5**0.5 * whole[index, pair])
                for antenna in range(antennas):
                    expected = load_complex(own, (antenna, repeats[pair] - 1, lane)) * rotation
                    difference = load_complex(own, (antenna, repeats[pair], lane)) - expected
                    store(noise, (index, antenna, pair, lane), difference * gain)
