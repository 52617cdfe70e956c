"""Keeps glibc from holding on to what a large calibration has freed. Other C libraries need no help."""

import ctypes
import gc

_M_MMAP_THRESHOLD, _M_ARENA_MAX = -3, -8  # mallopt(3)
_LARGE_BYTES = 1 << 20


def keep_heap_small() -> None:
    """Before any thread starts. By itself, glibc gives each a heap, and puts ever larger blocks there."""
    if set_option := getattr(ctypes.CDLL(None), "mallopt", None):
        set_option(_M_MMAP_THRESHOLD, _LARGE_BYTES)
        set_option(_M_ARENA_MAX, 1)


def release_memory() -> None:
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
