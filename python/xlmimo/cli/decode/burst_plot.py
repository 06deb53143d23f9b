"""The picture of `xlmimo decode`: each user's constellation above its channel."""

from pathlib import Path
from typing import Any

import numpy as np

from ...files.pictures import plain, save_picture
from .burst_report import Results

_MAX_USERS, _MAX_COLUMNS, _MAX_LINES = 16, 4, 10


def save(path: Path, title: str, results: Results, symbols: np.ndarray, gains: np.ndarray) -> None:
    """`symbols` are [count, user]; `gains` are over the noise, [subcarrier, user, antenna]."""
    from matplotlib.figure import Figure

    frame = results.frame
    shown = min(frame.num_users, _MAX_USERS)
    columns = min(shown, _MAX_COLUMNS)
    rows = -(-shown // columns)
    figure = Figure(figsize=(max(3.6 * columns, 5), 6.2 * rows), constrained_layout=True)
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 2] * rows)
    rest = f" (first {shown} of {frame.num_users} users)" if shown < frame.num_users else ""
    figure.suptitle(plain(title) + rest)
    for user in range(shown):
        row, column = divmod(user, columns)
        above, below = (figure.add_subplot(grid[2 * row + half, column]) for half in (0, 1))
        _constellation(above, symbols[:, user], frame.constellations[user].points)
        present = results.present[:, user].any()
        above.set_title(f"User {user}: " + (f"SINR {results.mean('sinr_db', user):.1f} dB" if present else "absent"))
        below.set_visible(present)
        if present:
            _channel(below, frame.frequencies[: frame.num_subcarriers], gains[:, user], legend=user == 0)
    save_picture(figure, path, "decode")


def _constellation(axes: Any, symbols: np.ndarray, points: np.ndarray) -> None:
    axes.plot(symbols.real, symbols.imag, ".", markersize=2, alpha=0.5, rasterized=True)
    axes.plot(points.real, points.imag, "+", color="tab:red", markersize=5)
    reach = 1.25 * np.abs(points).max()
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", xlabel="I", ylabel="Q")


def _channel(axes: Any, bins: np.ndarray, gains: np.ndarray, legend: bool) -> None:
    # Every bin has a place, so that those without data show as gaps.
    span = np.arange(bins.min(), bins.max() + 1)
    decibels = np.full((len(span), gains.shape[1]), np.nan)
    decibels[bins - span[0]] = 10 * np.log10(np.where(gains > 0, gains, np.nan))
    axes.set_xlabel("Subcarrier")
    if gains.shape[1] > _MAX_LINES:
        extent = (span[0] - 0.5, span[-1] + 0.5, -0.5, gains.shape[1] - 0.5)
        image = axes.imshow(decibels.T, aspect="auto", origin="lower", extent=extent, interpolation="nearest")
        axes.figure.colorbar(image, ax=axes, label="Gain over noise (dB)")
        axes.set_ylabel("Antenna")
        return
    lines = axes.plot(span, decibels, linewidth=1)
    axes.set_ylabel("Gain over noise (dB)")
    axes.grid(alpha=0.3)
    if legend:
        axes.legend(lines, range(len(lines)), title="Antenna", ncol=5, fontsize=6, title_fontsize=6, handlelength=1)
