"""Digests of our own output, taken while it matched the vectors of test_vectors.py and coding/test_standard.py.

They hold the waveform and the code still where those vectors are absent.
"""

import itertools

import numpy as np
import pytest
from gnuradio import xlmimo
from support.air import symbols_sent
from support.codewords import control_sizes, dmrs_of, low_papr_sequence, scrambled_bits
from support.definitions import BITS_PER_SYMBOL, gold_sequence, label_bits
from support.digests import digest

CARRIER = xlmimo.Carrier(60, 32, 512, 3_500_010_000, 987)
GRANT = xlmimo.Grant(rnti=65519, first_prb=3, num_prbs=12, mcs_index=11)


def variations(**choices):
    """GRANT with each mix of the choices that the standard allows."""
    for values in itertools.product(*choices.values()):
        try:
            yield GRANT.replace(**dict(zip(choices, values, strict=True)))
        except ValueError:
            continue


def bits(count):
    return gold_sequence(12345, count)


def signs(values):
    """FFTs differ in their last digits between machines, but the signs of projections well away from zero do not."""
    flat = np.ravel(values)
    projections = (1.0 - 2.0 * bits(64 * flat.size).reshape(64, -1)) @ (flat.real + 0.61803 * flat.imag)
    size = np.linalg.norm(flat)
    assert np.abs(projections).min() > 1e-5 * size
    return np.r_[projections > 0, size]


def constellations():
    return [symbols_sent(name, label_bits(width), 2**width) for name, width in BITS_PER_SYMBOL.items()]


def ldpc_codewords():
    sizes = (24, 176, 184, 292, 296, 544, 552, 624, 632, 3824, 3840, 8424, 8448, 30216)
    for size, rate, rv in itertools.product(sizes, (0.25, 0.26, 0.67, 0.68), range(4)):
        yield xlmimo.TransportCode(size, 12 * (size // 5 + 7), 6, rate, 2).encode(bits(size), rv)


def sizes():
    schemes = {"transform_precoding": (False, True), "mcs_table": range(1, 6), "modulation_order": (None, 1)}
    for grant in variations(**schemes, mcs_index=range(32), num_prbs=(1, 270), new_data=[False]):
        yield [grant.modulation_order, grant.code_rate_x1024 or 0, grant.tbs or 0, grant.coded_bits]
    for grant in variations(mcs_index=(0, 3, 4, 28), num_prbs=range(1, 130), dmrs_additional_position=(0, 1)):
        yield [grant.tbs]


def dmrs_positions():
    lengths = {"dmrs_length": (1, 2), "dmrs_additional_position": range(4), "dmrs_type_a_position": (2, 3)}
    for grant in variations(mapping_type="AB", first_symbol=(0, 2), num_symbols=range(1, 15), **lengths):
        yield grant.dmrs_symbols


def dmrs():
    ports = {"dmrs_config_type": (1, 2), "dmrs_ports": range(12), "dmrs_length": [2]}
    hops = {"dmrs_hopping": ("neither", "group", "sequence"), "num_prbs": (2, 10, 12), "dmrs_length": (1, 2)}
    for grant in (
        *variations(**ports, n_scid=(0, 1), dmrs_n_id=(None, 65535)),
        *variations(transform_precoding=[True], **hops),
    ):
        subcarriers, values, group = dmrs_of(CARRIER, grant, 37)
        yield from (grant.dmrs_symbols, [subcarriers], [values], [group])


def low_papr():
    kinds = [*((0, length) for length in (6, 12, 18, 24, 30, 36, 72)), (1, 72)]
    return [low_papr_sequence(group, *kind) for group in range(30) for kind in kinds]


def precoders():
    for grant in variations(
        transform_precoding=(False, True), layers=range(1, 5), antenna_ports=(2, 4), tpmi=range(28)
    ):
        ports, layers = (
            xlmimo.pusch_grid(CARRIER, grant, 0, bits(grant.tbs), own) for own in (None, np.eye(grant.layers))
        )
        yield ports[:, 0] @ np.linalg.pinv(layers[:, 0])


def codewords():
    counts = itertools.product((0, 1, 2, 3, 12), (0, 2, 11, 20), (0, 19))
    ucis = [{"ack_bits": a, "csi1_bits": b, "csi2_bits": c, "scaling": 0.65, "beta_csi2": 20} for a, b, c in counts]
    for grant in (
        *variations(uci=ucis, tbs=(None, 0), layers=(1, 2), cdm_groups_without_data=[1]),
        *variations(rv=range(4), lbrm_layers=(None, 1), mcs_index=[28], num_prbs=[29], data_scrambling_id=[5]),
    ):
        sizes = control_sizes(CARRIER, grant).items()
        control = {part: gold_sequence(index + 1, size) for index, (part, size) in enumerate(sizes)}
        yield scrambled_bits(CARRIER, grant, bits(grant.tbs))
        yield scrambled_bits(CARRIER, grant, bits(grant.tbs), control)


def grids_and_samples():
    for grant in (
        *variations(mcs_table=[2], mcs_index=(0, 5, 11, 27), layers=(1, 3), dmrs_config_type=(1, 2)),
        *variations(transform_precoding=[True], mcs_index=[1], modulation_order=(1, 2), antenna_ports=[2], tpmi=[4]),
    ):
        grid = xlmimo.pusch_grid(CARRIER, grant, 22, bits(grant.tbs))
        yield signs(grid) if grant.transform_precoding else grid
    yield signs(xlmimo.pusch_modulate(CARRIER, grid, 22))


DIGESTS = {
    constellations: "3d104cc5d32afb31",
    ldpc_codewords: "f1f6289d02a4a23a",
    sizes: "85a10aed84c851d7",
    dmrs_positions: "3129bf17141da4ed",
    dmrs: "d2d42350c2c6f968",
    low_papr: "5ab06765cd6c3045",
    precoders: "9826f64593249b5a",
    codewords: "3a55021079c91364",
    grids_and_samples: "0dff78ec6bc2fdb4",
}


@pytest.mark.slow
@pytest.mark.parametrize("make", DIGESTS)
def test_the_output_has_not_changed(make):
    assert digest(make()) == DIGESTS[make]
