"""Reductions of a whole array, for the way that every run takes.

NumPy's own take longer to set up than to run on a small array, and a short run makes dozens of them.
The bytes of a boolean array are 0 and 1, and Python searches those at once.
"""

import numpy as np


def has_any(array: np.ndarray) -> bool:
    """array.any()."""
    return 1 in array.astype(bool, copy=False).tobytes()


def has_all(array: np.ndarray) -> bool:
    """array.all()."""
    return 0 not in array.astype(bool, copy=False).tobytes()


def max_of(array: np.ndarray) -> float:
    """array.max(), which is NaN if an element is."""
    return float(array.item(array.argmax()))


def min_of(array: np.ndarray) -> float:
    """array.min(), which is NaN if an element is."""
    return float(array.item(array.argmin()))
