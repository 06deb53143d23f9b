"""Checks of the arguments that many blocks share."""

from ..phy import checks
from ..phy.frame import Frame


def frame(value: object) -> Frame:
    if not isinstance(value, Frame):
        raise ValueError(
            f"frame must be an xlmimo.Frame, not {value!r:.60}; make one with xlmimo.frame_preset or xlmimo.load_frame"
        )
    return value


def num_antennas(value: object) -> int:
    return checks.whole_number("num_antennas", value, 1, checks.MAX_ANTENNAS)


def num_users(value: object) -> int:
    return checks.whole_number("num_users", value, 1, checks.MAX_USERS)
