"""Measuring tones of known frequency in planes [A, 2, T], and subtracting them. A sample that is zero was lost.

Frequencies are in cycles a sample. There is no BLAS here: its threads can take far longer to wake than these sums do.
"""

from collections.abc import Sequence

import numpy as np

from ..core.arena import Arena, empty, with_arena
from ..simd.jit import lean_kernel
from ..simd.memory import load_complex, store
from ..simd.planes import aligned_zeros
from ..simd.products import complex_sum
from ..simd.vectors import WIDTH, absolute, broadcast, conj, imag, lane_numbers, padded, phasor, real, where

_STEADY = 0.6  # How much a tone's two halves may differ, over their sum.
_ALIKE = 1e-4  # Of the samples' count: a ridge that keeps two tones at one frequency from cancelling each other.


def subtract_tones(planes: np.ndarray, first: int, end: int, tones: Sequence[float]) -> None:
    """Fit the tones at each antenna to samples `first` to `end`, and subtract them in place."""
    # A constant is fitted with them: over a short stretch it is not orthogonal to a tone.
    frequencies, count = np.array([0.0, *tones]), end - first
    apart, known = frequencies[:, None] - frequencies, planes[..., first:end].any(axis=1)
    apart -= np.round(apart)
    gram = count * np.exp(-1j * np.pi * apart * (count - 1)) * np.sinc(apart * count) / np.sinc(apart)
    grams = np.repeat(gram[None], len(planes), axis=0)
    if (gapped := np.flatnonzero(known.any(axis=1) & ~known.all(axis=1))).size:
        masks = aligned_zeros(len(gapped), 2, count + WIDTH)
        masks[:, 0, :count] = known[gapped]
        grams[gapped] = _sums(masks, 0, count, apart.ravel()).reshape(-1, *apart.shape)
    sums, ridge = _sums(planes, first, end, frequencies)[..., None], _ALIKE * count * np.eye(len(frequencies))
    amplitudes = np.linalg.solve(grams + ridge, sums)
    amplitudes += np.linalg.solve(grams + ridge, sums - grams @ amplitudes)  # What the ridge held back.
    with_arena(_mix, planes, first, end, frequencies, np.ascontiguousarray(amplitudes[..., 0]), True)


def steady_near(planes: np.ndarray, first: int, end: int, line: float) -> float | None:
    """The frequency of the tone near a line. Training repeats make lines too, but only at one end of the frame."""
    half = (end - first) // 2
    for _ in range(2):
        early, late = (_sums(planes, start, start + half, np.array([line]))[:, 0] for start in (first, first + half))
        late *= np.exp(-2j * np.pi * line * half)
        line += float(np.angle(np.vdot(early, late))) / (2 * np.pi * half)
    return line if np.linalg.norm(early - late) < _STEADY * np.linalg.norm(early + late) else None


def _sums(planes: np.ndarray, first: int, end: int, frequencies: np.ndarray) -> np.ndarray:
    sums = np.empty((len(planes), len(frequencies)), complex)
    with_arena(_mix, planes, first, end, frequencies, sums, False)
    return sums


@lean_kernel
def _mix(
    arena: Arena, planes: np.ndarray, first: int, end: int, tones: np.ndarray, amplitudes: np.ndarray, subtract: bool
) -> None:
    """Subtract tones of these `amplitudes` [A, tone], or else fill those with the sums that the tones pick out."""
    wave = empty(arena, (2, padded(end - first)))
    for tone in range(len(tones)):
        within = phasor(lane_numbers() * (2 * np.pi * tones[tone]))
        for t in range(0, end - first, WIDTH):
            cycles = tones[tone] * t
            value = within * phasor(broadcast(2 * np.pi * (cycles - np.floor(cycles + 0.5))))
            store(wave, (t,), where(lane_numbers() < end - first - t, value, 0.0))
        for antenna in range(len(planes)):
            total, amplitude = broadcast(0j), broadcast(amplitudes[antenna, tone])
            for t in range(0, end - first, WIDTH):
                value, own = load_complex(planes, (antenna, first + t)), load_complex(wave, (t,))
                taken = (absolute(real(value)) + absolute(imag(value)) > 0.0) & (lane_numbers() < end - first - t)
                if subtract:
                    store(planes, (antenna, first + t), where(taken, value - own * amplitude, value))
                total += where(taken, value * conj(own), 0.0)
            if not subtract:
                amplitudes[antenna, tone] = complex_sum(total)
