"""Which rate and which time stamps are believed."""

import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo import qa
from support.bursts import make_bursts

FRAME = xlmimo.frame_preset("lab", num_users=2, code_rate=0.5)


def gaps_in_silence(tags, **options):
    sync = xlmimo.frame_sync(FRAME, 1, **options)
    qa.run(sync, qa.Stream(np.zeros(tags[-1][0] + 100, np.complex64), tags))
    return sync.gaps()


@pytest.mark.parametrize(
    ("given", "tagged", "used"), [(True, 4e6, 1e6), (True, 999_024.0, 999_024.0), (False, 4e6, 4e6), (False, 0, 1e6)]
)
def test_a_given_rate_yields_only_to_the_radios_exact_one(given, tagged, used, capfd):
    tags = [
        (at, key, value)
        for at, lost in ((0, 0), (50_000, 0), (51_000, 700))
        for key, value in (("rx_time", (5, (at + lost) / used)), ("rx_rate", tagged))
    ]
    assert gaps_in_silence(tags, sample_rate=1e6 if given else None) == 1
    log = "".join(capfd.readouterr())
    assert "jumps by 700 samples at sample 51000" in log and f"rate is not {used:g}" in log


@pytest.mark.parametrize(("off", "missing"), [(1, 0), (-2, 0), (2, 0), (3, 3), (-363, -363)])
def test_stamps_a_sample_or_two_off_are_no_gap_and_do_not_add_up(off, missing, capfd):
    gaps = gaps_in_silence([(2048 * n, "rx_time", (5, (2048 + off) * n / 1e6)) for n in range(10)])
    assert gaps == "".join(capfd.readouterr()).count(f"jumps by {missing} samples") == (9 if missing else 0)


def test_the_receiver_decodes_behind_a_decimator_with_stamps_that_run_ahead():
    sent = make_bursts(FRAME, 4, 3)
    stamps = [(at, "rx_time", (5, (at + at // 2048) / 1e6)) for at in range(0, len(sent.samples), 2048)]
    receiver = xlmimo.uplink_receiver(FRAME, 4, vector_input=True, sample_rate=1e6)
    stream = qa.Stream(sent.samples, [(0, "rx_rate", 4e6), *stamps])
    found = [metadata for metadata, _ in qa.run(receiver, stream, messages=["payloads"]).messages["payloads"]]
    assert ([each["crc_ok"] for each in found], receiver.gaps()) == ([True] * 6, 0)
    np.testing.assert_allclose([(sum(each["rx_time"]) - 5) * 1e6 for each in found[::2]], sent.starts, atol=16)
