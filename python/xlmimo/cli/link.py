"""Lets GNU Radio's own interpreter import gr-xlmimo from a venv or a prefix.

`xlmimo install-grc` copies this file to the user's site-packages, and `xlmimo install-grc --remove` deletes it.
It is asked last, and changes nothing until a program imports gnuradio.xlmimo.
"""

import os
import sys
from typing import Any


class _Finder:
    def __init__(self, package: str, libraries: list[str]) -> None:
        self._package, self._libraries = package, libraries

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        source = os.path.join(self._package, "__init__.py")
        if name != "gnuradio.xlmimo" or not os.path.isfile(source):
            return None
        from importlib.util import spec_from_file_location

        # Ahead of the system's libraries, as in the venv, and behind the standard library.
        place = next((index for index, folder in enumerate(sys.path) if folder.endswith("-packages")), len(sys.path))
        sys.path[place:place] = [folder for folder in self._libraries if folder not in sys.path]
        return spec_from_file_location(name, source, submodule_search_locations=[self._package])


def link(package: str, libraries: list[str]) -> None:
    # A venv sees the user's site-packages too, but has what was installed in it and no more.
    if sys.prefix == sys.base_prefix:
        sys.meta_path.append(_Finder(package, libraries))
