import numpy as np
from gnuradio.xlmimo.sim.lineup import Lineup


def lineup_of(users, idle_after=1.0):
    idle = []
    return Lineup(users, idle_after, idle.append), idle


def burst(lineup, user, value, length=3, given=3):
    lineup.put(user, np.full(given, value, np.complex64), length)


def drained(lineup, now=0.0):
    rows = []
    while (taken := lineup.take(now)) is not None:
        rows += taken.real.astype(int).tolist()
    return rows


def test_a_late_user_is_awaited_once_and_then_joins_at_the_start_of_a_burst():
    lineup, idle = lineup_of(2)
    burst(lineup, 0, 1)
    assert drained(lineup, 10.0) == drained(lineup, 10.9) == []
    burst(lineup, 1, 5)
    burst(lineup, 0, 2, given=1)
    assert (drained(lineup, 10.95), drained(lineup, 11.9), idle) == ([[1, 5]] * 3, [], [])
    assert (drained(lineup, 12.0), idle) == ([[2, 0]], [1])
    burst(lineup, 1, 6)
    assert drained(lineup, 99.0) == []  # No time passes in the middle of a burst.
    burst(lineup, 0, 2, length=0, given=2)
    burst(lineup, 0, 3)
    burst(lineup, 0, 4)
    assert (drained(lineup, 99.0), idle) == ([[2, 0]] * 2 + [[3, 6]] * 3 + [[4, 0]] * 3, [1])


def test_a_pause_of_all_users_brings_one_burst_of_silence():
    lineup, idle = lineup_of(2)
    for user in range(2):
        burst(lineup, user, 1)
    assert (drained(lineup, 5.0), drained(lineup, 5.9)) == ([[1, 1]] * 3, [])
    assert (drained(lineup, 6.0), drained(lineup, 99.0), idle) == ([[0, 0]] * 3, [], [])


def test_users_who_come_one_by_one_are_not_idle():
    lineup, idle = lineup_of(4)
    for user in range(4):
        burst(lineup, user, user)
        rows = drained(lineup, 0.9 * user)
    assert (rows, idle) == ([[0, 1, 2, 3]] * 3, [])


def test_bursts_outlast_a_finished_user_but_a_continuous_stream_does_not():
    lineup, idle = lineup_of(3)
    burst(lineup, 0, 1)
    lineup.set_ended(0, True)
    burst(lineup, 1, 2)
    burst(lineup, 1, 3)
    burst(lineup, 2, 9, length=0, given=100)
    assert (drained(lineup), lineup.is_over()) == ([[1, 2, 9]] * 3 + [[0, 3, 9]] * 3, False)
    lineup.set_ended(1, True)
    assert (drained(lineup), lineup.is_over(), idle) == ([], True, [])


def test_a_continuous_stream_is_never_padded_and_the_shortest_ends_all():
    lineup, _ = lineup_of(2, idle_after=0)
    burst(lineup, 0, 1, length=0, given=2)
    burst(lineup, 1, 2)
    assert (drained(lineup), lineup.is_over()) == ([[1, 2]] * 2, False)
    lineup.set_ended(0, True)
    assert (drained(lineup), lineup.is_over()) == ([], True)
