"""glibc reuses freed tensors' memory poorly, so a long pass would keep growing though it holds no more."""

import ctypes
import sys
from contextlib import suppress

ROWS_PER_TRIM = 1 << 16


def trim_heap() -> None:
    """Hand freed pages back to the system."""
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):  # Other C libraries lack the call.
            ctypes.CDLL(None).malloc_trim(0)
