"""`decode --bytes` writes what each user sent."""

from pathlib import Path

import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo.cli.main import main
from support.bursts import GAP, over_the_air
from support.packets import written

FRAME = xlmimo.frame_preset("lab", num_users=2, data_symbols=10, code_rate=0.5)
SIZE, RNG = FRAME.payload_bytes(0), np.random.default_rng(0)
PDUS = [b"hello", RNG.bytes(2 * SIZE - 40), RNG.bytes(SIZE)]
PLAIN = [RNG.bytes(SIZE) for _ in range(4)]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    xlmimo.save_frame(FRAME, "frame.toml")


def record(silent=(), garbled=()):
    """User 0 sends packets, and user 1 plain payloads."""
    users = np.zeros((4, GAP + FRAME.length + GAP, 2), complex)
    for index, sent in enumerate(map(list, zip(written(PDUS, SIZE), PLAIN, strict=True))):
        for user in range(2):
            if (index, user) in silent:
                sent[user] = None
            elif (index, user) in garbled:
                sent[user] = RNG.integers(0, 2, FRAME.coded_bits(user))
        users[index, GAP:-GAP] = xlmimo.transmit(FRAME, sent)
    np.save("air.npy", over_the_air(users.reshape(-1, 2), 4))


def decode(*names):
    return main(["decode", "air.npy", "--frame", "frame.toml", "--bytes", *names])


def test_packets_are_unpacked_and_plain_payloads_kept_whole(capfd):
    record()
    assert decode("a", "b") == 0
    assert (Path("a").read_bytes(), Path("b").read_bytes()) == (b"".join(PDUS), b"".join(PLAIN))
    printed = capfd.readouterr()
    assert "user 0, in 3 PDUs" in printed.out and "user 1, as plain payloads" in printed.out
    assert "gaps" not in printed.err and "leaves out" not in printed.err


@pytest.mark.parametrize(("lost", "kept"), [(1, [0, 2]), (3, [0, 1])])
def test_what_was_lost_is_left_out_and_named(capfd, lost, kept):
    record(silent=[(lost, 0), (0, 1)])
    assert decode("a", "b") == 0
    assert Path("a").read_bytes() == b"".join(PDUS[index] for index in kept)
    assert Path("b").read_bytes() == b"".join(PLAIN[1:])
    warnings = capfd.readouterr().err
    assert "a has gaps: at least 1 payloads and 1 PDUs" in warnings and "b leaves out 1 frames" in warnings
    place = f"{len(PDUS[1])} bytes are missing at byte 5" if lost == 1 else f"at byte {5 + len(PDUS[1])}, the end"
    assert place in warnings and "b has gaps" not in warnings


def test_frames_that_fail_are_losses_even_if_none_passes(capfd):
    record(garbled=[*((index, 0) for index in range(4)), (1, 1), (2, 1)])
    assert decode("a", "b") == 0
    warnings = capfd.readouterr().err
    assert "a has gaps: 4 payloads were lost" in warnings
    assert f"b has gaps: 2 payloads were lost; {2 * SIZE} bytes are missing at byte {SIZE}" in warnings


def test_a_user_who_was_never_heard_is_named_and_has_lost_nothing(capfd):
    record(silent=[(index, 1) for index in range(4)])
    assert decode("a", "b") == 0
    warnings = capfd.readouterr().err
    assert "user 1 was never heard, so b is empty" in warnings and "gaps" not in warnings


@pytest.mark.parametrize(
    ("names", "named"), [(["a"], "2 users, not 1"), (["a", "a"], "already an output"), (["a", "air.npy"], "an input")]
)
def test_wrong_names_are_refused_before_anything_is_written(capfd, names, named):
    record()
    assert decode(*names) == 1 and named in capfd.readouterr().err
    assert sorted(path.name for path in Path().iterdir()) == ["air.npy", "frame.toml"]


def test_an_uncoded_frame_is_refused_and_a_user_can_be_skipped(capfd):
    record()
    assert decode("/dev/null", "b") == 0 and Path("b").read_bytes() == b"".join(PLAIN)
    xlmimo.save_frame(FRAME.replace(code_rate=None), "frame.toml")
    assert decode("a", "b") == 1 and "code_rate" in capfd.readouterr().err
