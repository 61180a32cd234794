"""Settings of the whole process, which a command may make and a library may not."""

import ctypes
import gc
import platform

# The parameters of glibc's mallopt(3). A batch's arrays come and go thousands of times, and by default
# each takes fresh pages from the kernel, which costs a fifth of the time.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8


def tune_process() -> None:
    """Spare the collector what importing PyTorch made, and let the allocator keep freed memory."""
    gc.freeze()
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_TRIM_THRESHOLD, 2**29)
        mallopt(_MMAP_THRESHOLD, 2**25)  # the most that it takes
        mallopt(_ARENA_MAX, 1)  # the arenas of further threads are always given back
