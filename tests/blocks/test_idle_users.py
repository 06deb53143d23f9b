"""How mimo_channel keeps its users in step when some have nothing to send."""

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, xlmimo
from gnuradio.xlmimo import qa
from support.hand_clock import HandClock
from support.live import Running
from support.waiting import wait_until

ROW = 64  # Samples that share a value. The channel delays them by less.
IDLE = "has nothing to send"


@pytest.fixture
def channel_of(tmp_path):
    """Makes a channel that gives each user an antenna of its own."""

    def make(users, idle_after):
        np.save(tmp_path / "h.npy", np.eye(users) * np.sqrt(users) + 0j)
        frame, options = xlmimo.Frame(num_users=users), {"amplitude": 1, "vector_output": True}
        return xlmimo.mimo_channel(frame, users, np.inf, tmp_path / "h.npy", idle_after=idle_after, **options)

    return make


def rows_of(samples):
    return np.rint(samples[ROW - 1 :: ROW].real).astype(int).tolist()


class LiveUser(gr.sync_block):
    """Sends what it has been given, and ends when told to."""

    def __init__(self):
        super().__init__("user", None, [np.complex64])
        self.pieces, self.ended = [], False

    def send(self, value, rows=3, burst_rows=3):
        """`burst_rows` is the length of the burst that starts here, or 0."""
        self.pieces.append((np.full(rows * ROW, value), burst_rows * ROW))

    def work(self, _, outputs):
        if not self.pieces:
            return -1 if self.ended else 0
        samples, length = self.pieces.pop(0)
        if length:
            self.add_item_tag(0, self.nitems_written(0), pmt.intern("packet_len"), pmt.from_long(length))
        outputs[0][: len(samples)] = samples
        return len(samples)


class Live(Running):
    def __init__(self, channel, users):
        super().__init__(gr.top_block())
        self._sink = blocks.vector_sink_c(users)
        self.users = [LiveUser() for _ in range(users)]
        for port, user in enumerate(self.users):
            self.graph.connect(user, (channel, port))
        self.graph.connect(channel, self._sink)
        self._seen = 0

    def new_rows(self, awaited=0):
        wait_until(lambda: self._sink.nitems_read(0) >= (self._seen + awaited) * ROW)
        rows = rows_of(np.reshape(self._sink.data(), (-1, len(self.users))))[self._seen :]
        self._seen += len(rows)
        return rows


@pytest.mark.slow
def test_a_late_user_is_awaited_once_and_then_joins_at_the_start_of_a_burst(channel_of, monkeypatch, capfd):
    clock = HandClock(monkeypatch)
    live = Live(channel_of(2, 1.0), 2)
    early, late = live.users
    early.send(1)
    early.send(2, rows=1)
    with live:
        clock.advance(0.9)
        assert live.new_rows() == []
        late.send(5)
        assert live.new_rows(3) == [[1, 5]] * 3
        clock.advance(0.95)
        assert live.new_rows() == [] and IDLE not in "".join(capfd.readouterr())
        clock.now += 0.1
        assert live.new_rows(1) == [[2, 0]]
        late.send(6)
        clock.advance(99)  # No time passes in the middle of a burst.
        assert live.new_rows() == []
        early.send(2, rows=2, burst_rows=0)
        early.send(3)
        early.send(4)
        assert live.new_rows(8) == [[2, 0]] * 2 + [[3, 6]] * 3 + [[4, 0]] * 3
    log = "".join(capfd.readouterr())
    assert log.count(IDLE) == log.count(f"user 1 {IDLE}") == 1


@pytest.mark.slow
def test_a_pause_of_all_users_brings_one_burst_of_silence(channel_of, monkeypatch, capfd):
    clock = HandClock(monkeypatch)
    with Live(channel_of(2, 1.0), 2) as live:
        for user in live.users:
            user.send(1)
        assert live.new_rows(3) == [[1, 1]] * 3
        clock.advance(0.9)
        assert live.new_rows() == []
        clock.now += 0.11
        assert live.new_rows(3) == [[0, 0]] * 3
        clock.advance(99)
        assert live.new_rows() == []
    assert IDLE not in "".join(capfd.readouterr())


@pytest.mark.slow
def test_users_who_come_one_by_one_are_not_idle(channel_of, monkeypatch, capfd):
    clock = HandClock(monkeypatch)
    with Live(channel_of(4, 1.0), 4) as live:
        for value, user in enumerate(live.users[:3], 1):
            user.send(value)
            wait_until(lambda user=user: not user.pieces)
            clock.advance(0.9)
        live.users[3].send(4)
        assert live.new_rows(3) == [[1, 2, 3, 4]] * 3
    assert IDLE not in "".join(capfd.readouterr())


def test_bursts_outlast_a_finished_user_but_a_continuous_stream_does_not(channel_of, capfd):
    one, two = (qa.tagged_stream([np.full(3 * ROW, value + 0j) for value in values]) for values in ([1], [2, 3]))
    (heard,) = qa.run(channel_of(3, np.inf), one, two, np.full(100 * ROW, 9 + 0j), outputs=[np.complex64]).outputs
    assert rows_of(heard.data) == [[1, 2, 9]] * 3 + [[0, 3, 9]] * 3 and IDLE not in "".join(capfd.readouterr())


@pytest.mark.slow
def test_a_continuous_stream_is_never_padded_and_the_shortest_ends_all(channel_of, monkeypatch):
    clock = HandClock(monkeypatch)
    with Live(channel_of(2, 0), 2) as live:
        continuous, other = live.users
        continuous.send(1, rows=2, burst_rows=0)
        other.send(7, rows=1, burst_rows=0)
        assert live.new_rows(1) == [[1, 7]]
        other.send(2)
        other.send(3)
        assert live.new_rows(1) == [[1, 2]]
        clock.advance(99)
        continuous.ended = other.ended = True
        live.graph.wait()
        assert live.new_rows() == []
