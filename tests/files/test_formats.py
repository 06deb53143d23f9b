"""WAV and File Meta Sink files, archives, and files that are something else."""

import gzip
import io
import os
import pickle
import struct
import tarfile
import tempfile
import wave
import zipfile

import numpy as np
import pytest
from gnuradio import xlmimo
from support.playback import play, source_of
from support.recordings import DATATYPES, files_of_at_most, meta_header, raw_bytes, save_file_meta, save_sigmf, save_wav

SAMPLES = (np.random.default_rng(2).integers(-127, 128, (500, 2, 2)) / 128 @ [1, 1j]).astype(np.complex64)
TABLE = "".join(f"{value.real:.4f},{value.imag:.4f}\n" for value in SAMPLES[:, 0])


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_integer_wav_from_the_standard_library(width, tmp_path):
    values = (SAMPLES.view(np.float32).astype(float) * 2 ** (8 * width - 1)).astype("<i8") + 128 * (width == 1)
    with wave.open(str(tmp_path / "rec.wav"), "wb") as file:
        file.setparams((4, width, 2_000_000, 0, "NONE", ""))
        file.writeframes(values.view("u1").reshape(-1, 8)[:, :width].tobytes())
    np.testing.assert_array_equal(play(tmp_path / "rec.wav").samples, SAMPLES)
    assert play(tmp_path / "rec.wav").sample_rate == 2e6


def chunk(name, content, size=None, order="<"):
    return name + struct.pack(f"{order}I", len(content) if size is None else size) + content + bytes(len(content) % 2)


def wav_format(order="<", coding=3):
    return struct.pack(f"{order}HHIIHH", coding, 4, 10**6, 16 * 10**6, 16, 32)


DATA = raw_bytes(SAMPLES)
EXTENSIBLE = wav_format(coding=0xFFFE) + struct.pack("<HHII12x", 22, 32, 0, 3)
WAV_FORMS = {
    "extensible": (
        b"RIFF",
        chunk(b"JUNK", b"odd"),
        chunk(b"fmt ", EXTENSIBLE),
        chunk(b"data", DATA),
        chunk(b"LIST", DATA),
    ),
    "unfinished": (b"RIFF", chunk(b"fmt ", wav_format()), chunk(b"data", DATA, 0)),
    "big-endian": (
        b"RIFX",
        chunk(b"fmt ", wav_format(">"), order=">"),
        chunk(b"data", raw_bytes(SAMPLES, "cf32_be"), order=">"),
    ),
    "64-bit": (
        b"RF64",
        chunk(b"ds64", struct.pack("<QQQI", 0, len(DATA), 0, 0)),
        chunk(b"fmt ", wav_format()),
        chunk(b"data", DATA, 2**32 - 1),
        chunk(b"LIST", DATA),
    ),
}


@pytest.mark.parametrize("form", WAV_FORMS)
def test_the_forms_of_wav(form, tmp_path):
    signature, *chunks = WAV_FORMS[form]
    (tmp_path / "rec.wav").write_bytes(signature + bytes(4) + b"WAVE" + b"".join(chunks))
    np.testing.assert_array_equal(play(tmp_path / "rec.wav").samples, SAMPLES)


def test_a_wav_file_may_state_its_frequency(tmp_path):
    chunks = (
        chunk(b"fmt ", wav_format()) + chunk(b"auxi", struct.pack("<32xII28x", 433_920_000, 0)) + chunk(b"data", DATA)
    )
    (tmp_path / "rec.wav").write_bytes(b"RIFF\0\0\0\0WAVE" + chunks)
    assert play(tmp_path / "rec.wav").segments[0].frequency == 433.92e6


@pytest.mark.parametrize(("place", "value", "message"), [(22, 1, "1 channel, so not I/Q"), (20, 0x55, "compressed")])
def test_sound_is_refused(place, value, message, tmp_path):
    content = bytearray(save_wav(tmp_path / "rec.wav", SAMPLES).read_bytes())
    content[place] = value
    (tmp_path / "rec.wav").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        source_of(tmp_path / "rec.wav")


@pytest.mark.parametrize("save", [save_wav, save_file_meta, lambda path, x: save_file_meta(path, x, detached=True)])
def test_a_truncated_file_gives_what_is_whole(save, tmp_path):
    path = save(tmp_path / "rec", SAMPLES)
    os.truncate(path, path.stat().st_size - 160)
    np.testing.assert_array_equal(play(path).samples, SAMPLES[:-10])
    assert "truncated" in play(path).warnings[0]


