"""Steps in an antenna's gain within a frame, as from a radio's AGC."""

import numpy as np

_SIDE = 3  # Symbols on each side of a step that measure it. A moving channel changes little over so few.
_SIGMAS = 5.0  # A step stands this far over the usual change from one side to the other.
_LEAST_STEP = 0.03  # A smaller one costs under 1 dB at an SINR of 25 dB.
_MOST_STEPS = 3
_QUIET = 3.0  # Times the training's noise.


def find_gains(heard: np.ndarray, expected: np.ndarray, noise: np.ndarray, decided: bool) -> np.ndarray:
    """Each antenna's gain [M, S] against the training, constant but for steps, from symbols [M, S, bin].

    All antennas together show a common step at a lower SNR. What is `decided` fits part of any interference too, which
    would pass for a gain, so it counts only in quiet symbols.
    """
    correlation, energy = (heard * expected.conj()).sum(axis=2), (np.abs(expected) ** 2).sum(axis=2)
    # What no gain explains, such as an interferer, counts as that symbol's noise.
    rest = ((np.abs(heard) ** 2).sum(axis=2) - np.abs(correlation) ** 2 / (energy + 1e-30)) / (heard.shape[2] - 1)
    level = (rest / noise[:, None]).sum(axis=0) / np.count_nonzero(noise < np.inf)
    weights = (level < _QUIET if decided else 1) / (noise[:, None] * np.maximum(level, 1))
    correlation, energy = correlation * weights, energy * weights
    gains = np.ones(correlation.shape, complex)
    for _ in range(_MOST_STEPS):
        common = _largest_step((correlation / gains).sum(axis=0, keepdims=True), energy.sum(axis=0, keepdims=True))
        own = _largest_step(correlation / gains, energy)
        # One antenna's step shows in the sum too, and then leaves the others worse off.
        misfits = [_misfit(correlation / (gains * step), energy) for step in (common, own)]
        step = common if misfits[0] <= misfits[1] else own
        if (step == 1).all():
            break
        gains *= step
    return gains


def _misfit(correlation: np.ndarray, energy: np.ndarray) -> float:
    return float(np.sum(np.abs(correlation - energy) ** 2 / (energy + 1e-30)))


def _largest_step(correlation: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """For each row, 1 up to its clearest step, and that step's factor from there on."""
    count, usual = correlation.shape[1], np.quantile(energy, 0.75, axis=1, keepdims=True) + 1e-30
    sums = []
    for values in (correlation, energy):  # The training stands before the first symbol, with a gain of 1.
        padded = np.concatenate(
            [0 * usual, usual.repeat(_SIDE, axis=1), values, 0 * usual.repeat(_SIDE, axis=1)], axis=1
        )
        running = np.cumsum(padded, axis=1)
        sums.append(running[:, _SIDE:] - running[:, :-_SIDE])
    means = sums[0] / (sums[1] + 1e-30)
    before, after = means[:, :count], means[:, _SIDE : _SIDE + count]
    weights = 1 / (1 / (sums[1][:, :count] + 1e-30) + 1 / (sums[1][:, _SIDE : _SIDE + count] + 1e-30))
    scores = np.abs(after - before) ** 2 * weights / (1 + np.maximum(np.abs(before), np.abs(after)) ** 2) * 2
    rows, place = np.arange(len(scores)), scores.argmax(axis=1)
    factor = after[rows, place] / (before[rows, place] + 1e-30)
    clear = scores[rows, place] > _SIGMAS**2 * np.maximum(np.median(scores, axis=1), 0.5)
    clear &= (np.abs(factor - 1) > _LEAST_STEP) & (np.abs(np.log(np.abs(factor) + 1e-30)) < np.log(100))
    return np.where(clear[:, None] & (np.arange(count) >= place[:, None]), factor[:, None], 1)
