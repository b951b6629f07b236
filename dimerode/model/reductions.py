"""Reductions of a whole array, for the way that every run takes.

NumPy's own take longer to set up than to run on a small array, and a short run makes dozens of them.
"""

import numpy as np


def has_any(array: np.ndarray) -> bool:
    """array.any()."""
    return bool(np.count_nonzero(array))


def has_all(array: np.ndarray) -> bool:
    """array.all()."""
    return bool(np.count_nonzero(array) == array.size)


def max_of(array: np.ndarray) -> float:
    """array.max(), which is NaN if an element is."""
    return float(array.item(array.argmax()))


def min_of(array: np.ndarray) -> float:
    """array.min(), which is NaN if an element is."""
    return float(array.item(array.argmin()))
