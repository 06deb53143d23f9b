"""Settings for a sweep: the ten figures of Zhang, Lu and Gao's paper, and its system as a 5G NR cell."""

from typing import Any, NamedTuple

from ..phy.nr.assignment import assign_dmrs
from ..phy.nr.carrier import Carrier
from ..phy.nr.cell import Cell
from ..phy.nr.grant import Grant

QUICK_DRAWS = 4
# Against iterations every point gets the same few draws, as the curves' flat ends must be level. Against SNR a point
# runs on to BER 1e-5, unless its detector is too costly.
_ITERATION_DRAWS = 16
_SNR_ERRORS, _COSTLY_DRAWS = 50, {"iga": 32, "ep": 128}

# The paper gives no block length. This is one resource block, 12 subcarriers by 14 symbols, on one channel matrix.
SYSTEM: dict[str, Any] = {
    "channel": "uma-independent",
    "num_antennas": 512,
    "num_users": 128,
    "pool": 512,
    "num_subcarriers": 1,
    "num_symbols": 168,
}


class Study(NamedTuple):
    """A pair of figures: against iterations at one SNR, and against SNR at two counts of iterations."""

    constellation: str
    code_rate: float
    snr_db: float
    most_iterations: int
    snr_span: tuple[int, int]
    iterations: tuple[int, int]
    # The paper gives no damping either. Each algorithm has its best, as benchmarks/damping.py finds it.
    damping: dict[str, float]
    draws: int = 256


_LINEAR = {"cs-iga": 0.8, "amp-gaussian": 0.9, "iga-gaussian": 0.8}
_NONLINEAR = {"ncs-iga": 0.8, "amp": 0.9, "iga": 0.8, "ep": 0.8}
_QPSK = {"ncs-iga": 0.2, "amp": 0.9, "iga": 0.9, "ep": 1.0}
STUDIES = {
    "linear-16qam": Study("16qam", 3 / 4, 13, 8, (11, 18), (3, 4), _LINEAR),
    "linear-64qam": Study("64qam", 3 / 4, 19, 10, (17, 24), (5, 6), _LINEAR),
    "nonlinear-qpsk": Study("qpsk", 1 / 2, 5, 6, (2, 7), (1, 2), _QPSK, draws=1024),
    "nonlinear-16qam": Study("16qam", 1 / 2, 11, 8, (8, 13), (3, 4), _NONLINEAR),
    "nonlinear-64qam": Study("64qam", 1 / 2, 16, 10, (12, 17), (6, 7), _NONLINEAR | {"ep": 0.5}),
}
FIGURES = tuple(f"{study}-{axis}" for study in STUDIES for axis in ("iterations", "snr"))


def figure_settings(name: str) -> dict[str, Any]:
    """The arguments of `sweep` for one of `FIGURES`."""
    study_name, _, axis = name.rpartition("-")
    study = STUDIES[study_name]
    ours = next(iter(study.damping))
    unguarded = [
        {
            "algorithm": algorithm,
            "label": f"{ours} as printed" if algorithm == ours else algorithm,
            "guard": False,
            "damping": damping,
            "draws": _COSTLY_DRAWS.get(algorithm),
        }
        for algorithm, damping in study.damping.items()
    ]
    if axis == "iterations":
        settings = {
            "detectors": [*unguarded, {"algorithm": ours, "label": f"{ours} guarded"}, "lmmse"],
            "snr_db": study.snr_db,
            "iterations": range(1, study.most_iterations + 1),
            "draws": _ITERATION_DRAWS,
            "errors": _ITERATION_DRAWS * SYSTEM["num_users"],
            # At the paper's SNRs the rate 1/2 code leaves no errors to plot after a few iterations.
            "plot": "ber" if ours == "cs-iga" else "uncoded_ber",
        }
    else:
        limited = [detector | {"iterations": count} for detector in unguarded for count in study.iterations]
        settings = {
            "detectors": [*limited, {"algorithm": ours, "label": f"{ours} default"}, "lmmse"],
            "snr_db": range(study.snr_span[0], study.snr_span[1] + 1),
            "draws": study.draws,
            "errors": _SNR_ERRORS,
        }
    return SYSTEM | settings | {"constellation": study.constellation, "code_rate": study.code_rate}


class CrowdedCell(NamedTuple):
    """UEs of one layer that all have the same 24 PRBs, with the most DM-RS that the standard allows."""

    antennas: int
    ues: int
    mcs_index: int
    snr_db: range
    draws: int


CELLS = {
    "cell-256x48": CrowdedCell(256, 48, 20, range(-10, 1, 2), 24),
    "cell-512x128": CrowdedCell(512, 128, 10, range(-18, -2, 3), 12),
}
_CELL_PRBS = 24


def cell_settings(name: str) -> dict[str, Any]:
    """The arguments of `sweep_cell` for one of `CELLS`."""
    antennas, ues, mcs_index, snr_db, draws = CELLS[name]
    dmrs: dict[str, Any] = {"dmrs_config_type": 2, "dmrs_length": 2, "cdm_groups_without_data": 3}
    grants = [Grant(rnti=1 + ue, num_prbs=_CELL_PRBS, mcs_index=mcs_index, **dmrs) for ue in range(ues)]
    return {
        "cell": Cell(Carrier(30, _CELL_PRBS, carrier_frequency_hz=3.5e9), assign_dmrs(grants)),
        "num_antennas": antennas,
        "channel": "uma",
        "doppler": 10.0,
        "detectors": ["lmmse", "cs-iga", "ncs-iga", "ep-shared"],
        "snr_db": snr_db,
        "draws": draws,
        "errors": 1 << 30,  # Drops differ so much that every point must have the same ones.
    }
