"""Infinite time by stepping: the time doubles until next to nothing is left."""

import numpy as np

from dimerode.equation.bounds import find_bounds
from dimerode.equation.problem import Problem
from dimerode.methods.lifetimes.outcome import Outcome, outcome_at
from dimerode.methods.stepping.stepper import Stepping
from dimerode.model.errors import Remedy, SolverError
from dimerode.monitor import Monitor

LAST_RESORT = 1e6  # its work is not known beforehand
# It gives up after about this many seconds' worth of work, counted and not timed:
STALLED_WORK = 2.0  # if the population has stopped falling
SLOW_WORK = 20.0  # for each group of members, if it falls too slowly
STEP_SECONDS = 5e-6
MOST_DOUBLINGS = 100
FIRST_RADIANS = 8
STAYING = 20  # what is left might stay this many times as long as the run has lasted
LEAST_TRAPPED = 1e-6  # of the population: a smaller efficiency asks for no more accuracy than this one


class UntilEmpty:
    """Doubles the time until what is left could not change any variable, even by staying for long."""

    @staticmethod
    def work(problem: Problem) -> float:
        """It applies to every problem."""
        return LAST_RESORT

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self.problem, self.monitor = problem, monitor

    def solve(self) -> Outcome:
        """What is left in the end, and the problem's integrals."""
        problem, monitor, equation = self.problem, self.monitor, self.problem.equation
        if not equation.loses():
            raise _never_settles(f"the network has no decay or trap{equation.members.describe(0)}")
        bounds, last = find_bounds(problem), equation.last_time()
        stepper = Stepping(problem, bounds, monitor)
        begin, end = 0.0, min(FIRST_RADIANS / bounds.pace if bounds.pace > 1e-20 else 1.0, last)
        history: list[float] = []
        while True:
            stepper.budget(problem.tol / (4 + len(history)), end - begin)
            found = outcome_at(problem, stepper.advance(np.array([end])), end)
            left = found.left.sum(axis=1)
            excess = self._excess(found)
            if excess.max() <= 1:
                return found
            history.append(left[excess > 1].sum())
            groups = stepper.lanes.groups
            work = monitor.counts["stages"] * stepper.stage_seconds() / groups + STEP_SECONDS * monitor.counts["steps"]
            stalled = len(history) > 4 and history[-1] > 0.999 * history[-5] and work > STALLED_WORK
            if stalled or work > SLOW_WORK * groups or len(history) > MOST_DOUBLINGS or end >= last:
                worst = int(excess.argmax())
                why = f"{left[worst]:.3g} of the population is still on the network at t = {end:.6g}"
                why += equation.members.describe(worst)
                raise _never_settles(why + ", where its samples end" if end >= last else why)
            begin, end = end, min(2 * end, last)

    def _excess(self, found: Outcome) -> np.ndarray:
        """For each member, what is left over what may be. `share` and `transfer_time` do not shrink with the state."""
        problem, n = self.problem, self.problem.equation.size
        whole = np.minimum(1.0, problem.populations())
        weight = whole
        if not problem.equation.trap.vanishes():
            sites = np.arange(n)
            trapped = found.fates.lost("trapped", sites) if found.fates else found.totals[:, :n]
            weight = np.clip(trapped.sum(axis=1), LEAST_TRAPPED * whole, 1)
        return found.left.sum(axis=1) * max(1, STAYING * found.end) / (0.1 * problem.promised * weight)


def _never_settles(why: str) -> SolverError:
    remedy = Remedy("Ask for it at a finite time, with until=", "Ask for it at a finite time, with the key until")
    return SolverError(f"the efficiency does not settle: {why}", remedy)
