import csv
import functools
import json

import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo.cli.main import main
from matplotlib.figure import Figure
from scipy import special
from support.command import undrawn
from support.links import close_together
from support.stored_sweeps import settings_of

SMALL = {"num_antennas": 8, "num_users": 4, "num_subcarriers": 4, "num_symbols": 8, "workers": 1}


def sweep(detectors="lmmse", snr_db=(6, 12), **options):
    return xlmimo.sweep(detectors, snr_db, **SMALL | {"draws": 20} | options)


def zero_forcing(y, h, noise_var, constellation, gain=1.0):
    inverse = np.linalg.pinv(h)
    variance = (np.abs(inverse) ** 2).sum(-1)[..., None, :] * np.mean(noise_var)
    symbols = y @ inverse.swapaxes(-1, -2) * gain
    return symbols, np.broadcast_to(variance, symbols.shape)


def test_one_user_has_the_error_rate_of_the_gaussian_channel():
    rows = sweep("lmmse", [0, 6], num_users=1, constellation="qpsk", num_symbols=500, errors=1000)
    for row in rows:
        assert row["ber"] == pytest.approx(special.ndtr(-(10 ** (row["snr_db"] / 20))), rel=0.06)


@pytest.mark.slow
def test_zero_forcing_has_rayleighs_error_rate_and_intervals_that_cover_it():
    """Here one bad draw makes hundreds of errors, so that an interval for independent bits would nearly always miss."""
    snr = 10 / 2 / 2  # Per bit, and per antenna.
    expected = (1 - np.sqrt(snr / (1 + snr))) / 2
    options = {"num_antennas": 2, "num_users": 2, "constellation": "qpsk", "power_control": False, "num_symbols": 100}
    rows = [sweep("zf", 10, draws=30, seed=seed, **options)[0] for seed in range(40)]
    assert np.mean([row["ber"] for row in rows]) == pytest.approx(expected, rel=0.08)
    assert sum(row["ber_low"] < expected < row["ber_high"] for row in rows) >= 35
    assert np.median([row["ber_high"] / row["ber_low"] for row in rows]) < 3
    assert sum(abs(row["ber"] - expected) < 2 * np.sqrt(expected / row["bits"]) for row in rows) < 20


def test_a_function_gets_the_same_draws_and_cannot_spoil_them():
    def vandal(y, h, noise_var, constellation):
        found = zero_forcing(y, h, noise_var, constellation)
        for array in (y, h):
            if array.flags.writeable:
                array[...] = 0
        return found

    own, ours = sweep([vandal, "zf"], 10)
    assert own["detector"] == "vandal"
    assert own["bit_errors"] == pytest.approx(ours["bit_errors"], abs=1)
    assert ours == sweep("zf", 10)[0]


def test_a_failing_function_is_named():
    with pytest.raises(RuntimeError, match=r"mine failed: ZeroDivisionError"):
        sweep({"algorithm": lambda *_: 1 / 0, "label": "mine"})


def test_the_code_mends_errors_and_turns_mend_more():
    options = {"code_rate": 0.5, "num_antennas": 4, "num_symbols": 32, "errors": 1000}
    once, thrice = sweep(["ncs-iga", "ncs-iga,turns=3"], 12, **options)
    assert once["uncoded_ber"] == thrice["uncoded_ber"] > once["ber"]
    assert thrice["block_errors"] < 0.8 * once["block_errors"]
    assert once["bits"] == 20 * 4 * (256 - 16)


def test_estimation_costs_what_theory_says():
    """Training as long as there are users doubles the noise, and long training adds none."""
    true, true_3db_down = sweep("lmmse", [22, 25], constellation="256qam")[::-1]
    short, long = (sweep("lmmse", 25, constellation="256qam", training=symbols)[0] for symbols in (4, 4000))
    assert short["gmi"] == pytest.approx(true_3db_down["gmi"], abs=0.015)
    assert long["gmi"] == pytest.approx(true["gmi"], abs=0.002)


def test_an_estimate_of_close_users_is_not_trusted_too_far(tmp_path):
    np.save(tmp_path / "close.npy", close_together(20, 64, 3, 0.99))
    rows = xlmimo.sweep(["lmmse", "ncs-iga"], [8, 16, 30], channel=tmp_path / "close.npy", training=3, draws=20)
    assert min(row["gmi"] for row in rows) > 0.03
    assert rows[0]["gmi"] < rows[1]["gmi"] < rows[2]["gmi"]


