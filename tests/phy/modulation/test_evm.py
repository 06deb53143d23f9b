import numpy as np
from gnuradio import xlmimo
from support.air import simulate
from support.definitions import ERASED, evm_db


def test_evm_is_each_users_distance_from_its_own_points_without_erasures():
    names = ["qpsk", "64qam", "qpsk"]
    frame = xlmimo.frame_preset("lab", num_users=3, constellation=names)
    samples, _ = simulate(frame, 8, 25, 1, impairments={"absent_users": [2]})
    samples[1000:1200] = np.nan
    (found,) = xlmimo.receive(samples, frame)
    assert 0 < np.mean(found.variance[..., 0] >= ERASED) < 0.2
    expected = [evm_db(found.symbols[..., user], found.variance[..., user], names[user]) for user in range(2)]
    np.testing.assert_allclose(found.evm_db, [*expected, 0], atol=1e-3)
