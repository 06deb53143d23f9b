"""Where a slot is found to start when its strongest path is not its first."""

import numpy as np
import pytest
from gnuradio import xlmimo

CARRIER = xlmimo.Carrier(carrier_prbs=24)
GRANT = xlmimo.Grant(rnti=1, num_prbs=24, mcs_index=4)
START, SLOT = 300, 5


@pytest.mark.parametrize("delay", [6, 14])  # In samples; the prefix has 36.
def test_a_slot_starts_at_its_first_path_although_a_later_one_is_3_db_stronger(delay):
    rng = np.random.default_rng(1)
    grid = xlmimo.pusch_grid(CARRIER, GRANT, SLOT, rng.integers(0, 2, GRANT.tbs))
    first = np.pad(xlmimo.pusch_modulate(CARRIER, grid, SLOT), ((START, START), (0, 0)))
    samples = first * [1, 1j] + np.sqrt(2) * np.roll(first, delay, axis=0) * [1j, 1]
    samples += 0.1 * rng.standard_normal((*samples.shape, 2)) @ [1, 1j]
    found = xlmimo.find_slot_timing(samples, xlmimo.Cell(CARRIER, [GRANT]))
    assert found.slot_number == SLOT and abs(found.start - START) <= 1
