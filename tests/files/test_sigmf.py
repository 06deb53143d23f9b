import gc
import hashlib
import json
import os
import re
import tempfile

import numpy as np
import pytest
import sigmf
from gnuradio import xlmimo
from support import limits
from support.command import xlmimo_says
from support.playback import Segment, play, source_of
from support.recordings import DATATYPES, WAYS, files_of_at_most, pack, raw_bytes, save_collection, save_sigmf

SAMPLES = (np.random.default_rng(2).integers(-127, 128, (50, 3, 2)) / 128 @ [1, 1j]).astype(np.complex64)


def edited(meta, old, new):
    assert old in meta.read_text()
    meta.write_text(meta.read_text().replace(old, new))
    return meta


def record(path, times, center_freq=None, description=""):
    """Write SAMPLES at 5 MS/s, with these rx_time tags by sample, and give the metadata's file."""
    pytest.importorskip("gnuradio.gr")
    sink = xlmimo.capture_sink(path, 3, 5e6, center_freq, True, description)
    xlmimo.qa.run(sink, xlmimo.qa.Stream(SAMPLES, [(at, "rx_time", time) for at, time in times.items()]))
    (meta,) = path.parent.glob("*.sigmf-meta")
    return meta


@pytest.mark.parametrize("datatype", DATATYPES)
def test_every_complex_type_in_either_byte_order(datatype, tmp_path):
    np.testing.assert_array_equal(play(save_sigmf(tmp_path / "rec", SAMPLES, datatype)).samples, SAMPLES)


def test_a_collection_written_by_the_sigmf_library(tmp_path):
    for antenna in range(3):
        SAMPLES[:, antenna].tofile(tmp_path / f"ch{antenna}.sigmf-data")
        recording = sigmf.SigMFFile(
            data_file=tmp_path / f"ch{antenna}.sigmf-data", global_info={"core:datatype": "cf32_le"}
        )
        recording.tofile(tmp_path / f"ch{antenna}.sigmf-meta")
    sigmf.SigMFCollection([str(tmp_path / f"ch{m}.sigmf-meta") for m in (2, 0, 1)]).tofile(tmp_path / "array")
    moved = tmp_path.rename(tmp_path.with_name(tmp_path.name + "-moved"))
    capture = play(moved / "array")
    np.testing.assert_array_equal(capture.samples, SAMPLES[:, [2, 0, 1]])
    assert capture.warnings == []


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_metadata_in_other_encodings(encoding, tmp_path):
    meta = save_sigmf(tmp_path / "rec", SAMPLES, author="Zoë", num_channels="3", sample_rate="1e6")
    text = json.dumps(json.loads(meta.read_text()), ensure_ascii=False, indent=1)
    meta.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    capture = play(meta)
    assert (capture.samples.shape[1], capture.sample_rate, capture.warnings) == (3, 1e6, [])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("num_channels", "num_chanels", "Did you mean 'core:num_channels'"),
        ("core:num_channels", "num_channels", "Did you mean 'core:num_channels'"),
        ("core:datatype", "core_datatype", "Did you mean 'core:datatype'"),
        ("global", "globals", "Did you mean 'global'"),
        ("cf32_le", "cf23_le", "Did you mean 'cf32_le'"),
        ("cf32_le", "rf32_le", "needs complex"),
        ("1.2.0", "2.0.0", "update gr-xlmimo"),
        ('channels": 3', 'channels": 0', "core:num_channels must be"),
        ('channels": 3', 'channels": 3, "core:num_channels": 1', "given twice"),
        ("5000000.0", "-1", "core:sample_rate must be"),
        ("5000000.0", "NaN", "core:sample_rate must be"),
        ('"annotations": []', '"annotations": [],', "not valid JSON at line"),
    ],
)
def test_faults_in_metadata_name_the_file_and_the_remedy(old, new, message, tmp_path):
    with pytest.raises(ValueError, match=rf"rec\.sigmf-meta: .*{message}"):
        source_of(edited(save_sigmf(tmp_path / "rec", SAMPLES), old, new))


