"""Grants that come before their slots, after them, or too late."""

import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo.phy.nr.stream.cutter import Slot
from gnuradio.xlmimo.phy.nr.stream.scheduler import SlotScheduler
from support.cells import CARRIER, CELL, FAR, NEAR


def scheduler(cell, losses):
    return SlotScheduler(xlmimo.PuschReceiver(CARRIER, 1), cell, lambda count, _: losses.append(count), True)


def test_samples_wait_a_while_for_their_grants_and_keep_their_order():
    own = scheduler(None, losses := [])
    assert not any(own.offer(Slot(number, 0, None)) for number in range(300))
    assert own.announce(150, [NEAR]) == (Slot(150, 0, None), (NEAR,))
    for late in (20, 149, 150):
        with pytest.raises(ValueError, match="too late"):
            own.announce(late, [FAR])
    assert own.announce(299, [FAR]).slot.number == 299 and losses == []


def test_a_jump_of_years_is_counted_at_once():
    own = scheduler(CELL, losses := [])
    own.offer(Slot(3, 0, None))
    own.announce(6, [NEAR])  # The schedule has none there.
    own.announce(7, [NEAR])
    assert own.offer(Slot(4 + 4 * 10**12, 0, None)).grants == (NEAR, FAR)
    assert losses == [3 * 10**12 + 1]
