import os
import pickle
import tracemalloc

import numpy as np
import pytest
from gnuradio import xlmimo
from support import limits
from support.bursts import make_bursts
from support.command import undrawn, xlmimo_says
from support.playback import play, source_of
from support.recordings import WAYS, raw_bytes, save_mat, save_npy, save_raw, save_sigmf


@pytest.fixture
def samples():
    """Twelve antennas, so that 10 must sort after 2; values that 16 bits hold exactly."""
    values = np.random.default_rng(1).integers(-30000, 30000, (700, 12, 2)) / 32768
    return (values @ [1, 1j]).astype(np.complex64)


def inspected(path, data_symbols):
    """What the command says of the recording, given a frame of 144 samples and 80 for each data symbol."""
    xlmimo.save_frame(xlmimo.Frame(num_users=1, data_symbols=data_symbols), frame := path.with_name("frame.toml"))
    with undrawn():
        return xlmimo_says("inspect", path, "--frame", frame, "--plot", path.with_name("plot.png"))[1]


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_saving_gives_the_same_samples(way, tmp_path, samples, monkeypatch):
    pytest.importorskip("gnuradio.gr")
    monkeypatch.setattr(limits.BUFFER_BYTES, 2 * samples[:233].nbytes)  # So the last piece is one sample.
    capture = play(WAYS[way](tmp_path, samples))
    assert capture.warnings == []
    np.testing.assert_array_equal(capture.samples, samples)


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_saving_decodes(way, tmp_path):
    """This one needs no GNU Radio, so it also meets newer libraries than GNU Radio can be run with."""
    frame = xlmimo.Frame(num_users=1, data_symbols=2, sample_rate=5e6)
    xlmimo.save_frame(frame, tmp_path / "frame.toml")
    (folder := tmp_path / "recording").mkdir()
    sent = make_bursts(frame, 3, 1)
    name = WAYS[way](folder, sent.samples)
    flags = ["--frame", tmp_path / "frame.toml", "--out", tmp_path / "bits.npy"]
    status, printed = xlmimo_says("decode", *(name if isinstance(name, list) else [name]), *flags)
    assert status == 0 and f"3 antennas, {len(sent.samples)} samples" in printed and "warning" not in printed
    np.testing.assert_array_equal(np.load(tmp_path / "bits.npy"), sent.bits)


@pytest.mark.parametrize(
    "way", ["sigmf-meta", "collection", "raw-files", "npy-by-antenna", "npy-by-sample", "wav", "sigmf-parts"]
)
def test_long_files_are_not_loaded(way, tmp_path, monkeypatch):
    gr, blocks = pytest.importorskip("gnuradio.gr"), pytest.importorskip("gnuradio.blocks")
    monkeypatch.setattr(limits.BUFFER_BYTES, 1 << 17)
    name = WAYS[way](tmp_path, np.full((400_000, 2), 0.5j, np.complex64))
    source_of(name)
    graph, sink, run_graph = gr.top_block(), blocks.vector_sink_c(2), xlmimo.qa.run_graph
    tracemalloc.start()
    graph.connect(source_of(name), blocks.skiphead(16, 399_000), sink)
    run_graph(graph)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sink.data() == [0.5j] * 2000 and peak < 1 << 20


@pytest.mark.parametrize(
    ("way", "victim", "cut", "shape"),
    [
        ("sigmf-meta", "rec.sigmf-data", 1000, (689, 12)),
        ("collection", "rec-3.sigmf-data", 800, (600, 12)),
        ("raw-files", "ant7.bin", 803, (599, 12)),
        ("npy-fortran", "rec.NPY", 1000, (689, 12)),
        ("npy-by-antenna", "rec.npy", 80, (690, 12)),
        ("npy-by-antenna", "rec.npy", 700 * 8 * 6 - 80, (700, 6)),
    ],
)
def test_a_truncated_file_gives_what_is_whole_and_warns(way, victim, cut, shape, tmp_path, samples):
    name = WAYS[way](tmp_path, samples)
    os.truncate(tmp_path / victim, (tmp_path / victim).stat().st_size - cut)
    capture = play(name)
    np.testing.assert_array_equal(capture.samples, samples[: shape[0], : shape[1]])
    assert "truncated" in capture.warnings[0] and victim in capture.warnings[0]


