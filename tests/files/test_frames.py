import sys

import pytest
from gnuradio.xlmimo import Frame, frame_preset, load_frame, save_frame

TEXT = """# Bancs d'essai à l'étage
version = 1
num_users = 2
used_bins = ["-8..-1", "8..1"]
pilot_bins = [3]
pilot_values = ["1 - 1i"]
code_rate = "3/4"
"""
DESCRIBED = Frame(
    num_users=2, used_bins=[*range(-8, 0), *range(8, 0, -1)], pilot_bins=[3], pilot_values=[1 - 1j], code_rate=0.75
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_means_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "f.toml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert load_frame(tmp_path / "f.toml") == DESCRIBED


def test_saved_frames_load_equal(tmp_path, root):
    mixed = frame_preset("lab", constellation=["bpsk", [1, 1j, -1, -3j], "64qam", "qpsk"], scrambling=[1, 2, 3, 4])
    changing = Frame(num_users=1, pilot_bins=2, pilot_values=[[[1, 1j], [-1, 0]]], training_covers=[[1, -1j]])
    examples = [load_frame(path) for path in sorted((root / "examples/frames").glob("*.toml"))]
    assert len(examples) >= 3
    for frame in (
        DESCRIBED,
        mixed,
        changing.replace(training_every=7, zero_suffix=3),
        *map(frame_preset, ("lab", "64x16", "paper")),
        *examples,
    ):
        save_frame(frame, tmp_path / "f.toml")
        assert load_frame(tmp_path / "f.toml") == frame


def test_a_preset_serves_as_a_base_or_as_a_path(tmp_path):
    (tmp_path / "f.toml").write_text('version = 1\npreset = "64x16"\nnum_users = 8')
    assert load_frame(tmp_path / "f.toml") == frame_preset("64x16", num_users=8)
    assert load_frame("LAB") == frame_preset("lab")
    with pytest.raises(FileNotFoundError, match="Did you mean 'paper'"):
        load_frame("papers")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("num_users = 2", "version = 1"),
        ("version = 2\nnew_key = 1", "upgrade"),
        ("version = 1", "num_users is missing"),
        ("version = 1\nnum_users = 2\nfft_sise = 64", "Did you mean 'fft_size'"),
        ("version = 1\nnum_users = true", "num_users must be a whole number"),
        ("version = 1\nnum_users = 2\n[prefix]\na = 1", "no .sections"),
        ('version = 1\nnum_users = 2\nused_bins = ["1-26"]', "1..26"),
        ('version = 1\nnum_users = 2\nused_bins = ["1..999999999"]', "used_bins"),
        ("version = 1\nnum_users 2", "line 2"),
        ("MATLAB\0\0", "not text"),
    ],
)
def test_a_wrong_file_is_named_with_the_remedy(tmp_path, text, message):
    (tmp_path / "f.toml").write_text(text)
    with pytest.raises(ValueError, match=f"f.toml: .*{message}"):
        load_frame(tmp_path / "f.toml")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a." * 50_000 + "a = 1", "nested"),
        ("[" + '"a".' * 50_000 + "a]", "nested"),
        ("x = " + "[" * 5000, "nested"),
        ("x = " + "{a=" * 500, "nested"),
        ("x = [" + "[]," * 100_000 + "]", "far more"),
        ("used_bins = [" + "1," * 100_000 + "]", "used_bins lists more"),
    ],
    ids=range(6),
)
def test_depth_and_size_are_checked_before_parsing(line, message, tmp_path, monkeypatch):
    monkeypatch.setattr("tomllib.loads" if sys.version_info >= (3, 11) else "tomli.loads", None)
    (tmp_path / "frame.toml").write_text(f"version = 1\n{line}\n")
    with pytest.raises(ValueError, match=message):
        load_frame(tmp_path / "frame.toml")


def test_comments_and_strings_are_no_depth(tmp_path):
    text = f"version = 1  # {'[.=' * 2000}\npreset = '''lab'''\nsample_rate = \"2M\"\nconstellation = \"QAM64\" # \"\n"
    (tmp_path / "frame.toml").write_text(text)
    assert load_frame(tmp_path / "frame.toml") == frame_preset("lab", sample_rate=2e6, constellation="64qam")
