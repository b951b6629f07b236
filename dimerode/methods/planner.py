"""The one place where a method is chosen. Each method says whether it applies, and counts its work.

Work is in seconds of a reference machine. It is counted from the problem alone, never timed, so that no choice depends
on the clock or on the number of workers. To add a method, write its module, and name it in METHODS or LIMIT_METHODS.
"""

from typing import Protocol

import numpy as np

from dimerode.equation.bounds import Bounds, find_bounds
from dimerode.equation.problem import Frames, Problem
from dimerode.methods.doubling import Doubling
from dimerode.methods.lifetimes.linear_solve import LinearSolve
from dimerode.methods.lifetimes.outcome import Outcome
from dimerode.methods.lifetimes.until_empty import UntilEmpty
from dimerode.methods.periodic.for_ever import GeometricSums
from dimerode.methods.periodic.method import Periodic
from dimerode.methods.rounding import require_digits
from dimerode.methods.stepping.stepper import Stepping
from dimerode.monitor import Monitor

MILD = 5e-3  # a problem that takes less work than this to step is stepped, in the form that it prefers


class Method(Protocol):
    """A way to take a problem's states through time, within its `tol`."""

    def __init__(self, problem: Problem, bounds: Bounds, monitor: Monitor) -> None: ...

    @staticmethod
    def work(problem: Problem, bounds: Bounds) -> float:
        """What the whole problem would cost; infinite if the method does not apply."""

    def advance(self, times: np.ndarray, into: np.ndarray | None = None) -> Frames:
        """The states at the next few of the problem's times. Their values are written `into` an array if given."""


class LimitMethod(Protocol):
    """A way to follow a problem's states for ever."""

    def __init__(self, problem: Problem, monitor: Monitor) -> None: ...

    @staticmethod
    def work(problem: Problem) -> float:
        """What the problem would cost; infinite if the method does not apply."""

    def solve(self) -> Outcome:
        """What is left in the end, and the problem's integrals."""


METHODS: tuple[type[Method], ...] = (Stepping, Doubling, Periodic)
LIMIT_METHODS: tuple[type[LimitMethod], ...] = (LinearSolve, GeometricSums, UntilEmpty)


def choose(problem: Problem, bounds: Bounds) -> type[Method]:
    """The cheapest method."""
    if problem.must_step or problem.ports or Stepping.work(problem, bounds) < MILD:
        return Stepping
    return min(METHODS, key=lambda method: method.work(problem, bounds))


def plan(problem: Problem, monitor: Monitor) -> Method:
    """The cheapest method, ready to run."""
    bounds = find_bounds(problem)
    require_digits(problem, bounds)
    return choose(problem, bounds)(problem, bounds, monitor)


def plan_limit(problem: Problem, monitor: Monitor) -> LimitMethod:
    """The cheapest way to infinite time, ready to run."""
    return min(LIMIT_METHODS, key=lambda method: method.work(problem))(problem, monitor)
