"""Slots found in a stream from the DM-RS, and followed."""

import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo.phy.nr.stream.finder import SlotFinder
from support.cells import CARRIER, CELL, NEAR, SLOT, on_the_air


def noise(count):
    return (0.1 * np.random.default_rng(0).standard_normal((count, 4)).view(complex)).astype(np.complex64)


def found_in(samples, cell=CELL, piece=10**9):
    finder = SlotFinder(cell, samples.shape[1])
    slots = [slot for at in range(0, len(samples), piece) for slot in finder.push(samples[at : at + piece])]
    return [(slot.number, slot.start) for slot in slots + finder.flush()]


@pytest.fixture(scope="module")
def frame():
    return on_the_air(range(20), antennas=2)[0]


@pytest.mark.parametrize("cut", [0, 700, 6 * SLOT + 5])
def test_every_whole_slot_is_found_with_its_number(frame, cut):
    numbers, starts = np.transpose(found_in(frame[cut:]))
    assert list(numbers) == list(range(-(-(cut - 9) // SLOT), 20))
    np.testing.assert_allclose(starts, numbers * SLOT - cut, atol=1)


@pytest.mark.parametrize("quiet", [900, 30 * SLOT + 77])
def test_ues_that_start_late_lose_no_slot_however_the_stream_is_divided(frame, quiet):
    samples = np.concatenate([noise(quiet), frame])
    found = found_in(samples)
    assert found == found_in(samples, piece=1234)
    assert [number % 20 for number, _ in found[-20:]] == list(range(20)) and abs(found[-20][1] - quiet) <= 1


def test_noise_holds_no_slot():
    assert found_in(noise(12 * SLOT)) == []


def test_a_sparse_schedule_is_found():
    cell = xlmimo.Cell(CARRIER, [[]] * 19 + [[NEAR]])
    assert found_in(on_the_air(range(2, 24), cell, antennas=2)[0], cell)[17] == (19, pytest.approx(17 * SLOT, abs=1))


def test_drift_is_followed_and_a_loss_that_no_tag_tells_of_is_healed(frame):
    drifting = np.concatenate([frame[: len(frame) - (index % 8 == 7)] for index in range(160)])
    samples = np.concatenate([drifting[: -3 * SLOT - 500], np.tile(frame, (40, 1))])
    found = found_in(samples, piece=50_000)
    assert found == found_in(samples)
    assert [number for number, _ in found[:3100]] == list(range(3100))
    assert found[3099][1] == pytest.approx(3099 * SLOT - 19, abs=4)
    assert (found[-1][0] % 20, found[-1][1]) == (19, pytest.approx(len(samples) - SLOT, abs=1))
    assert (np.diff(found, axis=0) > 0).all()
