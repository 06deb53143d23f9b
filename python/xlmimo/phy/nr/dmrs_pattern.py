"""Where the DM-RS lie, and the cover codes of their ports (TS 38.211 clause 6.4.1.1.3)."""

import functools

import numpy as np
from numba.extending import register_jitable

from .carrier import SUBCARRIERS_PER_PRB

MOST_PORTS = 12

# Tables 6.4.1.1.3-3 and -4, by mapping type and DM-RS length, and then from each least duration on: the symbols that
# follow the first, for 1, 2 and 3 additional positions.
_ADDITIONAL: dict[tuple[str, int], dict[int, tuple[tuple[int, ...], ...]]] = {
    ("A", 1): {
        4: ((), (), ()),
        8: ((7,), (7,), (7,)),
        10: ((9,), (6, 9), (6, 9)),
        12: ((9,), (6, 9), (5, 8, 11)),
        13: ((11,), (7, 11), (5, 8, 11)),
    },
    ("B", 1): {
        1: ((), (), ()),
        5: ((4,), (4,), (4,)),
        8: ((6,), (3, 6), (3, 6)),
        10: ((8,), (4, 8), (3, 6, 9)),
        12: ((10,), (5, 10), (3, 6, 9)),
    },
    ("A", 2): {4: ((),), 10: ((8,),), 13: ((10,),)},
    ("B", 2): {5: ((),), 8: ((5,),), 10: ((7,),), 12: ((9,),)},
}


@functools.cache  # The standard has some two thousand cases.
def dmrs_symbols(
    mapping_type: str, first_symbol: int, num_symbols: int, length: int, additional: int, type_a_position: int
) -> tuple[int, ...]:
    """The symbols of the slot that carry DM-RS."""
    rows, front = _ADDITIONAL[mapping_type, length], type_a_position if mapping_type == "A" else 0
    if length == 2 and additional > 1:
        raise ValueError("with dmrs_length 2, dmrs_additional_position is 0 or 1 (TS 38.211 table 6.4.1.1.3-4)")
    if additional == 3 and front == 3:
        raise ValueError("dmrs_additional_position 3 needs dmrs_type_a_position 2 (TS 38.211 clause 6.4.1.1.3)")
    if num_symbols < (least := max(min(rows), front + length)):
        raise ValueError(
            f"this DM-RS needs num_symbols of at least {least} (TS 38.211 table 6.4.1.1.3-{2 + length}), "
            f"not {num_symbols}"
        )
    later = rows[max(duration for duration in rows if duration <= num_symbols)][additional - 1] if additional else ()
    return tuple(first_symbol + place + offset for place in (front, *later) for offset in range(length))


@register_jitable(_nrt=False)
def cdm_groups(config_type: int) -> int:
    return config_type + 1


@register_jitable(_nrt=False)
def cdm_group(config_type: int, port: int) -> int:
    return port // 2 % cdm_groups(config_type)


def combs_of(config_type: int) -> np.ndarray:
    """[CDM group, subcarrier]: which of a PRB's subcarriers belong to each."""
    subcarriers = np.arange(SUBCARRIERS_PER_PRB)
    owners = subcarriers % 2 if config_type == 1 else subcarriers % 6 // 2
    return owners == np.arange(cdm_groups(config_type))[:, None]
