"""Checks of the arguments that many blocks share."""

from ...phy import checks
from ...phy.burst.frame import checked_frame
from ...phy.nr.cell import Cell

frame = checked_frame


def num_antennas(value: object) -> int:
    return checks.whole_number("num_antennas", value, 1, checks.MAX_ANTENNAS)


def num_users(value: object) -> int:
    return checks.whole_number("num_users", value, 1, checks.MAX_USERS)


def cell(value: object) -> Cell:
    if not isinstance(value, Cell):
        raise ValueError(f"cell must be a Cell(carrier, grants), not {value!r:.60}")
    return value
