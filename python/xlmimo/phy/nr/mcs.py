"""Modulation and coding schemes, and transport block sizes (TS 38.214 clauses 5.1.3 and 6.1.4)."""

import bisect

from ..coding.segmentation import LARGEST_SHORT_CRC_PAYLOAD

TABLE_NAMES = {1: "5.1.3.1-1", 2: "5.1.3.1-2", 3: "5.1.3.1-3", 4: "6.1.4.1-1", 5: "6.1.4.1-2"}
MAX_COUNTED_ELEMENTS = 156  # Of a PRB, towards the transport block's size.

_QPSK = (120, 157, 193, 251, 308, 379, 449, 526, 602, 679)
_LOWEST = (30, 40, 50, 64, 78, 99)
# For each modulation order, the rates x 1024 in the order of their indices. The indices that are left are reserved:
# they give each order in turn, and no rate. Order 1 is the standard's q: pi/2-BPSK, or QPSK at half the rate.
_RATES: dict[int, dict[int, tuple[float, ...]]] = {
    1: {
        2: _QPSK,
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    2: {
        2: (120, 193, 308, 449, 602),
        4: (378, 434, 490, 553, 616, 658),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
        8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
    },
    3: {2: _LOWEST + _QPSK[:-1], 4: (340, 378, 434, 490, 553, 616), 6: (438, 466, 517, 567, 616, 666, 719, 772)},
    4: {
        1: (240, 314),
        2: _QPSK[2:],
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    5: {
        1: (60, 80, 100, 128, 156, 198),
        2: _QPSK,
        4: (378, 434, 490, 553, 616, 658, 699, 772),
        6: (567, 616, 666, 772),
    },
}
_SCHEMES: dict[int, list[tuple[int, float | None]]] = {
    table: [(order, rate) for order, rates in orders.items() for rate in rates] + [(order, None) for order in orders]
    for table, orders in _RATES.items()
}

# Table 5.1.3.2-1.
_SMALL_SIZES = (
    *range(24, 192, 8),
    *range(192, 384, 16),
    *range(384, 576, 24),
    *range(576, 768, 32),
    *(768, 808, 848, 888, 928, 984, 1032, 1064),
    *range(1128, 1352, 32),
    *range(1352, 1929, 64),
    *range(2024, 2281, 64),
    *range(2408, 2857, 64),
    *(2976, 3104, 3240, 3368, 3496, 3624, 3752, 3824),
)
_LBRM_PRBS = (32, 66, 107, 135, 162, 217, 273)  # TS 38.212 table 5.4.2.1-1.


def scheme(table: int, index: int, pi2_bpsk: bool) -> tuple[int, float | None]:
    """The modulation order, and the target rate x 1024, which a reserved index does not have."""
    order, rate = _SCHEMES[table][index]
    if order == 1 and not pi2_bpsk:
        return 2, rate and int(rate) // 2
    return order, rate


def transport_block_size(elements: int, rate_x1024: float, order: int, layers: int) -> int:
    """Clause 5.1.3.2, steps 2 to 4. Every quantity is a multiple of 1/2048, so floats hold it exactly."""
    information = elements * rate_x1024 / 1024 * order * layers
    if information <= LARGEST_SHORT_CRC_PAYLOAD:
        step = 1 << max(3, int(information).bit_length() - 7)
        return _SMALL_SIZES[bisect.bisect_left(_SMALL_SIZES, information // step * step)]
    step = 1 << int(information - 24).bit_length() - 6
    with_crc = max(3840, step * int((information - 24) / step + 0.5)) + 24  # Ties round up.
    blocks = -(-with_crc // 3816) if rate_x1024 <= 256 else -(-with_crc // 8424) if with_crc > 8424 + 24 else 1
    return 8 * blocks * -(-with_crc // (8 * blocks)) - 24


def limited_buffer_size(carrier_prbs: int, table: int, layers: int) -> int:
    """TBS_LBRM of TS 38.212 clause 5.4.2.1, for a UE that may use this MCS table and this many layers."""
    prbs = _LBRM_PRBS[bisect.bisect_left(_LBRM_PRBS, carrier_prbs)]
    return transport_block_size(MAX_COUNTED_ELEMENTS * prbs, 948, 8 if table == 2 else 6, layers)
