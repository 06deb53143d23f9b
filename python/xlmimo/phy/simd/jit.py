"""How kernels are compiled."""

import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

from .cache_keys import cache_folders, writable_folder
from .checked import CHECKED
from .linking import HelperCompiler, KernelCompiler, LinkedKernel

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"nsz", "arcp", "contract", "reassoc"},  # Not "nnan" or "ninf": kernels test for NaN and infinity.
    "boundscheck": CHECKED,
}
_UNWRAPPED: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_UNCACHED = "xlmimo cannot cache its kernels with Numba {}, so each start compiles them; an earlier Numba avoids that"

_announced = threading.Event()


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that Python calls: on first use, with the GIL released, and cached on disk."""
    dispatcher: Any = numba.njit(pipeline_class=KernelCompiler, **_OPTIONS, **options)(function)
    try:
        from .numba_cache import KernelCache

        dispatcher._cache = KernelCache(function, _announce)
    except (ImportError, AttributeError, TypeError):  # Numba's private interfaces have moved.
        warnings.warn(_UNCACHED.format(numba.__version__), RuntimeWarning, stacklevel=1)
    except OSError:  # The package is installed without its source, which the cache is keyed on.
        pass
    return dispatcher


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that takes any arrays that it makes from an arena. It counts no references, so views cost nothing."""
    return _linked(kernel(function, _nrt=False, no_cfunc_wrapper=True))


def inner_kernel(function: Callable[..., Any]) -> Any:
    """A lean kernel that only other kernels call. It compiles faster, as it converts no Python objects."""
    return _linked(kernel(function, _nrt=False, **_UNWRAPPED))


def _linked(dispatcher: Any) -> Any:
    dispatcher.__class__ = LinkedKernel
    return dispatcher


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call, and that is compiled as a part of each."""
    return numba.njit(pipeline_class=HelperCompiler, **_OPTIONS, **_UNWRAPPED)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A helper that is always merged into its caller, so that its values stay in registers."""
    return numba.njit(forceinline=True, pipeline_class=HelperCompiler, **_OPTIONS, **_UNWRAPPED)(function)


def compile_quietly() -> None:
    """Leave out the notice of compiling in this process, whose user has been told already."""
    _announced.set()


def _announce() -> None:
    """Say once why nothing seems to happen. Compiling can start in any block, function or command."""
    if _announced.is_set():
        return
    _announced.set()
    if folder := writable_folder():
        outlook = f"Later runs load them from {folder}."
    else:
        outlook = (
            f"Every run does, as {cache_folders()[0]} cannot be written; set NUMBA_CACHE_DIR to a folder of yours."
        )
    with suppress(OSError, ValueError):  # Standard error may be closed.
        print(f"xlmimo: compiling kernels, which can take a minute or two. {outlook}", file=sys.stderr, flush=True)
