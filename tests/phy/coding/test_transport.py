import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from gnuradio import xlmimo
from support.codes import BELIEF_PROPAGATION, send


def assert_decodes(code, llr, payloads, rv=0):
    bits, ok = code.decode(llr, rv)
    assert np.all(ok)
    np.testing.assert_array_equal(bits, payloads)


@pytest.fixture(scope="module")
def code():
    return xlmimo.TransportCode(1000, 2400, 4, 0.42)


@pytest.mark.parametrize(("payload_bits", "coded_bits", "snr_db", "lost"), BELIEF_PROPAGATION)
def test_it_is_within_a_fifth_of_a_decibel_of_belief_propagation(payload_bits, coded_bits, snr_db, lost):
    code, blocks = xlmimo.TransportCode(payload_bits, coded_bits, 2, payload_bits / coded_bits), 100_000 // payload_bits
    payloads, llr = send(code, blocks, snr_db + 0.2)
    for scale in (1, 1e-4, 1e4):
        assert (code.decode(scale * llr)[0] != payloads).any(axis=1).sum() <= lost


@pytest.mark.parametrize("rv", range(4))
@pytest.mark.parametrize(
    ("payload_bits", "coded_bits", "snr_db"), [(1, 120, 3), (8, 40_000, -22), (3825, 14_000, 3), (20_003, 90_012, 1)]
)
def test_odd_sizes_and_repetition_decode_in_every_version(payload_bits, coded_bits, snr_db, rv):
    code = xlmimo.TransportCode(payload_bits, coded_bits, 2, payload_bits / coded_bits, layers=2)
    payloads, llr = send(code, 3, snr_db, rv)
    assert_decodes(code, llr, payloads, rv)


def test_the_standards_largest_block_decodes():
    code = xlmimo.TransportCode(1_277_992, 1_383_968, 8, 948 / 1024, layers=4)
    payloads, llr = send(code, 1, 9)
    assert_decodes(code, llr, payloads)


@pytest.mark.parametrize("rv", [1, 2])
def test_a_version_without_the_payload_decodes_when_clean_and_fails_when_not(rv):
    code = xlmimo.TransportCode(1000, 1400, 2, 0.72)
    payloads, llr = send(code, 4, 30, rv)
    assert_decodes(code, llr, payloads, rv)
    llr[:, 700] *= -1
    assert not code.decode(llr, rv)[1].any()


@pytest.mark.parametrize(
    "convert",
    [
        lambda llr: llr * 1e-300,
        lambda llr: llr * 1e300,
        lambda llr: (llr * 1e-35).astype(np.float32),
        lambda llr: (llr * 1e35).astype(np.float32),
        lambda llr: llr.astype(np.float16),
        lambda llr: llr.astype(np.longdouble),
        lambda llr: llr.astype(">f4"),
        lambda llr: (4 * llr).clip(-128, 127).astype(np.int8),
        np.sign,
        lambda llr: llr * np.inf,
        np.asfortranarray,
        lambda llr: np.repeat(llr, 2, axis=1)[:, ::2],
        lambda llr: np.broadcast_to(llr.astype(np.float32), llr.shape),
        np.ndarray.tolist,
    ],
)
def test_llrs_may_have_any_scale_type_and_strides(code, convert):
    payloads, llr = send(code, 5, 4)
    assert_decodes(code, convert(llr), payloads)
    assert_decodes(code, convert(llr)[0], payloads[0])


@pytest.mark.parametrize("certain", [np.inf, 1e300, 1e6])
def test_certain_bits_and_nan_leave_the_others_their_weight(code, certain):
    payloads, llr = send(code, 5, -2)
    llr[:, ::3] = certain * (2.0 * code.encode(payloads) - 1)[:, ::3]
    llr[:, 1::50] = np.nan
    before = llr.copy()
    assert_decodes(code, llr, payloads)
    np.testing.assert_array_equal(llr, before)


def test_opposite_infinities_cancel():
    code = xlmimo.TransportCode(104, 1840, 1, 0.1)  # Every bit is sent twice.
    payloads, llr = send(code, 2, 3)
    llr[:, :20], llr[:, 920:940] = np.inf, -np.inf
    assert_decodes(code, llr, payloads)


