import dataclasses
import hashlib
import pickle

import numpy as np
import pytest
from gnuradio.xlmimo import Frame, frame_preset


def test_default_layout_is_that_of_802_11_in_size():
    frame = Frame(num_users=2)
    assert (frame.prefix, frame.num_subcarriers, frame.length) == (16, 48, 2 * 144 + 40 * 80)
    assert sorted(frame.frequencies) == [*range(-26, 0), *range(1, 27)]
    assert frame.coded_bits(1) == 40 * 48 * 4


def test_128_users_train_on_resources_of_their_own_at_the_power_of_data():
    frame = frame_preset("paper")
    assert (frame.num_users, frame.fft_size, frame.prefix, frame.subcarrier_spacing) == (128, 2048, 144, 30e3)
    for slot in range(frame.num_slots):
        assert ((frame.training[frame.slots == slot] != 0).sum(axis=0) == 1).all()
    np.testing.assert_allclose(np.mean(np.abs(frame.training) ** 2, axis=1), 1, rtol=1e-5)


def test_default_training_is_the_documented_sequence():
    frame = Frame(num_users=2)
    bits = "".join(f"{byte:08b}" for byte in hashlib.shake_128(b"training 1").digest(16))
    expected = [complex(1 - 2 * int(bits[2 * k]), 1 - 2 * int(bits[2 * k + 1])) / 2**0.5 for k in frame.used_indices]
    np.testing.assert_allclose(frame.training[1], expected, rtol=1e-6)


def test_data_follows_the_listed_order_and_pilots_their_signs():
    frame = Frame(
        num_users=2,
        data_symbols=3,
        used_bins=[5, -3, 2, 9, 60, 7],
        pilot_bins=[9, -4],
        pilot_values=[[1, 2], [1j, 0]],
        pilot_signs=[1, -1],
    )
    assert frame.data_indices.tolist() == [5, 61, 2, 7]
    assert frame.pilots[:, :, 0].tolist() == [[1, 2], [-1, -2], [1, 2]]
    assert frame.pilots[1, :, 1].tolist() == [-1j, 0]


def test_users_have_their_own_constellations_and_payloads():
    frame = Frame(num_users=3, constellation=["QPSK", [2, -2], "64qam"], code_rate=0.5)
    assert [frame.coded_bits(user) for user in range(3)] == [3840, 1920, 11520]
    assert frame.payload_bytes(0) == (1920 - 16) // 8
    assert frame.scrambling_ids == (1 << 15, 2 << 15, 3 << 15)
    assert frame.replace(scrambling=False).scrambling_ids is frame.replace(code_rate=None).scrambling_ids is None
    with pytest.raises(ValueError, match="uncoded"):
        Frame(num_users=1).payload_bytes(0)


def test_frames_are_immutable_values():
    frame = Frame(num_users=2.0, pilot_bins=np.array([7, 21]), constellation=["qpsk", "QPSK"])
    same = Frame(num_users=2, pilot_bins=[7, 21], constellation="qpsk")
    assert frame == same == pickle.loads(pickle.dumps(frame)) != frame.replace(prefix=8)
    assert len({frame, same}) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        frame.prefix = 3
    with pytest.raises(ValueError, match="read-only"):
        frame.training[0, 0] = 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"num_users": 0}, "num_users"),
        ({"prefix": 65}, "prefix"),
        ({"data_symbols": 10**6}, "too large"),
        ({"used_bins": [1, 2, 3, 4, 5, 63, -1]}, "bin 63 more than once"),
        ({"pilot_bins": [30]}, "not among used_bins"),
        ({"pilot_bins": 52}, "leave none"),
        ({"pilot_values": [1, 1]}, "list of 4 numbers"),
        ({"pilot_values": [0, 0, 0, 0]}, "all zero"),
        ({"training_values": [np.nan] * 64}, "training_values"),
        ({"training_slots": [0, 0, 1, 2]}, r"users \[0, 1\] train on the same bins"),
        ({"training_comb": 20}, "fewer than 4"),
        ({"constellation": ["qpsk"] * 3}, "lists 3 users"),
        ({"code_rate": 1.5}, "code_rate"),
        ({"code_rate": 0.1, "data_symbols": 1}, "no room"),
        ({"scrambling": [1]}, "each of the 4 users"),
        ({"fftsize": 64}, "Did you mean 'fft_size'"),
    ],
)
def test_a_wrong_setting_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        frame_preset("lab").replace(**changes)
