"""Set the C library's allocator up for a process that the command has to itself."""

import ctypes
import platform

# From glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEPT_BYTES = 2**28


def keep_freed_memory() -> None:
    """Reuse large arrays' memory. Having the system clear it each time costs a fit a tenth."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        # Either setting ends glibc's own adjustment of both, so the second needs the first.
        if mallopt(_M_MMAP_THRESHOLD, _KEPT_BYTES):
            mallopt(_M_TRIM_THRESHOLD, 2 * _KEPT_BYTES)