@pytest.mark.parametrize("way", ["archive", "archive-gz"])
def test_a_truncated_archive_gives_what_is_whole(way, tmp_path, samples):
    samples = np.tile(samples, (10, 1))
    path = WAYS[way](tmp_path, samples)
    os.truncate(path, path.stat().st_size // 2)
    capture = play(path)
    assert 2000 < len(capture.samples) < 4000 and "truncated" in capture.warnings[0]
    np.testing.assert_array_equal(capture.samples, samples[: len(capture.samples)])


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("size", [0, 9, 150])
def test_files_cut_to_nothing_are_refused_or_warned_of(way, size, tmp_path, samples):
    name = WAYS[way](tmp_path, samples)
    for file in tmp_path.iterdir():
        os.truncate(file, min(size, file.stat().st_size))
    try:
        assert play(name).warnings
    except (ValueError, OSError) as error:
        assert str(tmp_path) in str(error)


def test_a_file_that_shrinks_while_it_is_read_is_an_error(tmp_path, samples):
    source = source_of(save_sigmf(tmp_path / "rec", samples))
    os.truncate(tmp_path / "rec.sigmf-data", 96)
    with pytest.raises(OSError, match="became shorter"):
        xlmimo.qa.run(source)


def test_two_candidate_variables_are_named_with_the_flag(tmp_path, samples):
    path = save_mat(tmp_path / "rec.mat", first=samples, second=samples[:400] * 2, fs=1.0)
    with pytest.raises(ValueError, match=r"first \[700, 12\], second \[400, 12\].*--variable"):
        source_of(path)
    with pytest.raises(ValueError, match="Did you mean 'second'"):
        source_of(path, variable="secnd")
    np.testing.assert_array_equal(play(path, variable="second").samples, samples[:400] * 2)
    assert "12 antennas, 700 samples" in inspected(path, 4)


def test_a_variable_for_each_antenna(tmp_path, samples):
    path = save_mat(tmp_path / "rec.mat", a=samples[:, 0], b=samples[:, 1])
    np.testing.assert_array_equal(play(path, variable="b, a").samples, samples[:, [1, 0]])


def test_i_and_q_by_any_names_and_as_integers(tmp_path, samples):
    i, q = ((part * 32768).astype("i2") for part in (samples.real, samples.imag))
    path = save_mat(tmp_path / "rec.mat", x=i, y=q, i0=i[:, 0], q0=q[:, 0], i1=i[:, 1], q1=q[:, 1])
    np.testing.assert_array_equal(play(path, variable="x,y").samples, samples)
    for variable in ("i1,q1,i0,q0", "i1,i0"):
        np.testing.assert_array_equal(play(path, variable=variable).samples, samples[:, [1, 0]])
    with pytest.raises(ValueError, match="--variable I,Q"):
        source_of(save_mat(tmp_path / "rec.mat", x=i, y=q))


def test_an_ambiguous_axis_order_is_named_with_the_flag(tmp_path):
    path = save_npy(tmp_path / "rec.npy", np.zeros((512, 700), np.complex64))
    with pytest.raises(ValueError, match=r"\[antenna, sample\] or \[sample, antenna\].*--antenna-axis"):
        source_of(path)
    assert source_of(path, antenna_axis=1).num_antennas() == 700
    assert source_of(path, num_antennas=700).num_samples() == 512
    assert "512 antennas, 700 samples" in inspected(path, 5)


@pytest.mark.parametrize("datatype", ["ci16_le", "cf32_be", "cf64_le", "cu8"])
def test_raw_samples_of_another_type_are_not_taken_for_floats(datatype, tmp_path, samples):
    paths = save_raw(tmp_path, samples * np.float32(0.3), ".dat", datatype)
    with pytest.raises(ValueError, match=r"--datatype.*ci16"):
        source_of(paths)
    np.testing.assert_allclose(play(paths, datatype=datatype).samples, samples * 0.3, atol=0.006)


def test_one_raw_file_may_interleave_the_antennas(tmp_path, samples):
    (tmp_path / "all.cf32").write_bytes(raw_bytes(samples))
    np.testing.assert_array_equal(play(tmp_path / "all.cf32", num_antennas=12).samples, samples)


def test_a_folder_may_hold_other_files_too(tmp_path, samples):
    save_raw(tmp_path, samples)
    save_npy(tmp_path / "bits.npy", np.zeros((1, 2, 96), np.uint8))
    (tmp_path / "frame.toml").write_text("version = 1")
    np.testing.assert_array_equal(play(tmp_path).samples, samples)


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize("name", ["rec.npy", "rec.npz", "pickled.npy"])
def test_nothing_is_unpickled(name, tmp_path):
    objects = np.array([MakesFolder(tmp_path / "ran")], object)
    np.save(tmp_path / "rec.npy", objects)
    np.savez(tmp_path / "rec.npz", rx=objects)
    (tmp_path / "pickled.npy").write_bytes(pickle.dumps(objects))
    with pytest.raises(ValueError, match=name):
        source_of(tmp_path / name)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.zeros((8, 900)), "not complex"),
        (np.zeros((3, 8, 900), complex), "two axes"),
        (np.zeros((8, 0), complex), "no samples"),
    ],
)
def test_arrays_that_are_no_recording(array, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        source_of(save_npy(tmp_path / "rec.npy", array))


def test_names_that_are_no_recording(tmp_path, samples):
    with pytest.raises(FileNotFoundError, match="holds no"):
        source_of(tmp_path)
    with pytest.raises(ValueError, match="file name"):
        source_of("")
    save_npy(tmp_path / "run1.npy", samples)
    with pytest.raises(FileNotFoundError, match=r"Did you mean 'run1\.npy'"):
        source_of(tmp_path / "run.npy")
    with pytest.raises(ValueError, match="12 antennas, not 8"):
        source_of(tmp_path / "run1", num_antennas=8)
    save_npy(tmp_path / "run2.npy", samples)
    with pytest.raises(ValueError, match=r"several recordings \(run1\.npy, run2\.npy\)"):
        source_of(tmp_path)
