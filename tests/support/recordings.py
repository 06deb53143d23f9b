"""One recording saved in the many ways that users save it, by code that shares nothing with the readers."""

import hashlib
import json
import resource
import struct
import tarfile
import zipfile
from contextlib import contextmanager

import h5py
import numpy as np
import scipy.io
import scipy.io.wavfile

DATATYPES = [f"c{kind}_{order}" for kind in ("f32", "f64", "i32", "i16", "u32", "u16") for order in ("le", "be")]
DATATYPES += ["ci8", "cu8"]


def raw_bytes(samples, datatype="cf32_le"):
    """[sample, antenna] as SigMF stores it, with 1 as the full scale of integers."""
    kind, bits = datatype[1], int(datatype[2:].partition("_")[0])
    pairs = np.stack([samples.real, samples.imag], axis=-1).astype(float)
    if kind != "f":
        pairs = np.round(pairs * 2 ** (bits - 1)) + (2 ** (bits - 1) if kind == "u" else 0)
    return pairs.astype(f"{'>' if datatype.endswith('be') else '<'}{kind}{bits // 8}").tobytes()


def save_sigmf(base, samples, datatype="cf32_le", captures=({"core:sample_start": 0},), annotations=(), **fields):
    channels = {"core:num_channels": samples.shape[1]} if samples.shape[1] > 1 else {}
    known = {"core:version": "1.2.0", "core:datatype": datatype, "core:sample_rate": 5e6} | channels
    known |= {f"core:{key}": value for key, value in fields.items()}
    meta = base.with_name(base.name + ".sigmf-meta")
    meta.write_text(json.dumps({"global": known, "captures": captures, "annotations": annotations}, indent=2))
    meta.with_suffix(".sigmf-data").write_bytes(raw_bytes(samples, datatype))
    return meta


def save_collection(base, samples):
    metas = [save_sigmf(base.with_name(f"{base.name}-{m}"), samples[:, [m]]) for m in range(samples.shape[1])]
    streams = [{"name": meta.stem, "hash": hashlib.sha512(meta.read_bytes()).hexdigest()} for meta in metas]
    path = base.with_name(base.name + ".sigmf-collection")
    path.write_text(json.dumps({"collection": {"core:version": "1.2.0", "core:streams": streams}}))
    return path


def pack(folder, name):
    """Move the SigMF files of `folder` into an archive, metadata first."""
    files = sorted(folder.glob("*.sigmf-*"), reverse=True)
    if name.endswith(".zip"):
        with zipfile.ZipFile(folder / name, "w", zipfile.ZIP_DEFLATED) as archive:
            for file in files:
                archive.write(file, f"inner/{file.name}")
    else:
        with tarfile.open(folder / name, "w:" + name.partition(".sigmf")[2].lstrip(".")) as archive:
            for file in files:
                archive.add(file, f"./inner/{file.name}")
    for file in files:
        file.unlink()
    return folder / name


def save_raw(folder, samples, suffix=".bin", datatype="cf32_le"):
    paths = [folder / f"ant{m}{suffix}" for m in range(samples.shape[1])]
    for path, column in zip(paths, samples.T, strict=True):
        path.write_bytes(raw_bytes(column, datatype))
    return paths


def save_npy(path, array):
    with open(path, "wb") as file:
        np.save(file, array)
    return path


def save_npz(path, **variables):
    np.savez_compressed(path, **variables)
    return path


def save_mat(path, **variables):
    scipy.io.savemat(path, variables, do_compression=True)
    return path


def save_mat73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in variables.items():
            array = np.atleast_2d(array).T
            stored = np.rec.fromarrays([array.real, array.imag], names="real,imag") if np.iscomplexobj(array) else array
            file.create_dataset(name, data=stored).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
    return path


def save_wav(path, samples, dtype="f4", rate=5_000_000):
    scale = 1 if dtype[0] == "f" else 2 ** (8 * int(dtype[1]) - 1)
    scipy.io.wavfile.write(path, rate, (_pairs(samples).reshape(len(samples), -1) * scale).astype(dtype))
    return path


def meta_header(num_bytes, seconds, item_bytes=8, rate=5e6):
    """A File Meta Sink's header for cf32 samples."""
    fields = {
        "strt": struct.pack(">BQ", 11, 150),
        "bytes": struct.pack(">BQ", 11, num_bytes),
        "rx_rate": struct.pack(">Bd", 4, rate),
        "rx_time": struct.pack(">BIBQBd", 12, 2, 11, int(seconds), 4, seconds % 1),
        "cplx": b"\0",
        "type": struct.pack(">Bi", 3, 5),
        "size": struct.pack(">Bi", 3, item_bytes),
        "version": struct.pack(">Bi", 3, 0),
    }
    entries = [b"\t\7\2\0" + bytes([len(key)]) + key.encode() + value for key, value in fields.items()]
    return b"".join(entries) + b"\6\6"


def save_file_meta(path, samples, detached=False, run=300):
    runs = [(start, raw_bytes(samples[start : start + run])) for start in range(0, len(samples), run)]
    headers = [meta_header(len(data), start / 5e6, 8 * samples.shape[1]) for start, data in runs]
    if detached:
        path.with_name(path.name + ".hdr").write_bytes(b"".join(headers))
    path.write_bytes(b"".join(header * (not detached) + data for header, (_, data) in zip(headers, runs, strict=True)))
    return path


def save_parts(folder, samples, cuts=(0, 250, 500)):
    """A SigMF recording split in time."""
    for number, (start, part) in enumerate(zip(cuts, np.split(samples, cuts[1:]), strict=True)):
        save_sigmf(folder / f"part{number}", part, captures=[{"core:sample_start": start}], offset=start)
    return folder