@pytest.mark.parametrize("rv", range(4))
@pytest.mark.parametrize("payload_bits", [8, 1000, 20_000])
def test_erasures_never_pass_for_the_zero_payload(payload_bits, rv):
    code = xlmimo.TransportCode(payload_bits, 2 * payload_bits + 48, 2, 0.5)
    llr = np.zeros((4, code.coded_bits))
    llr[1], llr[2], llr[3, : payload_bits // 2] = -0.0, np.nan, -10
    assert not code.decode(llr, rv)[1].any()
    assert_decodes(code, np.full(code.coded_bits, -1), np.zeros(payload_bits), rv)


def test_ok_is_true_exactly_for_the_right_payloads(code):
    payloads, llr = send(code, 300, -0.4)
    bits, ok = code.decode(llr)
    assert 30 < ok.sum() < 270
    np.testing.assert_array_equal(ok, (bits == payloads).all(axis=1))


@pytest.mark.slow
def test_failures_pass_far_more_seldom_than_a_crc_of_16_bits_would_let_them():
    code = xlmimo.TransportCode(40, 112, 2, 40 / 112)
    llr = np.random.default_rng(0).standard_normal((100_000, 112), np.float32)
    assert not any(code.decode(4 * np.roll(llr, shift), iterations=2)[1].any() for shift in range(4))  # 6 by chance.


def test_a_good_code_block_from_another_payload_fails_the_transport_crc():
    code = xlmimo.TransportCode(10_000, 20_000, 2, 0.5)
    llr = send(code, 2, 10)[1]
    assert not code.decode(np.concatenate([llr[0, :10_000], llr[1, 10_000:]]))[1]


def test_iterations_limit_the_work(code):
    llr = send(code, 10, 1)[1]
    assert not code.decode(llr, iterations=1)[1].any()
    assert code.decode(llr)[1].all()


@pytest.mark.parametrize("batch", [(), (0,), (2, 3)])
def test_leading_axes_are_kept(code, batch):
    word = code.encode(np.ones((*batch, 1000), bool))
    bits, ok = code.decode(word - 0.5)
    assert (word.shape, bits.shape, ok.shape) == ((*batch, 2400), (*batch, 1000), batch)
    assert (word.dtype, bits.dtype, ok.dtype) == (np.uint8, np.uint8, bool)


def test_threads_and_other_processes_can_share_a_code(code):
    payloads, llr = send(code, 40, 2)
    with ThreadPoolExecutor(4) as pool:
        decided = [bits for bits, _ in pool.map(code.decode, llr)]
    np.testing.assert_array_equal(decided, payloads)
    assert_decodes(pickle.loads(pickle.dumps(code)), llr, payloads)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda code: xlmimo.TransportCode(0, 100, 2, 0.5), "payload_bits"),
        (lambda code: xlmimo.TransportCode(10**12, 100, 2, 0.5), "payload_bits"),
        (lambda code: xlmimo.TransportCode(40, 102, 2, 0.5, layers=2), "multiple of"),
        (lambda code: xlmimo.TransportCode(40, 100, 0, 0.5), "bits_per_symbol"),
        (lambda code: xlmimo.TransportCode(40, 100, 2, 490), "1024"),
        (lambda code: code.encode(np.zeros(999)), "payload_bits = 1000"),
        (lambda code: code.encode(np.full(1000, 2, np.uint8)), "0 or 1"),
        (lambda code: code.encode(np.full(1000, 0.5)), "0 or 1"),
        (lambda code: code.encode(np.zeros(1000), rv=4), "rv"),
        (lambda code: code.decode(np.zeros(2400, complex)), "real"),
        (lambda code: code.decode(1.0), "coded_bits = 2400"),
        (lambda code: code.decode(np.zeros(2400), iterations=0), "iterations"),
    ],
)
def test_bad_arguments_are_named(code, call, named):
    with pytest.raises(ValueError, match=named):
        call(code)
