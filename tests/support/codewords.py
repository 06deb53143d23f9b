"""Where a PUSCH grid holds its DM-RS, data and control bits, by the standard and by what `pusch_grid` makes."""

import re

import numpy as np
import pytest
from gnuradio import xlmimo

from .definitions import BITS_PER_SYMBOL, gold_sequence

NAMES = {width: name for name, width in BITS_PER_SYMBOL.items()}


def allocated(grant):
    """Its subcarriers, and the CDM group of each (TS 38.211 clause 6.4.1.1.3)."""
    subcarriers = 12 * grant.first_prb + np.arange(12 * grant.num_prbs)
    return subcarriers, subcarriers % 2 if grant.dmrs_config_type == 1 else subcarriers % 6 // 2


def dmrs_of(carrier, grant, slot):
    """For a grant of one layer: the subcarriers [P], the values [D, P], and the CDM group."""
    (port,), (subcarriers, groups) = grant.dmrs_ports, allocated(grant)
    group, (grid,) = (
        port // 2 % (grant.dmrs_config_type + 1),
        xlmimo.pusch_grid(carrier, grant, slot, np.zeros(grant.tbs)),
    )
    return subcarriers[groups == group], grid[np.ix_(grant.dmrs_symbols, subcarriers[groups == group])], group


def low_papr_sequence(group, number, length):
    """The DM-RS of a grant with transform precoding, without its boost. `number` 1 needs a length of 72."""
    carrier = xlmimo.Carrier(30, length // 6)
    settings = {"transform_precoding": True, "dmrs_n_id": group, "dmrs_hopping": "sequence" if number else "neither"}
    grant = xlmimo.Grant(rnti=1, num_prbs=length // 6, mcs_index=0, **settings)
    slot = list(gold_sequence(group, 280)[2::14]).index(1) if number else 0
    return dmrs_of(carrier, grant, slot)[1][0] / np.sqrt(2)


def data_of(grant, grid):
    """The data elements [layer, element] of a grid, by subcarrier first (TS 38.211 clause 6.3.1.6)."""
    (subcarriers, groups), is_data = allocated(grant), np.zeros(grid.shape[1:], bool)
    is_data[grant.first_symbol : grant.first_symbol + grant.num_symbols, subcarriers] = True
    is_data[np.ix_(grant.dmrs_symbols, subcarriers)] = groups >= grant.cdm_groups_without_data
    return grid[:, is_data]


def scrambling_of(carrier, grant):
    identity = carrier.cell_id if grant.data_scrambling_id is None else grant.data_scrambling_id
    return gold_sequence((grant.rnti << 15) + identity, grant.coded_bits)


def scrambled_bits(carrier, grant, payload, control=None):
    """The codeword as it is sent."""
    symbols = data_of(grant, xlmimo.pusch_grid(carrier, grant, 0, payload, np.eye(grant.layers), control=control)).T
    if grant.transform_precoding:
        symbols = np.fft.ifft(symbols.reshape(-1, 12 * grant.num_prbs), norm="ortho")
    symbols = symbols.ravel()
    if grant.modulation_order == 1:
        symbols[1::2] /= 1j
    return (xlmimo.demap(symbols, 1, NAMES[grant.modulation_order], "max-log").ravel() > 0).astype(np.uint8)


def control_sizes(carrier, grant):
    """How many coded bits each part of the control information has, as the refusal of a wrong number tells."""
    sizes = {}
    for part in ("ack", "csi1", "csi2"):
        with pytest.raises(ValueError, match=r"\d+ coded bits") as refusal:
            xlmimo.pusch_grid(carrier, grant, 0, np.zeros(grant.tbs), control={part: [[0]]})
        sizes[part] = int(re.search(r"(\d+) coded bits", str(refusal.value))[1])
    return sizes


def control_places(carrier, grant):
    """The place in the codeword of each part's bits; -1 for those that HARQ-ACK overwrites.

    Each symbol of control bits sends its own number, a binary digit at a time. Its first bit is never a placeholder.
    """
    width, payload, sizes = grant.modulation_order, np.zeros(grant.tbs), control_sizes(carrier, grant)
    numbers = np.arange(1, sum(sizes.values()) // width + 1)

    def by_part(values):
        return dict(zip(sizes, np.split(values.ravel(), np.cumsum(list(sizes.values()))[:-1]), strict=True))

    plain, owners = scrambled_bits(carrier, grant, payload), np.zeros(grant.coded_bits // width, int)
    for digit in range(len(numbers).bit_length()):
        sent = scrambled_bits(carrier, grant, payload, by_part((numbers >> digit & 1).repeat(width)))
        owners += (sent != plain)[::width] * 2**digit
    places = np.full((len(numbers), width), -1)
    places[owners[owners > 0] - 1] = np.arange(grant.coded_bits).reshape(-1, width)[owners > 0]
    return by_part(places)