def mat_element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def add_mat_objects(path):
    """Two class instances, and the nameless variable in which MATLAB keeps what they hold."""

    def matrix(kind, *parts):
        return mat_element(14, mat_element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    def values(kind, storage, data, count):
        return matrix(
            kind, mat_element(5, struct.pack("<ii", count, 1)), mat_element(1, b""), mat_element(storage, data)
        )

    handle = values(13, 6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1), 6)
    objects = [
        matrix(17, *(mat_element(1, text) for text in (name, b"MCOS", b"string")), handle) for name in (b"a", b"b")
    ]
    whole = path.read_bytes()
    path.write_bytes(whole[:128] + objects[0] + whole[128:] + objects[1] + values(9, 2, bytes(800), 800))
    return path


@contextmanager
def files_of_at_most(size):
    """Writing a larger one fails, as on a full disk."""
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def _pairs(samples):
    return np.stack([samples.real, samples.imag], axis=-1)


def _cell(samples):
    cell = np.empty(samples.shape[1], object)
    cell[:] = list(samples.T)
    return cell


# name: function of (folder, [sample, antenna]) that saves it and returns what the user would type.
WAYS = {
    "sigmf-meta": lambda at, x: save_sigmf(at / "rec", x),
    "sigmf-data": lambda at, x: save_sigmf(at / "rec", x, "cf64_be").with_suffix(".sigmf-data"),
    "sigmf-base": lambda at, x: save_sigmf(at / "2.4 GHz [é]", x, "ci16_le").with_suffix(""),
    "sigmf-wildcard": lambda at, x: sorted(save_sigmf(at / "rec", x).parent.glob("rec*")),
    "sigmf-folder": lambda at, x: save_sigmf(at / "rec", x).parent,
    "collection": lambda at, x: save_collection(at / "rec", x),
    "collection-base": lambda at, x: save_collection(at / "rec", x).with_suffix(""),
    "collection-folder": lambda at, x: save_collection(at / "rec", x).parent,
    "archive": lambda at, x: pack(save_sigmf(at / "rec", x).parent, "rec.sigmf"),
    "archive-gz": lambda at, x: pack(save_sigmf(at / "rec", x).parent, "rec.sigmf.gz"),
    "archive-xz": lambda at, x: pack(save_sigmf(at / "rec", x).parent, "rec.sigmf.xz"),
    "archive-zip": lambda at, x: pack(save_sigmf(at / "rec", x).parent, "rec.sigmf.zip"),
    "archived-collection": lambda at, x: pack(save_collection(at / "rec", x).parent, "rec.sigmf"),
    "raw-files": lambda at, x: save_raw(at, x),
    "raw-folder": lambda at, x: save_raw(at, x, ".cfile")[0].parent,
    "raw-pattern": lambda at, x: save_raw(at, x, ".sc16", "ci16_le")[0].with_name("ant*.sc16"),
    "npy-by-antenna": lambda at, x: save_npy(at / "rec.npy", x.T.copy()),
    "npy-by-sample": lambda at, x: save_npy(at / "rec.npy", x.astype(">c16")),
    "npy-fortran": lambda at, x: save_npy(at / "rec.NPY", x.T),
    "npy-fortran-by-sample": lambda at, x: save_npy(at / "rec", np.asfortranarray(x)),
    "npy-spare-axis": lambda at, x: save_npy(at / "rec.npy", x.T[:, None].copy()),
    "npy-pairs": lambda at, x: save_npy(at / "rec.npy", _pairs(x.T).copy()),
    "npy-fortran-pairs": lambda at, x: save_npy(at / "rec.npy", np.asfortranarray(_pairs(x))),
    "npy-records": lambda at, x: save_npy(at / "rec.npy", np.rec.fromarrays([x.real, x.imag], names="i,q")),
    "npy-files": lambda at, x: [save_npy(at / f"{m}.npy", column) for m, column in enumerate(x.T)],
    "npz": lambda at, x: save_npz(at / "rec.npz", fs=5e6, iq=x),
    "mat": lambda at, x: save_mat(at / "rec.mat", anything=x.T, fs=5e6, note="lab", lts=np.ones(64) * 1j),
    "mat-struct": lambda at, x: save_mat(at / "rec.mat", run={"fs": 5e6, "rx": x}),
    "mat-cell": lambda at, x: save_mat(at / "rec.mat", rx=_cell(x)),
    "mat73": lambda at, x: save_mat73(at / "rec.mat", y=x.T, fs=5e6),
    "mat73-by-sample": lambda at, x: save_mat73(at / "rec.mat", y=x),
    "mat-objects": lambda at, x: add_mat_objects(save_mat(at / "rec.mat", rx=x)),
    "mat-i-and-q": lambda at, x: save_mat(at / "rec.mat", Q=x.imag, I=x.real, t=np.arange(len(x))),
    "npz-re-and-im": lambda at, x: save_npz(at / "rec.npz", rxRe=x.T.real, rxIm=x.T.imag),
    "wav": lambda at, x: save_wav(at / "rec.dat", x),
    "wav-files": lambda at, x: [save_wav(at / f"ant{m}.wav", x[:, [m]], "i2") for m in range(x.shape[1])],
    "file-meta": lambda at, x: save_file_meta(at / "rec.cf32", x),
    "file-meta-detached": lambda at, x: save_file_meta(at / "rec.dat", x, detached=True).with_name("rec*"),
    "sigmf-parts": save_parts,
    "archived-parts": lambda at, x: pack(save_parts(at, x), "rec.sigmf.gz").rename(at / "rec.tgz"),
}
