"""Where a state may grow, a second run with other rounding, its shadow, shows what rounding has grown into."""

import numpy as np

from dimerode.equation.problem import Problem
from dimerode.methods import rounding
from dimerode.monitor import Monitor

SHADOWED = 12.0  # a constant run needs one only if the growth could pass e to this power
SHADOW_SCALE = 0.73  # its state is smaller by this factor, so that it rounds otherwise
SHADOW_MARGIN = 3.0  # on the difference between the two runs


def report_growth(problem: Problem, monitor: Monitor, values: np.ndarray, shadow: np.ndarray) -> None:
    """Tell of a run whose values (state, time, entry) have parted from its shadow's."""
    difference = np.abs(shadow / SHADOW_SCALE - values).max(axis=2)
    sizes = np.maximum(1, np.abs(values).max(axis=2))
    rounding.report(problem, monitor, SHADOW_MARGIN * (difference / sizes).max(axis=1), rounding.GROWTH)
