"""The cross-check of an efficiency: its losses and its dwell, which the Laplace solution gives on the product graph."""

from functools import partial

import numpy as np

from dimerode.check import compare
from dimerode.check.compare import Check, require_quick, require_small_product
from dimerode.check.integrator import Integrator
from dimerode.equation.equation import Equation
from dimerode.equation.generator import product_graph
from dimerode.equation.graph import site_graph
from dimerode.execution.batches import Job
from dimerode.laplace.contour import cost, invert
from dimerode.laplace.system import AtPole, solve
from dimerode.model.states import Initial, State
from dimerode.monitor import Monitor

Variables = dict[str, np.ndarray]

INSTANT = 1e-300  # a time that prices one solve
DIGITS = (4, *range(7, 22, 2))  # by which s lies below the slowest rate, in turn
TO_ZERO = np.array([3, -3, 1])  # extrapolates values at s, 2s and 3s


class EfficiencyCheck(Check):
    """It refuses at once a run that it could not finish."""

    def __init__(self, job: Job, initial: Initial, until: float) -> None:
        super().__init__(job)
        self.initial, self.density = initial, job.model.noisy or not job.model.timed
        if self.density:
            require_small_product(job)
        for member in self.members:
            require_quick(job.with_equation(member, member + 1, partial(self._seconds, end=until)), self.witness)

    def _state(self, equation: Equation) -> State:
        return self.initial.states[equation.members.initial()[0]]

    def _integrator(self, equation: Equation, end: float) -> Integrator:
        return Integrator(self.job.model, equation, (0, end), self.density, self.job.tol)

    def _seconds(self, equation: Equation, end: float) -> float:
        if not self.job.model.timed:
            return cost(product_graph(equation), np.array([end if end < np.inf else INSTANT]))
        if end == np.inf:  # how long the run lasts is not known yet
            return 0.0
        vectors = 1 if self.density else self.initial.components
        return self._integrator(equation, end).seconds(compare.SECONDS) * vectors

    def compare(self, equation: Equation, out: Variables, end: float, monitor: Monitor) -> None:
        """Fill `check_error` for a batch that was followed to `end`."""
        monitor.labels["checked_against"] = self.witness
        out["check_error"][:] = np.nan
        for k in self.among(equation):
            result = {name: array[k] for name, array in out.items()}
            error = self.alone(equation, k, partial(self._error, result, end, monitor))
            if error is None:
                member = equation.members.describe(k)
                monitor.warnings.append(f"the excitation lives too long for {self.witness} to check the result{member}")
            else:
                out["check_error"][k] = error
                self.judge(error, equation, k, monitor)

    def _error(self, result: Variables, end: float, monitor: Monitor, equation: Equation) -> float | None:
        if end == np.inf:
            return self._error_for_ever(result, equation)
        if self._seconds(equation, end) > compare.SECONDS:
            return None
        state, ends = self._state(equation), np.array([end])
        vectors = [equation.flattened(state.density())] if self.density else state.vectors
        if self.job.model.timed:
            integrator = self._integrator(equation, end)
            decayed, trapped, dwell = np.sum([integrator.solve(v, ends, monitor.poll)[1] for v in vectors], axis=0)
            return _difference(result, {"decayed": decayed, "trapped": trapped, "dwell": dwell})
        integral = invert(product_graph(equation), vectors[0], ends, flows=False, integral=True, poll=monitor.poll)
        return _difference(result, _losses(equation, _on_sites(equation, integral.amplitude)[0]))

    def _error_for_ever(self, result: Variables, equation: Equation) -> float | None:
        """∫ρ dt is the limit of ρ̃(s) as s → 0, and what stays is that of s ρ̃(s). Both are extrapolated.

        Too large an s misses slow modes, and too small a one is lost in rounding, so the best of several is taken. The
        result does not show how slowly what stays is spread, so they go on until s is a pole to rounding.
        """
        graph, finite, errors = product_graph(equation), np.isfinite(result["dwell"]), list[float]()
        pace = max(np.abs(quantity.constant).max(initial=0) for quantity in (graph.energy, graph.forward))
        longest = max(result["dwell"][finite].sum(), np.nan_to_num(result["transfer_time"]), 1 / (pace or 1))
        initial = equation.flattened(self._state(equation).density())
        for digits in DIGITS:
            s = 10.0**-digits / longest * np.arange(1, 4)
            try:
                transform = _on_sites(equation, solve(graph, initial, s.astype(complex), flows=False).amplitude)
            except AtPole:
                return min(errors) if len(errors) > 1 else None
            expected = _losses(equation, np.tensordot(TO_ZERO, transform, 1))
            stays = np.einsum("k,kii->i", TO_ZERO * s, transform).real
            if not finite.all():
                del expected["dwell"]
                expected["share"] = stays / stays.sum()
            errors.append(_difference(result, {**expected, "remaining": stays.sum()}))
            if errors[-1] <= self.job.tol:
                break
        return min(errors)


def _on_sites(equation: Equation, states: np.ndarray) -> np.ndarray:
    """ρ (…, site, site) from amplitudes on the product graph."""
    return states[:, : equation.size**2].reshape(-1, equation.size, equation.size)


def _losses(equation: Equation, integral: np.ndarray) -> Variables:
    """The variables that follow from ∫ρ dt. The decay is read from H itself, as Γ = i(H − H†) less the traps."""
    dwell = integral.diagonal().real
    h = site_graph(equation._replace(trap=equation.trap.times(0))).dense()[0]
    decayed = np.einsum("ij,ji->i", 1j * (h - h.conj().T), integral).real
    return {"decayed": decayed, "trapped": equation.trap.constant[0] * dwell, "dwell": dwell}


def _difference(result: Variables, expected: Variables) -> float:
    errors = [np.abs(result[name] - value).max() / max(1, np.abs(value).max()) for name, value in expected.items()]
    return float(np.nan_to_num(np.max(errors), nan=np.inf))
