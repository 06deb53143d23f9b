import numpy as np
from gnuradio.xlmimo.phy.modulation.constellation import resolve
from gnuradio.xlmimo.phy.modulation.demapping import ERASED
from gnuradio.xlmimo.phy.modulation.evm import evm_db


def test_evm_is_each_users_distance_from_its_own_points_without_erasures():
    names = ["qpsk", "64qam", "qpsk"]
    points = np.stack([np.resize(resolve(name).points, 64) for name in names], axis=1)
    symbols, variance = points + np.complex64([0.1, 0.01j, 0]), np.ones((64, 3), np.float32)
    symbols[:5, 0], variance[:5, 0], variance[:, 2] = 0, ERASED, ERASED
    np.testing.assert_allclose(evm_db(symbols, variance, names), [-20, -40, 0], atol=1e-3)
