import numpy as np
import pytest
from gnuradio.xlmimo import frame_preset, load_frame, receive, transmit
from support.air import EVERY_FAULT, coded_uplink, noise_dc_and_tones, simulate
from support.limits import VALUES_SEARCHED_AT_ONCE

LAB = frame_preset("lab", data_symbols=12)


def bursts_of(frame, samples):
    """With the least effort behind the search."""
    return receive(samples, frame, algorithm="lmmse", rounds=0)


def assert_all_found(bursts, count, period, late=6):
    offsets = np.array([burst.start for burst in bursts]) - period * np.arange(len(bursts))
    assert len(bursts) == count
    assert offsets.min() >= -1 and offsets.max() <= late


@pytest.fixture
def renew(root):
    return load_frame(root / "examples/frames/renew-8x2.toml")


@pytest.mark.slow
def test_999_of_1000_bursts_are_found_at_5_db():
    frame = LAB.replace(data_symbols=4)
    samples, _ = simulate(frame, 8, 5, 1000, gap=101, impairments={"carrier_offset": -0.4, "user_delays": 3})
    bursts = bursts_of(frame, samples)
    on_time = [burst for burst in bursts if (burst.start + 1) % (frame.length + 101) <= 7]
    assert len(on_time) == len(bursts) >= 999
    assert max(abs(burst.carrier_offset + 0.4) for burst in bursts) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("antennas", "users", "snr_db", "offset"),
    [(8, 1, -7.5, 0), (64, 4, -10, 2.5), (64, 1, -14.5, 0), (256, 2, -16, -1)],
)
def test_an_array_hears_far_under_one_antennas_noise(antennas, users, snr_db, offset):
    frame = frame_preset("lab", num_users=users, constellation="qpsk", code_rate=1 / 3)
    samples, sent = coded_uplink(frame, antennas, snr_db, 4, impairments={"carrier_offset": offset})
    assert [each.payloads for each in receive(samples, frame)] == sent


def test_prefixes_under_the_noise_make_no_frame_without_training():
    samples, _ = simulate(LAB, 32, -8, 40)
    data = samples[: 40 * LAB.length].reshape(40, -1, 32)[:, LAB.training_length :]
    assert not bursts_of(LAB, data.reshape(-1, 32))


def test_noise_dc_and_a_tone_hold_no_frame(renew):
    assert not bursts_of(renew, noise_dc_and_tones(20))


@pytest.mark.parametrize("value", [0, 1 + 1j, np.nan, np.inf, 1e38])
def test_a_constant_stream_holds_no_frame(value):
    assert not bursts_of(LAB, np.full((9000, 2), value, complex))


def test_data_without_training_holds_no_frame():
    samples, _ = simulate(LAB, 8, 30, 20)
    data = samples[: 20 * LAB.length].reshape(20, -1, 8)[:, LAB.training_length + 16 :]
    assert not bursts_of(LAB, data.reshape(-1, 8))


@pytest.mark.slow
@pytest.mark.parametrize("piece", [7, 64, 1000, 4097])
def test_the_cut_of_the_stream_changes_nothing(piece, monkeypatch):
    samples, _ = simulate(LAB, 4, 10, 30, gap=33, impairments=EVERY_FAULT)
    whole = bursts_of(LAB, samples)
    monkeypatch.setattr(VALUES_SEARCHED_AT_ONCE, 4 * piece)
    pieces = bursts_of(LAB, samples)
    assert_all_found(pieces, 30, LAB.length + 33)
    for one, other in zip(whole, pieces, strict=True):
        assert (one.start, one.carrier_offset) == (other.start, other.carrier_offset)
        assert np.array_equal(one.symbols, other.symbols) and np.array_equal(one.variance, other.variance)


@pytest.mark.slow
@pytest.mark.parametrize("gap", [0, 500])
@pytest.mark.parametrize("absent", [[], [0], [1]])
def test_users_with_one_training_symbol_are_told_apart_by_their_slots(renew, absent, gap):
    samples, _ = simulate(renew, 8, 10, 8, gap, impairments=EVERY_FAULT | {"absent_users": absent})
    assert_all_found(bursts_of(renew, samples), 8, renew.length + gap)


def test_a_frame_may_fill_the_stream_exactly():
    bits = np.random.default_rng(0).integers(0, 2, LAB.coded_bits(2))
    sent = transmit(LAB, [None, None, bits, None])[:, 2] * np.exp(2j * np.pi * 0.3 * np.arange(LAB.length) / 64)
    (burst,) = bursts_of(LAB, sent[:, None] + 5)
    assert (burst.start, burst.carrier_offset) == (0, pytest.approx(0.3, abs=1e-3))
    assert np.array_equal(burst.llr[:, :, 2].ravel() > 0, bits)


def test_a_tone_30_db_over_the_signal_hides_nothing():
    samples, _ = simulate(LAB, 8, 5, 10, impairments=EVERY_FAULT | {"tone_db": 30})
    assert_all_found(bursts_of(LAB, samples), 10, LAB.length)


def test_a_frame_that_starts_inside_a_broken_one_is_found():
    samples, _ = simulate(LAB, 4, 20, 2)
    bursts = bursts_of(LAB, np.r_[samples[:936], samples[LAB.length :]])
    assert abs(bursts[-1].start - 936) <= 3


@pytest.mark.parametrize("cut", [730, 1111])
def test_an_early_break_does_not_hide_the_next_frame(renew, cut):
    samples, _ = simulate(renew, 8, 25, 2)
    bursts = bursts_of(renew, np.r_[samples[:cut], samples[renew.length :]])
    assert abs(bursts[-1].start - cut) <= 3


def test_wrong_arguments_are_named():
    with pytest.raises(ValueError, match="frame must be a Frame"):
        receive(np.zeros((0, 2)), "lab")
    with pytest.raises(ValueError, match="too many for this frame"):
        receive(np.zeros((0, 4096)), frame_preset("paper"))
    with pytest.raises(ValueError, match="transpose"):
        receive(np.zeros((2, 100)), LAB)
