"""The checked mode, in which scripts/test runs all the tests of the array functions."""

import numba
import numpy as np
import pytest
from gnuradio.xlmimo.phy.simd import checked, lowering, transposition
from gnuradio.xlmimo.phy.simd import memory as m
from gnuradio.xlmimo.phy.simd import vectors as v
from gnuradio.xlmimo.phy.simd.planes import aligned_empty
from gnuradio.xlmimo.phy.simd.vectors import SHORT_WIDTH, WIDTH

# Each access, its array's shape and type, and the last lane at which it fits in the array's last row.
ACCESSES = {
    "m.load(array, (row, lane))": ((2, 2 * WIDTH), "f4", WIDTH),
    "m.load(array[:], (row, lane))": ((2, 2 * SHORT_WIDTH), "i2", SHORT_WIDTH),
    "m.store(array, (row, lane), v.broadcast(1.0))": ((2, 2 * WIDTH), "f4", WIDTH),
    "m.load_complex(array, (row, lane))": ((2, 2, 2 * WIDTH), "f4", WIDTH),
    "m.store(array, (row, lane), v.broadcast(1j))": ((2, 2, 2 * WIDTH), "f4", WIDTH),
    "m.broadcast_complex(array, (row, lane))": ((2, 2, 3), "f4", 2),
    "m.load_interleaved(array, (row, lane))": ((2, 3 * WIDTH), "f4", WIDTH),
    "m.transpose(array, (row, lane), WIDTH, array, (0, 0), WIDTH)": ((2, WIDTH * WIDTH + 5), "f4", 5),
    "m.transpose(array, (0, 0), WIDTH, array, (row, lane), WIDTH)": ((2, WIDTH * WIDTH + 5), "f4", 5),
}


@pytest.mark.slow
@pytest.mark.parametrize("access", ACCESSES)
def test_every_kind_of_access_is_checked_to_the_element(monkeypatch, access):
    monkeypatch.setattr(lowering, "CHECKED", True)
    scope, (shape, dtype, last) = {"v": v, "m": m, "WIDTH": WIDTH}, ACCESSES[access]
    exec(f"def run(array, row, lane):\n    {access}", scope)
    run, array = numba.njit(scope["run"]), np.zeros(shape, dtype)
    run(array, 0, 0), run(array, 1, last)
    for row, lane in ((1, last + 1), (0, -1), (2, -shape[-1]), (-1, 2 * shape[-1])):
        with pytest.raises(IndexError, match=r"outside its array, in .*run"):
            run(array, row, lane)


@pytest.mark.skipif(not checked.CHECKED, reason="XLMIMO_CHECKED is not set")
def test_the_setting_reaches_real_kernels_and_scratch_arrays():
    rows, too_few_lanes = np.zeros((2 * WIDTH, 1, 1, 1), np.float32), aligned_empty(1, 1, 1, 1, WIDTH)
    assert np.isnan(too_few_lanes).all()
    with pytest.raises(IndexError):
        transposition.from_lanes(too_few_lanes, transposition.swapped(1, 1, 1), rows)
