"""Frames laid out as other testbeds lay them out. The signals are built here from their definitions."""

import numpy as np
import pytest
from gnuradio.xlmimo import Frame, frame_preset, load_frame, receive, transmit
from support.air import coded_uplink
from support.bursts import over_the_air
from support.definitions import mapped

LONG = np.array(["-0+".index(c) - 1 for c in "0+--++-+-+-----++--+-+-++++00000000000++--++-+-++++++--++-+-++++"])
USED, PILOTS = [*range(1, 27), *range(38, 64)], [7, 21, 43, 57]
DATA = [k for k in USED if k not in PILOTS]
LAB = frame_preset("lab", num_users=2, data_symbols=20, code_rate=0.5)
LIKE_WIFI = LAB.replace(training_values=LONG.tolist(), training_prefix=32, training_repeats=1)
PILOTS_BY_SYMBOL = [[np.roll(own, -symbol) for symbol in range(4)] for own in ([1, 1, -1, -1], [1, -1, -1, 1])]
LAYOUTS = {
    "silences": {"zero_prefix": 37, "zero_suffix": 90},
    "covers": {"training_covers": [[1, -1], [1, 1]], "training_repeats": 1},
    "complex covers": {"num_users": 3, "training_covers": np.exp(2j * np.pi * np.outer(range(3), range(4)) / 4)},
    "covers on a comb": {"num_users": 4, "training_comb": 2, "training_covers": [[1, 1], [1, 1], [1, -1], [1, -1]]},
    "training again": {"training_every": 7},
    "training again, silences": {"training_every": 10, "zero_suffix": 11, "training_repeats": 1},
    "pilots by symbol": {"pilot_values": PILOTS_BY_SYMBOL},
}


def ofdm(bins, prefix, before=0, after=0):
    """[user, symbol, bin] to samples [time, user]."""
    bodies = np.fft.ifft(bins, norm="ortho")
    symbols = np.concatenate([bodies[..., bodies.shape[-1] - prefix :], bodies], axis=-1)
    return np.pad(symbols, ((0, 0), (0, 0), (before, after))).reshape(len(bins), -1).T


def heard(frame, bursts, antennas=4, snr_db=30, gap=700):
    samples = np.concatenate([np.pad(burst, ((gap, gap), (0, 0))) for burst in bursts])
    return receive(over_the_air(samples, antennas, snr_db), frame)


def a_frame(frame, seed=0):
    payloads = [np.random.default_rng([seed, user]).bytes(frame.payload_bytes(user)) for user in range(frame.num_users)]
    return transmit(frame, payloads), payloads


