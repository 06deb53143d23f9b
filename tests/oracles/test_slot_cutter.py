"""Slots are views of memory that is used again, beneath the public interface."""

import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo.phy.nr.stream.cutter import SlotCutter
from support.links import complex_normal

CARRIER = xlmimo.Carrier(subcarrier_spacing_khz=30, carrier_prbs=51)


def stream(slots, antennas):
    return complex_normal(np.random.default_rng(0), (CARRIER.slot_start(slots), antennas)).astype(np.complex64)


def cut(samples, pieces):
    cutter = SlotCutter(CARRIER, samples.shape[1])
    cutter.place(0, 0)
    for piece in np.split(samples, np.sort(np.random.default_rng(1).integers(len(samples), size=pieces - 1))):
        yield from cutter.push(piece)


@pytest.mark.parametrize("pieces", [1, 9, 500])
@pytest.mark.parametrize(("antennas", "slots"), [(4, 100), (16, 30), (64, 6)])
def test_a_part_of_a_slot_that_is_kept_is_never_overwritten(antennas, slots, pieces):
    samples, kept, numbers = stream(slots, antennas), {}, []
    for slot in cut(samples, pieces):
        numbers.append(slot.number)
        assert slot.start == CARRIER.slot_start(slot.number)
        assert np.array_equal(slot.samples, samples[slot.start : CARRIER.slot_start(slot.number + 1)])
        if slot.number % 23 == 0:
            kept[slot.start] = slot.samples[:100, 1:]
    assert numbers == list(range(slots))
    for start, part in kept.items():
        assert np.array_equal(part, samples[start : start + 100, 1:])


def test_the_memory_of_slots_that_are_gone_is_used_again(monkeypatch):
    samples, allocated, empty = stream(100, 4), [], np.empty
    monkeypatch.setattr(np, "empty", lambda *given, **named: allocated.append(given) or empty(*given, **named))
    assert sum(1 for _ in cut(samples, 500)) == 100
    assert 0 < len(allocated) <= 3  # The stream would fill a dozen stores.
