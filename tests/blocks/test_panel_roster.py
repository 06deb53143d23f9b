"""How long panel_detector waits for each panel, and which packets it takes for one frame."""

import functools

import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo import qa
from support.damage import disordered
from support.panel_centre import Centre, packet

UNTELLING = np.float32([[1], [1], [0]])  # One symbol is too little to tell frames apart by.
FRAMES = qa.make_frames(16, 4, "qpsk", 25, num_frames=30, seed=1)


@pytest.fixture
def play(monkeypatch):
    """Each panel is a list of (time, place). Gives (time, place, panels) for each frame, and the number of drops."""

    def play(*panels):
        centre = Centre(len(panels), 1, 1, monkeypatch)
        events = [
            (time, index, packet(UNTELLING, (1, 1, 1, 1), place, serial))
            for index, arrivals in enumerate(panels)
            for serial, (time, place) in enumerate(arrivals, 1)
        ]
        return [frame[:3] for frame in centre.play(events)], centre.block.dropped()

    return play


def steady(places, lag=0.0, shift=0):
    """A frame every two seconds."""
    return [(2 * place + lag, place + shift) for place in places]


def test_a_frame_leaves_when_its_last_panel_comes(play):
    frames, drops = play(steady(range(3)), steady(range(3), lag=0.5))
    assert frames == [(0.5, 0, [0, 1]), (2.5, 1, [0, 1]), (4.5, 2, [0, 1])] and not drops


def test_places_within_the_slack_are_one_frame(play):
    frames, _ = play(steady(range(2)), steady(range(2), shift=0.005))
    assert [panels for _, _, panels in frames] == [[0, 1]] * 2


def test_a_dead_panel_delays_one_frame(play):
    frames, _ = play(steady([0]), steady(range(4)))
    assert frames == [(0, 0, [0, 1]), (3, 1, [1]), (4, 2, [1]), (6, 3, [1])]


def test_a_panel_that_skips_a_frame_delays_nothing_once_its_next_is_there(play):
    frames, _ = play([(0, 0), (0.1, 1), (0.2, 2)], [(0, 0), (0.2, 2)])
    assert frames == [(0, 0, [0, 1]), (0.2, 1, [0]), (0.2, 2, [0, 1])]


def test_a_panel_that_lags_is_left_out_until_it_keeps_up(play, capfd):
    frames, drops = play(steady(range(6)), steady(range(3), lag=1.5) + steady(range(3, 6), lag=0.2))
    assert frames == [(1, 0, [0]), (2, 1, [0]), (4, 2, [0]), (6, 3, [0]), (8.2, 4, [0, 1]), (10.2, 5, [0, 1])]
    assert drops == "".join(capfd.readouterr()).count("panel 1 is late with a frame") == 4


def test_a_slow_panel_does_not_set_the_pace(play):
    frames, _ = play([(0.1 * n, n) for n in range(50)], [(0.5 * n, n) for n in range(50)])
    assert [place for _, place, _ in frames] == list(range(50))
    assert max(time - 0.1 * place for time, place, _ in frames) == pytest.approx(1, abs=0.11)
    assert frames[-1][0] == pytest.approx(4.9)


def test_a_panel_that_comes_back_counting_from_zero_joins_when_it_has_caught_up(play):
    again = [(5, place) for place in range(3)] + steady(range(3, 6), lag=0.1)
    frames, _ = play(steady(range(6)), steady([0, 1]) + again)
    assert [place for _, place, _ in frames] == list(range(6))
    assert [panels for _, _, panels in frames[-2:]] == [[0, 1]] * 2


def test_all_panels_may_start_again(play):
    again = steady(range(2)) + steady(range(2), lag=10)
    frames, drops = play(again, [(time + 0.3, place) for time, place in again])
    assert frames == [(0.3, 0, [0, 1]), (2.3, 1, [0, 1]), (10.3, 0, [0, 1]), (12.3, 1, [0, 1])] and not drops


