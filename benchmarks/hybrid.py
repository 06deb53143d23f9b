"""A trial: solve the most coupled users directly, and leave the others to NCS-IGA's sweeps.

The direct users are eliminated as Gaussians by a Schur complement, the sweeps take what is left, and EP finishes the
direct users once the others are cancelled. Only the sweeps' own call is timed, so the times flatter the trial.
"""

import argparse
import functools
import sys
from pathlib import Path

import numpy as np
from gnuradio import xlmimo
from timing import cpu_seconds

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.links import Link, link, uma_drops
from support.oracles import discrete_moments


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def most_coupled_first(h: np.ndarray) -> np.ndarray:
    """The columns of each channel, by how much LMMSE's error exceeds that of a user alone."""
    errors = np.einsum("cnn->cn", np.linalg.inv(adjoint(h) @ h + 0.01 * np.eye(h.shape[2]))).real
    return np.take_along_axis(h, np.argsort(-errors)[:, None], axis=2)


def hybrid(case: Link, count: int) -> tuple[float, float, float]:
    """GMI, the share of vectors that still fall back, and seconds."""
    y, h = case.whitened()
    gram, matched = adjoint(h) @ h, y @ h.conj()
    direct, rest, cross = gram[:, :count, :count], gram[:, count:, count:], gram[:, :count, count:]
    weights = np.linalg.solve(direct + np.eye(count), cross)
    left = rest - adjoint(cross) @ weights, matched[..., count:] - matched[..., :count] @ weights.conj()
    sweep = functools.partial(xlmimo.detect_from_statistics, *(part.astype(np.complex64) for part in left), "16qam")
    swept = sweep()
    mean, variance = discrete_moments(swept.symbols, swept.variance, case.points)
    covariance = (h[..., count:] * variance.mean(axis=1)[:, None]) @ adjoint(h[..., count:]) + np.eye(h.shape[1])
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    cancelled = (y - mean @ h[..., count:].swapaxes(1, 2)) @ whiten.swapaxes(1, 2)
    solved = xlmimo.detect(cancelled, whiten @ h[..., :count], 1.0, "16qam", "ep")
    both = (np.concatenate([getattr(solved, name), getattr(swept, name)], axis=-1) for name in ("symbols", "variance"))
    return case.gmi(*both), float(swept.fell_back.mean()), cpu_seconds(sweep, 10)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print("| UMa 512x128, 16-QAM, 16 dB | Method | GMI | Fell back | µs a vector, after the Gram matrix |")
    print("|---|---|--:|--:|--:|")
    for kind in ("scheduled", "unscheduled"):
        case = link(most_coupled_first(np.tile(uma_drops(3, 512, 128, kind), (2, 1, 1))))
        statistics, rows = xlmimo.panel_statistics(*case[:3]), {}
        for name in ("ep-shared", "ncs-iga"):
            call = functools.partial(xlmimo.detect_from_statistics, *statistics, "16qam", name)
            found = call()
            rows[f"`{name}`"] = case.gmi(found.symbols, found.variance), found.fell_back.mean(), cpu_seconds(call, 10)
        rows |= {f"{count} users direct": hybrid(case, count) for count in (8, 32, 64)}
        for name, (score, share, seconds) in rows.items():
            print(f"| {kind} | {name} | {score:.3f} | {share:.0%} | {seconds / case.y[..., 0].size * 1e6:.0f} |")


if __name__ == "__main__":
    main()
