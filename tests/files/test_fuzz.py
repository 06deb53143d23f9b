"""Seeded damage to each kind of file: it is read, or refused with an error that the command can print."""

import argparse
import contextlib
import importlib.util
import os
import random
import re

import numpy as np
import pytest
from gnuradio import xlmimo
from support.command import parsers, xlmimo_says
from support.playback import source_of
from support.recordings import WAYS, add_mat_objects, save_mat

ROUNDS = int(os.environ.get("XLMIMO_FUZZ_ROUNDS", 120))
SAMPLES = (np.random.default_rng(5).uniform(-1, 1, (520, 2, 2)) @ [1, 1j]).astype(np.complex64)
VALUES = [b"0", b"-1", b"1e999", b"0.5", b"9" * 19, b"9" * 400, b"null", b"[]", b"{}", b'"x"', b"true", b"519"]


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(min(len(content), rng.choice([64, 200, len(content)])) or 1)
        words = list(re.finditer(rb'(?<=[:=] )(\d+|"[^"]*")', bytes(content[:2000])))
        match rng.randrange(5):
            case 0:
                del content[at : at + rng.choice([1, 8, len(content)])]
            case 1:
                content[at : at + 4] = rng.choice([b"\0", b"\xff", b"\x7f"]) * 4
            case 2 | 3 if words:
                content[slice(*rng.choice(words).span())] = rng.choice(VALUES)
            case _:
                content[at : at + 1] = rng.randbytes(1)
    return content


def fuzz(files, read, rounds=ROUNDS):
    rng, refused = random.Random(0), 0
    for _ in range(rounds):
        file = rng.choice(files)
        whole = file.read_bytes()
        file.write_bytes(damaged(whole, rng))
        try:
            read()
        except (ValueError, OSError) as error:
            assert str(file.parent) in str(error)
            refused += 1
        file.write_bytes(whole)
    assert 0 < refused < rounds


@pytest.mark.slow
@pytest.mark.parametrize(
    "way",
    ["wav", "file-meta", "file-meta-detached", "sigmf-parts", "collection", "archive", "archive-zip", "archived-parts"],
)
def test_recordings(way, tmp_path):
    name = WAYS[way](tmp_path, SAMPLES)

    def play():
        source = source_of(name)
        assert xlmimo.qa.run(source).outputs[0].data.shape == (source.num_samples(), source.num_antennas())

    def decode():
        printed = xlmimo_says("decode", name, "--frame", "lab")[1]
        if "no frame" not in printed:
            raise ValueError(printed)

    if importlib.util.find_spec("gnuradio.gr"):
        fuzz(sorted(tmp_path.iterdir()), play)
    else:  # The command is slower, but it runs with libraries that are too new for GNU Radio.
        fuzz(sorted(tmp_path.iterdir()), decode, ROUNDS // 4)


def test_the_list_of_a_mat_files_variables(tmp_path):
    path = add_mat_objects(save_mat(tmp_path / "rec.mat", a=SAMPLES[:3], longer_name={"b": 1}))

    def read():
        status, printed = xlmimo_says("inspect", path, "--variable", "absent")
        assert status == 1
        if "it holds" not in printed:
            raise ValueError(printed)
        return printed

    assert "it holds a [3, 2], longer_name.b [1, 1]." in read()
    fuzz([path], read)


def test_frame_files(tmp_path):
    xlmimo.save_frame(xlmimo.frame_preset("lab", code_rate=0.5, pilot_bins=[-7, 7]), tmp_path / "frame.toml")
    fuzz([tmp_path / "frame.toml"], lambda: xlmimo.load_frame(tmp_path / "frame.toml"))


def test_numbers():
    rng, parser, read = random.Random(0), parsers("simulate")["simulate"], 0
    parser.exit_on_error = False
    for _ in range(20 * ROUNDS):
        text = "".join(rng.choices("0123456789" * 2 + ".,eE+-kMnµ Hz", k=rng.randint(0, 7)))
        with contextlib.suppress(argparse.ArgumentError):
            value = parser.parse_args(["up", f"--snr={text}"]).snr
            assert "," not in text and (re.search("[kMnµHz]|[^ ] +$", text) or value == float(text))
            assert parser.parse_args(["up", f"--gap={text}"]).gap == value
            read += 1
    assert read > ROUNDS
