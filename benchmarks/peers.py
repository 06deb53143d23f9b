"""What our detectors and decoder are timed against."""

import json
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np


def numpy_lmmse(y: np.ndarray, h: np.ndarray, noise_var: float, chunk: int) -> tuple[np.ndarray, np.ndarray]:
    """Batched complex64 LMMSE: Gram matrix, inverse and apply, once per channel, `chunk` channels at a time."""
    symbols = np.empty((*y.shape[:2], h.shape[2]), np.complex64)
    variance = np.empty((len(h), 1, h.shape[2]), np.float32)
    loading = np.complex64(noise_var) * np.eye(h.shape[2], dtype=np.complex64)
    for start in range(0, len(h), chunk):
        part = slice(start, start + chunk)
        conjugate = h[part].conj()
        inverse = np.linalg.inv(h[part].swapaxes(1, 2) @ conjugate + loading)
        error = np.float32(noise_var) * np.einsum("cnn->cn", inverse).real[:, None]
        np.matmul(y[part] @ conjugate, inverse / (1 - error), out=symbols[part])
        variance[part] = error / (1 - error)
    return symbols, variance


def run_sionna(python: str, script: str, *arguments: object) -> dict[str, Any]:
    """Run a script of this folder on one core, in Sionna's own interpreter, and read the JSON that it prints last."""
    command = [python, *map(str, (Path(__file__).with_name(script), *arguments))]
    output = subprocess.check_output(command, text=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
    return json.loads(output.splitlines()[-1])


def sionna_detector(
    python: str, name: str, y: np.ndarray, h: np.ndarray, noise_var: float
) -> tuple[float, np.ndarray, str]:
    """Seconds per 16-QAM vector, the LLRs, and Sionna's version, for "ep" at its defaults or "k-best" with K = 16."""
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder) / "given.npz", Path(folder) / "llr.npy"
        np.savez(given, y=y, h=h, noise_var=noise_var)
        report = run_sionna(python, "detectors_sionna.py", given, found, name)
        return report["seconds"], np.load(found), report["version"]
