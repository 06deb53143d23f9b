"""simulate, decode and sweep on a 5G NR cell's file."""

import csv
import os
import resource
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
from gnuradio import xlmimo
from gnuradio.xlmimo import qa
from gnuradio.xlmimo.cli.main import main
from support.cells import CARRIER, CELL, NEAR, SLOT, on_the_air

SIMULATE = ["simulate", "up", "--cell", "cell.toml", "--slots", "8", "--antennas", "4"]
DECODE = ["decode", "up", "--cell", "cell.toml", "--out", "bits.npy"]
SWEEP = ["sweep", "--cell", "cell.toml", "--antennas", "2", "--snr", "-15", "25", "--draws", "3", "--out", "s"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    xlmimo.save_cell(CELL, "cell.toml")


def rows(name):
    with open(name, newline="") as file:
        return list(csv.DictReader(file))


def refused(words, capsys):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(words) == 1
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
    return capsys.readouterr().err


@pytest.mark.slow
def test_what_is_simulated_decodes_from_its_start_or_from_its_dmrs(capsys):
    assert main([*SIMULATE, "--frequency-offsets", "150", "-250", "--snr", "30"]) == 0
    for words in (shlex.split(capsys.readouterr().out.splitlines()[-1])[1:], [*DECODE, "--workers", "3"]):
        assert main([*words, "--report", "r.csv", "--plot", "p.png"]) == 0
        np.testing.assert_array_equal(np.load("bits.npy"), np.load("up-sent.npy"))
        assert np.load("bits.crc.npy").tolist() == [True] * 10 and capsys.readouterr().err == ""
        offsets = [float(row["frequency_offset_hz"]) for row in rows("r.csv")[:2]]
        assert offsets == pytest.approx([150, -250], abs=30) and Path("p.png").stat().st_size > 9000


@pytest.mark.slow
@pytest.mark.parametrize(
    "timing", [[], ["--start-time", "99.9945"], ["--start-sample", "1000", "--first-slot", "11"]], ids=str
)
def test_a_recording_at_another_rate_with_a_gap_loses_only_what_the_gap_cuts(timing, capsys):
    samples, sent = on_the_air(range(11, 21))
    samples = scipy.signal.resample_poly(np.pad(samples, ((500, 100), (0, 0))), 2, 1)
    rate, cut = 2 * CARRIER.sample_rate, 9 * SLOT
    tags = [(at, "rx_time", (99, 1 + (at + lost - 1000) / rate)) for at, lost in ((0, 0), (cut, 600))]
    kept = np.delete(samples, np.s_[cut : cut + 600], axis=0)
    qa.run(xlmimo.capture_sink("up", 4, rate, vector_input=True), qa.Stream(kept, tags))
    assert main([*DECODE, *timing, "--bytes", "near", "far", "--report", "r.csv"]) == 0
    assert "slot 15 is lost" in capsys.readouterr().err
    for name, own in (("near", 11), ("far", 12)):
        assert Path(name).read_bytes() == b"".join(data for slot, rnti, data in sent if rnti == own and slot != 15)
    assert float(rows("r.csv")[-1]["time_s"]) == pytest.approx(100.0045, abs=2e-6)


def test_a_report_has_its_header_when_no_grant_can_be_received(capsys):
    assert main(SIMULATE) == 0
    without_a_size = xlmimo.Grant(rnti=11, num_prbs=4, mcs_index=29, new_data=False)
    xlmimo.save_cell(xlmimo.Cell(CARRIER, [without_a_size]), "cell.toml")
    main([*DECODE, "--start-sample", "0", "--report", "r.csv"])
    assert "in slot 0" in capsys.readouterr().err
    assert rows("r.csv") == [] and Path("r.csv").read_text().startswith("slot,start,")


def test_the_cause_is_named_when_nothing_decodes(capsys):
    assert main(SIMULATE) == 0
    xlmimo.save_cell(xlmimo.Cell(CARRIER.replace(cell_id=900), CELL.schedule), "cell.toml")
    assert "DM-RS do not show" in refused(DECODE, capsys)
    xlmimo.save_cell(xlmimo.Cell(CARRIER, [[NEAR.replace(rnti=5)], [], [], []]), "cell.toml")
    assert main(DECODE) == 1 and "check rnti" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([*SIMULATE, "--frames", "10"], "--frames does not go with --cell"),
        (["simulate", "x", "--slot=3"], "--slots needs --cell"),
        ([*SIMULATE, "--slots", "1e13"], "fewer --slots"),
        ([*SIMULATE, "--powers", "1", "2", "3"], "list of 2"),
        (["decode", "up", "--frame", "cell.toml"], "give it to --cell"),
        (["decode", "up", "--frame", "lab", "--erase-dc"], "needs --cell"),
        ([*DECODE, "--first-slot", "3"], "needs --start-sample"),
        ([*DECODE, "--start-sample", "0", "--start-time", "0"], "not both"),
        ([*DECODE, "--start-time", "7"], "no whole slot"),
        ([*DECODE, "--bytes", "one"], "RNTIs [11, 12]"),
        ([*DECODE, "--report", "cell.toml", "--force"], "is an input"),
        ([*DECODE, "--bytes", "a", "up.sigmf-data"], "is an input"),
        ([*SWEEP, "--users", "3"], "does not go with --cell"),
        ([*SWEEP, "--plot", "gmi"], "bler, ber"),
        ([*SWEEP, "--detectors", "ep,guard=no"], "always has its guard"),
    ],
)
def test_a_mistake_is_named_and_changes_no_file(words, cause, capsys):
    assert main(SIMULATE) == 0
    assert cause in refused(words, capsys)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "name"),
    [(SIMULATE, "up-cell.toml"), (SIMULATE, "up-sent.npy"), (DECODE, "bits.crc.npy"), (SWEEP, "s.csv")],
)
def test_a_derived_name_needs_force_unless_the_command_made_the_file(words, name, capsys):
    assert main(SIMULATE) == 0
    Path(name).write_text("mine\n")
    assert "--force" in refused(words, capsys)
    assert main([*words, "--force"]) == main(words) == 0


