"""How error_rate_sink pairs what was sent with what was received, in whatever order the two arrive."""

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, xlmimo
from gnuradio.xlmimo import qa
from support.hand_clock import HandClock
from support.live import Running
from support.pmts import end, make_pdu
from support.waiting import wait_until

FRAME = xlmimo.frame_preset("lab", num_users=2, data_symbols=2, constellation=["qpsk", "16qam"])
PERIOD, ITEMS = FRAME.length + 100, FRAME.data_symbols * FRAME.num_subcarriers
SIDES = SENT, RECEIVED = "sent", "received"
OUT = pmt.intern("out")


class Counting(Running):
    """A running sink, fed with PDUs by hand."""

    def __init__(self, frame=FRAME, streams=()):
        super().__init__(gr.top_block())
        self.sink = xlmimo.error_rate_sink(frame, bool(streams))
        self.updates, self._feeds = blocks.message_debug(), {side: gr.basic_block(side, None, None) for side in SIDES}
        for side, feed in self._feeds.items():
            feed.message_port_register_out(OUT)
            self.graph.msg_connect(feed, "out", self.sink, side)
        for port, stream in enumerate(streams):
            self.graph.connect(stream.source(), (self.sink, port))
        self.graph.msg_connect(self.sink, "errors", self.updates, "store")

    def add(self, side, *pdus):
        """Each is its data and its metadata. It returns once they are taken, as a bad message behind them shows."""
        dropped = self.sink.dropped()
        for data, metadata in pdus:
            self._feeds[side].message_port_pub(OUT, make_pdu({"user": 0, **metadata}, data))
        self._feeds[side].message_port_pub(OUT, pmt.PMT_T)
        wait_until(lambda: self.sink.dropped() > dropped)

    def end(self, sides=SIDES):
        for side in sides:
            end(self._feeds[side])
        if sides == SIDES:
            self.graph.wait()

    def totals(self):
        """Frames sent, missed and false, and the first user's payload errors."""
        counts = self.sink.counts()
        return counts["frames"], counts["missed_frames"], counts["false_frames"], counts["payload_errors"][0]


def at(start, data=b"x", **metadata):
    return data, {"frame_start": start, **metadata}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_missed_and_false_frames_shift_nothing_however_the_two_sides_interleave(seed):
    sent = [at(2 * index * PERIOD, bytes([name]), frame_id=index) for index, name in enumerate(b"abcde")]
    # The receiver numbers the frames it finds, so its numbers mislead.
    found = [(b"b", 2), (b"?", 3), (b"d", 6)]
    received = [at(place * PERIOD + 3, name, frame_id=index) for index, (name, place) in enumerate(found)]
    with Counting() as counting:
        for side in np.random.default_rng(seed).permutation([SENT] * len(sent) + [RECEIVED] * len(received)):
            counting.add(side, (sent if side == SENT else received).pop(0))
        counting.end()
    assert counting.totals() == (5, 3, 1, 3)


def test_pairing_follows_a_drifting_clock():
    with Counting() as counting:
        for side, period in ((SENT, PERIOD), (RECEIVED, PERIOD + 5)):
            counting.add(side, *(at(n * period, b"%d" % n) for n in range(1000)))
        counting.end()
    assert counting.totals() == (1000, 0, 0, 0)


@pytest.mark.parametrize(("numbered", "heard", "totals"), [(True, b"1", (3, 2, 0, 2)), (False, b"0", (1, 0, 0, 0))])
def test_without_positions_frames_pair_by_number_and_then_in_order(numbered, heard, totals):
    with Counting() as counting:
        counting.add(SENT, *((b"%d" % n, {"frame_id": n} if numbered else {}) for n in range(3)))
        counting.add(RECEIVED, at(77, heard, frame_id=1))
        counting.end()
    assert counting.totals() == totals


def test_frames_still_on_their_way_are_not_missed(capsys):
    with Counting() as counting:
        counting.add(SENT, at(0))
        counting.end([SENT])
    report = "0 frames sent, 0 missed, 0 false; stopped before the last 1 sent could be counted\n"
    assert capsys.readouterr().out.endswith(report)


@pytest.mark.parametrize("they_come", [False, True])
def test_frames_sent_into_a_long_silence_count_as_lost_until_they_come(they_come, monkeypatch, capsys):
    clock = HandClock(monkeypatch)

    def add(side, numbers):
        counting.add(side, *(at(n * PERIOD, user=user) for n in numbers for user in range(2)))
        counts = counting.sink.counts()
        return counts["frames"], counts["missed_frames"], counts["payload_errors"]

    def announced(count):
        wait_until(lambda: counting.updates.num_messages() >= count)
        return [pmt.to_python(counting.updates.get_message(index))["frames"] for index in range(count)]

    with Counting() as counting:
        add(SENT, range(4))
        assert add(RECEIVED, [0]) == add(SENT, range(4, 10)) == (1, 0, [0, 0])  # So four can be on their way.
        clock.now = 5.0
        assert add(SENT, range(10, 25)) == (21, 20, [20, 20])
        assert announced(16) == [1, *range(7, 22)]
        if they_come:
            assert add(RECEIVED, range(3, 25)) == (25, 2, [2, 2])
            wait_until(lambda: announced(counting.updates.num_messages())[-1] == 25)
    report = (
        "25 frames sent, 2 missed, 0 false\n"
        if they_come
        else "21 frames sent, 20 missed, 0 false; stopped before the last 4 sent"
    )
    assert report in capsys.readouterr().out


def test_a_silent_receiver_does_not_fill_the_memory(monkeypatch):
    HandClock(monkeypatch)
    with Counting(xlmimo.frame_preset("paper")) as counting:
        counting.add(SENT, *(at(index * 10**6) for index in range(100)))
        assert counting.totals() == (84, 84, 0, 84)
        counting.add(RECEIVED, *(at(index * 10**6) for index in range(84, 100)))
        assert counting.totals() == (100, 84, 0, 84)


def test_counts_are_per_user_and_leave_out_unused_bits(capsys):
    llr = np.full((ITEMS, 8), -1.0)
    llr[:3] = 1
    with Counting(streams=[qa.tagged_stream([llr]), qa.tagged_stream([np.zeros((ITEMS, 8), np.uint8)])]) as counting:
        counting.add(SENT, (b"right", {"user": 0}), (b"right", {"user": 1}))
        counting.add(RECEIVED, (b"right", {"user": 0}), (b"wrong", {"user": 1}))
        counting.end()
    assert counting.sink.counts() == {
        "frames": 1,
        "missed_frames": 0,
        "false_frames": 0,
        "bits": [2 * ITEMS, 4 * ITEMS],
        "bit_errors": [6, 12],
        "payloads": [1, 1],
        "payload_errors": [0, 1],
    }
    last = capsys.readouterr().out.splitlines()[-1]
    assert last.split() == ["all", str(6 * ITEMS), "18", f"{3 / ITEMS:.2e}", "2", "1", "5.00e-01"]
