"""The cross-check: a few members of a run, solved again by a method that shares nothing with the stepper."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dimerode.check.integrator import Integrator
from dimerode.equation.equation import Equation
from dimerode.equation.graph import product_graph, site_graph
from dimerode.execution.batches import Job
from dimerode.laplace.contour import cost, invert
from dimerode.laplace.system import AtPole, solve
from dimerode.model.errors import CannotCheck
from dimerode.model.limits import memory
from dimerode.model.states import State
from dimerode.monitor import Monitor

SECONDS = 60.0  # a check that is expected to take longer for one member is refused
PRODUCT_DIMERS = 400_000
ALARM = 100  # × tol


def refuse(why: str) -> CannotCheck:
    """The error for a run that cannot be checked."""
    return CannotCheck(f"this run cannot be checked: {why}. Check a smaller or shorter one, or pass check=False")


def require_quick(seconds: float, witness: str) -> None:
    """Refuse a check that would take too long."""
    if seconds > SECONDS:
        raise refuse(f"it is too large or too long, and {witness} would take well over {SECONDS:.0f} s")


def require_small_product(job: Job) -> None:
    """Refuse a check whose product graph is too large even to build."""
    if job.model.size * (job.model.size + 2.0 * len(job.model.places.pairs)) > PRODUCT_DIMERS:
        raise refuse(f"the density matrix of its {job.model.size:,} sites is too large for an independent solution")


class Check:
    """Which members are checked, and what is said of a failure."""

    def __init__(self, job: Job) -> None:
        if job.unravelled:
            raise refuse("trajectories are random, so they have no independent solution; compare with their _sem")
        self.job = job
        self.witness = "SciPy's DOP853" if job.model.timed else "the Laplace solution"
        self.members = sorted({0, job.sweep.size // 2, job.sweep.size - 1})

    def among(self, equation: Equation) -> list[int]:
        """The checked members of a batch, counted from its first."""
        first, size = equation.members.start, equation.members.size
        return [member - first for member in self.members if first <= member < first + size]

    def judge(self, error: float, equation: Equation, member: int, monitor: Monitor) -> None:
        """Warn of a member whose error is too large."""
        if not error <= ALARM * self.job.tol:
            monitor.warnings.append(
                f"the cross-check failed{equation.members.describe(member)}: the result differs from "
                f"{self.witness} by {error:.2g}, more than {ALARM} × tol. Do not trust it"
            )


class StateCheck(Check):
    """Compares the whole state at every output time. It refuses at once a run that it could not finish."""

    def __init__(self, job: Job, state: State, start: float, times: np.ndarray, density: bool) -> None:
        super().__init__(job)
        self.start, self.times, self.density = start, times, density
        if density:
            require_small_product(job)
        self.initial = state.density().reshape(1, -1) if density else state.vectors
        if 16.0 * self.initial.size * times.size * len(self.members) > memory() / 4:
            raise refuse("its states at all its times would not fit in memory")
        for member in self.members:
            seconds = job.with_equation(member, member + 1, self._seconds)
            require_quick(seconds * len(self.initial), self.witness)

    def _seconds(self, equation: Equation) -> float:
        if self.job.model.timed:
            return Integrator(self.job.model, equation, self.job.span, self.density, self.job.tol).seconds(SECONDS)
        return cost(product_graph(equation) if self.density else site_graph(equation), self.times - self.start)

    def _solve(self, equation: Equation, monitor: Monitor) -> np.ndarray:
        """One member's states as (component, time, entry)."""
        if self.job.model.timed:
            integrator = Integrator(self.job.model, equation, self.job.span, self.density, self.job.tol)
            return np.array([integrator.solve(vector, self.times, monitor.poll)[0] for vector in self.initial])
        graph = product_graph(equation) if self.density else site_graph(equation)
        elapsed = self.times - self.start
        return np.array([invert(graph, v, elapsed, flows=False, poll=monitor.poll).amplitude for v in self.initial])

    def begin(self, equation: Equation, errors: np.ndarray, monitor: Monitor) -> Callable[[slice, np.ndarray], None]:
        """A function that takes the batch's states (member, component, time, entry) in turn, and fills `errors`."""
        monitor.labels["checked_against"] = self.witness
        errors[:] = np.nan
        errors[self.among(equation)] = 0
        references: dict[int, np.ndarray] = {}

        def compare(some: slice, states: np.ndarray) -> None:
            for k in self.among(equation):
                if k not in references:
                    member = equation.members.start + k
                    references[k] = self.job.with_equation(member, member + 1, lambda own: self._solve(own, monitor))
                reference = references[k][:, some]
                size = np.maximum(1, np.linalg.norm(reference, axis=-1, keepdims=True))
                errors[k] = max(errors[k], np.nan_to_num(np.abs(states[k] - reference) / size, nan=np.inf).max())
                if some.stop >= self.times.size:
                    self.judge(errors[k], equation, k, monitor)

        return compare


