"""Every example compiles, and the simulated ones run as a user would run them."""

import json
from pathlib import Path

import pytest
import yaml
from support.grc import ROOT, compile_flowgraphs, run_flowgraph

EXAMPLES = sorted((ROOT / "examples").glob("*.grc"))


@pytest.fixture(scope="module")
def scripts(tmp_path_factory):
    compiled = compile_flowgraphs(EXAMPLES, tmp_path_factory.mktemp("examples"))
    return {example.stem: script for example, script in zip(EXAMPLES, compiled, strict=True)}


def table(printed):
    """The error-rate sink's rows, by user."""
    lines = [line.split() for line in printed.splitlines()]
    header = next(words for words in lines if words[:1] == ["user"])
    rows = [words for words in lines[lines.index(header) + 1 :] if len(words) == len(header)]
    return {words[0]: dict(zip(header[1:], map(float, words[1:]), strict=True)) for words in rows}


def test_every_example_compiles_and_says_what_it_needs(scripts):
    assert len(scripts) >= 6
    for example in EXAMPLES:
        compile(scripts[example.stem].read_text(encoding="utf-8"), example.name, "exec")
        flowgraph = yaml.safe_load(example.read_text(encoding="utf-8"))
        notes = [block["parameters"] for block in flowgraph["blocks"] if block["id"] == "note"]
        assert flowgraph["options"]["parameters"]["comment"] or notes, example.name


def test_simulated_uplink_ends_by_itself_and_prints_error_rates(scripts):
    printed = run_flowgraph(scripts["simulated_uplink"])
    assert "100 frames sent, 0 missed, 0 false" in printed
    rows = table(printed)
    assert list(rows) == ["0", "1", "2", "3", "all"]
    assert 0 < rows["all"]["BER"] < 0.02
    assert (rows["all"]["payloads"], rows["all"]["lost"]) == (400, 0)


def test_the_papers_system_decodes_128_users(scripts):
    printed = run_flowgraph(scripts["paper_system"], "--used-bins", "64", "--frames", "1")
    assert "1 frames sent, 0 missed, 0 false" in printed
    total = table(printed)["all"]
    assert 0 < total["BER"] < 0.1
    assert total["payloads"] == 128
    assert total["PER"] < 0.1


def test_the_dashboards_controls_change_what_it_shows(scripts):
    driver = Path(__file__).with_name("drive_dashboard.py")
    printed = run_flowgraph(driver, env={"PYTHONPATH": str(scripts["dashboard"].parent)})
    shown = json.loads(next(line for line in printed.splitlines() if line.startswith("{")))
    assert shown["snr"]["sinr_db"] > shown["start"]["sinr_db"] + 10
    assert shown["algorithm"]["ber"] > 0.03 > shown["start"]["ber"] > shown["snr"]["ber"]
    assert shown["iterations"]["iterations"] == 23
    assert (shown["dead"]["per"], shown["dead"]["points"]) == (1, 0) and shown["revived"]["points"] > 100
    assert shown["malformed"] == 1
