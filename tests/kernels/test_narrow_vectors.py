import os
import subprocess
import sys

import numpy as np
import pytest
from support.links import link, rayleigh


@pytest.mark.slow
def test_a_processor_with_no_wide_vectors_gives_the_same(tmp_path):
    case = link(rayleigh(3, 45, 19))
    np.savez(tmp_path / "in.npz", y=case.y, h=case.h.swapaxes(1, 2).astype(np.complex64, order="C"))
    script = f"""
import numpy as np
from gnuradio import xlmimo
from gnuradio.xlmimo.phy.simd.vectors import WIDTH
assert WIDTH == 4
given = np.load("in.npz")
found = xlmimo.detect(given["y"], given["h"].swapaxes(1, 2), {case.noise_var}, "16qam", iterations=6)
np.save("out.npy", xlmimo.demap(found.symbols, found.variance, "16qam"))
"""
    generic = {**os.environ, "NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=generic, check=True)
    assert np.allclose(np.load(tmp_path / "out.npy"), case.llr(case.detect(iterations=6)), atol=0.02)
