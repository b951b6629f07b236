"""Networks that are built in a loop mostly differ in their numbers alone. What follows from their pattern is kept."""

from typing import TypeAlias

import numpy as np

KEPT_ENTRIES = 10_000  # a pattern with more takes longer to use than to analyse
KEPT_PATTERNS = 16

Frozen: TypeAlias = tuple[tuple[int, ...], np.dtype, bytes]


def freeze(array: np.ndarray) -> Frozen:
    """An array of numbers or text, in a form that a cache can look up."""
    return array.shape, array.dtype, array.tobytes()


def thaw(frozen: Frozen) -> np.ndarray:
    """The array again."""
    shape, dtype, content = frozen
    return np.frombuffer(content, dtype).reshape(shape)
