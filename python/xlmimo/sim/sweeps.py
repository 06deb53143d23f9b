"""Error rates against SNR or iterations, for any set of detectors on the same draws."""

import dataclasses
import functools
import hashlib
import inspect
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..files.curves import METRICS, plot_curves
from ..phy.checks import one_of, real_number, whole_number
from ..phy.modulation.constellation import per_user
from .channels import channel_model, files_of_channel
from .detectors import Detector, parse_detector
from .experiment import Point, Row
from .fall_back import NOTABLE, fell_back, link_notes
from .link import Link
from .running import SweepOutput, run_sweep
from .training import ESTIMATORS, FEWEST_SUBCARRIERS, LEAST_SQUARES, RECEIVER

MAX_POINTS = 10_000
_MAX_VALUES_PER_DRAW = 1 << 28


def sweep(
    detectors: Any,
    snr_db: float | Iterable[float],
    *,
    iterations: int | Iterable[int] | None = None,
    num_antennas: int | None = None,
    num_users: int | None = None,
    constellation: Any = "16qam",
    code_rate: float | None = None,
    channel: str | os.PathLike[str] = "rayleigh",
    pool: int | None = None,
    delay_spread: float | None = None,
    carrier: float = 6.7e9,
    array_rows: int | None = None,
    power_control: bool = True,
    num_subcarriers: int = 12,
    spacing: float = 30e3,
    num_symbols: int = 12,
    training: int | None = None,
    estimator: str = LEAST_SQUARES,
    errors: int = 100,
    draws: int = 1000,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    plot: str = "ber",
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    force: bool = False,
) -> list[dict[str, Any]]:
    """Measure each detector at each SNR, and return a row of error rates for each.

    A draw is one drop of the channel, and one block of `num_subcarriers` x `num_symbols` symbols from each user.
    The SNR is |h_n|^2 / noise_var: one user's power summed over the array, over the noise power at one antenna.
    A row's `fell_back` is the share of vectors that the guard gave to EP or LMMSE. With guard=false there are none.

    Args:
        detectors: a list of names with options, such as "cs-iga,iterations=4,guard=false"; of functions
            f(y, h, noise_var, constellation) -> (symbols, variance); or of dicts of "algorithm" and options. The
            options are iterations, damping, guard, turns (of detection and decoding), draws and label.
        iterations: the counts to try, for each iterative detector that has none of its own.
        code_rate: of the 5G NR LDPC code, or None for no code.
        channel: "rayleigh", "uma", "uma-independent", "near-field", "tdl-a30", "tdl-b100", "tdl-c300",
            or FILE[:VARIABLE], which also gives the sizes.
        pool: schedule the users from this many candidates.
        delay_spread: root mean square, in seconds. By default Rayleigh is flat and UMa follows TR 38.901.
        carrier, array_rows: the UMa or near-field array's frequency in hertz, and its height in elements.
        power_control: give every user the SNR in every draw. If false, they have it on average.
        spacing: hertz from one subcarrier to the next.
        training: estimate the channel from this many training symbols, at least `num_users`. None: the true one.
        estimator: "least-squares", or "receiver" to run the real receiver on a grid of training and data. It then
            finds the noise too, and `training` is two (the default) or more times `num_users`.
        errors, draws: a point stops at this many block errors, or this many draws.
        out: write OUT.csv, OUT.png of the column `plot`, and OUT.json, from which the same call resumes.
        workers: threads to use; by default one for each core.
        scheduler: the address of a Dask scheduler, to use its workers instead.
        progress: show a bar on standard error.
        force: replace files named like `out` that hold something else, another sweep included.
    """
    model = channel_model(
        channel, num_antennas, num_users, pool=pool, delay_spread=delay_spread, carrier=carrier, array_rows=array_rows
    )
    estimator = one_of("estimator", estimator, ESTIMATORS)
    link = Link(
        model,
        per_user(constellation, model.num_users),
        None if code_rate is None else real_number("code_rate", code_rate, 0, 1),
        whole_number("num_subcarriers", num_subcarriers, FEWEST_SUBCARRIERS if estimator == RECEIVER else 1),
        real_number("spacing (in hertz)", spacing, 0, 1e10),
        whole_number("num_symbols", num_symbols, 1),
        _training_symbols(training, model.num_users, estimator),
        bool(power_control),
        whole_number("seed", seed, 0),
        estimator,
    )
    if link.values_per_draw > _MAX_VALUES_PER_DRAW:
        raise ValueError(f"a draw would hold over {_MAX_VALUES_PER_DRAW:,} values; use fewer subcarriers or symbols")
    points = sweep_points(map(parse_detector, _listed(detectors)), snr_db, iterations)
    metric = one_of("plot", plot, METRICS)

    def draw(picture: Path, rows: list[Row], notes: list[str]) -> None:
        marked = [row | {"marked": fell_back(point, row)} for point, row in zip(points, rows, strict=True)]
        plot_curves(picture, marked, metric, _title(link), notes, f"over {NOTABLE:.0%} fell back")

    notes = functools.partial(link_notes, points)
    output = SweepOutput(out, force, _settings(link), _defaults(), files_of_channel(channel), notes, draw)
    return run_sweep(link, points, output, errors, draws, workers, scheduler, progress)