def test_the_transmitter_sends_silences_covers_repeated_training_and_changing_pilots():
    covers, bits = [[1, -1], [1j, 1j]], np.random.default_rng(0).integers(0, 2, (2, 5, 48))
    frame = Frame(
        num_users=2, data_symbols=5, used_bins=USED, pilot_bins=PILOTS, pilot_values=PILOTS_BY_SYMBOL, zero_prefix=3,
        zero_suffix=8, training_repeats=1, training_values=LONG, training_covers=covers, training_every=3,
        constellation=[-1, 1],
    )  # fmt: skip
    data, slots = np.zeros((2, 5, 64), complex), np.array(covers)[..., None] * LONG
    data[..., DATA], data[..., PILOTS] = 2 * bits - 1, np.array(PILOTS_BY_SYMBOL)[:, [0, 1, 2, 3, 0]]
    expected = ofdm(np.concatenate([slots, data[:, :3], slots, data[:, 3:]], axis=1), 16, 3, 8) * np.sqrt(64 / 52)
    np.testing.assert_allclose(transmit(frame, bits.reshape(2, -1)), expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("gap", [0, 333])
@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_passes_through_the_simulator(name, gap):
    frame, faults = LAB.replace(**LAYOUTS[name]), {"carrier_offset": -1.3, "user_delays": 2, "dc_db": 0}
    samples, sent = coded_uplink(frame, 8, 22, 3, gap, impairments=faults)
    found = receive(samples, frame)
    assert [each.payloads for each in found] == sent
    assert not any(each.antenna_delays or each.antennas_left_out for each in found)


@pytest.mark.parametrize(
    ("repeats", "training_prefix", "offset"),
    # Where nothing is sent twice, only whole subcarriers and what the pilots can follow are found.
    [(1, 0, 0), (1, 0, -1.03), (1, 16, 0), (1, 16, -1.3), (2, 0, 0), (2, 0, -1.3), (2, 16, 0.03)],
)
def test_a_frame_with_no_prefix_is_timed_to_the_sample(repeats, training_prefix, offset):
    frame = LAB.replace(prefix=0, training_prefix=training_prefix, training_repeats=repeats)
    sent = [a_frame(frame, seed) for seed in range(3)]
    turning = np.exp(2j * np.pi * offset / 64 * np.arange(frame.length))[:, None]
    found = heard(frame, [samples * turning for samples, _ in sent], gap=301)
    assert [each.start for each in found] == [301 + index * (frame.length + 602) for index in range(3)]
    assert [each.payloads for each in found] == [payloads for _, payloads in sent]


@pytest.mark.slow
@pytest.mark.parametrize("frame", [LIKE_WIFI, LIKE_WIFI.replace(num_users=1), LAB, LAB.replace(num_users=1)])
@pytest.mark.parametrize("between", ["silence", "symbols"])
@pytest.mark.parametrize("copied", ["slot", "training"])
def test_an_earlier_look_alike_at_any_distance_does_not_mislead(frame, between, copied):
    (samples, payloads), distances = a_frame(frame), [*range(0, 8 * 80 + 1, 32), 16, 37, 80, 240, 400, 560]
    look_alike = samples[: frame.slot_length if copied == "slot" else frame.training_length]
    filling = a_frame(frame, 1)[0][frame.training_length :] * (between == "symbols")
    found = heard(frame, [np.r_[look_alike, filling[:distance], samples] for distance in distances])
    right = [each for each in found if each.payloads == payloads]
    assert (len(right), len(found)) == (len(distances), len(distances))


@pytest.mark.slow
@pytest.mark.parametrize("frame", [LIKE_WIFI, LAB])
@pytest.mark.parametrize("louder", [0.3, 1, 10])
def test_a_short_burst_does_not_hide_the_frame_behind_it(frame, louder):
    (samples, payloads), other = a_frame(frame), a_frame(frame, 1)[0] * louder
    cases = [(symbols, pause) for symbols in (1, 6, 13) for pause in (20, 77, 160 - frame.training_length % 80, 400)]
    bursts = [np.r_[other[: frame.training_length + 80 * n], np.zeros((pause, 2)), samples] for n, pause in cases]
    assert sum(each.payloads == payloads for each in heard(frame, bursts)) == len(cases)


@pytest.mark.parametrize("constellation", [[-1, 1], "qpsk", "16qam"])
@pytest.mark.parametrize("filled", [1, 16, 40])
def test_a_half_empty_last_symbol_costs_no_bit(constellation, filled):
    frame = Frame(num_users=1, data_symbols=6, used_bins=USED, pilot_bins=PILOTS, pilot_values=[1] * 4,
                  training_repeats=1, training_values=LONG, constellation=constellation)  # fmt: skip
    bits, length = np.random.default_rng(0).integers(0, 2, (6, frame.coded_bits(0))), 5 * 48 + filled
    bins = np.zeros((6, 1, 7, 64), complex)
    bins[:, :, 0], bins[:, :, 1:, PILOTS] = LONG, 1
    bins[:, :, 1:, DATA] = (mapped(constellation, bits) * (np.arange(6 * 48) < length)).reshape(6, 1, 6, 48)
    found = np.array([each.llr.ravel() > 0 for each in heard(frame, [ofdm(own, 16) for own in bins], 1)])
    sent = length * frame.bits_per_symbol
    np.testing.assert_array_equal(found[:, :sent], bits[:, :sent])


def test_a_frame_that_cannot_be_found_is_refused_with_the_reason():
    with pytest.raises(ValueError, match=r"cannot be found.*more used_bins"):
        receive(np.zeros((1, 1)), Frame(num_users=1, used_bins=6, pilot_bins=0))


def test_the_warplab_file_decodes_its_waveform_after_the_legacy_preamble(root):
    labels, levels = np.random.default_rng(0).integers(0, 16, (2, 500, 48)), np.array([-3, -1, 3, 1]) / np.sqrt(10)
    bins, short, body = np.zeros((2, 500, 64), complex), np.zeros(64, complex), np.fft.ifft(LONG, norm="ortho")
    bins[..., DATA], bins[0][:, PILOTS] = levels[labels >> 2] + 1j * levels[labels & 3], [1, 1, -1, 1]
    short[[*range(4, 25, 4), *range(40, 61, 4)]] = np.array([-1, -1, 1, 1, 1, 1, 1, -1, 1, -1, -1, 1]) * (1 + 1j)
    short, slot = np.tile(np.fft.ifft(short * np.sqrt(13 / 6), norm="ortho")[:16], 30), np.r_[body[32:], body]
    preamble = np.c_[np.r_[short, slot, body, slot, 0 * slot], np.r_[np.roll(short, 3), np.zeros(256), slot]]
    (found,) = heard(load_frame(root / "examples/frames/warplab-2x2.toml"), [np.r_[preamble, ofdm(bins, 16)]], 2)
    np.testing.assert_array_equal(((found.llr > 0) @ [8, 4, 2, 1]).transpose(2, 0, 1), labels)


@pytest.mark.slow
def test_the_agora_file_decodes_its_waveform(root):
    index, labels = np.arange(1200), np.random.default_rng(0).integers(0, 16, (4, 2, 1200))
    root_index, levels = round(1193 * 2 / 31), np.array([1, 3, -1, -3]) / np.sqrt(10)
    chirp = np.exp(-1j * np.pi * root_index * (index % 1193) * (index % 1193 + 1) / 1193)
    used = np.zeros((4, 9, 1200), complex)
    used[range(4), range(4)] = chirp * np.exp(1j * np.pi / 4 * index)
    used[:, 5:7] = (chirp * np.exp(1j * np.pi / 6 * np.outer(range(4), index)))[:, None]
    used[:, 7:] = levels[(labels >> 2 & 2) + (labels >> 1 & 1)] + 1j * levels[(labels >> 1 & 2) + (labels & 1)]
    samples = ofdm(np.fft.ifftshift(np.pad(used, ((0, 0), (0, 0), (424, 424))), axes=-1), 32, 160, 160)
    found = heard(load_frame(root / "examples/frames/agora-uplink.toml"), [samples] * 2, 8, gap=2400)
    assert [each.start for each in found] == [2400, 3 * 2400 + len(samples)]
    np.testing.assert_array_equal(((found[1].llr > 0) @ [8, 4, 2, 1]).transpose(2, 0, 1), labels)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("users", "silence", "offset"), [(1, 0, 0), (2, 160, 0.3), (4, 0, -2.2), (4, 160, 0), (8, 96, 1)]
)
def test_a_chirp_is_not_taken_for_itself_at_another_offset_and_delay(users, silence, offset):
    index, values = np.arange(304) % 293, np.zeros(512, complex)
    values[np.arange(-152, 152)] = np.exp(-1j * np.pi * 19 * index * (index + 1) / 293)
    frame = Frame(
        num_users=users, fft_size=512, prefix=32, data_symbols=3, used_bins=range(-152, 152), pilot_bins=0,
        training_repeats=1, training_values=values, constellation="qpsk", zero_prefix=silence, zero_suffix=silence,
        code_rate=0.5,
    )  # fmt: skip
    samples, sent = coded_uplink(frame, 12, 20, 4, 1111, impairments={"carrier_offset": offset})
    assert [each.payloads for each in receive(samples, frame)] == sent


def test_the_80211_file_decodes_real_packets_among_their_acknowledgements(root, shared):
    capture = np.load(shared("captures/openofdm-dot11a.npz"))
    found = receive(
        np.pad(capture["iq6"], ((0, 500), (0, 0))) @ [[1], [1j]], load_frame(root / "examples/frames/ieee80211a.toml")
    )
    assert np.abs([each.start for each in found] - capture["start6"]).max() <= 2
    np.testing.assert_array_equal([each.llr[1:, :, 0, 0] > 0 for each in found], capture["bits6"])