@pytest.mark.parametrize("code_rate", [None, 0.5])
def test_the_receivers_estimator_lies_between_least_squares_and_the_truth(code_rate):
    """It smooths over the subcarriers, and least squares does not."""
    ways = {"training": 8}, {"estimator": "receiver"}, {}
    rows = [sweep("lmmse", 12, num_subcarriers=48, code_rate=code_rate, draws=8, **way)[0] for way in ways]
    assert rows[0]["gmi"] + 0.02 < rows[1]["gmi"] < rows[2]["gmi"]
    assert rows[0]["ber"] >= rows[1]["ber"]


@pytest.mark.parametrize("code_rate", [None, 0.6])
def test_users_may_differ_in_constellation(code_rate):
    noisy, clean = sweep(
        "lmmse", [0, 40], constellation=["bpsk", "qpsk", "64qam", "16qam"], code_rate=code_rate, num_symbols=16
    )
    assert noisy["bit_errors"] > 0
    assert (clean["bit_errors"], clean["uncoded_ber"], round(clean["gmi"], 4)) == (0, 0, 1)


def test_iterations_apply_to_detectors_that_iterate_and_have_none():
    rows = sweep(["cs-iga,guard=no,damping=0.6", "ep,iterations=5", "lmmse"], 12, iterations=[1, 20], num_antennas=32)
    assert [row["iterations"] for row in rows] == [1, 20, 5, None]
    assert [row["iterations_used"] for row in rows[:2]] == [1, 20]
    assert rows[0]["ber"] > 1.2 * rows[1]["ber"]
    assert rows[1]["ber"] == pytest.approx(rows[3]["ber"], rel=0.03)


@pytest.mark.slow
def test_points_that_fell_back_are_ringed_and_explained(tmp_path, monkeypatch, caplog):
    figures, save = [], Figure.savefig

    def keep(figure, *arguments, **options):
        figures.append(figure)
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", keep)
    options = {"num_antennas": 64, "num_users": 16, "iterations": [1, 12], "draws": 4, "out": tmp_path / "s"}
    rows = sweep(["ncs-iga", "ncs-iga,guard=false"], 14, **options)
    assert [round(row["fell_back"], 1) for row in rows] == [1, 0, 0, 0]
    (axes,), (note,) = figures[0].axes, caplog.messages
    assert axes.lines[-1].get_xydata().tolist() == [[1, rows[0]["ber"]]]
    assert axes.get_legend().get_texts()[-1].get_text() == "over 5% fell back"
    assert "100% of the vectors fell back to EP" in note and note.endswith("ncs-iga,guard=false")
    assert [text.get_text() for text in figures[0].texts] == [note]
    sweep("ncs-iga,guard=false", 14, **options, force=True)
    assert (len(figures[1].axes[0].lines), figures[1].texts, caplog.messages) == (1, [], [note])


@pytest.mark.slow
def test_points_stop_on_errors_on_draws_or_out_of_reach():
    rows = sweep(["lmmse", "zf,draws=30"], [0, 18, 50, 60], errors=40, draws=320)
    assert rows[0]["draws"] == 10
    assert 40 <= rows[1]["block_errors"] < 44
    assert [row["draws"] for row in rows[2:4]] == [320, 20]
    assert rows[6]["draws"] == 30
    assert rows[2]["ber"] == rows[2]["ber_low"] == 0 < rows[2]["ber_high"] < rows[3]["ber_high"]


@pytest.mark.slow
def test_a_point_comes_within_reach_when_the_snr_below_has_its_first_error():
    options = {"snr_db": [24, 50, 60]}
    assert not sweep(**options, draws=20)[0]["block_errors"]
    for workers in (1, 4):
        rows = sweep(**options, draws=320, workers=workers)
        assert rows[0]["block_errors"] > 0
        assert [row["draws"] for row in rows] == [320, 320, 20]


@pytest.mark.slow
def test_any_number_of_workers_counts_the_same():
    options = {"snr_db": [8, 18, 40, 50], "channel": "uma", "pool": 8, "code_rate": 0.75, "errors": 30, "draws": 70}
    alone = sweep(["ncs-iga", "lmmse"], **options)
    assert sweep(["ncs-iga", "lmmse"], **options, workers=5) == alone
    assert sweep(["ncs-iga", "lmmse"], **options, seed=1) != alone