@pytest.mark.parametrize(("flags", "name"), [(["--report", "r.csv"], "r.csv"), (["--bytes", "a", os.devnull], "a")])
def test_a_full_disk_is_reported_under_the_users_name(flags, name, capsys):
    assert main(SIMULATE) == 0
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (300, usual[1]))
    try:
        said = refused([*DECODE[:-2], *flags], capsys)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert f"cannot write {name}: File too large" in said


def test_the_users_cell_file_stays_and_a_stale_frame_goes():
    assert main(["simulate", "up", "--frames", "1"]) == 0
    Path("up-cell.toml").write_text(text := Path("cell.toml").read_text() + "# mine\n")
    assert main([*SIMULATE, "--cell", "up-cell.toml"]) == 0
    assert Path("up-cell.toml").read_text() == text and not os.path.exists("up-frame.toml")


@pytest.mark.slow
def test_a_sweep_counts_each_ue_and_resumes_to_the_same_counts(capsys):
    assert (
        main([*SWEEP, "--snr", "0", "25", "--draws", "1"]) == main([*SWEEP, "--snr", "0", "25", "--workers", "3"]) == 0
    )
    assert main([*SWEEP, "--snr", "0", "25", "--workers", "1", "--out", "once"]) == 0
    assert rows("s.csv") == rows("once.csv")
    assert [(row["rnti"], row["blocks"]) for row in rows("s.csv")] == [("all", "15"), ("11", "9"), ("12", "6")] * 2
    assert 0 < float(rows("s.csv")[0]["bler"]) < 1 and float(rows("s.csv")[3]["bler"]) == 0
    assert float(rows("s.csv")[4]["throughput_mbps"]) == pytest.approx(3 * NEAR.tbs / 2000)
    xlmimo.save_cell(xlmimo.Cell(CARRIER, [NEAR]), "cell.toml")
    assert "other settings" in refused([*SWEEP, "--snr", "0", "25"], capsys)


@pytest.mark.slow
@pytest.mark.parametrize(("order", "rate"), [((0, None), 1), ((0, 2), 0), ((2, 0), 0)])
def test_a_sweep_counts_a_block_after_its_last_transmission(order, rate):
    first = NEAR.replace(mcs_index=16)
    grants = {0: [first], 2: [first.retransmission(2)], None: []}
    xlmimo.save_cell(xlmimo.Cell(CARRIER, [grants[rv] for rv in order]), "cell.toml")
    assert main([*SWEEP, "--snr", "3"]) == 0
    assert (rows("s.csv")[0]["blocks"], float(rows("s.csv")[0]["bler"])) == ("3", rate)


@pytest.mark.slow
def test_a_crowded_cells_failures_take_a_few_lines_and_name_the_cause(tmp_path, monkeypatch, capsys, caplog):
    monkeypatch.chdir(tmp_path)
    grants = xlmimo.assign_dmrs([xlmimo.Grant(rnti=1 + ue, num_prbs=2, mcs_index=20) for ue in range(100)])
    xlmimo.save_cell(xlmimo.Cell(xlmimo.Carrier(30, 2), grants), "crowd.toml")
    assert main(["simulate", "crowd", "--cell", "crowd.toml", "--antennas", "128", "--slots", "2"]) == 0
    main(["decode", "crowd", "--cell", "crowd.toml", "--start-sample", "0"])
    errors = capsys.readouterr().err
    assert "and 88 more UEs had blocks that failed" in errors and errors.count("did not pass the CRC") <= 12
    assert ["too many UEs for the DM-RS" in each.message for each in caplog.records] == [True]