def test_an_unknown_key_that_leaves_the_samples_alone_is_a_warning(tmp_path):
    meta = edited(save_sigmf(tmp_path / "rec", SAMPLES, hw="x"), "core:hw", "antenna:datatype")
    (warning,) = play(edited(meta, "sample_rate", "samplerate")).warnings
    assert "Did you mean 'core:sample_rate'" in warning


@pytest.mark.parametrize(("gone", "given"), [("meta", "data"), ("data", "meta")])
def test_half_a_pair_names_the_other_half(gone, given, tmp_path):
    save_sigmf(tmp_path / "rec", SAMPLES)
    (tmp_path / f"rec.sigmf-{gone}").unlink()
    with pytest.raises(FileNotFoundError, match=rf"there is no .*rec\.sigmf-{gone}"):
        source_of(tmp_path / f"rec.sigmf-{given}")


def test_a_dataset_with_headers_and_a_trailer(tmp_path, monkeypatch):
    pytest.importorskip("gnuradio.gr")
    monkeypatch.setattr(limits.BUFFER_BYTES, 2 * SAMPLES[:13].nbytes)
    captures = [{"core:sample_start": 100 + start, "core:header_bytes": 5} for start in (0, 20)]
    meta = save_sigmf(tmp_path / "rec", SAMPLES, captures=captures, dataset="x.bin", trailing_bytes=3, offset=100)
    (tmp_path / "x.bin").write_bytes(b"first" + raw_bytes(SAMPLES[:20]) + b"again" + raw_bytes(SAMPLES[20:]) + b"end")
    capture = play(meta)
    assert capture.warnings == []
    np.testing.assert_array_equal(capture.samples, SAMPLES)


@pytest.mark.parametrize(
    "evidence",
    [
        {"sha512": hashlib.sha512(raw_bytes(SAMPLES)).hexdigest()},
        {"annotations": [{"core:sample_start": 10, "core:sample_count": 40}]},
    ],
)
def test_a_cut_between_samples_is_told_from_the_metadata(evidence, tmp_path):
    meta = save_sigmf(tmp_path / "rec", SAMPLES, **evidence)
    assert play(meta).warnings == []
    os.truncate(meta.with_suffix(".sigmf-data"), 24 * 30)
    assert "truncated" in play(meta).warnings[0]


def test_gaps_come_from_the_global_index_or_else_the_time(tmp_path):
    captures = [
        {"core:sample_start": 0, "core:global_index": 1000, "core:datetime": "1970-01-01T01:00:02.5+01:00"},
        {"core:sample_start": 10, "core:global_index": 1010, "core:frequency": 2e9},
        {"core:sample_start": 20, "core:global_index": 1027, "core:datetime": "1970-01-01T00:00:03.000Z"},
        {"core:sample_start": 30, "core:datetime": "1970-01-01T00:00:03.000Z"},
        {"core:sample_start": 40, "core:datetime": "1970-01-01T00:00:04.000Z"},
    ]
    capture = play(save_sigmf(tmp_path / "rec", SAMPLES, captures=captures))
    assert capture.start_time == (2, 0.5)
    assert [segment.lost for segment in capture.segments] == [0, 0, 7, 0, 5_000_000 - 10]
    assert [segment.frequency for segment in capture.segments] == [None] + [2e9] * 4


def test_a_collection_of_different_rates_is_refused(tmp_path):
    path = save_collection(tmp_path / "rec", SAMPLES)
    edited(tmp_path / "rec-1.sigmf-meta", "5000000.0", "1000000.0")
    with pytest.raises(ValueError, match="cannot be antennas of one array"):
        source_of(path)


