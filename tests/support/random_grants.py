"""Random legal grants."""

from gnuradio import xlmimo

CARRIER = xlmimo.Carrier(subcarrier_spacing_khz=30, carrier_prbs=24)
MOST_CODE_RATE = 0.93  # TS 38.214 clause 5.1.3 lets a receiver skip a block above about this.


def random_grant(rng):
    """For new data in version 0. Half have four PRBs or fewer."""
    while True:
        prbs, kind = int(rng.integers(1, rng.choice([5, 25]))), int(rng.integers(1, 3))
        length, is_type_b, is_spread = 1 + (rng.random() < 0.3), rng.random() < 0.4, rng.random() < 0.25
        first_symbol = int(rng.integers(14)) if is_type_b else 0
        ports = rng.permutation(2 * (kind + 1) * length)[: 1 if is_spread else rng.choice([1, 1, 2, 3, 4])]
        try:
            grant = xlmimo.Grant(
                rnti=int(rng.integers(1, 65520)),
                first_prb=int(rng.integers(25 - prbs)),
                num_prbs=prbs,
                mapping_type="B" if is_type_b else "A",
                first_symbol=first_symbol,
                num_symbols=int(rng.integers(1, 15 - first_symbol)),
                mcs_table=int(rng.choice([2, 4, 5] if is_spread else [1, 2, 3])),
                mcs_index=int(rng.integers(29)),
                transform_precoding=is_spread,
                dmrs_ports=sorted(ports.tolist()),
                dmrs_config_type=kind,
                dmrs_length=length,
                dmrs_additional_position=int(rng.integers(4)),
                dmrs_type_a_position=int(rng.integers(2, 4)),
                cdm_groups_without_data=int(rng.integers(1, kind + 2)),
                n_scid=0 if is_spread else int(rng.integers(2)),
            )
        except ValueError:
            continue
        if grant.tbs + 24 < MOST_CODE_RATE * grant.coded_bits:
            return grant
