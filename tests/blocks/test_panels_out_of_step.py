"""Panels whose tags mislead. No frame is a sum of different ones, and each comes out once."""

import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo import qa
from support.damage import disordered, without
from support.pmts import radio_time

pytestmark = pytest.mark.slow

COUNT = 20
FRAMES = qa.make_frames(12, 4, "qpsk", 25, num_frames=COUNT, seed=1)
ALL = list(range(COUNT))


def counted(count):
    return {"frame_start": 4000 * count}


def timed(ahead):
    return lambda count: {"rx_time": radio_time(1000, ahead + count / 100)}


def panel(index, tags=counted, order=ALL, frames=FRAMES, spoil=lambda count, y, h: None):
    """Four antennas that hear the frames in this order, and give each the tags of its count."""
    y, h = (
        [part.packets()[n][:, 4 * index :][:, :4].copy() for n in order] for part in (frames.received, frames.channel)
    )
    for count, pair in enumerate(zip(y, h, strict=True)):
        spoil(count, *pair)
    streams = qa.tagged_stream(y, [tags(count) for count in range(len(y))]), qa.tagged_stream(h)
    return qa.run(xlmimo.panel_matched_filter(4, 4, frames.noise_var), *streams).outputs[0]


def centre(*panels, frames=FRAMES):
    """For each packet: which frame it is, if it is just what its panels make of one; and the panels that it lacks."""
    block = xlmimo.panel_detector(len(panels), 4, "qpsk", "lmmse", timeout=0.5)
    run = qa.run(block, *panels, messages=["stats"])
    which, missing = [], [list(each["missing_panels"]) for each in run.messages["stats"]]
    for symbols, lacks in zip(run.outputs[0].packets(), missing, strict=True):
        used = [antenna for antenna in range(4 * len(panels)) if antenna // 4 not in lacks]
        right = xlmimo.detect(frames.y[..., used], frames.h[:, :, used], frames.noise_var, "qpsk", "lmmse").symbols
        alike = np.abs(right.swapaxes(1, 2).reshape(len(right), -1, 4) - symbols).max(axis=(1, 2)) < 0.02
        which.append(int(alike.argmax()) if alike.any() else None)
    return which, missing, block


@pytest.mark.parametrize(("late", "left_out", "panels"), [(1, 1, 2), (0, 1, 2), (0, 0, 3), (2, 2, 3)])
def test_a_panel_that_started_later_is_left_out_and_named(late, left_out, panels, capfd):
    which, missing, _ = centre(*(panel(n, order=ALL[2 * (n == late) :]) for n in range(panels)))
    assert which == ALL[2 * (late != left_out) :] and missing == [[left_out]] * len(which)
    assert f"panel {left_out} is out of step" in "".join(capfd.readouterr())


@pytest.mark.parametrize("ahead", [30e-6, -3e-3, 0.01, -0.025, 1, -500])
def test_a_clock_that_differs_gives_each_frame_once(ahead):
    which, missing, block = centre(panel(0, timed(0)), panel(1, timed(ahead)))
    assert (which, missing, block.dropped()) == (ALL, [[1]] * COUNT, COUNT)


def test_two_clocks_that_agree_outvote_input_0():
    which, missing, _ = centre(panel(0, timed(-3e-3)), panel(1, timed(0)), panel(2, timed(0)))
    assert (which, missing) == (ALL, [[0]] * COUNT)


@pytest.mark.parametrize("ahead", [-3e-3, 3e-3, 0.01, 5])
def test_a_panel_is_back_once_its_clock_is(ahead):
    def tags(count):
        return timed(ahead * (5 <= count < 10))(count)

    which, missing, _ = centre(panel(0, timed(0)), panel(1, tags))
    assert which == ALL and missing[:10] == [[]] * 5 + [[1]] * 5 and missing[12:] == [[]] * 8


def test_a_panel_that_is_out_of_step_carries_on_when_the_other_ends():
    which, missing, _ = centre(panel(0, timed(0), ALL[:8]), panel(1, timed(5)))
    assert (which, missing) == (ALL, [[1]] * 8 + [[0]] * 12)


@pytest.mark.parametrize("snr_db", [-10, 0])
def test_panels_in_step_stay_together_in_deep_noise(snr_db):
    frames = qa.make_frames(8, 4, "qpsk", snr_db, num_frames=COUNT, num_subcarriers=48, num_symbols=12)
    assert centre(panel(0, frames=frames), panel(1, frames=frames), frames=frames)[:2] == (ALL, [[]] * COUNT)


def test_a_test_pattern_that_repeats_loses_no_frame_when_panels_skip_some():
    orders = [[0, 1, 3, 4, 5], [0, 1, 2, 4, 5]]
    panels = [panel(n, lambda count, own=own: counted(own[count]), [7] * 5) for n, own in enumerate(orders)]
    assert centre(*panels)[:2] == ([7] * 6, [[], [], [0], [1], [], []])


@pytest.mark.parametrize("where", ["one vector", "one symbol", "all vectors", "all channels", "the link"])
@pytest.mark.parametrize("spoiled", [0, 1])
def test_nan_on_one_panel_costs_only_that_panel(spoiled, where):
    def spoil(count, y, h):
        parts = {"one vector": y[5], "one symbol": y[:12], "all vectors": y, "all channels": h}
        parts.get(where, y[:0])[: None if count == 3 else 0] = np.nan

    panels = [panel(n, spoil=spoil) if n == spoiled else panel(n) for n in range(2)]
    if where == "the link":
        panels[spoiled].packets()[3][0] = np.inf
    which, missing, block = centre(*panels)
    assert (which, missing, block.dropped()) == (ALL, [[spoiled] * (n == 3) for n in ALL], 1)


@pytest.mark.parametrize("count", [1, 48])
def test_nan_does_not_hide_a_clock_that_differs(count):
    def spoil(_, y, h):
        y[:count] = np.nan

    assert centre(panel(0, timed(0)), panel(1, timed(3e-3), spoil=spoil))[:2] == (ALL, [[1]] * COUNT)


def test_frames_of_a_dozen_vectors_are_checked_too():
    frames = qa.make_frames(8, 4, "qpsk", 25, num_frames=COUNT, num_symbols=1)
    which, missing, _ = centre(panel(0, frames=frames), panel(1, order=ALL[3:], frames=frames), frames=frames)
    assert (which, missing) == (ALL, [[1]] * COUNT)


def test_a_damaged_gram_matrix_does_not_end_the_flowgraph():
    damaged = panel(0)
    damaged.packets()[3][0] = -1e9
    assert centre(damaged, panel(1))[:2] == (ALL, [[0] * (n == 3) for n in ALL])


def resent(stream, order):
    """The stream's packets in this order."""
    size = len(stream.data) // COUNT
    tags = [(at % size + size * n, *rest) for n, k in enumerate(order) for at, *rest in stream.tags if at // size == k]
    return qa.Stream(np.concatenate([stream.packets()[k] for k in order]), tags)


def test_a_repeat_on_every_panel_is_dropped_and_a_new_run_is_followed():
    order = [0, 1, 2, 2, 3, 0, 1, 2]
    assert centre(resent(panel(0), order), resent(panel(1), order))[0] == [0, 1, 2, 3, 0, 1, 2]


def test_a_recording_that_the_panels_play_in_a_loop_comes_out_each_time():
    panels = [panel(n, lambda count: counted(count % 2), [0, 1] * 3) for n in range(2)]
    assert centre(*panels)[:2] == ([0, 1] * 3, [[]] * 6)


@pytest.mark.parametrize("seed", range(20))
def test_whatever_the_links_do_no_frame_is_mixed_or_given_twice(seed):
    """They drop, repeat, swap and cut packets, and one panel may start its count again."""
    rng, panels = np.random.default_rng(seed), []
    for index in range(2 + seed % 2):
        restart = rng.integers(4, 2 * COUNT) if index == seed % 3 else COUNT
        whole = panel(index, lambda count, restart=restart: counted(count % restart))
        stream = resent(whole, disordered(rng, ALL, 0.05))
        start = rng.integers(len(stream.data))
        panels.append(without(stream, start, start + rng.integers(1, 200)))
    which, missing, block = centre(*panels)
    assert None not in which and len(set(which)) == len(which) >= COUNT - 6
    used, came = sum(len(panels) - len(each) for each in missing), sum(len(each.values("panel")) for each in panels)
    assert came - len(panels) <= used + block.dropped() <= came + len(panels)  # A cut may leave a piece, or no end.
