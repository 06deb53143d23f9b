"""HARQ when transmissions are missed, spoiled, silent or out of order."""

import numpy as np
import pytest
from gnuradio import xlmimo

CARRIER = xlmimo.Carrier(30, 12)
GRANT = xlmimo.Grant(rnti=1, num_prbs=12, mcs_index=16)
CLEAR, FAINT, SILENT = 25, 3, None  # SNRs in dB. A faint transmission cannot pass alone, and two or three can.
pytestmark = pytest.mark.filterwarnings("error")


class Link:
    def __init__(self, seed=0, grant=GRANT, carrier=CARRIER, **options):
        self.air = xlmimo.SimulatedCell(xlmimo.Cell(carrier, [grant]), 2, power_control=True, seed=seed)
        self.receiver, self.grant = xlmimo.PuschReceiver(carrier, 2, **options), grant
        self.rng, self.slot = np.random.default_rng(seed), 0

    def payload(self):
        return self.rng.integers(0, 2, self.grant.tbs, np.uint8)

    def send(self, bits, snr_db, rv=None, sent_as=None):
        """With an `rv`, it is a retransmission. `sent_as` is the grant that the UE follows, if that is another."""
        grant = self.grant if rv is None else self.grant.retransmission(rv)
        self.air.redraw()
        self.air.snr_db, self.slot = FAINT if snr_db is SILENT else snr_db, self.slot + 1
        sent = ([], []) if snr_db is SILENT else ([sent_as or grant], [bits])
        return self.receiver.receive(self.air.send(self.slot, *sent).samples, [grant], self.slot)[0]


def gives(result, bits):
    return result.crc_ok and np.array_equal(result.bits, bits)


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [-8, FAINT, CLEAR])
@pytest.mark.parametrize("rv", range(4))
def test_a_block_that_has_passed_stands_in_for_its_own_repeats_alone(rv, snr_db):
    link = Link(rv)
    old, new = link.payload(), link.payload()
    link.send(old, CLEAR).bits[:] = 0  # What the caller does with a result is its own affair.
    repeat = link.send(old, snr_db, rv)
    assert gives(repeat, old) and repeat.duplicate and repeat.transmissions == 2
    other = link.send(new, snr_db, rv)
    assert (other.duplicate, other.transmissions) == (False, 1)
    assert gives(other, new) if snr_db == CLEAR and rv in (0, 3) else not other.crc_ok


def test_a_block_whose_first_transmission_was_missed_is_combined_by_itself():
    link = Link()
    old, new = link.payload(), link.payload()
    link.send(old, CLEAR)
    results = [link.send(new, FAINT, rv) for rv in (0, 2)]
    assert [(each.crc_ok, each.duplicate, each.transmissions) for each in results] == [(0, 0, 1), (1, 0, 2)]
    assert gives(results[1], new)


@pytest.mark.slow
@pytest.mark.parametrize(("snr_db", "rv"), [(CLEAR, 0), (CLEAR, 1), (CLEAR, 2), (10, 0), (FAINT, 0), (FAINT, 2)])
@pytest.mark.parametrize("prbs", [12, 51])
def test_a_payload_that_differs_in_one_bit_is_another_block(prbs, snr_db, rv):
    link = Link(1, GRANT.replace(num_prbs=prbs), xlmimo.Carrier(30, prbs))
    old = link.payload()
    new = old ^ (np.arange(len(old)) == 20)
    link.send(old, CLEAR)
    result = link.send(new, snr_db, rv)
    assert gives(result, new) or (not result.crc_ok and (rv or snr_db == FAINT))


def test_the_decoder_tells_one_bit_apart_where_the_llrs_alone_cannot():
    wrong = 0
    for seed in range(10):
        link = Link(seed)
        link.send(bits := link.payload(), CLEAR)
        wrong += link.send(bits ^ (np.arange(len(bits)) == 2000), 1, 0).duplicate
    assert wrong <= 2  # 4 dB under the threshold, near the limit that the manual states. It is 7 without the decoder.


def padded(link, count):
    return np.where(np.arange(link.grant.tbs) < 8 * count, link.payload(), 0)


@pytest.mark.parametrize(("count", "snr_db"), [(20, 1), (100, -3), (300, -6)])
@pytest.mark.parametrize("rv", [0, 2])
def test_a_faint_block_that_shares_only_its_padding_is_another_block(count, snr_db, rv):
    link = Link()
    link.send(padded(link, count), CLEAR)
    result = link.send(new := padded(link, count), snr_db, rv)
    assert not result.duplicate and (not result.crc_ok or gives(result, new))


@pytest.mark.parametrize("seed", range(10))
def test_shared_padding_does_not_bring_out_an_older_block_that_had_failed(seed):
    link = Link(seed)
    assert not link.send(padded(link, 20), 4.7).crc_ok
    result = link.send(new := padded(link, 20), -4, 0)
    assert not result.crc_ok or gives(result, new)


def test_a_loud_symbol_in_every_transmission_does_not_keep_the_sum_from_passing():
    link = Link()
    bits, send = link.payload(), link.air.send

    def with_a_pulse(*arguments):
        slot = send(*arguments)
        symbol = slot.samples[CARRIER.symbol_start(5) : CARRIER.symbol_start(6)]
        symbol += 1.5 * slot.samples.std() * link.rng.normal(size=symbol.shape)
        return slot

    link.air.send = with_a_pulse
    assert [gives(link.send(bits, 4, rv), bits) for rv in (None, 2)] == [False, True]


