"""ldpc_decoder on given LLRs, and iterative_decoder on a channel that it is told."""

import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo import qa
from support.definitions import mapped
from support.payloads import MIXED, MIXED_PAYLOADS, encoded


def decoded(block, *streams):
    """Whether each user passed, and its payload: both [frame, user]."""
    pdus = qa.run(block, *streams, messages=["payloads"]).messages["payloads"]
    users = 1 + pdus[-1][0]["user"]
    ok, payloads = zip(*((facts["crc_ok"], payload) for facts, payload in pdus), strict=True)
    return np.reshape(ok, (-1, users)), np.array(payloads, object).reshape(-1, users)


def clean_llrs():
    """[element, user, bit]. Where a user has no bits they say 0, which must not matter."""
    llr = np.full((700, 4, 6), -4.0)
    for user, payload in enumerate(MIXED_PAYLOADS):
        bits = encoded(MIXED, user, payload).reshape(700, -1)
        llr[:, user, : bits.shape[1]] += 8 * bits
    return llr


def test_mixed_users_decode_and_a_silent_one_fails():
    llr = clean_llrs() + np.random.default_rng(0).normal(0, 2.8, (700, 4, 6))
    llr[:, 2] = 0
    block, packet = xlmimo.ldpc_decoder(MIXED), llr.reshape(700, 24)
    (ok,), (payloads,) = decoded(block, qa.tagged_stream([packet[1:], packet]))
    assert ok.tolist() == [True, True, False, True] == list(map(bytes.__eq__, payloads, MIXED_PAYLOADS))
    assert block.dropped() == 1


def test_one_users_bits_do_not_pass_for_anothers():
    swapped = qa.tagged_stream([clean_llrs()[:, [3, 1, 2, 0]].reshape(700, 24)])
    assert decoded(xlmimo.ldpc_decoder(MIXED), swapped)[0].tolist() == [[False, True, True, False]]


def complex_normal(rng, shape):
    return rng.standard_normal((*shape, 2), np.float32) @ [1, 1j] / np.sqrt(2)


class CodedLink:
    """Frames on Rayleigh subcarriers, where each user's channel has the norm of its gain."""

    def __init__(self, antennas, constellations, rate, noise_var, count, gains=1):
        users = len(constellations)
        self.frame = xlmimo.Frame(
            num_users=users,
            data_symbols=12,
            constellation=constellations,
            code_rate=rate,
            scrambling=[*range(1, users + 1)],
        )
        self.noise_var, self.payloads, self.y, self.h = noise_var, np.empty((count, users), object), [], []
        for seed, payloads in enumerate(self.payloads):
            rng = np.random.default_rng(seed)
            payloads[:] = [rng.bytes(self.frame.payload_bytes(user)) for user in range(users)]
            sent = [mapped(name, encoded(self.frame, user, payloads[user])) for user, name in enumerate(constellations)]
            h = complex_normal(rng, (48, users, antennas))
            h *= np.reshape(gains, (-1, 1)) / np.linalg.norm(h, axis=2, keepdims=True)
            y = np.einsum("nsk,knm->skm", np.reshape(sent, (-1, 12, 48)), h)
            self.y.append((y + noise_var**0.5 * complex_normal(rng, y.shape)).reshape(-1, antennas))
            self.h.append(h.reshape(-1, antennas))

    def passed(self, turns, algorithm="ncs-iga", **tags):
        block = xlmimo.iterative_decoder(self.frame, self.y[0].shape[1], turns, algorithm, self.noise_var)
        names = [{"frame_id": index, **tags} for index in range(len(self.y))]
        ok, payloads = decoded(block, qa.tagged_stream(self.y, names), qa.tagged_stream(self.h, names))
        assert np.array_equal(payloads == self.payloads, ok)
        return ok


@pytest.mark.parametrize("constellations", [["16qam"] * 8, ["qpsk", "16qam", "16qam", "64qam"] * 2])
def test_turns_recover_users_that_one_pass_loses(constellations):
    link = CodedLink(8, constellations, 0.5, 0.1, 4)
    assert link.passed(4).sum() >= link.passed(1).sum() + 4


def test_users_who_have_not_passed_help_each_other_in_every_turn():
    link = CodedLink(8, ["16qam"] * 8, 0.5, 0.115, 8)
    first, second, fifth = (link.passed(turns).sum() for turns in (1, 2, 5))
    assert first == 0 and second >= 4 and fifth >= 48


def test_a_user_who_has_passed_is_cancelled_completely():
    link = CodedLink(1, ["qpsk", "qpsk"], 0.5, 1e-5, 2, gains=[1, 0.005])
    assert link.passed(1, "lmmse").tolist() == [[True, False]] * 2
    assert link.passed(2, "lmmse").all()


def test_a_clean_frame_takes_one_turn_though_a_user_is_silent_and_phases_turn():
    link, phase, calls = CodedLink(8, ["16qam"] * 4, 0.5, 0.001, 1, gains=[1, 1, 1, 0]), np.linspace(0, 3, 12), []
    link.y[0] *= np.exp(1j * phase.repeat(48))[:, None]
    tags = {"phase": phase.repeat(4).astype(np.float32)}
    assert link.passed(5, **tags).tolist() == [[True, True, True, False]]

    def counted(*arguments):
        calls[-1] += 1
        return xlmimo.detect(*arguments)

    for turns, told in [(1, tags), (5, tags), (5, {"phase": -tags["phase"]})]:
        calls.append(0)
        link.passed(turns, counted, **told)
    assert calls[0] == calls[1] < calls[2]


@pytest.mark.parametrize(("turns", "snr_db"), [(1, 14.2), (3, 13.4)])
def test_the_list_search_recovers_users_that_ep_loses(turns, snr_db):
    link = CodedLink(4, ["16qam"] * 4, 0.75, 10 ** (-snr_db / 10), 6)
    assert link.passed(turns, "list").sum() >= link.passed(turns, "ncs-iga").sum() + 4
