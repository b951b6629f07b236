"""Sizes that are refused before anything large is allocated."""

import ctypes
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from dimerode.model.errors import ModelError, Remedy

EXPRESSION_LENGTH = 100_000
EXPRESSION_DEPTH = 100


@cache
def memory() -> int:
    """The bytes this process may use: the machine's memory, or its container's limit."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=64 * 10**9)


def release_free_memory() -> None:
    """Hand back what building a large network left free. glibc would keep hundreds of megabytes of it."""
    with suppress(AttributeError, OSError, TypeError):  # other C libraries have no such call
        ctypes.CDLL(None).malloc_trim(0)


def require_memory(size: float, what: str, remedy: Remedy | str) -> None:
    """Refuse `what` if its `size` in bytes would not fit."""
    if size > 0.8 * memory():
        raise ModelError(f"{what} needs {size / 1e9:,.1f} GB, and this machine has {memory() / 1e9:.1f} GB", remedy)
