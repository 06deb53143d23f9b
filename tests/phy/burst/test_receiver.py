import numpy as np
import pytest
import scipy.signal
from gnuradio.xlmimo import frame_preset, receive, transmit
from support.air import EVERY_FAULT, recording, simulate, user_llrs
from support.definitions import evm_db, gmi, width_of
from support.links import complex_normal

LAB = frame_preset("lab")


@pytest.fixture
def capture(root, shared):
    return *recording(root, shared, "8x2-16qam"), np.load(shared("captures/renew-8x2-16qam-sent.npy"))


@pytest.mark.parametrize("algorithm", ["ncs-iga", "lmmse"])
@pytest.mark.parametrize(("name", "most"), [("8x2-16qam", 0.0002), ("2x1-16qam", 0.0002)])
def test_recordings_decode(root, shared, name, most, algorithm):
    llr = user_llrs(receive(*recording(root, shared, name)[::-1], algorithm=algorithm))
    bits = np.load(shared(f"captures/renew-{name}-sent.npy"))[None]
    assert np.mean((llr > 0) != bits) <= most and gmi(llr, bits) > 0.995


def test_the_qpsk_recording_beats_zero_forcing(root, shared):
    frame, samples = recording(root, shared, "8x2-qpsk")
    (found,) = receive(samples, frame)
    for user, most in enumerate([-27.1, -23.5]):
        assert evm_db(found.symbols[..., user], found.variance[..., user], "qpsk") < most


def turned(samples, subcarriers):
    return samples * np.exp(2j * np.pi * subcarriers / 64 * np.arange(len(samples)))[:, None]


def with_tone(samples, subcarriers, level):
    return samples + turned(
        np.ones_like(samples) * level * samples.std(axis=0) * np.exp(1j * np.arange(8)), subcarriers
    )


def replaced(samples, where, values):
    samples = samples.copy()
    samples[where] = values
    return samples


def fast_clock(samples):
    return scipy.signal.resample(np.pad(samples, ((0, 50_000 - len(samples)), (0, 0))), 49_999)[: len(samples)]


def clipped(values):
    limit = 0.3 * values.std()
    return values.real.clip(-limit, limit) + 1j * values.imag.clip(-limit, limit)


ALTERATIONS = {
    "tiny": lambda x: x * 1e-9,
    "whole numbers": lambda x: np.round(x * 32768),
    "late": lambda x: np.pad(x, ((12345, 0), (0, 0))),
    "nothing before or after": lambda x: x[77 : 77 + 3680],
    "offset and DC": lambda x: turned(x, -0.4) + 10,
    "fast clock": fast_clock,
    "strong tone": lambda x: with_tone(x, 10.3, 10),
    "weak tone beside a pilot": lambda x: with_tone(x, 7.1, 0.3),
    "NaN on every antenna": lambda x: replaced(x, [150, 1000, 2001], np.nan),
    "NaN for a while on one": lambda x: replaced(x, np.s_[1000:1300, 2], np.nan),
    "glitch": lambda x: replaced(x, 1500, 1e6),
    "dead antenna": lambda x: replaced(x, np.s_[:, 6], 0.25),
    "antenna that dies": lambda x: replaced(x, np.s_[2000:, 6], 0),
    "noisy antenna": lambda x: replaced(x, np.s_[:, 1], 1e3 * complex_normal(np.random.default_rng(0), len(x))),
    "clipped antenna": lambda x: replaced(x, np.s_[:, 1], clipped(x[:, 1])),
    "many at once": lambda x: replaced(1e-9 * with_tone(turned(fast_clock(x), 0.4) + 1, 15.7, 1), (900, 0), np.inf),
}


@pytest.mark.slow
@pytest.mark.parametrize("alteration", ALTERATIONS)
def test_an_altered_recording_decodes_three_times_over(capture, alteration):
    frame, samples, bits = capture
    llr = user_llrs(receive(np.tile(ALTERATIONS[alteration](samples), (3, 1)), frame))
    most_wrong = {"clipped antenna": 36, "many at once": 18}.get(alteration, 6)  # Of 48,384 bits.
    assert len(llr) == 3 and np.sum((llr > 0) != bits) <= most_wrong


