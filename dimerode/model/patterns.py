"""Networks that are built in a loop mostly differ in their numbers alone. What follows from their pattern is kept."""

import numpy as np

KEPT_ENTRIES = 10_000  # a pattern with more takes longer to use than to analyse
KEPT_PATTERNS = 16


def as_key(indices: np.ndarray) -> bytes:
    """Indices in a form that a cache can look up."""
    return indices.astype(np.int32, copy=False).tobytes()


def from_key(key: bytes) -> np.ndarray:
    """The indices again, flat."""
    return np.frombuffer(key, np.int32)
