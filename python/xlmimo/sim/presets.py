"""The ten figures of Zhang, Lu and Gao's paper, as settings for a sweep."""

from typing import Any, NamedTuple

import numpy as np

QUICK_DRAWS = 8

# The paper gives no block length. This is one resource block, 12 subcarriers by 14 symbols, on one channel matrix.
SYSTEM: dict[str, Any] = {
    "channel": "uma-independent",
    "num_antennas": 512,
    "num_users": 128,
    "pool": 512,
    "subcarriers": 1,
    "symbols": 168,
}


class Study(NamedTuple):
    """A pair of figures: against iterations at one SNR, and against SNR at two counts of iterations."""

    constellation: str
    code_rate: float
    snr_db: float
    most_iterations: int
    snr_span: tuple[float, float]
    iterations: tuple[int, int]
    # The paper gives no damping either. Each algorithm has its best, as benchmarks/damping.py finds it.
    damping: dict[str, float]


STUDIES = {
    "linear-16qam": Study(
        "16qam", 3 / 4, 13, 8, (10, 17), (3, 4), {"cs-iga": 0.7, "amp-gaussian": 0.7, "iga-gaussian": 0.7}
    ),
    "linear-64qam": Study(
        "64qam", 3 / 4, 19, 10, (16, 23), (5, 6), {"cs-iga": 0.7, "amp-gaussian": 0.7, "iga-gaussian": 0.7}
    ),
    "nonlinear-qpsk": Study("qpsk", 1 / 2, 5, 6, (2, 8), (1, 2), {"ncs-iga": 0.7, "amp": 0.7, "iga": 0.7, "ep": 0.7}),
    "nonlinear-16qam": Study(
        "16qam", 1 / 2, 11, 8, (7, 13), (3, 4), {"ncs-iga": 0.7, "amp": 0.7, "iga": 0.7, "ep": 0.7}
    ),
    "nonlinear-64qam": Study(
        "64qam", 1 / 2, 16, 10, (12, 19), (6, 7), {"ncs-iga": 0.7, "amp": 0.7, "iga": 0.7, "ep": 0.7}
    ),
}
FIGURES = tuple(f"{study}-{axis}" for study in STUDIES for axis in ("iterations", "snr"))


def figure_settings(name: str) -> dict[str, Any]:
    """The arguments of `sweep` for one of `FIGURES`."""
    study_name, _, axis = name.rpartition("-")
    study = STUDIES[study_name]
    ours, *peers = study.damping
    detectors = [
        {"algorithm": ours, "label": f"{ours}, default"},
        {"algorithm": ours, "label": f"{ours}, as printed", "guard": False, "damping": study.damping[ours]},
        *({"algorithm": peer, "label": peer, "guard": False, "damping": study.damping[peer]} for peer in peers),
        "lmmse",
    ]
    if axis == "iterations":
        axes = {"snr_db": study.snr_db, "iterations": range(1, study.most_iterations + 1)}
    else:
        axes = {"snr_db": np.arange(study.snr_span[0], study.snr_span[1] + 1), "iterations": study.iterations}
    return SYSTEM | axes | {"detectors": detectors, "constellation": study.constellation, "code_rate": study.code_rate}
