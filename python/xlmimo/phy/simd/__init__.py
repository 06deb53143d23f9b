"""What compiled code is built from: one SIMD layer, and compiling and caching."""

import warnings

import numba

# As in pyproject.toml. An installation by CMake, or an upgrade since, can get past that bound.
FIRST_UNTESTED_NUMBA = 0, 69

if numba.version_info.short >= FIRST_UNTESTED_NUMBA:
    _bound = ".".join(map(str, FIRST_UNTESTED_NUMBA))
    warnings.warn(
        f"xlmimo was not tested with Numba {numba.__version__}, whose private interfaces its kernels use. "
        f'If they fail to load or compile, run: pip install "numba<{_bound}"',
        RuntimeWarning,
        stacklevel=1,
    )