@pytest.mark.parametrize(
    "values", [np.nan, 0, complex_normal(np.random.default_rng(0), (200, 8))], ids=["NaN", "zeros", "pulse"]
)
def test_ruined_symbols_are_erased_and_the_rest_stay_right(capture, values):
    frame, samples, bits = capture
    llr = user_llrs(receive(replaced(samples, np.s_[1000:1200], values), frame)).reshape(2, 42, -1)
    erased = ~llr.any(axis=(0, 2))
    assert np.flatnonzero(erased).tolist() == [7, 8, 9]
    assert np.mean((llr > 0)[:, ~erased] != bits.reshape(2, 42, -1)[:, ~erased]) < 0.001


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"training_repeats": 1},
        {"training_repeats": 3, "training_comb": 2},
        {"training_slots": [4, 0, 2, 1]},
        {"pilot_bins": 0},
        {"pilot_values": [1, 1, -1, 1], "pilot_signs": [1, -1, -1]},
        {"data_symbols": 1},
        {"fft_size": 100, "used_bins": range(-40, 40)},
    ],
    ids=str,
)
def test_frames_of_any_shape_survive_every_fault_at_once(changes):
    frame = LAB.replace(**changes)
    faults = EVERY_FAULT | {"absent_users": [0], "dead_antennas": [0], "noisy_antennas": [1], "clipped_antennas": [2]}
    samples, bits = simulate(frame, 12, 25, 3, impairments=faults | ({"tone_db": None} if frame.length < 999 else {}))
    llr = user_llrs(receive(samples, frame))
    assert gmi(llr[:, 1:], bits[:, 1:]) > 0.99
    assert not llr[:, 0].any()


@pytest.mark.parametrize("seed", range(4))
def test_a_repeated_test_pattern_is_not_taken_for_tones(seed):
    frame, rng = frame_preset("64x16", num_users=2, training_comb=1), np.random.default_rng(seed)
    bits = np.tile(rng.integers(0, 2, frame.coded_bits(0) // frame.data_symbols, np.uint8), frame.data_symbols)
    sent = transmit(frame, [bits, bits])
    samples = sent @ complex_normal(rng, (2, 8)) + 0.03 * complex_normal(rng, (len(sent), 8))
    assert ((user_llrs(receive(samples, frame))[0] > 0) == bits).all()


@pytest.mark.slow
def test_sixteen_users_with_clocks_of_their_own_decode_on_64_antennas():
    frame, faults = frame_preset("64x16"), EVERY_FAULT | {"clock_ppm": np.linspace(-20, 20, 16)}
    samples, bits = simulate(frame, 64, 14, 1, channel="uma", pool=64, impairments=faults)
    assert gmi(user_llrs(receive(samples, frame)), bits) > 0.99


def test_users_with_different_constellations_decode():
    constellations = ["bpsk", np.exp(2j * np.pi * np.arange(8) / 8), "64qam", "qpsk"]
    frame = LAB.replace(constellation=constellations)
    samples, (bits,) = simulate(frame, 8, 28, 1)
    (found,) = receive(samples, frame)
    for user, width in enumerate(map(width_of, constellations)):
        np.testing.assert_array_equal(found.llr[:, :, user, :width].ravel() > 0, bits[user, : frame.coded_bits(user)])


def test_few_users_get_the_list_searchs_llrs_beside_the_symbols_of_ep():
    samples, bits = simulate(LAB, 4, 19, count=3)
    auto, named, ep = (receive(samples, LAB, algorithm=name) for name in ("auto", "list", "ncs-iga"))
    assert np.array_equal(user_llrs(auto), user_llrs(named))
    assert gmi(user_llrs(auto), bits) > gmi(user_llrs(ep), bits) + 0.02
    for ours, theirs in zip(auto, ep, strict=True):
        assert np.array_equal(ours.symbols, theirs.symbols) and np.array_equal(ours.sinr_db, theirs.sinr_db)
