"""Whether a method's arrays fit. One whose arrays do not counts infinite work, and leaves the problem to another."""

import math

from dimerode.model.limits import MEMORY_SHARE, memory

SURELY_FITS = 1e8  # bytes. For less, the machine is not asked, which would slow a small run


def fits(size: float, share: float = MEMORY_SHARE) -> bool:
    """Whether so many bytes fit in a share of the memory."""
    return size < SURELY_FITS or size < share * memory()


def if_it_fits(work: float, size: float) -> float:
    """The work of something that needs `size` bytes."""
    return work if fits(size) else math.inf
