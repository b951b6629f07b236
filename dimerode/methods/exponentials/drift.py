"""What the rounding of a generator's entries does to a long run, measured on its own propagators.

A change δA moves the state at time 2h by about 2h U(h) δA U(h) y. So a fast phase counts for as long as it survives,
and a fast rate only where it acts on something that lasts: strong dephasing costs nothing, and a dark state does.
"""

import numpy as np

from dimerode.equation.quantity import add_at
from dimerode.methods.exponentials.stretch import Stretch
from dimerode.methods.rounding import PER_RADIAN

TRIALS = 4  # changes δA = diag(left) A diag(right), with fixed random factors
NOISE = 32 * PER_RADIAN  # of a change: what is left of it below this is the rounding of the estimate itself
MARGIN = 2.0


class Drift:
    """Tries a few changes of a stretch's generators, which are given transposed."""

    def __init__(self, stretch: Stretch, a: np.ndarray) -> None:
        self.stretch, self.a = stretch, a
        random = np.random.default_rng(0)
        self.left, self.right = random.uniform(0.5, 1.5, (2, TRIALS, a.shape[1]))
        self.left *= random.choice([-1, 1], self.left.shape)
        self.right *= random.choice([-1, 1], self.right.shape)
        self.states = random.choice([-1.0, 1.0], (TRIALS, stretch.states.shape[1])) @ stretch.states
        if trace := stretch.trace:  # the ladder keeps the trace, so a change must too
            self.excess = self.left[:, trace.populations] @ a[:, :, trace.populations].swapaxes(1, 2)

    def over(self, step: float, e: np.ndarray) -> np.ndarray:
        """Each member's error after two steps of the propagator 1 + E."""
        y = self.states + self.states @ e
        scaled = self.right * y
        change = self.left * (scaled @ self.a)
        if trace := self.stretch.trace:
            add_at(change, trace.home, -(self.excess * scaled)[..., trace.entries])
        left = _largest(change + change @ e) - NOISE * _largest(change)
        size = np.maximum(1, _largest(y + y @ e))
        return MARGIN * PER_RADIAN * min(2 * step, self.stretch.span) * np.where(np.isfinite(left), left, 0) / size


def _largest(rows: np.ndarray) -> np.ndarray:
    return np.abs(rows).max(axis=(1, 2))
