"""Every example compiles, and the simulated ones run as a user would run them."""

import json
import re
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
import pytest
import yaml
from support.grc import ROOT, compile_flowgraphs, run_flowgraph

pytestmark = pytest.mark.slow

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
    assert 0.001 < rows["all"]["BER"] < 0.002
    assert (rows["all"]["payloads"], rows["all"]["lost"]) == (400, 0)


def test_the_papers_system_decodes_128_users(scripts):
    printed = run_flowgraph(scripts["paper_system"], "--used-bins", "64", "--frames", "1")
    assert "1 frames sent, 0 missed, 0 false" in printed
    total = table(printed)["all"]
    assert 0.05 < total["BER"] < 0.08
    assert total["payloads"] == 128
    assert total["lost"] <= 1


def test_the_detector_works_behind_a_chain_of_stock_blocks(scripts):
    assert "0 wrong in 384000 of 384000 bits" in run_flowgraph(scripts["own_ofdm_chain"]).splitlines()
    assert 10_000 < int(run_flowgraph(scripts["own_ofdm_chain"], "--snr-db", "18").split()[-7]) < 14_000


def test_two_files_are_sent_at_once(scripts, tmp_path):
    contents, flags = [np.random.default_rng(0).bytes(count) for count in (20_000, 5)], []
    for user, content in enumerate(contents):
        (tmp_path / f"in {user}").write_bytes(content)
        flags += [f"--send{user}", tmp_path / f"in {user}", f"--save{user}", tmp_path / f"out {user}"]
    assert "out 0 has 20000 bytes; 0 payloads were lost" in run_flowgraph(scripts["send_files"], *flags)
    assert [(tmp_path / f"out {user}").read_bytes() for user in range(2)] == contents


@pytest.mark.parametrize("snr_db", [-25, 0, 1.7])
def test_send_files_fails_if_data_is_missing_and_says_where(scripts, tmp_path, snr_db):
    content = np.random.default_rng(0).bytes(20_000)
    (tmp_path / "in").write_bytes(content)
    command = [sys.executable, scripts["send_files"], "--send0=in", "--send1=in", f"--snr-db={snr_db}"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 1 and ("never heard" in done.stdout) == (snr_db == -25)
    for user, report in enumerate(re.split(r"received\d.bin has", done.stdout)[1:]):
        rest, expected = content, b""
        for length, at in re.findall(r"^  (\d+) bytes are missing at byte (\d+)", report, re.MULTILINE):
            count = int(at) - len(expected)
            rest, expected = rest[count + int(length) :], expected + rest[:count]
        assert (tmp_path / f"received{user}.bin").read_bytes() == expected + rest
    assert user == 1


def test_datagrams_cross_the_link_as_they_were_sent(scripts):
    rng = np.random.default_rng(0)
    with ExitStack() as cleanup:
        sockets = [cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(4)]
        for each in sockets:
            each.bind(("127.0.0.1", 0))
            each.settimeout(60)
        ports = dict(zip(("out0", "out1", "in0", "in1"), (each.getsockname()[1] for each in sockets), strict=True))
        for each in sockets[2:]:
            each.close()  # These only found free ports for the example.
        command = [sys.executable, scripts["udp_link"], *(f"--{name}={port}" for name, port in ports.items())]
        process = cleanup.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        cleanup.callback(process.kill)
        assert any(line.startswith("Ready on 127.0.0.1") for line in process.stdout)
        own_sockets = {each.laddr for each in psutil.Process(process.pid).net_connections()}
        assert {address.ip for address in own_sockets} == {"127.0.0.1"} and len(own_sockets) == 3
        with socket.socket(type=socket.SOCK_DGRAM) as stranger:  # It must not become the destination.
            (output,) = (address for address in own_sockets if address.port not in ports.values())
            stranger.sendto(b"x", tuple(output))
        for sizes in ([[5], []], [[1472, 1, 9000], [478, 3000, 2]], [[], [5]]):
            sent = [[rng.bytes(size) for size in own] for own in sizes]
            for user, datagrams in enumerate(sent):
                for datagram in datagrams:
                    sockets[user].sendto(datagram, ("127.0.0.1", ports[f"in{user}"]))
            assert [[sockets[user].recv(65536) for _ in own] for user, own in enumerate(sent)] == sent
        process.terminate()
        totals = process.communicate(timeout=60)[0]
        assert process.returncode == 0 and totals.count("4 datagrams came in, and 0 never came out") == 2
        assert "user 0: 4 PDUs of 10478 bytes in all arrived; 0 payloads and 0 PDUs were lost" in totals


def test_the_dashboards_controls_change_what_it_shows(scripts):
    driver = Path(__file__).with_name("drive_dashboard.py")
    printed = run_flowgraph(driver, env={"PYTHONPATH": str(scripts["dashboard"].parent)})
    shown = json.loads(next(line for line in printed.splitlines() if line.startswith("{")))
    assert shown["snr"]["sinr_db"] > shown["start"]["sinr_db"] + 10
    assert shown["algorithm"]["ber"] > 0.03 > shown["start"]["ber"] > shown["snr"]["ber"]
    assert shown["iterations"]["iterations"] == 23
    assert (shown["dead"]["per"], shown["dead"]["points"]) == (1, 0) and shown["revived"]["points"] > 100
    assert shown["malformed"] == 1
