"""The delay profiles of the base station conformance tests (TS 38.104 annex G.2.1), with low antenna correlation.

These are not the scaled TDL-A, -B and -C of TR 38.901.
"""

import numpy as np

# Each tap's delay in nanoseconds, and then its power in dB.
PROFILES = {
    "tdl-a30": (
        (0, 10, 15, 20, 25, 50, 65, 75, 105, 135, 150, 290),
        (-15.5, 0.0, -5.1, -5.1, -9.6, -8.2, -13.1, -11.5, -11.0, -16.2, -16.6, -26.2),
    ),
    "tdl-b100": (
        (0, 10, 20, 30, 35, 45, 55, 120, 170, 245, 330, 480),
        (0.0, -2.2, -0.6, -0.6, -0.3, -1.2, -5.9, -2.2, -0.8, -6.3, -7.5, -7.1),
    ),
    "tdl-c300": (
        (0, 65, 70, 190, 195, 200, 240, 325, 520, 1045, 1510, 2595),
        (-6.9, 0.0, -7.7, -2.5, -2.4, -9.9, -8.0, -6.6, -7.1, -13.0, -14.2, -16.0),
    ),
}


def taps(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Delays in seconds, and powers."""
    nanoseconds, decibels = np.array(PROFILES[name])
    return nanoseconds * 1e-9, 10 ** (decibels / 10)
