"""Slots found in a stream from the DM-RS, and followed."""

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, xlmimo
from gnuradio.xlmimo import qa
from support.cells import CARRIER, CELL, NEAR, SLOT, on_the_air
from support.pmts import stored


def noise(count):
    return (0.1 * np.random.default_rng(0).standard_normal((count, 4)).view(complex)).astype(np.complex64)


def found_in(samples, cell=CELL, piece=10**7):
    """Each slot's number and start. Only a slot with a grant is reported, so all get one."""
    block = xlmimo.pusch_receiver(cell, 2, "dmrs", vector_input=True, last_step=1)
    for slot in range(100):
        block.add_grants(slot, [NEAR])
    stats = qa.run(block, samples, messages=["stats"], max_items=piece).messages["stats"]
    return [(each["slot"], each["slot_start"]) for each in stats]


@pytest.fixture(scope="module")
def frame():
    return on_the_air(range(20), antennas=2)[0]


@pytest.mark.slow
@pytest.mark.parametrize("cut", [0, 700, 6 * SLOT + 5])
def test_every_whole_slot_is_found_with_its_number(frame, cut):
    numbers, starts = np.transpose(found_in(frame[cut:]))
    assert list(numbers) == list(range(-(-(cut - 9) // SLOT), 20))
    np.testing.assert_allclose(starts, numbers * SLOT - cut, atol=1)


@pytest.mark.slow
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


@pytest.mark.slow
def test_drift_is_followed_and_a_loss_that_no_tag_tells_of_is_healed(frame, tmp_path):
    drifting = np.concatenate([frame[: len(frame) - (index % 8 == 7)] for index in range(160)])
    samples = np.concatenate([drifting[: -3 * SLOT - 500], np.tile(frame, (40, 1))])
    samples.tofile(tmp_path / "samples")
    asked = {*range(3, 3980, 24), *range(3980, 4100)}  # To decode every slot would be slow.

    def found_in_file(piece):
        block = xlmimo.pusch_receiver(CELL, 2, "dmrs", vector_input=True, last_step=1)
        for slot in range(4100):
            block.add_grants(slot, [NEAR] * (slot in asked))
        graph, store = gr.top_block(), blocks.message_debug()
        graph.connect(blocks.file_source(16, str(tmp_path / "samples"), False), block)
        graph.msg_connect(block, "stats", store, "store")
        qa.run_graph(graph, max_items=piece)
        return [(each["slot"], each["slot_start"]) for each in map(pmt.to_python, stored(store))]

    found = found_in_file(50_000)
    assert found == found_in_file(10**7)
    (tmp_path / "samples").unlink()
    numbers, starts = np.transpose(found[:130])
    assert list(numbers) == list(range(3, 3100, 24))
    np.testing.assert_allclose(starts, numbers * SLOT - numbers // 160, atol=4)
    assert (found[-1][0] % 20, found[-1][1]) == (19, pytest.approx(len(samples) - SLOT, abs=1))
    assert (np.diff(found, axis=0) > 0).all()
