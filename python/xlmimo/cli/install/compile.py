"""xlmimo compile: fill the kernel cache, so that no flowgraph has to wait for it."""

import argparse
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress

from ...phy.burst.receiver import warm_up, warm_up_search
from ...phy.core.pool import worker_count
from ...phy.detection import api, llr
from ...phy.nr import receiver
from ...phy.simd.jit import cache_folders


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--shared", action="store_true", help="keep them inside the installation, for every user and read-only use"
    )
    parser.add_argument("--bursts-only", action="store_true", help="leave out those that only 5G NR needs")


def run(arguments: argparse.Namespace) -> int:
    if arguments.shared:
        # With no cache of the user's own, kernels are kept beside the source.
        os.environ.pop("NUMBA_CACHE_DIR", None)
        os.environ["XDG_CACHE_HOME"] = os.devnull
    folder = _first_writable_folder(arguments.shared)
    print("Compiling any kernels that are not yet cached; all of them take a minute or two.", flush=True)
    started = time.monotonic()
    jobs = (warm_up_search, _compile_detectors)
    with ProcessPoolExecutor(min(len(jobs), worker_count(None)), multiprocessing.get_context("spawn")) as pool:
        for future in [pool.submit(job) for job in jobs]:
            future.result()
    warm_up()
    if not arguments.bursts_only:
        receiver.warm_up()
    print(f"The kernels are in {folder} ({time.monotonic() - started:.0f} s).")
    return 0


def _first_writable_folder(shared: bool) -> os.PathLike[str]:
    for folder in cache_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    remedy = "run this as the installation's owner" if shared else "set NUMBA_CACHE_DIR to a folder of yours"
    raise PermissionError(f"cannot write to {cache_folders()[-1 if shared else 0]}; {remedy}")


def _compile_detectors() -> None:
    for algorithm in api.ALGORITHMS:
        for guard in (True, False):
            for num_users in (2, 17):  # Above 16 users, EP has another kernel.
                api.prepare("qpsk", num_users, algorithm, guard=guard)
    llr.prepare(llr.settings("qpsk", 2, llr.LIST, None, None, True, 1))
