"""`transmit` and `receive`: their arguments, effort on demand, and results that no pool or batch changes."""

import functools

import numpy as np
import pytest
from gnuradio import xlmimo
from support.air import coded_uplink
from support.limits import FRAMES_IN_A_BATCH, VALUES_SEARCHED_AT_ONCE
from support.links import complex_normal

FRAME = xlmimo.frame_preset("lab", data_symbols=12, code_rate=0.5)


@functools.cache
def marginal():
    """Frames of which some need each step, and some fail."""
    return coded_uplink(FRAME, 6, 9, 40)[0]


def summary(receptions):
    return [(each.start, each.step, each.payloads, each.crc_ok.tolist(), each.llr.tobytes()) for each in receptions]


def test_payloads_bits_and_silence_go_through():
    rng = np.random.default_rng(0)
    payloads, bits = [rng.bytes(FRAME.payload_bytes(0)) for _ in range(2)], rng.integers(0, 2, FRAME.coded_bits(2))
    sent = xlmimo.transmit(FRAME, [payloads[0], np.frombuffer(payloads[1], np.uint8), bits, None])
    assert sent.shape == (FRAME.length, 4) and not sent[:, 3].any()
    samples = np.pad(sent, ((500, 500), (0, 0))) @ complex_normal(rng, (4, 8))
    (found,) = xlmimo.receive(samples + 0.01 * complex_normal(rng, samples.shape), FRAME)
    assert abs(found.start - 500) <= 1 and found.payloads[:2] == payloads
    assert (found.crc_ok.tolist(), found.absent.tolist()) == ([True, True, False, False], [False, False, False, True])
    assert np.array_equal(found.llr[:, :, 2].ravel() > 0, bits) and (found.sinr_db[:3] > 35).all()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: xlmimo.transmit(FRAME, [b"short"] * 4), "payload of 142 bytes., not 5 bytes"),
        (lambda: xlmimo.transmit(FRAME, b"abcd"), "an entry for each of the 4 users"),
        (lambda: xlmimo.transmit(FRAME, np.full((4, FRAME.coded_bits(0)), 2)), "bits of 0 or 1"),
        (lambda: xlmimo.receive(FRAME, np.zeros((9, 2))), "samples and then the frame"),
        (lambda: xlmimo.receive(np.zeros((8, 5000)), FRAME), "transpose"),
        (lambda: xlmimo.receive(np.zeros((5000, 8)), FRAME, round=1), "rounds"),
        (lambda: xlmimo.receive(np.zeros((5000, 8)), FRAME, workers=0), "workers"),
    ],
)
def test_a_wrong_argument_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_no_samples_hold_no_frames():
    assert xlmimo.receive(np.zeros((0, 8), np.complex64), FRAME) == []


@pytest.mark.slow
@pytest.mark.parametrize(("workers", "batch", "piece"), [(1, 1, 1 << 19), (2, 3, 5000), (5, 64, 777)])
def test_workers_batches_and_cuts_change_no_bit(workers, batch, piece, monkeypatch):
    expected = summary(xlmimo.receive(marginal(), FRAME, workers=1))
    assert {each[1] for each in expected} == {1, 2, 3}
    monkeypatch.setattr(FRAMES_IN_A_BATCH, batch)
    monkeypatch.setattr(VALUES_SEARCHED_AT_ONCE, piece)
    assert summary(xlmimo.receive(marginal(), FRAME, workers=workers)) == expected


def test_a_clean_frame_needs_only_the_first_step():
    assert [each.step for each in xlmimo.receive(coded_uplink(FRAME, 8, 25, 3)[0], FRAME)] == [1, 1, 1]


def test_a_named_algorithm_is_the_one_whose_results_leave():
    def mute(y, h, noise_var, constellation):
        shape = (*y.shape[:-1], h.shape[-1])
        return np.zeros(shape, np.complex64), np.ones(shape, np.float32)

    (found,) = xlmimo.receive(coded_uplink(FRAME, 8, 25, 1)[0], FRAME, algorithm=mute)
    assert not found.crc_ok.any() and not found.symbols.any()