def _training_symbols(training: int | None, num_users: int, estimator: str) -> int | None:
    if training is None:
        return 2 * num_users if estimator == RECEIVER else None
    training = whole_number("training", training, num_users)
    if estimator == RECEIVER and (training % num_users or training == num_users):
        raise ValueError(
            f"the receiver's estimator finds the noise from repeats, so for {num_users} users training must be "
            f"{2 * num_users}, {3 * num_users}, ... symbols, not {training}"
        )
    return training


def _listed(values: Any) -> list[Any]:
    if isinstance(values, np.ndarray):
        values = values.ravel()
    single = isinstance(values, str | Mapping) or not isinstance(values, Iterable)
    return [values] if single else [value for value, _ in zip(values, range(MAX_POINTS + 1), strict=False)]


def sweep_points(detectors: Iterable[Detector], snr_db: Any, iterations: Any) -> list[Point]:
    snrs = sorted({real_number("snr_db", snr, -100, 150) for snr in _listed(snr_db)})
    counts = [None] if iterations is None else sorted({whole_number("iterations", n, 1) for n in _listed(iterations)})
    curves = [
        dataclasses.replace(detector, iterations=count)
        for detector in detectors
        for count in (counts if detector.iterates and detector.iterations is None else [detector.iterations])
    ]
    if not (snrs and counts and 0 < len(curves) * len(snrs) <= MAX_POINTS):
        raise ValueError(f"detectors, snr_db and iterations must make from 1 to {MAX_POINTS} points")
    names = [(curve.label, curve.iterations) for curve in curves]
    if repeated := [label for label, count in names if names.count((label, count)) > 1]:
        raise ValueError(f"two detectors are called {repeated[0]!r}; give one of them the option label")
    return [Point(curve, snr) for curve in curves for snr in snrs]


def _settings(link: Link) -> dict[str, Any]:
    plain = {field.name: getattr(link, field.name) for field in dataclasses.fields(link)}
    del plain["model"], plain["constellations"]
    names = [
        constellation.name or hashlib.sha256(constellation.points.tobytes()).hexdigest()[:12]
        for constellation in link.constellations
    ]
    return {**link.model.settings(), **plain, "constellation": names if len(set(names)) > 1 else names[0]}


def _defaults() -> dict[str, Any]:
    """A new setting is stored under its name in one of these, and its default must give the counts of before."""
    parameters = (each for owner in (sweep, Link, Detector) for each in inspect.signature(owner).parameters.values())
    return {each.name: each.default for each in parameters if each.default is not each.empty}


def _title(link: Link) -> str:
    model = link.model
    parts = [
        f"{model.name} {model.num_antennas}x{model.num_users}",
        f"scheduled from {model.pool}" * (model.pool > model.num_users),
        "+".join(dict.fromkeys(constellation.name or "custom" for constellation in link.constellations)),
        "uncoded" if link.code_rate is None else f"rate {link.code_rate:.3g}",
        "receiver's estimator" if link.estimator == RECEIVER else "estimated channel" * bool(link.training),
    ]
    return ", ".join(filter(None, parts))