def test_a_sum_that_passes_on_the_strength_of_an_older_block_is_refused():
    """The older block failed only for lack of effort, and the faint newer one hardly disturbs it."""
    passed_at_once = 0
    for seed in range(8):
        link = Link(seed, last_step=1)
        old, new = link.payload(), link.payload()
        passed_at_once += link.send(old, 5.3).crc_ok
        link.receiver.last_step = 3
        assert not link.send(new, -10, 0).crc_ok
    assert passed_at_once == 0


@pytest.mark.slow
@pytest.mark.parametrize("spoiled_by", ["control bits", "another block"])
def test_where_the_sum_fails_the_newest_does_as_well_as_in_a_fresh_receiver(spoiled_by):
    """Near the threshold, where the later steps count."""
    outcomes = []
    for seed in range(12):
        link, fresh = Link(seed), Link(seed)
        bits, _ = link.payload(), fresh.payload()
        for each in (link, fresh):
            if spoiled_by == "control bits":
                first = each.send(bits, CLEAR, sent_as=GRANT.replace(uci={"csi1_bits": 11}))
            else:
                first = each.send(1 - bits, 4)
            assert not first.crc_ok
        fresh.receiver.forget()
        outcomes.append([gives(each.send(bits, 5.1, 0), bits) for each in (link, fresh)])
    combined, alone = np.transpose(outcomes)
    assert (combined >= alone).all() and 4 <= alone.sum() < 12


def test_a_silent_transmission_counts_but_adds_nothing():
    link, control = Link(), Link()
    bits = link.payload()
    results = [link.send(bits, SILENT), link.send(bits, SILENT, 2), link.send(bits, 0, 0)]
    assert [(each.sent, each.crc_ok, each.transmissions) for each in results] == [(0, 0, 1), (0, 0, 2), (1, 0, 3)]
    for _ in range(2):
        control.send(bits, SILENT)
    np.testing.assert_array_equal(results[2].bits, control.send(bits, 0).bits)


def test_silence_after_a_block_has_passed_is_no_block_and_does_not_end_it():
    link = Link()
    bits = link.payload()
    results = [link.send(bits, CLEAR), link.send(bits, SILENT, 2), link.send(bits, FAINT, 2)]
    assert [(each.crc_ok, each.duplicate, each.transmissions) for each in results] == [(1, 0, 1), (0, 0, 2), (1, 1, 3)]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_whatever_befalls_the_transmissions_only_what_was_sent_passes(seed):
    link, rng = Link(seed), np.random.default_rng(seed)
    planned = [
        (bits, rv) for bits in [link.payload() for _ in range(12)] for rv in (None, 2, 3, 0)[: rng.integers(1, 5)]
    ]
    heard = [each for each in planned for _ in range(rng.choice([0, 1, 2], p=[0.3, 0.6, 0.1]))]
    for index in rng.integers(1, len(heard), 3):
        heard[index - 1 : index + 1] = heard[index], heard[index - 1]
    delivered = None
    for bits, rv in heard:
        if restarts := rng.random() < 0.05:
            link.receiver.forget()
        delivered = None if restarts or rv is None else delivered
        snr_db = [SILENT, -8, FAINT, 7, CLEAR][rng.integers(5)]
        result = link.send(bits, snr_db, rv)
        assert not result.crc_ok or (snr_db is not SILENT and gives(result, bits))
        assert result.crc_ok or snr_db != CLEAR or rv == 2
        assert result.duplicate == (result.crc_ok and delivered is bits)
        delivered = bits if result.crc_ok else delivered


def test_a_block_under_capacity_takes_no_further_step_and_is_kept_for_the_next_transmission():
    link = Link()
    first, second = link.send(bits := link.payload(), FAINT - 1), link.send(bits, FAINT, 2)
    assert (first.sent, first.crc_ok, first.step) == (True, False, 1) and gives(second, bits)
    assert link.send(bits, CLEAR, sent_as=GRANT.replace(data_scrambling_id=2)).step == 3  # Its channel could carry it.


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [8, 12, CLEAR])
@pytest.mark.parametrize("changed", [20, 9000, -1])
def test_a_code_block_that_has_passed_does_not_stand_in_for_another_blocks(changed, snr_db):
    """Of three code blocks, the middle one is lost. The next block, whose grant is missed, differs in one bit."""
    carrier, grant = xlmimo.Carrier(30, 51), GRANT.replace(num_prbs=51)
    link = Link(2, grant, carrier)
    link.air.snr_db, old = 9, link.payload()
    grid = xlmimo.pusch_demodulate(carrier, link.air.send(0, [grant], [old]).samples, 0)
    grid[:, [5, 6, 8]] = 0
    assert not link.receiver.receive_grid(grid, [grant], 0)[0].crc_ok
    new = old.copy()
    new[changed] ^= 1
    result = link.send(new, snr_db, 0)
    assert gives(result, new) or (not result.crc_ok and snr_db < CLEAR)
