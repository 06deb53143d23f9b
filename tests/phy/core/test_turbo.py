import numpy as np
import pytest
from support.coded_link import CodedLink, decode_in_turns


@pytest.mark.parametrize("constellations", [["16qam"] * 8, ["qpsk", "16qam", "16qam", "64qam"] * 2])
def test_turns_recover_users_that_one_pass_loses(constellations):
    link, passed = CodedLink(8, constellations, 0.5), {1: 0, 4: 0}
    for seed in range(4):
        payloads, y, h = link.draw(seed, 0.1)
        for turns in passed:
            result = decode_in_turns(y, h, 0.1, constellations, link.codec, turns)
            assert [found == sent for found, sent in zip(result.payloads, payloads, strict=True)] == result.ok.tolist()
            passed[turns] += result.ok.sum()
    assert passed[4] >= passed[1] + 4


def test_a_clean_frame_takes_one_turn_though_a_user_is_silent_and_phases_turn():
    constellations = ["16qam"] * 3
    link = CodedLink(8, constellations, 0.5)
    payloads, y, h = link.draw(0, 0.001)
    phase = np.linspace(0, 3, len(y))[:, None, None]
    h = np.concatenate([h, np.zeros_like(h[:, :1])], axis=1)
    codec = CodedLink(8, ["16qam"] * 4, 0.5).codec
    result = decode_in_turns(y * np.exp(1j * phase), h, 0.001, "16qam", codec, 5, phase=phase)
    assert (result.turns, result.ok.tolist(), result.payloads[:3]) == (1, [True, True, True, False], payloads)


@pytest.mark.parametrize(("turns", "snr_db"), [(1, 14.2), (3, 13.4)])
def test_the_list_search_recovers_users_that_ep_loses(turns, snr_db):
    link, noise_var, passed = CodedLink(4, ["16qam"] * 4, 0.75), 10 ** (-snr_db / 10), {"ncs-iga": 0, "list": 0}
    for seed in range(6):
        _, y, h = link.draw(seed, noise_var)
        for algorithm in passed:
            passed[algorithm] += decode_in_turns(y, h, noise_var, "16qam", link.codec, turns, None, algorithm).ok.sum()
    assert passed["list"] >= passed["ncs-iga"] + 4
