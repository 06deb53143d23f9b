import numpy as np
from gnuradio import xlmimo
from gnuradio.xlmimo import qa
from support.definitions import points_of


def test_evm_is_each_users_distance_from_its_own_points_without_erasures():
    names = ["qpsk", "64qam", "qpsk"]
    y = np.stack([np.resize(points_of(name), 64) for name in names], axis=1) + np.array([0.1, 0.01j, 0])
    y[:5], h = np.nan, np.diag([1, 1, 0j])
    block = xlmimo.mimo_detector(3, 3, names, "zf")
    (stats,) = qa.run(block, qa.tagged_stream([y]), qa.tagged_stream([h]), messages=["stats"]).messages["stats"]
    np.testing.assert_allclose(stats["evm_db"], [-20, -40, 0], atol=1e-3)
