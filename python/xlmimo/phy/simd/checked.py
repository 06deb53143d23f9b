"""The checked mode, for work on the kernels: XLMIMO_CHECKED=1 compiles them so that a bad index raises IndexError.

It also fills scratch arrays with NaN, so that a result which depends on memory that nothing wrote shows it.
"""

import os

CHECKED = os.environ.get("XLMIMO_CHECKED", "0") not in ("", "0")