def test_a_file_meta_sink_that_was_killed_has_not_sized_its_last_run(tmp_path):
    (tmp_path / "rec").write_bytes(meta_header(1600, 0, 16) + DATA[:1600] + meta_header(0, 2e-5, 16) + DATA[1600:])
    np.testing.assert_array_equal(play(tmp_path / "rec").samples, SAMPLES)
    assert len(play(tmp_path / "rec").segments) == 1


OTHER_FILES = {
    "text": [TABLE.encode(code) for code in ("ascii", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")]
    + [("température\n" + TABLE).encode("cp1252"), "基站记录\n".encode() * 99, b"1234" * 999],
    "a PNG picture": [b"\x89PNG\r\n\x1a\n" + DATA],
    "a PDF document": [b"%PDF-1.4\n" + DATA],
    "a FLAC file": [b"fLaC" + DATA],
    "a Python pickle": [pickle.dumps(SAMPLES, protocol) for protocol in (2, 4)],
    "a gzip file": [gzip.compress(DATA)],
    "a Git LFS pointer": [b"version https://git-lfs.github.com/spec/v1\n"],
}


@pytest.mark.parametrize(
    ("name", "datatype"), [("rec.dat", None), ("rec.cf32", None), ("rec.npy", None), ("rec", "cu8")]
)
@pytest.mark.parametrize("kind", OTHER_FILES)
def test_what_is_not_a_recording_is_refused_as_what_it_is(kind, name, datatype, tmp_path):
    for content in OTHER_FILES[kind]:
        (tmp_path / name).write_bytes(content)
        with pytest.raises(ValueError, match=f"{name} is {kind}"):
            source_of(tmp_path / name, datatype=datatype)


@pytest.mark.slow
@pytest.mark.parametrize("datatype", DATATYPES)
def test_raw_samples_at_any_level_are_not_taken_for_something_else(datatype, tmp_path):
    rng = np.random.default_rng(0)
    for level in (0, *np.geomspace(1e-5, 0.2, 20)):
        (tmp_path / "rec").write_bytes(raw_bytes(level * rng.normal(size=(300, 2)) @ [1, 1j], datatype))
        assert source_of(tmp_path / "rec", datatype=datatype).num_samples() == 300


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def archive_of(path, members):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)
        return path
    with tarfile.open(path, "w:gz") as archive:
        for name, content in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return path


@pytest.mark.parametrize("name", ["a.sigmf.zip", "a.sigmf.gz"])
def test_only_what_sound_metadata_names_is_unpacked(name, tmp_path, scratch):
    members = {"film.bin": bytes(1 << 20), "rec.sigmf-data": DATA}
    meta = save_sigmf(tmp_path / "rec", SAMPLES).read_bytes()
    source = source_of(archive_of(tmp_path / name, members | {"rec.sigmf-meta": meta}))
    assert sorted(file.stat().st_size for file in scratch.glob("*/*")) == [len(meta), len(DATA)]
    np.testing.assert_array_equal(xlmimo.qa.run(source).outputs[0].data, SAMPLES)

    members["rec.sigmf-data"] = bytes(1 << 20)
    for more, message in (({}, "no .sigmf-meta"), ({"rec.sigmf-meta": b"{}"}, "global")):
        path = archive_of(tmp_path / name, members | more)
        with files_of_at_most(1 << 19), pytest.raises(ValueError, match=message):
            source_of(path)


@pytest.mark.parametrize(
    ("name", "kind", "size", "message"),
    [
        ("rec.sigmf-data", tarfile.REGTYPE, 1 << 60, "no room"),
        ("rec.sigmf-meta", tarfile.REGTYPE, 300 << 20, "too large"),
        ("header", tarfile.XHDTYPE, 1 << 32, "a header of"),
    ],
)
def test_a_members_stated_size_is_checked_first(name, kind, size, message, tmp_path, scratch):
    entry = tarfile.TarInfo(name)
    entry.type, entry.size = kind, size
    (tmp_path / "a.sigmf.gz").write_bytes(gzip.compress(entry.tobuf(tarfile.GNU_FORMAT) + bytes(1 << 16)))
    with pytest.raises(ValueError, match=message):
        source_of(tmp_path / "a.sigmf.gz")
    assert not list(scratch.iterdir())


def test_an_archive_of_very_many_members_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.sigmf.zip", "w") as archive:
        for number in range(32_769):
            archive.writestr(str(number), b"")
    with pytest.raises(ValueError, match="over 32768 members"):
        source_of(tmp_path / "a.sigmf.zip")
