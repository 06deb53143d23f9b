"""The steps of effort on bursts, against each step's detector and the decoder run by themselves."""

import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo.phy.coding import decoder
from support.air import coded_uplink, user_llrs
from support.payloads import code_of, scrambling_of

FRAME = xlmimo.frame_preset("lab", data_symbols=12, code_rate=0.5)


def passes_unrefined(samples, algorithm, iterations):
    """[frame, user], from the LLRs of this detector on the channel of the training alone. LMMSE's are by max-log."""
    heard = xlmimo.receive(samples, FRAME, algorithm=algorithm, rounds=0)
    for each in heard if algorithm == "lmmse" else ():
        each.llr = xlmimo.demap(each.symbols, each.variance, FRAME.constellations, "max-log")
    llr = user_llrs(heard)
    descrambled = llr * (1 - 2.0 * np.array([scrambling_of(FRAME, user) for user in range(4)]))
    rows = np.ascontiguousarray(descrambled, np.float32).reshape(-1, llr.shape[2])
    # With extrinsic LLRs to give, the decoder takes these as true to scale, as the receiver does.
    ok = decoder.decode(code_of(FRAME, 0)._segmentation, 0, rows, iterations, False, np.empty_like(rows))[1]
    return ok.reshape(llr.shape[:2])


@pytest.mark.slow
def test_each_step_keeps_what_passed_and_adds_more():
    samples = coded_uplink(FRAME, 6, 9, 40)[0]  # Some of these frames need each step, and some fail.
    first = passes_unrefined(samples, "lmmse", 7)
    second = passes_unrefined(samples, "lmmse", 30) | passes_unrefined(samples, "list", 30)
    unrefined, whole = (xlmimo.receive(samples, FRAME, rounds=rounds) for rounds in (0, 2))
    third = np.array([each.crc_ok for each in whole])
    assert np.array_equal([each.crc_ok for each in unrefined], second)
    assert (third >= second).all() and first.sum() < second.sum() < third.sum()
    assert [each.step for each in whole] == (3 - first.all(axis=1) - second.all(axis=1)).tolist()