def test_an_unpacked_archive_leaves_nothing_behind(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    source = source_of(WAYS["archive-gz"](tmp_path, SAMPLES))
    assert list(scratch.iterdir())
    del source
    gc.collect()
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("name", ["2.4GHz", "rec.sigmf-meta", "rec.sigmf-data"])
def test_the_sigmf_library_reads_what_we_record(name, tmp_path):
    meta = record(tmp_path / name, {0: (1_800_000_000, 1 / 5e6), 20: (1_800_000_000, 30 / 5e6)}, 2.4e9, 'a "test"')
    theirs = sigmf.sigmffile.fromfile(meta)
    theirs.validate()
    np.testing.assert_array_equal(theirs.read_samples(), SAMPLES)
    assert theirs.get_global_field("core:description") == 'a "test"'
    ours = play(tmp_path / name)
    assert ours.segments == [Segment(0, 0, 2.4e9), Segment(20, 9, 2.4e9)] and ours.warnings == []
    assert ours.start_time == (1_800_000_000, 1 / 5e6)
    assert not list(tmp_path.glob(".*"))


def test_the_sigmf_library_reads_an_archive_that_we_simulate(tmp_path):
    for name in ("pair.sigmf-meta", "rec.sigmf"):
        assert xlmimo_says("simulate", tmp_path / name, "--antennas", 3, "--frames", 2)[0] == 0
    samples = np.fromfile(tmp_path / "pair.sigmf-data", "<c8").reshape(-1, 3)
    theirs = sigmf.sigmffile.fromfile(tmp_path / "rec.sigmf")
    theirs.validate()
    np.testing.assert_array_equal(theirs.read_samples(), samples)
    assert len(theirs.get_annotations()) == 2 and not list(tmp_path.glob(".*"))
    ours = play(tmp_path / "rec.sigmf")
    np.testing.assert_array_equal(ours.samples, samples)
    assert ours.warnings == []


def test_a_failed_write_leaves_the_old_recording(tmp_path):
    meta = save_sigmf(tmp_path / "rec", SAMPLES)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with files_of_at_most(1 << 20):
        status, printed = xlmimo_says("simulate", meta, "--force")
    assert status == 1 and "rec.sigmf-data: File too large" in printed
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(("first", "index", "lost"), [(1000, 1020, 0), (1000, 1025, 5), (0, 1020, 0), (0, 20, 0)])
def test_a_first_capture_with_no_global_index_is_at_its_start(first, index, lost, tmp_path):
    captures = [{"core:sample_start": first}, {"core:sample_start": first + 20, "core:global_index": index}]
    capture = play(save_sigmf(tmp_path / "rec", SAMPLES, captures=captures, offset=1000))
    assert capture.segments == [Segment(0), Segment(20, lost)]


def test_a_capture_may_say_where_it_was_made(tmp_path):
    captures = [{"core:sample_start": 0, "core:geolocation": {"type": "Point", "coordinates": [0, 51]}}]
    assert play(save_sigmf(tmp_path / "rec", SAMPLES, captures=captures)).warnings == []


def test_only_an_optional_extension_may_be_unknown(tmp_path):
    meta = save_sigmf(tmp_path / "rec", SAMPLES, extensions=[{"name": "packed", "version": "1", "optional": True}])
    assert play(meta).warnings == []
    with pytest.raises(ValueError, match="requires the SigMF extension 'packed'"):
        source_of(edited(meta, "true", "false"))


def test_a_clock_that_was_zeroed_is_no_date_and_needs_no_name_from_the_library(tmp_path, monkeypatch):
    monkeypatch.delattr(sigmf, "__specification__", raising=False)
    meta = record(tmp_path / "rec", {0: (12, 0.5)})
    monkeypatch.undo()
    assert "datetime" not in meta.read_text() and play(meta).start_time == (12, 0.5)
    sigmf.sigmffile.fromfile(meta).validate()


WAYS_OUT = ["../", "..\\", "inner/../../", "{outside}/", "/{outside}/", "C:\\runs\\"]


@pytest.fixture
def folder(tmp_path):
    """An empty folder, with the recording `other` just outside it."""
    save_sigmf(tmp_path / "other", -SAMPLES)
    (tmp_path / "folder/inner").mkdir(parents=True)
    return tmp_path / "folder"


def collection_of(folder, *names):
    path = folder / "array.sigmf-collection"
    path.write_text(json.dumps({"collection": {"core:streams": [{"name": name} for name in names]}}))
    return path


@pytest.mark.parametrize("way", WAYS_OUT)
def test_a_dataset_is_looked_for_only_in_its_own_folder(folder, way):
    meta = save_sigmf(folder / "rec", SAMPLES, dataset=way.format(outside=folder.parent) + "other.sigmf-data")
    data = meta.with_suffix(".sigmf-data").rename(folder / "elsewhere")
    with pytest.raises(FileNotFoundError, match=r"no .*folder/other\.sigmf-data.*core:dataset names"):
        source_of(meta)
    data.rename(folder / "other.sigmf-data")
    for packed in (False, True):
        capture = play(pack(folder, "rec.sigmf.gz") if packed else meta)
        np.testing.assert_array_equal(capture.samples, SAMPLES)
        assert "core:dataset names" in capture.warnings[0]


@pytest.mark.parametrize("way", WAYS_OUT)
def test_a_stream_is_looked_for_only_in_its_own_folder(folder, way):
    path = collection_of(folder, way.format(outside=folder.parent) + "other")
    with pytest.raises(FileNotFoundError, match=r"no .*folder/other\.sigmf-meta.*core:streams names"):
        source_of(path)
    save_sigmf(folder / "other", SAMPLES)
    np.testing.assert_array_equal(play(path).samples, SAMPLES)
    assert len(play(path).warnings) == (".." in way)


@pytest.mark.parametrize("name", [".", ".."])
def test_a_stream_of_dots_is_not_the_recording_named_like_a_folder(folder, name):
    save_sigmf(folder, SAMPLES), save_sigmf(folder / "inner", SAMPLES)
    with pytest.raises(FileNotFoundError, match="lists; put it there"):
        source_of(collection_of(folder / "inner", name))


def test_streams_may_lie_in_subfolders_but_not_lead_to_one_recording(folder):
    save_sigmf(folder / "rec", SAMPLES[:, :1]), save_sigmf(folder / "inner/rec", SAMPLES[:, 1:2])
    capture = play(collection_of(folder, "rec", "inner\\rec"))
    np.testing.assert_array_equal(capture.samples, SAMPLES[:, :2])
    assert capture.warnings == []
    with pytest.raises(ValueError, match="lead to one recording"):
        source_of(collection_of(folder, "../a/rec", "../b/rec"))


def test_our_extension_is_described_as_it_is_written(tmp_path, root):
    written = json.loads(record(tmp_path / "rec", {0: (12, 0.5)}, 2.4e9, "described").read_text())
    assert xlmimo_says("simulate", tmp_path / "up", "--frames", 1)[0] == 0  # The sink annotates nothing.
    written["annotations"] += json.loads((tmp_path / "up.sigmf-meta").read_text())["annotations"]
    (extension,) = written["global"]["core:extensions"]
    page = (root / f"docs/reference/{extension['name']}.sigmf-ext.md").read_text(encoding="utf-8")
    assert f"v{extension['version']}" in page.splitlines()[0]
    example = json.loads(re.search(r"```json\n(.*?)```", page, re.DOTALL)[1])
    assert (example["global"]["core:extensions"], example["captures"]) == ([extension], written["captures"])
    for section, entries in (written | {"global": [written["global"]]}).items():
        text = re.search(rf"## \d {section.title()}\n(.*?)\n## ", page, re.DOTALL)[1]
        described = {f"{extension['name']}:{name}" for name in re.findall(r"^\| `(\w+)`", text, re.MULTILINE)}
        assert described == {key for entry in entries for key in entry if not key.startswith("core:")}
