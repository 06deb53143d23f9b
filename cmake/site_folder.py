"""Print where Python modules go under a prefix: a folder that this interpreter already reads, if there is one."""

import site
import sys
from pathlib import Path

prefix = Path(sys.argv[1]).resolve()
folders = (Path(folder).resolve() for folder in [*site.getsitepackages(), site.getusersitepackages()])
read = [folder.relative_to(prefix) for folder in folders if folder.parents[2:3] == (prefix,)]
print(read[0] if read else "lib/python{}.{}/site-packages".format(*sys.version_info), end="")
