import re
import struct
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.lib import format as npy
from support.command import xlmimo_says
from support.drops import assert_drops, drops
from support.playback import play
from support.recordings import mat_element, save_mat, save_mat73, save_npz

ARRAY = (np.arange(60) * (1 - 2j) + 1j).reshape(5, 4, 3)


class Trap:
    """Unpickling one creates a file."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


def save_npy(path, h):
    np.save(path, h)
    return path


def listed(path):
    """The shape of each array, by name, as the command lists them when it is asked for another."""
    printed = xlmimo_says("inspect", path, "--variable", "absent")[1].partition("it holds ")[2]
    return dict(re.findall(r"(\S+) (\[.*?\])", printed))


def as_i_and_q(path, name):
    """The samples of which a real array is both parts."""
    return play(path, variable=f"{name},{name}", antenna_axis=1).samples


WRITERS = [("h.npy", save_npy), ("h.npz", save_npz), ("h.mat", save_mat), ("h.mat", save_mat73)]


@pytest.mark.parametrize(("name", "save"), WRITERS)
@pytest.mark.parametrize("array", [ARRAY, np.asfortranarray(ARRAY), ARRAY.astype(">c8"), ARRAY.real.astype("i2")])
def test_every_container_gives_the_array_back_whatever_its_suffix(tmp_path, name, save, array):
    path = save(tmp_path / name, h=array).rename(tmp_path / "h.dat")
    assert_drops(path, np.moveaxis(array, 2, 0) if name == "h.mat" else array)


@pytest.mark.parametrize("header", [0, 512])
@pytest.mark.parametrize(("name", "stored"), [("h.h5", ARRAY), ("h.mat", ARRAY.T)])
def test_hdf5_needs_no_matlab_header(tmp_path, header, name, stored):
    with h5py.File(tmp_path / name, "w", userblock_size=header) as file:
        file["h"] = stored
    assert_drops(tmp_path / name, np.moveaxis(ARRAY, 2, 0) if name == "h.mat" else ARRAY)


def test_npy_is_not_loaded_before_it_is_needed(tmp_path):
    drops(save_npy(tmp_path / "small.npy", ARRAY))
    path = save_npy(tmp_path / "h.npy", np.ones(1 << 20, np.complex64))
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"a channel is \[antenna, user\]"):
        drops(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1 << 20


def test_reading_a_npy_file_leaves_it_as_it_was(tmp_path):
    path = save_npy(tmp_path / "h.npy", ARRAY.astype(np.complex64))
    before = path.read_bytes()
    drops(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(("name", "save"), WRITERS)
def test_a_file_cut_anywhere_is_refused_by_name(tmp_path, name, save):
    path = save(tmp_path / name, h=ARRAY)
    whole = path.read_bytes()
    for length in range(0, len(whole) - 8, 1 + len(whole) // 40):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=name):
            drops(path)


def test_nothing_is_unpickled(tmp_path):
    trap = np.array([Trap(tmp_path / "sprung")])
    with pytest.raises(ValueError, match="no numeric array"):
        drops(save_npy(tmp_path / "h.npy", trap))
    assert list(listed(save_npz(tmp_path / "h.npz", notes=trap, h=ARRAY))) == ["h"]
    assert not (tmp_path / "sprung").exists()


def test_a_huge_array_is_refused_before_it_is_allocated(tmp_path):
    with zipfile.ZipFile(tmp_path / "h.npz", "w") as archive, archive.open("h.npy", "w") as member:
        npy.write_array_header_1_0(member, {"descr": "<c8", "fortran_order": False, "shape": (1 << 40,)})
    with h5py.File(tmp_path / "h.mat", "w") as file:
        file.create_dataset("h", (1 << 20, 1 << 20), "f8", chunks=(8, 8))
    for name in ("h.npz", "h.mat"):
        with pytest.raises(ValueError, match="GiB"):
            drops(tmp_path / name)


def test_structs_and_cells_have_the_same_names_in_both_mat_formats(tmp_path):
    parts = [ARRAY.real[0], ARRAY.real[1]]
    links = np.array([(part,) for part in parts], [("coeff", object)])
    cell = np.empty(2, object)
    cell[:] = parts
    scipy.io.savemat(tmp_path / "old.mat", {"c": links, "h": cell, "s": {"x": parts[0]}, "note": "text"})
    with h5py.File(tmp_path / "new.mat", "w") as file:
        references = [[file.create_dataset(f"#refs#/{n}", data=part.T).ref] for n, part in enumerate(parts)]
        file.create_dataset("c/coeff", data=references, dtype=h5py.ref_dtype)
        file.create_dataset("h", data=references, dtype=h5py.ref_dtype).attrs["MATLAB_class"] = np.bytes_("cell")
        file["s/x"] = parts[0].T
        file.create_dataset("note", data=[[116, 101]], dtype="u2").attrs["MATLAB_class"] = np.bytes_("char")
        file["elsewhere"] = h5py.ExternalLink("other.mat", "/h")
    expected = {"c(1).coeff": parts[0], "c(2).coeff": parts[1], "h{1}": parts[0], "h{2}": parts[1], "s.x": parts[0]}
    for name in ("old.mat", "new.mat"):
        assert listed(tmp_path / name) == dict.fromkeys(expected, "[4, 3]")
        for variable, part in expected.items():
            assert_drops(f"{tmp_path / name}:{variable}", part[None])


@pytest.mark.parametrize(("text", "remedy"), [("1,2,3\n", "numpy.save"), ("# Created by Octave 8\n", "-v7")])
def test_text_is_refused_with_a_remedy(tmp_path, text, remedy):
    (tmp_path / "h.txt").write_text(text)
    with pytest.raises(ValueError, match=remedy):
        drops(tmp_path / "h.txt")


def matrix(kind, *parts):
    return mat_element(14, mat_element(6, struct.pack("<II", kind, 0)) + b"".join(parts))


def test_an_object_or_a_function_inside_a_struct_is_passed_over(tmp_path):
    one, nameless = mat_element(5, struct.pack("<ii", 1, 1)), mat_element(1, b"")
    number = matrix(6, one, nameless, mat_element(9, struct.pack("<d", 7)))
    instance = matrix(17, nameless, mat_element(1, b"MCOS"), mat_element(1, b"datetime"), number)
    fields = mat_element(5, struct.pack("<i", 2)), mat_element(1, b"a\0b\0c\0")
    run = matrix(2, one, mat_element(1, b"run"), *fields, instance, matrix(16, one, nameless, number), number)
    path = save_mat(tmp_path / "h.mat", h=ARRAY)
    path.write_bytes(path.read_bytes() + run)
    assert listed(path) == {"h": "[5, 4, 3]", "run.c": "[1, 1]"}
    assert_drops(path, np.moveaxis(ARRAY, 2, 0))
    assert as_i_and_q(path, "run.c").item() == 7 + 7j


def named(name, kind, *parts, columns=1):
    return matrix(kind, mat_element(5, struct.pack("<ii", 1, columns)), mat_element(1, name), *parts)


@pytest.mark.filterwarnings("error")
def test_a_matlab_array_has_its_class_however_narrowly_it_is_stored(tmp_path):
    uint8, int16 = mat_element(2, b"\x03"), mat_element(3, struct.pack("<h", -300))
    cell, double, single, logical, is_complex = 1, 6, 7, 9 | 0x200, 0x800
    members = named(b"", double, uint8), named(b"", double | is_complex, uint8, int16)
    variables = [
        named(b"double", double, int16),
        named(b"single", single, uint8),
        named(b"logical", logical, mat_element(2, b"\x01")),
        named(b"uint8", 9, uint8),
        named(b"int16", 10, uint8),
        named(b"cell", cell, *members, columns=2),
    ]
    path = save_mat(tmp_path / "h.mat")
    path.write_bytes(path.read_bytes() + b"".join(variables))
    # Only integers are scaled, each by its own range.
    reals = {"double": -300, "single": 3, "logical": 1, "uint8": 3 / 128 - 1, "int16": 3 / 32768, "cell{1}": 3}
    assert list(listed(path)) == [*reals, "cell{2}"]
    assert {name: as_i_and_q(path, name).item() / (1 + 1j) for name in reals} == reals
    assert play(path, variable="cell{2}", antenna_axis=1).samples.item() == 3 - 300j


@pytest.mark.parametrize(("kind", "zero"), [("double", 0), ("logical", 0), ("uint8", -1 - 1j), ("version 4", 0)])
def test_only_matlabs_unsigned_classes_have_an_offset_as_channels_and_as_samples(tmp_path, kind, zero):
    path, parts = tmp_path / "h.mat", {"h_re": np.eye(4, 2, dtype="u1"), "h_im": np.zeros((4, 2), "u1")}
    if kind == "version 4":
        scipy.io.savemat(path, parts, format="4")
    else:
        with h5py.File(save_mat73(path, **parts), "r+") as file:
            for name in parts:
                file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    expected = zero + np.eye(4, 2) / (128 if zero else 1)
    assert_drops(path, expected[None])
    np.testing.assert_array_equal(play(path).samples, expected)