@pytest.mark.slow
def test_a_finished_sweep_can_be_taken_further(tmp_path):
    options = {"snr_db": [8, 20, 50, 60], "errors": 60, "draws": 200}
    sweep(**options | {"errors": 10, "draws": 21}, out=tmp_path / "s")
    assert sweep(**options, out=tmp_path / "s", workers=3) == sweep(**options)


@pytest.mark.slow
def test_the_files_hold_the_rows_and_keep_text_as_text(tmp_path):
    labels = ["=1+1", "_$\\nonsense{$"]
    rows = sweep([{"algorithm": "lmmse", "label": label} for label in labels], out=tmp_path / "run.1.csv")
    with open(tmp_path / "run.1.csv", newline="") as file:
        table = list(csv.DictReader(file))
    assert [line["detector"] for line in table[::2]] == ["'=1+1", labels[1]]
    assert [float(line["ber"]) for line in table] == pytest.approx([row["ber"] for row in rows])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run.1.csv", "run.1.json", "run.1.png"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    np.save(folder / "h.npy", np.eye(8, 4))
    options = {"detectors": ["cs-iga", zero_forcing], "channel": folder / "h.npy", "out": folder / "s"}
    sweep(**options)
    return options


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 1}, "seed was 0, and is now 1"),
        ({"snr_db": [6]}, "snr_db"),
        ({"constellation": "qpsk"}, "constellation"),
        ({"training": 8}, "training"),
        ({"channel": "uma"}, "channel"),
        ({"detectors": ["cs-iga,damping=0.5,label=cs-iga", zero_forcing]}, "damping"),
        ({"detectors": ["cs-iga", functools.partial(zero_forcing, gain=2)]}, "algorithm"),
    ],
)
def test_other_settings_do_not_resume(finished, change, named):
    before = finished["out"].with_suffix(".json").read_bytes()
    with pytest.raises(ValueError, match=f"other settings .*{named}"):
        sweep(**finished | change)
    assert finished["out"].with_suffix(".json").read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize(("old", "new"), [("GAIN = 1.0", "GAIN = 1.1"), ("ones(4)", "ones(4) / 2"), ("y @", "-y @")])
def test_an_edited_function_does_not_resume(tmp_path, old, new):
    source = (
        "import numpy as np\nGAIN = 1.0\nVARIANCE = np.ones(4)\n"
        "def matched(y, h): return y @ h.conj() * GAIN\n"
        "def detect(y, h, *_): return matched(y, h), VARIANCE\n"
    )
    file, options = tmp_path / "mine.py", {"detectors": f"{tmp_path / 'mine.py'}:detect", "out": tmp_path / "s"}
    file.write_text(source)
    sweep(**options)
    file.write_text(source.replace(old, new))
    with pytest.raises(ValueError, match="algorithm was"):
        sweep(**options)


@pytest.mark.slow
def test_another_versions_sweep_is_shown_again_but_not_added_to(tmp_path):
    rows = sweep(out=tmp_path / "s", errors=10**6)
    with settings_of(tmp_path / "s.json") as settings:
        settings["gr-xlmimo"] = "0.0.1"
    counts, table = (tmp_path / "s.json").read_bytes(), (tmp_path / "s.csv").read_bytes()
    for name in ("s.csv", "s.png"):
        (tmp_path / name).unlink()
    assert sweep(out=tmp_path / "s", errors=10**6) == rows
    assert (tmp_path / "s.csv").read_bytes() == table and (tmp_path / "s.png").exists()
    with pytest.raises(ValueError, match=f"counted by gr-xlmimo 0.0.1, and {xlmimo.__version__} cannot add draws"):
        sweep(out=tmp_path / "s", errors=10**6, draws=21)
    assert (tmp_path / "s.json").read_bytes() == counts


@pytest.mark.slow
def test_a_setting_that_a_file_is_too_old_to_hold_counts_as_its_default(tmp_path):
    rows = sweep(out=tmp_path / "s")
    with settings_of(tmp_path / "s.json") as settings:
        del settings["power_control"], settings["detectors"][0]["guard"]
    assert sweep(out=tmp_path / "s") == rows
    with pytest.raises(ValueError, match="power_control was True"):
        sweep(out=tmp_path / "s", power_control=False)
    with pytest.raises(ValueError, match="guard was True"):
        sweep("lmmse,guard=false,label=lmmse", out=tmp_path / "s")


