"""Checks of the arguments that many blocks share."""

from ...phy import checks
from ...phy.waveforms.burst.frame import checked_frame

frame = checked_frame


def num_antennas(value: object) -> int:
    return checks.whole_number("num_antennas", value, 1, checks.MAX_ANTENNAS)


def num_users(value: object) -> int:
    return checks.whole_number("num_users", value, 1, checks.MAX_USERS)
