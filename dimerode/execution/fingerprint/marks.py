"""A mark is some numbers that two runs must share, within a slack."""

from typing import NamedTuple

import numpy as np

from dimerode.model.ensemble import open_unit, random_words

# Relative slack. A drive has more, since a last bit of its frequency grows with the time.
CONSTANT, DRIVEN = 1e-13, 1e-9


class Mark(NamedTuple):
    """NaN stands where the network has no valid value."""

    key: str
    what: str  # for a message
    numbers: np.ndarray
    slack: np.ndarray

    def matches(self, stored: np.ndarray) -> bool:
        """Whether stored numbers of the same shape are these, wherever they were valid."""
        with np.errstate(invalid="ignore"):
            is_near = (stored == self.numbers) | (np.abs(stored - self.numbers) <= self.slack)
        return bool((np.isnan(stored) | is_near).all())


def fixed_weights(count: int) -> np.ndarray:
    """Fixed numbers between 1 and 2 that follow no pattern, so that no change cancels in a sum."""
    return 1 + open_unit(random_words(0, "fingerprint", 0, 1, count)[0])


def may_cancel(numbers: np.ndarray) -> bool:
    """Whether a small one among these may be a difference of large ones. Among rates or times it is meant as it is."""
    return bool((numbers.real < 0).any() or np.nan_to_num(numbers.imag).any())
