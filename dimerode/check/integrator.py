"""The witness for driven runs: SciPy's DOP853 on the undecomposed equation, calling the user's values directly."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse

from dimerode.equation.bounds import find_bounds
from dimerode.equation.equation import Equation
from dimerode.equation.pieces import Fitter
from dimerode.equation.problem import Problem
from dimerode.model.expression import evaluate, walk
from dimerode.model.model import KINDS, Model
from dimerode.model.terms import Term


class Integrator:
    """One member's Schrödinger or Lindblad equation, read from the network's terms as the user wrote them.

    It takes only the edges of the drives' pieces from the product, and restarts at each, so that it sees every pulse.
    """

    def __init__(self, model: Model, equation: Equation, span: tuple[float, float], density: bool, tol: float) -> None:
        self.model, self.equation, self.span, self.density = model, equation, span, density
        self.tol = max(1e-3 * tol, 3e-14)
        self.direction = -1 if span[1] < span[0] else 1
        self.bounds = find_bounds(Problem(equation, np.zeros(1, int), np.zeros((1, 0)), *span, tol, density=density))
        self.timed = [term for term in model.terms if term.node.timed]
        self.constants = {kind: np.zeros(model.places.count(kind), complex) for kind in KINDS}
        for term in model.terms:
            if not term.node.timed:
                self.constants[term.kind][term.where] += self._value(term, 0.0)
        sites, (i, j) = np.arange(model.size), model.places.pairs.T
        where = np.concatenate([sites, i, j]), np.concatenate([sites, j, i])
        self.matrix = sparse.csr_array((np.arange(1, where[0].size + 1), where), shape=(model.size, model.size))
        self.order = self.matrix.data - 1

    def _value(self, term: Term, t: float) -> np.ndarray:
        members = self.equation.members
        params = {
            name: members.params[name][0, term.where if name in members.sweep.per else 0]
            for name in term.node.names & members.params.keys()
        }
        return term.weight * evaluate(term.node, np.float64(t), params)

    def _edges(self) -> Iterator[np.ndarray]:
        fitter = Fitter(self.equation, float(self.bounds.strength.sum()), self.bounds.pace / 8, self.direction)
        clock, stop = self.direction * self.span[0], self.direction * self.span[1]
        horizon = stop - clock
        while clock < stop:
            edges = fitter.fit(clock, stop, 100 * self.tol / horizon, horizon).edges
            clock = edges[-1]
            yield self.direction * edges

    def seconds(self, limit: float) -> float:
        """A rough cost of `solve`. The count stops once it has passed `limit`."""
        size, entries = self.model.size, self.matrix.nnz
        call = 6e-5 + 4e-6 * sum(3 + len(walk(term.node)) for term in self.timed) + 2e-8 * entries
        call += (4e-9 * entries + 4e-8 * size) * (size if self.density else 1)
        seconds = call * 20 * self.bounds.pace * abs(self.span[1] - self.span[0])
        for edges in self._edges() if seconds <= limit else ():
            seconds += (60 * call + 2e-4) * (edges.size - 1)
            if seconds > limit:
                break
        return seconds

    def _derivative(self, t: float, y: np.ndarray, centre: float) -> np.ndarray:
        """The state's derivative in a frame that turns at `centre`, then those of `decayed`, `trapped` and `dwell`."""
        model, size = self.model, self.model.size
        v = {kind: constant.copy() for kind, constant in self.constants.items()}
        for term in self.timed:
            v[term.kind][term.where] += self._value(term, t)
        source, target = model.places.jumps.T
        decay = v["decay"].real - 2 * model.frequency * v["energy"].imag
        drain = decay + v["trap"].real + v["dephasing"].real + np.bincount(source, v["jump"].real, size)
        couplings = np.concatenate([v["coupling"] + v["forward"], v["coupling"].conj() + v["backward"]])
        diagonal = model.frequency * v["energy"].real - centre - 0.5j * drain
        self.matrix.data = np.concatenate([diagonal, model.frequency * couplings])[self.order]
        if self.density:
            rho = y[: size * size].reshape(size, size)
            p, half = rho.diagonal().real, -1j * (self.matrix @ rho)
            refill = v["dephasing"].real * p + np.bincount(target, v["jump"].real * p[source], size)
            change = (half + half.conj().T + np.diag(refill)).ravel()
        else:
            p, change = np.abs(y[:size]) ** 2, -1j * (self.matrix @ y[:size])
        return np.concatenate([change, decay * p, v["trap"].real * p, p])

    def solve(self, initial: np.ndarray, times: np.ndarray, poll: Callable[[], None]) -> tuple[np.ndarray, np.ndarray]:
        """The state at each time; and `decayed`, `trapped` and `dwell` at the end of the span, as (3, site)."""
        from scipy.integrate import solve_ivp  # slow to import

        y, centre = np.concatenate([initial, np.zeros(3 * self.model.size)]), float(self.bounds.centre[0])
        states, clocks = np.tile(initial, (times.size, 1)), self.direction * times
        for begin, end in (piece for edges in self._edges() for piece in pairwise(edges)):
            nudge = min(8 * np.spacing(max(abs(begin), abs(end))), abs(end - begin) / 2)
            low, high = min(begin, end) + nudge, max(begin, end) - nudge  # a jump may lie on either edge

            def derivative(
                elapsed: float, y: np.ndarray, t: float = begin, low: float = low, high: float = high
            ) -> np.ndarray:
                poll()
                return self._derivative(min(max(t + elapsed, low), high), y, centre)

            inside = slice(*np.searchsorted(clocks, [self.direction * begin, self.direction * end], "right"))
            wanted = inside.start < inside.stop
            run = solve_ivp(
                derivative, (0, end - begin), y, "DOP853", dense_output=wanted, rtol=self.tol, atol=self.tol
            )
            y = run.y[:, -1] if run.success else np.full_like(y, np.nan)
            if wanted:
                states[inside] = run.sol(times[inside] - begin)[: initial.size].T if run.success else np.nan
            if not run.success:
                states[inside.start :] = np.nan
                break
        states *= np.exp(-1j * centre * (times - self.span[0]))[:, None]
        return states, y[initial.size :].real.reshape(3, -1)
