"""Where the DM-RS lie, and the cover codes of their ports (TS 38.211 clause 6.4.1.1.3)."""

import numpy as np

from .carrier import SUBCARRIERS_PER_PRB

CDM_GROUPS = {1: 2, 2: 3}  # By configuration type.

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


def cdm_group(config_type: int, port: int) -> int:
    return port // 2 % CDM_GROUPS[config_type]


def occ_signs(config_type: int, port: int) -> tuple[int, int]:
    """The sign of every second DM-RS subcarrier, and of the second symbol of a pair (tables 6.4.1.1.3-1 and -2)."""
    return -1 if port % 2 else 1, -1 if port >= 2 * CDM_GROUPS[config_type] else 1


def group_of_subcarriers(config_type: int, num_prbs: int) -> np.ndarray:
    """The CDM group to which each subcarrier of an allocation belongs."""
    subcarriers = np.arange(SUBCARRIERS_PER_PRB * num_prbs)
    return subcarriers % 2 if config_type == 1 else subcarriers % 6 // 2
