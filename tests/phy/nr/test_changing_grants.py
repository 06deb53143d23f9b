"""The PUSCH receiver under a scheduler that changes the grants in every slot."""

import gc
import importlib.util
import json
import sys
import tracemalloc

import numpy as np
import pytest
from gnuradio import xlmimo
from support.links import complex_normal

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def scheduler(root):
    spec = importlib.util.spec_from_file_location("scheduler", root / "benchmarks/scheduler.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


@pytest.mark.parametrize(("name", "slots"), [("4x1", 100), ("8x4", 40)])
def test_a_busy_cell_loses_little_but_its_faded_blocks_and_spends_little_on_those(scheduler, name, slots):
    receiver, steps = xlmimo.PuschReceiver(scheduler.CARRIER, scheduler.CELLS[name][0]), {}
    for number, slot in enumerate(scheduler.trace(name, slots)):
        results = receiver.receive(slot.samples, slot.grants, number)
        for (grant, payload, is_faded), result in zip(slot.sendings, results, strict=True):
            assert not result.crc_ok or np.array_equal(result.bits, payload)
            kind = "faded" if is_faded else "new" if grant.new_data else "repeated"
            steps.setdefault(kind, []).append((result.crc_ok, result.step))
    (new, _), (repeated, _), (_, faded) = (np.array(steps[kind]).T for kind in ("new", "repeated", "faded"))
    assert new.mean() > 0.985 and repeated.mean() > 0.9
    assert len(faded) > 15 and np.mean(faded == 3) < 0.2


def test_nothing_is_kept_for_a_set_of_grants():
    clear_type_cache = getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache
    rng = np.random.default_rng(0)
    receiver = xlmimo.PuschReceiver(xlmimo.Carrier(30, 106), 2, harq_bytes=0, last_step=1)
    grid, held = complex_normal(rng, (2, 14, 1272)), []
    tracemalloc.start()
    for slot in range(120):
        sizes = {"num_prbs": int(rng.integers(50, 107)), "mcs_index": int(rng.integers(28)), "layers": 1 + slot % 2}
        receiver.receive_grid(grid, [xlmimo.Grant(rnti=1 + slot, mcs_table=2, **sizes)], slot)
        if slot in (19, 119):
            clear_type_cache()  # It keeps up to 4096 of the names that C code has looked up.
            gc.collect()
            held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] - held[0] < 20_000  # One grant's LLRs alone take 60,000 bytes or more.


def test_the_last_of_many_deferred_retransmissions_may_be_asked_for_first():
    grant, receiver = xlmimo.Grant(rnti=1, num_prbs=2, mcs_index=4), xlmimo.PuschReceiver(xlmimo.Carrier(30, 6), 2)
    samples = complex_normal(np.random.default_rng(0), (receiver.carrier.slot_length(0), 2))
    again = grant.retransmission(0)
    jobs = [receiver.defer(samples, [again if slot else grant], slot) for slot in range(1500)]
    assert [job()[0].transmissions for job in jobs[::-1]] == list(range(1500, 0, -1))


def test_commercial_ues_decode_byte_for_byte(shared):
    failed, blocks = [], 0
    for file in sorted(shared("uplink/pusch-air").glob("*.json")):
        case, arrays = json.loads(file.read_text()), np.load(file.with_suffix(".npz"))
        carrier = xlmimo.Carrier(case["subcarrier_spacing_khz"], case["carrier_prbs"], cell_id=case["cell_id"])
        grants = [xlmimo.Grant(**{key: ue[key] for key in xlmimo.Grant.keywords() if key in ue}) for ue in case["ues"]]
        grid = arrays["received"].astype(np.float32) @ np.array([1, 1j], np.complex64)
        results = xlmimo.PuschReceiver(carrier, len(grid)).receive_grid(grid, grants, case["slot_number"])
        for index, result in enumerate(results):
            assert result.crc_ok == np.array_equal(result.bits, arrays[f"payload_{index}"])
            failed += [] if result.crc_ok else [(file.stem, result.grant.rnti)]
        blocks += len(results)
    assert (blocks, failed) == (22, [("frame391-listener", 20216)])  # It has 256-QAM, and arrives at 14 dB.
