"""A scheduler's trace for a 20 MHz cell, with other grants in every slot. Release 0.2.0 can run it too."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from gnuradio import xlmimo

CARRIER = xlmimo.Carrier(subcarrier_spacing_khz=30, carrier_prbs=51)
SLOT_SECONDS = 0.0005
# Antennas, the UEs that share their PRBs, and the most parts into which the band is cut.
CELLS = {"4x1": (4, 1, 4), "8x4": (8, 4, 2), "64x4": (64, 4, 2)}
UES, PROCESSES = 16, 8  # A HARQ process has every eighth slot.
# Power control puts a UE this far over Shannon's limit for its MCS, and further on a large array, whose channel is
# harder to estimate. One new block in ten meets a fade instead, and is sent again in the next slot of its process.
MARGIN_DB, LARGE_ARRAY_DB, FADE_DB, FADE_CHANCE = 3.5, 2.0, 7.0, 0.1
PATHS, DELAY_SPREAD, MOST_CFO = 8, 150e-9, 100.0


class Sending(NamedTuple):
    grant: xlmimo.Grant
    payload: np.ndarray
    is_faded: bool


class TracedSlot(NamedTuple):
    sendings: list[Sending]
    samples: np.ndarray  # [time, antenna]

    @property
    def grants(self) -> list[xlmimo.Grant]:
        return [each.grant for each in self.sendings]


def schedule(name: str, rng: np.random.Generator) -> Iterator[list[Sending]]:
    """Each slot's transmissions, for ever. A slot that repeats a block keeps the parts that its process had."""
    _, together, most_parts = CELLS[name]
    latest: dict[int, list[Sending]] = {}
    while True:
        for process in range(PROCESSES):
            before = latest.get(process, [])
            repeats = {(each.grant.first_prb, *each.grant.dmrs_ports): each for each in before if each.is_faded}
            firsts = {each.grant.first_prb for each in before}
            if not repeats:
                firsts = {0, *rng.integers(1, CARRIER.carrier_prbs, rng.integers(most_parts)).tolist()}
            edges = [*sorted(firsts), CARRIER.carrier_prbs]
            idle = rng.permutation(sorted(set(range(1, UES + 1)) - {each.grant.rnti for each in repeats.values()}))
            latest[process] = []
            for part, port in np.ndindex(len(firsts), together):
                if old := repeats.get((edges[part], port)):
                    latest[process].append(Sending(old.grant.retransmission(2), old.payload, False))
                    continue
                grant = xlmimo.Grant(
                    rnti=int(idle[len(latest[process])]),
                    first_prb=edges[part],
                    num_prbs=edges[part + 1] - edges[part],
                    mcs_index=int(rng.integers(2, 25)),
                    dmrs_ports=[port],
                    harq_process=process,
                )
                payload = rng.integers(0, 2, grant.tbs, np.uint8)
                latest[process].append(Sending(grant, payload, rng.random() < FADE_CHANCE))
            yield latest[process]


def _gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def _heard(sending: Sending, number: int, name: str, rng: np.random.Generator) -> np.ndarray:
    """The grid [antenna, 14, subcarrier] that one UE adds to noise of unit power."""
    (antennas, together, _), grant = CELLS[name], sending.grant
    sent = xlmimo.pusch_grid(CARRIER, grant, number, sending.payload)[0]
    hertz = CARRIER.subcarrier_spacing * np.arange(CARRIER.num_subcarriers)
    response = _gaussian(rng, antennas, PATHS) @ np.exp(
        -2j * np.pi * np.outer(rng.exponential(DELAY_SPREAD, PATHS), hertz)
    )
    turning = np.exp(2j * np.pi * rng.uniform(-MOST_CFO, MOST_CFO) * SLOT_SECONDS * np.arange(14) / 14)
    snr = 2 ** (grant.modulation_order * grant.tbs / grant.coded_bits) - 1
    snr *= 10 ** ((MARGIN_DB + LARGE_ARRAY_DB * (antennas > 16) - FADE_DB * sending.is_faded) / 10)
    snr *= antennas / (antennas - together + 1)  # What nulling the others costs.
    power = np.square(np.abs(response[:, sent.any(axis=0)])).sum(axis=0).mean()
    return np.sqrt(snr / power) * response[:, None] * (turning[:, None] * sent)


def trace(name: str, slots: int, seed: int = 0) -> list[TracedSlot]:
    rng, found = np.random.default_rng(seed), []
    for number, sendings in zip(range(slots), schedule(name, rng), strict=False):
        grid = _gaussian(rng, CELLS[name][0], 14, CARRIER.num_subcarriers)
        grid += sum(_heard(each, number, name, rng) for each in sendings)
        found.append(TracedSlot(sendings, xlmimo.pusch_modulate(CARRIER, grid, number)))
    return found
