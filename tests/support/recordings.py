"""One recording saved in the many ways that users save it, by code that shares nothing with the readers."""

import hashlib
import json
import tarfile
import zipfile

import h5py
import numpy as np
import scipy.io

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
}