def test_a_panel_that_starts_again_alone_is_followed(play):
    frames, _ = play(steady(range(2)), steady(range(2)) + steady(range(2), lag=10))
    assert [(place, panels) for _, place, panels in frames[2:]] == [(0, [1]), (1, [1])]


@functools.cache
def shares(panel):
    """The items of each frame's packet, from every fourth antenna."""
    streams = (qa.Stream(each.data[:, panel::4], each.tags) for each in (FRAMES.received, FRAMES.channel))
    return qa.run(xlmimo.panel_matched_filter(4, 4), *streams).outputs[0].packets()


@functools.cache
def detected(*panels):
    """The symbols of each frame, from these panels."""
    used = [antenna for antenna in range(16) if antenna % 4 in panels]
    found = xlmimo.detect(FRAMES.y[..., used], FRAMES.h[:, :, used], FRAMES.noise_var, "qpsk", "lmmse")
    return found.symbols.swapaxes(1, 2).reshape(30, -1, 4)


def play_out(num_panels, arrivals, monkeypatch):
    """Each arrival is (time, panel, frame, place, serial). Gives each frame's number and panels, and the drops."""
    events = [
        (time, panel, packet(shares(panel)[frame], (4, 4, 12, 4), place, int(serial)))
        for time, panel, frame, place, serial in arrivals
    ]
    centre, frames = Centre(num_panels, 4, 48, monkeypatch), []
    for given in centre.play(events, every_tick=False):
        errors = np.abs(detected(*given.panels) - given.symbols).max(axis=(1, 2))
        assert errors.min() < 0.02, "a mixture of frames"
        frames.append((errors.argmin(), given.panels))
    return frames, centre.block.dropped()


@pytest.mark.parametrize(("joins", "behind"), [(5, 5), (5, 500), (15, 500)])
@pytest.mark.parametrize("lag", [-0.01, 0.01])
def test_a_panel_that_joins_with_a_lower_count_takes_over_when_the_other_dies(joins, behind, lag, monkeypatch, capfd):
    events = [(n, 0, n, n, n + 1) for n in range(10)]
    events += [(n + lag, 1, n, n - behind, n + 1) for n in range(joins, 30)]
    frames, _ = play_out(2, events, monkeypatch)
    assert frames == [(n, [0]) for n in range(10)] + [(n, [1]) for n in range(max(joins, 10), 30)]
    drops = [line for line in "".join(capfd.readouterr()).splitlines() if "dropped" in line]
    assert all("out of step" in each for each in drops[1:])


def packets_of_a_faulty_panel(rng):
    """(frame, place, serial) for each."""
    fault, at, ahead = rng.integers(8), rng.integers(1, 30), rng.choice([0.3, -0.3, 1, -2, 100, -100])
    frames = range(at // 3 if fault == 0 else 0, at if fault == 1 else 30)  # It starts late, or dies.
    counts = [n - at if fault == 2 and n >= at else n for n in range(len(frames))]  # It starts again.
    places = [count + ahead * (fault == 3 or (fault == 4 and count >= at)) for count in counts]  # Its clock is off.
    return disordered(rng, list(zip(frames, places, np.add(counts, 1), strict=True)), rng.choice([0, 0.05]))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100))
def test_at_any_pace_no_frame_is_mixed_or_given_twice_and_every_packet_is_accounted_for(seed, monkeypatch):
    rng, events, panels = np.random.default_rng(seed), [], 1 + seed % 4
    period = rng.choice([0, 0.1, 2])
    for index in range(panels):
        time = 0
        for frame, place, serial in packets_of_a_faulty_panel(rng):
            time = max(time, frame * period + 0.02 * rng.random())
            events.append((time, index, frame, place, serial))
    frames, drops = play_out(panels, events, monkeypatch)
    assert len(frames) == len({number for number, _ in frames}) > 0
    assert sum(len(used) for _, used in frames) + drops == len(events)
