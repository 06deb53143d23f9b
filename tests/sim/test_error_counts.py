from types import SimpleNamespace

import numpy as np
import pytest
from gnuradio.xlmimo import frame_preset
from gnuradio.xlmimo.sim import error_counts
from gnuradio.xlmimo.sim.error_counts import RECEIVED, SENT, Entry, ErrorCounts, Matcher

FRAME = frame_preset("lab", num_users=2, data_symbols=2, constellation=["qpsk", "16qam"])
PERIOD = FRAME.length + 100


def pairs_of(events):
    pairs = []
    matcher = Matcher(FRAME, lambda *pair: pairs.append(pair))
    for side, entry in events:
        matcher.add(side, entry)
    for side in (SENT, RECEIVED):
        matcher.end(side)
    return pairs


@pytest.mark.parametrize("seed", range(5))
def test_missed_and_false_frames_shift_nothing_however_the_two_sides_interleave(seed):
    sent = [Entry(name, 2 * index * PERIOD, index) for index, name in enumerate("abcde")]
    # The receiver numbers the frames it finds, so its numbers mislead.
    found = [("b", 2), ("?", 3), ("d", 6)]
    received = [Entry(name, place * PERIOD + 3, index) for index, (name, place) in enumerate(found)]
    queues = [iter(sent), iter(received)]
    sides = np.random.default_rng(seed).permutation([SENT] * len(sent) + [RECEIVED] * len(received))
    pairs = pairs_of((side, next(queues[side])) for side in sides)
    assert pairs == [("a", None), ("b", "b"), (None, "?"), ("c", None), ("d", "d"), ("e", None)]


def test_pairing_follows_a_drifting_clock():
    events = [(side, Entry(n, n * (PERIOD + 5 * side))) for n in range(1000) for side in (SENT, RECEIVED)]
    assert pairs_of(events) == [(n, n) for n in range(1000)]


def test_without_positions_frames_pair_by_number_and_then_in_order():
    sent = [(SENT, Entry(n, number=n)) for n in range(3)]
    assert pairs_of([*sent, (RECEIVED, Entry(1, 77, 1))]) == [(0, None), (1, 1), (2, None)]
    pattern = [(SENT, Entry(n)) for n in range(3)]
    assert pairs_of([*pattern, (RECEIVED, Entry("x", 77, 1))]) == [(0, "x")]


def test_frames_still_on_their_way_are_not_missed():
    counts = ErrorCounts(FRAME, count_bits=True)
    counts.bits.add(SENT, Entry("a", 0))
    counts.bits.end(SENT)
    assert counts.report() == "0 frames sent, 0 missed, 0 false; stopped before the last 1 sent could be counted"


def test_frames_sent_into_a_long_silence_count_as_lost_until_they_come(monkeypatch):
    clock, counts = SimpleNamespace(monotonic=lambda: 0.0), ErrorCounts(FRAME, count_bits=False)
    monkeypatch.setattr(error_counts, "time", clock)

    def add(side, numbers):
        announced = [each.add(side, Entry(b"x", n * PERIOD)) for n in numbers for each in counts.payloads]
        totals = counts.totals()
        return announced[-1], totals["frames"], totals["missed_frames"], totals["payload_errors"]

    add(SENT, range(4))
    assert add(RECEIVED, [0]) == (True, 1, 0, [0, 0])  # So four can be on their way.
    assert add(SENT, range(4, 10)) == (False, 1, 0, [0, 0])
    clock.monotonic = lambda: 5.0
    assert add(SENT, range(10, 25)) == (True, 21, 20, [20, 20])
    assert counts.report().startswith("21 frames sent, 20 missed, 0 false; stopped before the last 4 sent")
    assert add(RECEIVED, range(3, 25)) == (True, 25, 2, [2, 2])


def test_a_silent_receiver_does_not_fill_the_memory():
    missed = []
    matcher = Matcher(frame_preset("paper"), lambda sent, received: missed.append(sent))
    for index in range(100):
        matcher.add(SENT, Entry(index, index * 10**6))
    assert missed == list(range(84))


def test_counts_are_per_user_and_leave_out_unused_bits():
    counts = ErrorCounts(FRAME, count_bits=True)
    items = FRAME.data_symbols * FRAME.num_subcarriers
    sent = np.zeros((items, 2, 4), bool)
    received = sent.copy()
    received[:3] = True
    counts.bits.add(SENT, Entry(sent))
    counts.bits.add(RECEIVED, Entry(received))
    for user, payload in enumerate([b"right", b"wrong"]):
        counts.payloads[user].add(SENT, Entry(b"right"))
        counts.payloads[user].add(RECEIVED, Entry(payload))
    assert counts.totals() == {
        "frames": 1,
        "missed_frames": 0,
        "false_frames": 0,
        "bits": [2 * items, 4 * items],
        "bit_errors": [6, 12],
        "payloads": [1, 1],
        "payload_errors": [0, 1],
    }
    last = counts.report().splitlines()[-1]
    assert last.split() == ["all", str(6 * items), "18", f"{3 / items:.2e}", "2", "1", "5.00e-01"]
