"""Keeps the daemon's process small: it loads no more than it uses, and gives back what it has freed."""

import ctypes
import gc
import logging
import sys
import threading
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_M_MMAP_THRESHOLD, _M_ARENA_MAX = -3, -8  # mallopt(3)
_LARGE_BYTES = 1 << 20


class _NeverRaised(Exception):
    """Stands in for two of ssl's errors, which paho names around every read.

    Until ssl is loaded, no socket can raise them.
    """


def load_less() -> None:
    """Defers loading ssl and asyncio until they are used, and keeps hashlib from loading OpenSSL.

    Call it before importing the libraries, which would load 5 MB of these only to leave them unused.
    """
    _load_on_first_use("asyncio")
    # From Python 3.12, each log record would otherwise ask asyncio for its task, and so load both.
    vars(logging)["logAsyncioTasks"] = False
    _load_on_first_use("ssl", SSLWantReadError=_NeverRaised, SSLWantWriteError=_NeverRaised)
    if find_spec("_sha256") or find_spec("_sha2"):  # Python's own hashes, which a distribution may leave out
        sys.modules.setdefault("_hashlib", None)  # type: ignore[arg-type]


def _load_on_first_use(name: str, **meanwhile: object) -> None:
    """Puts a stand-in into `sys.modules`, which imports the real module when an attribute is needed.

    `meanwhile` are attributes that it has until then. importlib's LazyLoader will not do, since a second
    `import` statement counts as a use.
    """
    stand_in, making_way = ModuleType(name), threading.Lock()

    def load(attribute: str) -> Any:
        if attribute == "__file__":  # `inspect` asks every module for it
            raise AttributeError(attribute)
        with making_way:
            if sys.modules.get(name) is stand_in:
                del sys.modules[name]
        module = import_module(name)
        vars(stand_in).update(vars(module))
        return getattr(module, attribute)

    vars(stand_in).update(meanwhile, __getattr__=load)
    sys.modules.setdefault(name, stand_in)


def keep_heap_small() -> None:
    """Has glibc use one heap for all threads, and map large blocks apart so that they can be given back.

    Call it before any thread starts. By default glibc gives each thread a heap, and puts ever larger blocks
    there.
    """
    if set_option := getattr(ctypes.CDLL(None), "mallopt", None):
        set_option(_M_MMAP_THRESHOLD, _LARGE_BYTES)
        set_option(_M_ARENA_MAX, 1)


def release_memory() -> None:
    """Collects garbage and, with glibc, returns the heap's free pages to the system."""
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
