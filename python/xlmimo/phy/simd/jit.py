"""How kernels are compiled."""

import warnings
from collections.abc import Callable
from typing import Any

import numba

from .cache_keys import cache_folders as cache_folders

# Fast-math without "nnan" and "ninf", so that kernels can still test for NaN and infinity.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"nsz", "arcp", "contract", "reassoc"}}
_UNWRAPPED: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
_UNCACHED = "xlmimo cannot cache its kernels with Numba {}, so each start compiles them; an earlier Numba avoids that"


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that Python calls: on first use, with the GIL released, and cached on disk."""
    dispatcher: Any = numba.njit(**_OPTIONS, **options)(function)
    try:
        from .numba_cache import KernelCache

        dispatcher._cache = KernelCache(function)
    except RuntimeError:  # Nowhere to keep a cache: compile in each process.
        pass
    except (ImportError, AttributeError, TypeError):  # Numba's private interfaces have moved.
        warnings.warn(_UNCACHED.format(numba.__version__), RuntimeWarning, stacklevel=1)
    return dispatcher


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that makes no arrays, nor do its helpers. It counts no references, so views cost nothing."""
    return kernel(function, _nrt=False, no_cfunc_wrapper=True)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(**_UNWRAPPED)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A helper that is always merged into its caller, so that its values stay in registers."""
    return numba.njit(forceinline=True, **_UNWRAPPED)(function)