@pytest.mark.slow
def test_a_channel_file_is_known_by_its_content(finished, tmp_path):
    np.save(tmp_path / "moved.npy", np.eye(8, 4))
    np.save(tmp_path / "h.npy", np.eye(8, 4)[::-1])
    assert sweep(**finished | {"channel": tmp_path / "moved.npy"})[0]["draws"] == 20
    with pytest.raises(ValueError, match="channel was"):
        sweep(**finished | {"channel": tmp_path / "h.npy"})


@pytest.mark.parametrize(
    ("edit", "message"),
    [({"version": 2}, "version 2"), ({"format": "other"}, "not a sweep"), ({"points": []}, "damaged")],
)
def test_a_newer_foreign_or_damaged_file_is_refused(finished, tmp_path, edit, message):
    stored = json.loads(finished["out"].with_suffix(".json").read_text())
    (tmp_path / "s.json").write_text(json.dumps(stored | edit))
    with pytest.raises(ValueError, match=message):
        sweep(**finished | {"out": tmp_path / "s"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"detectors": "csiga"}, "Did you mean 'cs-iga'"),
        ({"detectors": "cs-iga,dampin=1"}, "Did you mean 'damping'"),
        ({"detectors": "cs-iga,lmmse"}, "spaces between detectors"),
        ({"detectors": "cs-iga,iterations=two"}, "iterations"),
        ({"detectors": "missing.py:f"}, "cannot load"),
        ({"detectors": ["zf", "zf"]}, "two detectors"),
        ({"detectors": "ep,turns=2"}, "code_rate"),
        ({"detectors": []}, "from 1 to"),
        ({"snr_db": range(10**12)}, "snr_db"),
        ({"snr_db": [np.nan]}, "snr_db"),
        ({"training": 3}, "training"),
        ({"estimator": "genie"}, "estimator"),
        ({"estimator": "receiver"}, "num_subcarriers"),
        ({"estimator": "receiver", "num_subcarriers": 12, "training": 4}, "8, 12"),
        ({"num_symbols": 10**9}, "fewer subcarriers or symbols"),
        ({"code_rate": 0.01}, "no room"),
        ({"plot": "snr"}, "plot"),
    ],
)
def test_bad_settings_are_named_before_anything_is_written(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        sweep(**options, out=tmp_path / "s")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("axis", ["iterations", "snr"])
@pytest.mark.parametrize(
    "study", ["linear-16qam", "linear-64qam", "nonlinear-qpsk", "nonlinear-16qam", "nonlinear-64qam"]
)
def test_each_figure_compares_the_papers_detectors(study, axis, tmp_path, capsys):
    words = ["sweep", f"--preset={study}-{axis}", "--symbols=32", "--draws=1", f"--out={tmp_path / 's'}"]
    with undrawn():
        assert main([*words, "--antennas=16", "--users=2", "--pool=8"]) == 0
    # The refusal to resume tells the preset's own sizes.
    for others, own in [
        (["--users=2", "--pool=8"], "num_antennas was 16, and is now 512"),
        (["--antennas=16"], "num_users was 2, and is now 128"),
        (["--antennas=16", "--users=2"], "pool was 8, and is now 512"),
    ]:
        assert main(words + others) == 1 and own in capsys.readouterr().err
    is_linear = study.startswith("linear")
    assert json.loads((tmp_path / "s.json").read_text())["settings"]["code_rate"] == (0.75 if is_linear else 0.5)
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    peers = {"amp-gaussian", "iga-gaussian"} if is_linear else {"amp", "iga", "ep"}
    assert {row["detector"] for row in rows} > peers | {"lmmse"}
    assert not any(float(row["fell_back"]) for row in rows if not row["detector"].endswith(("default", "guarded")))


def test_the_list_search_and_the_exact_detector_are_detectors_too():
    ep, found, exact = sweep(["ncs-iga", "list", "exact"], 16, num_antennas=3, num_users=3, draws=10)
    assert ep["gmi"] + 0.02 < found["gmi"] == pytest.approx(exact["gmi"], abs=0.01)
    with pytest.raises(ValueError, match="20 bits"):
        sweep("exact", constellation="64qam")