class EfficiencyCheck(Check):
    """Compares the losses and the dwell, which the Laplace solution gives on the product graph."""

    def __init__(self, job: Job, state: State, until: float) -> None:
        super().__init__(job)
        self.state, self.density = state, job.model.noisy or not job.model.timed
        if self.density:
            require_small_product(job)
        for member in self.members:
            require_quick(job.with_equation(member, member + 1, lambda own: self._seconds(own, until)), self.witness)

    def _seconds(self, equation: Equation, end: float) -> float:
        if not self.job.model.timed:
            return cost(product_graph(equation), np.array([end if end < np.inf else 1e-300]))
        if end == np.inf:  # how long the run lasts is not known yet
            return 0.0
        integrator = Integrator(self.job.model, equation, (0, end), self.density, self.job.tol)
        return integrator.seconds(SECONDS) * (1 if self.density else len(self.state.vectors))

    def compare(self, equation: Equation, out: dict[str, np.ndarray], end: float, monitor: Monitor) -> None:
        """Fill `check_error` for a batch that was followed to `end`."""
        monitor.labels["checked_against"] = self.witness
        out["check_error"][:] = np.nan
        for k in self.among(equation):
            result, member = {name: array[k] for name, array in out.items()}, equation.members.start + k
            error = self.job.with_equation(member, member + 1, partial(self._error, result, end, monitor))
            if error is None:
                monitor.warnings.append(
                    f"the excitation lives too long for {self.witness} to check the result"
                    f"{equation.members.describe(k)}"
                )
            else:
                out["check_error"][k] = error
                self.judge(error, equation, k, monitor)

    def _error(self, result: dict[str, np.ndarray], end: float, monitor: Monitor, equation: Equation) -> float | None:
        if end == np.inf:
            return self._error_for_ever(result, equation)
        if self._seconds(equation, end) > SECONDS:
            return None
        if self.job.model.timed:
            integrator = Integrator(self.job.model, equation, (0, end), self.density, self.job.tol)
            vectors = self.state.density().reshape(1, -1) if self.density else self.state.vectors
            decayed, trapped, dwell = np.sum(
                [integrator.solve(v, np.array([end]), monitor.poll)[1] for v in vectors], 0
            )
        else:
            rho = invert(
                product_graph(equation),
                self.state.density().ravel(),
                np.array([end]),
                flows=False,
                integral=True,
                poll=monitor.poll,
            )
            dwell = rho.amplitude[0, :: equation.size + 1].real
            decayed, trapped = equation.decay.constant[0] * dwell, equation.trap.constant[0] * dwell
        return _difference(result, {"decayed": decayed, "trapped": trapped, "dwell": dwell})

    def _error_for_ever(self, result: dict[str, np.ndarray], equation: Equation) -> float | None:
        """∫ρ dt is the limit of ρ̃(s) as s → 0, and what stays is that of s ρ̃(s). Both are extrapolated.

        Too large an s misses slow modes, and too small a one is lost in rounding, so the best of several is taken. The
        result does not show how slowly what stays is spread, so they go on until s is a pole to rounding.
        """
        graph, finite, errors = product_graph(equation), np.isfinite(result["dwell"]), list[float]()
        pace = max(np.abs(quantity.constant).max(initial=0) for quantity in (graph.energy, graph.forward))
        longest = max(result["dwell"][finite].sum(), np.nan_to_num(result["transfer_time"]), 1 / (pace or 1))
        for digits in (4, *range(7, 22, 2)):
            s = 10.0**-digits / longest * np.arange(1, 4)
            try:
                p = (
                    solve(graph, self.state.density().ravel(), s.astype(complex))
                    .amplitude[:, :: equation.size + 1]
                    .real
                )
            except AtPole:
                return min(errors) if len(errors) > 1 else None
            dwell, stays = np.where(finite, [3, -3, 1] @ p, 0), [3, -3, 1] @ (s[:, None] * p)
            expected = {"decayed": equation.decay.constant[0] * dwell, "trapped": equation.trap.constant[0] * dwell}
            expected |= {"dwell": dwell} if finite.all() else {"share": stays / stays.sum()}
            errors.append(_difference(result, {**expected, "remaining": stays.sum()}))
            if errors[-1] <= self.job.tol:
                break
        return min(errors)


def _difference(result: dict[str, np.ndarray], expected: dict[str, np.ndarray]) -> float:
    errors = [np.abs(result[name] - value).max() / max(1, np.abs(value).max()) for name, value in expected.items()]
    return float(np.nan_to_num(np.max(errors), nan=np.inf))
