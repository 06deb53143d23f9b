import numpy as np
import pytest
from gnuradio.xlmimo import qa
from gnuradio.xlmimo.blocks.panels.panel_history import Arrival
from gnuradio.xlmimo.blocks.panels.panel_roster import Roster
from gnuradio.xlmimo.phy.panels.excerpt import Excerpt
from gnuradio.xlmimo.phy.panels.shares import Share, make_share
from support.damage import disordered

UNTELLING = Excerpt(Share(np.zeros((1, 1, 1), np.float32), np.zeros((1, 1, 1), np.complex64), None))  # Too small.


def play(*panels, slack=0):
    """Each panel is a list of (time, place). Gives (time, place, panels) for each frame, with a time-out of 1."""
    drops, frames = [], []
    roster = Roster(len(panels), 1.0, drops.append)
    for tick in range(300):
        for index, arrivals in enumerate(panels):
            for place in (place for time, place in arrivals if round(10 * time) == tick):
                roster.add(index, Arrival(place, slack, 1, place, UNTELLING, 0), tick / 10)
        while contents := roster.next_frame(tick / 10):
            frames.append((tick / 10, min(contents.values()), sorted(contents)))
    assert not roster.waiting
    return frames, drops


def steady(places, lag=0.0, shift=0):
    """A frame every two seconds."""
    return [(2 * place + lag, place + shift) for place in places]


def test_a_frame_leaves_when_its_last_panel_comes():
    frames, drops = play(steady(range(3)), steady(range(3), lag=0.5))
    assert frames == [(0.5, 0, [0, 1]), (2.5, 1, [0, 1]), (4.5, 2, [0, 1])] and not drops


def test_places_within_the_slack_are_one_frame():
    frames, _ = play(steady(range(2)), steady(range(2), shift=0.05), slack=0.1)
    assert [panels for _, _, panels in frames] == [[0, 1]] * 2


def test_a_dead_panel_delays_one_frame():
    frames, _ = play(steady([0]), steady(range(4)))
    assert frames == [(0, 0, [0, 1]), (3, 1, [1]), (4, 2, [1]), (6, 3, [1])]


def test_a_panel_that_skips_a_frame_delays_nothing_once_its_next_is_there():
    frames, _ = play([(0, 0), (0.1, 1), (0.2, 2)], [(0, 0), (0.2, 2)])
    assert frames == [(0, 0, [0, 1]), (0.2, 1, [0]), (0.2, 2, [0, 1])]


def test_a_panel_that_lags_is_left_out_until_it_keeps_up():
    frames, drops = play(steady(range(6)), steady(range(3), lag=1.5) + steady(range(3, 6), lag=0.2))
    assert frames == [(1, 0, [0]), (2, 1, [0]), (4, 2, [0]), (6, 3, [0]), (8.2, 4, [0, 1]), (10.2, 5, [0, 1])]
    assert drops == ["panel 1 is late with a frame"] * 4


def test_a_slow_panel_does_not_set_the_pace():
    frames, _ = play([(0.1 * n, n) for n in range(50)], [(0.5 * n, n) for n in range(50)])
    assert [place for _, place, _ in frames] == list(range(50))
    assert max(time - 0.1 * place for time, place, _ in frames) == pytest.approx(1, abs=0.11)
    assert frames[-1][0] == pytest.approx(4.9)


def test_a_panel_that_comes_back_counting_from_zero_joins_when_it_has_caught_up():
    again = [(5, place) for place in range(3)] + steady(range(3, 6), lag=0.1)
    frames, _ = play(steady(range(6)), steady([0, 1]) + again)
    assert [place for _, place, _ in frames] == list(range(6))
    assert [panels for _, _, panels in frames[-2:]] == [[0, 1]] * 2


def test_all_panels_may_start_again():
    again = steady(range(2)) + steady(range(2), lag=10)
    frames, drops = play(again, [(time + 0.3, place) for time, place in again])
    assert frames == [(0.3, 0, [0, 1]), (2.3, 1, [0, 1]), (10.3, 0, [0, 1]), (12.3, 1, [0, 1])] and not drops


def test_a_panel_that_starts_again_alone_is_followed():
    frames, _ = play(steady(range(2)), steady(range(2)) + steady(range(2), lag=10))
    assert [(place, panels) for _, place, panels in frames[2:]] == [(0, [1]), (1, [1])]


@pytest.fixture(scope="module")
def excerpts():
    """By panel and frame."""
    frames = qa.make_frames(16, 4, "qpsk", 25, num_frames=30, seed=1)
    y, h, noise_var = frames.y.swapaxes(1, 2), frames.h.swapaxes(2, 3), np.float32(frames.noise_var)
    return [
        [Excerpt(make_share(y[n, ..., at::4], h[n, ..., at::4], noise_var, None)) for n in range(30)] for at in range(4)
    ]


@pytest.mark.parametrize(("joins", "behind"), [(5, 5), (5, 500), (15, 500)])
@pytest.mark.parametrize("lag", [-0.01, 0.01])
def test_a_panel_that_joins_with_a_lower_count_takes_over_when_the_other_dies(excerpts, joins, behind, lag):
    events = [(n, 0, Arrival(n, 0, 1, n, excerpts[0][n], n + 1)) for n in range(10)]
    events += [(n + lag, 1, Arrival(n - behind, 0, 1, n, excerpts[1][n], n + 1)) for n in range(joins, 30)]
    frames, drops = play_out(2, events)
    assert frames == [{0: n} for n in range(10)] + [{1: n} for n in range(max(joins, 10), 30)]
    assert all("out of step" in each for each in drops[1:])


def play_out(num_panels, events):
    """Each event is (time, panel, arrival). Gives the frames and the drops."""
    drops, frames = [], []
    roster = Roster(num_panels, 1.0, drops.append)
    for time, *packet in sorted(events + [(tick / 10,) for tick in range(700)], key=lambda event: event[0]):
        if packet:
            roster.add(*packet, time)
        frames += iter(lambda time=time: roster.next_frame(time), None)
    return frames, drops


def packets_of_a_faulty_panel(rng):
    """(frame, place, serial) for each."""
    fault, at, ahead = rng.integers(8), rng.integers(1, 30), rng.choice([0.3, -0.3, 1, -2, 100, -100])
    frames = range(at // 3 if fault == 0 else 0, at if fault == 1 else 30)  # It starts late, or dies.
    counts = [n - at if fault == 2 and n >= at else n for n in range(len(frames))]  # It starts again.
    places = [count + ahead * (fault == 3 or (fault == 4 and count >= at)) for count in counts]  # Its clock is off.
    return disordered(rng, list(zip(frames, places, np.add(counts, 1), strict=True)), rng.choice([0, 0.05]))


@pytest.mark.parametrize("seed", range(100))
def test_at_any_pace_no_frame_is_mixed_or_given_twice_and_every_packet_is_accounted_for(excerpts, seed):
    rng, events, panels = np.random.default_rng(seed), [], 1 + seed % 4
    period = rng.choice([0, 0.1, 2])
    for index in range(panels):
        time = 0
        for frame, place, serial in packets_of_a_faulty_panel(rng):
            time = max(time, frame * period + 0.02 * rng.random())
            events.append((time, index, Arrival(place, 0.01, 1, frame, excerpts[index][frame], serial)))
    frames, drops = play_out(panels, events)
    given = [frame for contents in frames for frame in set(contents.values())]
    assert len(given) == len(frames) == len(set(given)) > 0
    assert sum(map(len, frames)) + len(drops) == len(events)
