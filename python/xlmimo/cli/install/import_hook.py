"""Lets GNU Radio's own interpreter import gr-xlmimo from a venv or a prefix.

`xlmimo install-grc` copies this file to the user's site-packages, and `xlmimo install-grc --remove` deletes it.
It changes nothing until a program imports gnuradio.xlmimo, nor then if another copy is on the path.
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
        from importlib.machinery import PathFinder
        from importlib.util import spec_from_file_location

        # The interpreter may well find this very copy by itself, as under /usr/local, and still lack its libraries.
        found = PathFinder.find_spec(name, path)
        if found and found.origin and not os.path.samefile(found.origin, source):
            return None
        # Ahead of the system's libraries, as in the venv, and behind the standard library.
        place = next((index for index, folder in enumerate(sys.path) if folder.endswith("-packages")), len(sys.path))
        sys.path[place:place] = [folder for folder in self._libraries if folder not in sys.path]
        return spec_from_file_location(name, source, submodule_search_locations=[self._package])


def link(package: str, libraries: list[str]) -> None:
    # A venv sees the user's site-packages too, but has what was installed in it and no more.
    if sys.prefix == sys.base_prefix:
        sys.meta_path.insert(0, _Finder(package, libraries))
