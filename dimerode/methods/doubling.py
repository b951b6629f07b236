"""Long or stiff runs of a small constant model: one short step's propagator U, doubled again and again.

The cost grows with the logarithm of rate × time. E = U − 1 is what is carried, as E ← 2E + E², because U itself would
round away the slow rates beside the fast ones.
"""

import math
from collections.abc import Callable

import numpy as np

from dimerode.equation.bounds import Bounds
from dimerode.equation.problem import Frames, Problem
from dimerode.methods.rounding import overflow
from dimerode.monitor import Monitor

STEP = 1 / 16  # the size of the generator times the first step
ORDER = 10  # then reaches rounding, for ρ as well as for c
LARGEST = 4096
WORK_BYTES = 2**28


def real_generator(liouvillian: np.ndarray, size: int) -> np.ndarray:
    """dρ/dt = Lρ as a real equation for Re ρ + Im ρ, which holds all of a Hermitian ρ."""
    swapped = liouvillian.imag.reshape(*liouvillian.shape[:-1], size, size).swapaxes(-1, -2)
    return liouvillian.real + swapped.reshape(liouvillian.shape)


def from_real(x: np.ndarray, size: int) -> np.ndarray:
    """The flattened ρ, from Re ρ + Im ρ."""
    return (0.5 + 0.5j) * x + (0.5 - 0.5j) * x.reshape(*x.shape[:-1], size, size).swapaxes(-1, -2).reshape(x.shape)


class Doubling:
    """Reaches each time by the binary digits of its number of steps."""

    @staticmethod
    def work(problem: Problem, bounds: Bounds) -> float:
        """Infinite unless the problem is constant and small."""
        size, states, outputs = problem.initial.shape[1], len(problem.who), problem.times.size
        if problem.equation.drives or problem.unravelling or size > LARGEST or problem.equation.matrices > 1:
            return math.inf
        levels = math.log2(2 + bounds.pace * problem.duration / STEP)
        each = 2.0 * size**2 * (1 if problem.density else 4)
        integrals = 0 if not problem.integrands.i.size else 2 if problem.density else 4 * size + 2000 / size**2
        flops = each * states * ((levels + ORDER) * size + levels * outputs * (1 + integrals))
        return flops / 3e10 + states * (levels + ORDER) * (2e-5 + outputs * size * 4e-9)

    def __init__(self, problem: Problem, bounds: Bounds, monitor: Monitor) -> None:
        self.problem, self.bounds, self.monitor = problem, bounds, monitor
        self.graph = bounds.generator.state_graph()
        monitor.labels.update(form="condensed", series="doubling")

    def advance(self, times: np.ndarray, into: np.ndarray | None = None) -> Frames:
        """The states at some times, each reached from the start."""
        problem, size = self.problem, self.graph.size
        states, watch = len(problem.who), slice(None) if problem.watch is None else problem.watch
        values = np.empty((states, times.size, np.arange(size)[watch].size), complex) if into is None else into
        totals = np.zeros((states, times.size, problem.integrands.i.size))
        moments = np.zeros((states, totals.shape[2]))
        block = max(1, WORK_BYTES // (16 * size ** (2 if totals.size and not problem.density else 1) * 8))
        for state, member in enumerate(problem.who):
            self.monitor.window = (state / states, 0)
            initial = problem.initial[state % len(problem.initial)]
            for first in range(0, times.size, block):
                some = slice(first, first + block)
                with np.errstate(over="ignore", invalid="ignore"):
                    y, totals[state, some], moments[state] = self._solve(
                        member, initial, np.abs(times[some] - problem.start)
                    )
                if not (finite := np.abs(y).max(axis=1) < 1e150).all():
                    where = f"t = {times[some][finite.argmin()]:.6g}{problem.equation.members.describe(member)}"
                    raise overflow(problem, where)
                values[state, some] = y[:, watch]
        totals *= problem.direction
        return Frames(values, totals, moments + problem.start * totals[:, -1])

    def _solve(
        self, member: int, initial: np.ndarray, elapsed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        problem, n = self.problem, self.problem.equation.levels
        generator = -1j * self.graph.rows(np.array([member])).dense()[0]
        if problem.density:
            generator, initial = real_generator(generator, n), initial.real + initial.imag
        scale = max(np.abs(generator).sum(axis=0).max(), np.abs(generator).sum(axis=1).max(), 1e-300)
        longest = max(np.abs(elapsed).max(), 1e-300)
        step = 2.0 ** math.floor(math.log2(min(STEP / scale, longest)))
        whole, fraction = np.divmod(elapsed / step, 1)
        a = step * generator
        e = a / ORDER
        for k in range(ORDER - 1, 0, -1):
            e = (a + a @ e) / k
        y = _sum_series(_series(initial, lambda term: a @ term), fraction, 0)

        # X(t) = ∫ρ and M(t) = ∫tρ obey X(a + b) = X(b) + U(b) X(a), and M(a + b) = M(b) + U(b) (M(a) + b X(a)).
        tallied = problem.integrands.i.size > 0
        if tallied:
            rho = initial if problem.density else np.outer(initial, initial.conj())
            terms = _series(rho, lambda x: a @ x if problem.density else a @ x + x @ a.conj().T)
            x, m = step * _sum_series(terms, fraction, 1), step**2 * _sum_series(terms, fraction[-1:], 2)
            x_step, m_step = step * _sum_series(terms, np.ones(1), 1), step**2 * _sum_series(terms, np.ones(1), 2)
        while whole.any():
            self.monitor.poll()
            whole, digit = np.divmod(whole, 2)
            odd = np.flatnonzero(digit)
            y[odd] += y[odd] @ e.T
            if tallied:
                if digit[-1]:
                    m = m_step + self._carry(e, m + step * x[-1:])
                x[odd] = x_step + self._carry(e, x[odd])
                m_step = m_step + self._carry(e, m_step + step * x_step)
                x_step = x_step + self._carry(e, x_step)
            if whole.any():
                e, step = 2 * e + e @ e, 2 * step
            self.monitor.counts["doublings"] += 1

        centre = self.bounds.centre[member % self.bounds.centre.size]
        y = from_real(y, n) if problem.density else y * np.exp(-1j * centre * elapsed)[:, None]
        if not tallied:
            return y, np.zeros((len(y), 0)), np.zeros(0)
        return y, self._read(member, x), self._read(member, m)[0]

    def _carry(self, e: np.ndarray, x: np.ndarray) -> np.ndarray:
        """U applied to a stack of densities."""
        x = x + x @ e.T if self.problem.density else x + e @ x
        return x if self.problem.density else x + x @ e.conj().T

    def _read(self, member: int, x: np.ndarray) -> np.ndarray:
        n, (i, j, quantity) = self.problem.equation.levels, self.problem.integrands
        rho = from_real(x, n).reshape(-1, n, n) if self.problem.density else x
        return (quantity.constant[member % len(quantity.constant)] * rho[:, i, j]).real


def _series(first: np.ndarray, apply: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    terms = [first]
    for k in range(1, ORDER + 1):
        terms.append(apply(terms[-1]) / k)
    return np.array(terms)


def _sum_series(terms: np.ndarray, fraction: np.ndarray, lift: int) -> np.ndarray:
    """At each fraction θ of a step: the series (lift 0), its integral (1), or the integral of θ times it (2)."""
    powers = np.arange(len(terms)) + lift
    return np.tensordot(fraction[:, None] ** powers / (powers if lift else 1), terms, 1)
