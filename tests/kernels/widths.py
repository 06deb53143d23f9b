"""Holding a process to narrower vectors than its processor has. As a script, it runs pytest at each such width."""

import os
import platform
import subprocess
import sys
import tempfile

# Every x86-64 processor with AVX-512 has these.
_AVX2 = "+avx,+avx2,+fma,+bmi,+bmi2,+f16c,+lzcnt,+movbe,+popcnt,+sse3,+ssse3,+sse4.1,+sse4.2"


def held_to(lanes):
    """The environment variables for 4 or 8 lanes. For 8, they hold OpenBLAS to AVX2 as well."""
    if lanes == 4:
        return {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    if platform.machine() not in ("x86_64", "AMD64"):
        raise SystemExit("only an x86 processor can be held to AVX2")
    return {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": _AVX2, "OPENBLAS_CORETYPE": "Haswell"}


def main():
    from gnuradio.xlmimo.phy.simd.vectors import WIDTH

    command, runs = [sys.executable, "-m", "pytest", *sys.argv[1:]], {}
    for lanes in (each for each in (8, 4) if each < WIDTH):
        environment = os.environ | held_to(lanes) | {"XLMIMO_TEST_LANES": str(lanes)}
        log = tempfile.TemporaryFile("w+")  # noqa: SIM115
        runs[lanes] = subprocess.Popen(command, env=environment, stdout=log, stderr=log), log
    for lanes, (run, log) in runs.items():
        run.wait()
        log.seek(0)
        print(f"At {lanes} lanes:", log.read(), sep="\n")
    return any(run.returncode for run, _ in runs.values())


if __name__ == "__main__":
    sys.exit(main())
