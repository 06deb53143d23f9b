"""Holding a process to narrower vectors than its processor has."""

import platform

# Every x86-64 processor with AVX-512 has these.
_AVX2 = "+avx,+avx2,+fma,+bmi,+bmi2,+f16c,+lzcnt,+movbe,+popcnt,+sse3,+ssse3,+sse4.1,+sse4.2"


def held_to(lanes):
    """The environment variables for 4 or 8 lanes. For 8, they hold OpenBLAS to AVX2 as well."""
    if lanes == 4:
        return {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    if platform.machine() not in ("x86_64", "AMD64"):
        raise SystemExit("only an x86 processor can be held to AVX2")
    return {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": _AVX2, "OPENBLAS_CORETYPE": "Haswell"}
