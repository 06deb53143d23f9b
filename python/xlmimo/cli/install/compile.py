"""xlmimo compile: fill the kernel cache, so that no flowgraph has to wait for it."""

import argparse
import gc
import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

from ...phy.burst.receiver import warm_up, warm_up_search
from ...phy.core.pool import worker_count
from ...phy.detection import api, llr
from ...phy.nr import receiver
from ...phy.simd.cache_keys import cache_folders, writable_folder
from ...phy.simd.jit import compile_quietly

_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # At Python's 700, a sixth of the compiler's time goes on collecting garbage.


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
    if (folder := writable_folder()) is None:
        if arguments.shared:
            raise PermissionError(f"cannot write to {cache_folders()[-1]}; run this as the installation's owner")
        raise PermissionError(f"cannot write to {cache_folders()[0]}; set NUMBA_CACHE_DIR to a folder of yours")
    print("Compiling any kernels that are not yet cached; all of them take a minute or two.", flush=True)
    started = time.monotonic()
    # In this order two processes finish together, and each finds in the cache most of what the other has compiled.
    slots = [] if arguments.bursts_only else [receiver.warm_up]
    jobs: list[Callable[[], object]] = [_compile_detectors, warm_up_search, *slots, warm_up]
    with ProcessPoolExecutor(min(2, worker_count(None)), multiprocessing.get_context("spawn"), _start_worker) as pool:
        for future in [pool.submit(job) for job in jobs]:
            future.result()
    print(f"The kernels are in {folder} ({time.monotonic() - started:.0f} s).")
    return 0


def _start_worker() -> None:
    compile_quietly()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)


def _compile_detectors() -> None:
    for algorithm in api.ALGORITHMS:
        for guard in (True, False):
            for num_users in (2, 17):  # Above 16 users, EP has another kernel.
                api.prepare("qpsk", num_users, algorithm, guard=guard)
    llr.prepare(llr.settings("qpsk", 2, llr.LIST, None, None, True, 1))
