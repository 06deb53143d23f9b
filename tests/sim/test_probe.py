"""A stored sweep resumes with the detector that counted it, and with no other."""

import dataclasses
import functools
import itertools
import os
import subprocess
import sys

import numpy as np
import pytest
from gnuradio import xlmimo
from support.command import undrawn
from support.stored_sweeps import settings_of

SMALL = {"num_antennas": 8, "num_users": 4, "num_subcarriers": 4, "draws": 16, "errors": 10**6, "workers": 1}
SEEDS = itertools.count()
CHANGED = "the detector mine has changed"


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with undrawn():
        yield


def sweep(detector, **options):
    return xlmimo.sweep({"algorithm": detector, "label": "mine"}, [5, 15, 25], **SMALL | {"out": "s"} | options)


def loaded(y, h, noise_var, constellation, load=1, spread=1):
    adjoint = h.conj().swapaxes(1, 2)
    weights = np.linalg.solve(adjoint @ h + load * noise_var * np.eye(h.shape[2]), adjoint)
    return y @ weights.swapaxes(1, 2), spread * noise_var


@dataclasses.dataclass
class Loaded:
    load: np.ndarray

    def __call__(self, *arguments):
        return loaded(*arguments, self.load)


def from_a_file(load):
    np.save("weights.npy", load)
    return lambda *arguments: loaded(*arguments, np.load("weights.npy"))


def only_where(applies):
    def make(load):
        held = [load]
        return lambda *arguments: loaded(*arguments, held[0] if applies(*arguments) else 1)

    return make


WAYS = {
    "argument": lambda load: functools.partial(loaded, load=np.float32(load)),
    "variance": lambda load: functools.partial(loaded, spread=np.float32(load)),
    "attribute": lambda load: Loaded(np.full(4, load)),
    "file": from_a_file,
    "one snr": only_where(lambda y, h, noise_var, constellation: 0.01 < noise_var < 0.1),
    "these sizes": only_where(lambda y, h, _, constellation: (y.shape, constellation) == ((4, 12, 8), "16qam")),
}


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
def test_a_small_change_that_the_code_does_not_show_is_refused(way, tmp_path, caplog):
    make = WAYS[way]
    sweep(make(1), draws=8)
    assert sweep(make(1)) == sweep(make(1), out=None)
    before = (tmp_path / "s.json").read_bytes()
    with pytest.raises(ValueError, match=f"{CHANGED}.*another output.*--force"):
        sweep(make(1.05))
    assert (tmp_path / "s.json").read_bytes() == before
    assert sweep(make(1.05), force=True) == sweep(make(1.05)) == sweep(make(1.05), out=None)
    assert not caplog.records


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"estimator": "receiver", "num_subcarriers": 12}, {"training": 4}])
def test_an_estimated_channel_hides_no_change(options, caplog):
    assert sweep(Loaded(1), **options) == sweep(Loaded(1), **options)
    with pytest.raises(ValueError, match=CHANGED):
        sweep(Loaded(2), **options)
    assert not caplog.records


@pytest.mark.slow
def test_a_new_process_resumes_until_a_helper_module_is_edited(tmp_path):
    (tmp_path / "mine.py").write_text("import helper\ndef mine(y, h, *_): return y @ h.conj() * helper.GAIN, 1\n")
    code = f"from gnuradio import xlmimo; xlmimo.sweep('mine.py:mine', 9, channel='uma', out='s', **{SMALL})"

    def complaints(gain, **environment):
        (tmp_path / "helper.py").write_text(f"GAIN = {gain}")
        words = [sys.executable, "-B", "-c", code]
        return subprocess.run(words, capture_output=True, text=True, env=os.environ | environment).stderr

    assert complaints(1) == complaints(1, OPENBLAS_CORETYPE="Prescott") == ""
    assert CHANGED in complaints(1.01)


def noisy(scatter, load=1):
    held, rng = [scatter, load], np.random.default_rng(next(SEEDS))

    def detector(*arguments):
        found = loaded(*arguments, held[1])
        return [part * (1 + held[0] * rng.standard_normal(np.shape(part))) for part in found]

    return detector


def test_rounding_is_no_change(caplog):
    assert sweep(noisy(0)) == sweep(noisy(5e-6))
    assert not caplog.records


def test_a_random_detector_resumes_with_a_warning_until_it_changes_by_more_than_its_scatter(caplog):
    assert sweep(noisy(0.02)) == sweep(noisy(0.02))
    assert "could not be checked against s.json: its output varies" in caplog.text
    with pytest.raises(ValueError, match=CHANGED):
        sweep(noisy(0.02, load=30))


def test_the_check_costs_two_calls_for_each_point():
    calls = []

    def counted(*arguments):
        calls.append(1)
        return loaded(*arguments)

    sweep(counted)
    calls.clear()
    sweep(counted)
    assert len(calls) == 2 * 3


def test_a_detector_that_fails_is_named_and_can_be_mended(tmp_path, caplog):
    detector = from_a_file(1)
    os.remove("weights.npy")
    with pytest.raises(RuntimeError, match="mine failed: FileNotFoundError"):
        sweep(detector)
    assert sweep(from_a_file(1)) == sweep(detector)
    os.remove("weights.npy")
    with pytest.raises(ValueError, match=f"{CHANGED}.*it fails"):
        sweep(detector)
    assert not caplog.records


def test_a_sweep_with_no_record_is_shown_with_a_warning(tmp_path, caplog):
    rows = sweep(Loaded(1))
    with settings_of(tmp_path / "s.json") as settings:
        del settings["probes"]
    for name in ("s.csv", "s.png"):
        os.remove(name)
    assert sweep(Loaded(1)) == rows and os.path.exists("s.csv") and os.path.exists("s.png")
    sweep(Loaded(1), draws=17), sweep(Loaded(1), draws=17)
    assert caplog.text.count("mine could not be checked against s.json: that has no record") == 3


def test_a_version_with_other_draws_shows_the_sweep_with_a_warning(tmp_path, caplog):
    rows, _ = sweep(loaded), sweep(loaded, seed=1, out="other")
    with settings_of(tmp_path / "s.json") as settings, settings_of(tmp_path / "other.json") as other:
        settings["probes"] = other["probes"]
    assert sweep(loaded) == rows
    assert "recorded for another input" in caplog.text


def test_force_replaces_another_versions_sweep_of_another_detector(tmp_path):
    sweep(Loaded(1))
    with settings_of(tmp_path / "s.json") as settings:
        settings["gr-xlmimo"] = "0.0.1"
    assert sweep(Loaded(9), force=True) == sweep(Loaded(9), out=None)
