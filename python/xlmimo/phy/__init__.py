"""Signal processing: arrays in, arrays out."""

import time

# A file that has changed since may not be what this process runs, so the kernels that use it are not cached.
IMPORTED_AT = time.time()
