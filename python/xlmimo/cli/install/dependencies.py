"""What the package needs of an interpreter. CMake runs this file by its path, so it imports nothing of ours."""

import re
import sys
from importlib import metadata, util

# As in pyproject.toml, which a CMake install does not have.
OLDEST = {
    "numpy": "1.22",
    "scipy": "1.8",
    "numba": "0.59",
    "matplotlib": "3.5",
    "h5py": "3.6",
    "sigmf": "1.2.6",
    "threadpoolctl": "3.1",
    "tomli-w": "1",
    "tqdm": "4.60",
} | ({"tomli": "2"} if sys.version_info < (3, 11) else {})
FIRST_UNTESTED = {"numba": "0.69"}


def release(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)[:3]))


def missing() -> list[str]:
    """The requirements that are absent, too old or too new, as pip takes them."""
    return [requirement(name) for name in OLDEST if not _present(name)]


def requirement(name: str) -> str:
    return f"{name}>={OLDEST[name]}" + (f",<{FIRST_UNTESTED[name]}" if name in FIRST_UNTESTED else "")


def _present(name: str) -> bool:
    if util.find_spec(name.replace("-", "_")) is None:
        return False
    try:
        found = release(metadata.version(name))
    except metadata.PackageNotFoundError:
        return True  # Some distributions leave out the metadata.
    return found >= release(OLDEST[name]) and not (name in FIRST_UNTESTED and found >= release(FIRST_UNTESTED[name]))


if __name__ == "__main__":
    print(*missing(), end="")
