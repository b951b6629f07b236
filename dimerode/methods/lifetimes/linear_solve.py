"""A constant network followed for ever, by linear solves and with no end time."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from dimerode.equation.equation import Equation
from dimerode.equation.generator import drained_graph, product_graph
from dimerode.equation.problem import Problem
from dimerode.equation.quantity import Quantity, stack
from dimerode.kernel.block import REALS
from dimerode.kernel.lifetimes import Limits, Workspace, solve_small
from dimerode.kernel.residual import Liouvillian
from dimerode.methods.lifetimes.dark import THRESHOLD, DarkStates
from dimerode.methods.lifetimes.outcome import Outcome
from dimerode.methods.lifetimes.resolvent import Refined, Solver, hermitian_part, reduced_solver, sparse_solver
from dimerode.methods.stepping.packing import aligned
from dimerode.model.errors import SolverError
from dimerode.monitor import Monitor

SMALL = 14  # up to this many sites, the whole generator is factorised, in the kernel


class LinearSolve:
    """X = ∫ρ dt solves LX = −ρ(0)."""

    @staticmethod
    def work(problem: Problem) -> float:
        """Infinite unless the problem is constant, and small enough."""
        equation = problem.equation
        is_plain = equation.collapse.vanishes() and equation.collective.vanishes() and not equation.thermal
        if equation.drives or problem.unravelling or not is_plain or len(problem.populations()) > 1:
            return np.inf
        return 1.0 if within_reach(equation.size, len(equation.places.pairs), problem.density) else np.inf

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self.problem, self.monitor = problem, monitor
        monitor.labels.update(form="condensed", series="linear solve")

    def solve(self) -> Outcome:
        """What stays for ever, and the problem's integrals."""
        problem, equation = self.problem, self.problem.equation
        rho = hermitian_part(problem.densities()[0])
        stays, dwell, moment, coherence = follow_for_ever(equation, rho, problem.promised, self.monitor)
        stays = np.where(stays > THRESHOLD * problem.populations()[:, None], stays, 0)
        losses = np.abs(equation.decay.constant) + equation.trap.constant
        if equation.may_grow and (lasting := (stays * losses).any(axis=1)).any():
            where = equation.members.describe(int(lasting.argmax()))
            raise SolverError(f"gain feeds the losses for ever{where}, so they have no limit; give a finite until=")
        i, j, weight = problem.integrands
        on, off = i == j, i != j
        totals, moments = np.zeros((2, len(stays), i.size))
        rates = weight.constant[:, on].real
        endless = (stays[:, i[on]] > 0) & (rates != 0)
        totals[:, on] = np.where(endless, np.inf, rates * np.maximum(dwell, 0)[:, i[on]])
        moments[:, on] = rates * moment[:, i[on]]
        keys = equation.entry(*equation.places.pairs.T)
        dimer = keys.argsort()[np.sort(keys).searchsorted(equation.entry(i[off], j[off]))]
        totals[:, off] = (weight.constant[:, off] * coherence[:, dimer]).real
        return Outcome(stays, totals, moments, np.inf)


def within_reach(size: int, dimers: int, noisy: bool) -> bool:
    """Whether linear solves take minutes at the most. A larger network is integrated, as a driven one is."""
    return size <= (4000 if not noisy else 1200 if _suits_sparse_lu(size, dimers) else 500)


def _suits_sparse_lu(size: int, dimers: int) -> bool:
    return size <= 24 or dimers <= 1.2 * size


def follow_for_ever(equation: Equation, rho: np.ndarray, tol: float, monitor: Monitor) -> Limits:
    """The limits of every member of a batch."""
    members, n, (i, j) = equation.members.size, equation.size, equation.places.pairs.T
    energy = equation.energy.constant
    centred = energy - (energy.max(axis=1, keepdims=True) + energy.min(axis=1, keepdims=True)) / 2
    equation = equation._replace(energy=Quantity(centred))
    in_lanes = n <= SMALL and not equation.may_grow
    rows = -(-members // REALS) * REALS if in_lanes else members  # the last member fills the spare lanes
    generator, scale = _generator(equation, rows), _by_member([_scale(equation)[:, None]], rows)[0]
    stays, dwell, moment = np.zeros((3, rows, n))
    limits, solved = Limits(stays, dwell, moment, np.zeros((rows, i.size), complex)), np.zeros(rows, bool)
    if in_lanes:
        moments = not equation.trap.vanishes()
        solve_small(generator, equation.places.pairs, THRESHOLD * scale, moments, _workspace(rho), limits, solved)

    for member in np.flatnonzero(~solved[:members]).tolist():
        monitor.window = (member / members, 0)
        case = _Member(equation, generator, member, float(scale[member]), monitor.poll)
        mean, integral, moment, endless = case.solve(rho)
        limits.stays[member], limits.dwell[member] = mean.diagonal().real, integral.diagonal().real
        limits.moment[member], limits.coherence[member] = (
            moment.diagonal().real,
            np.where(endless, np.nan, integral[i, j]),
        )
        if case.doubt > tol and len(monitor.warnings) < 3:
            monitor.warnings.append(
                f"the answer is uncertain{equation.members.describe(member)}: some modes decay, or some levels differ, "
                f"by about {THRESHOLD:g} of the size of H, and doubles cannot tell such slow modes from dark states. "
                "Add a small decay, or ask for a finite time with until="
            )
    return Limits(*(array[:members] for array in limits))


def _workspace(rho: np.ndarray) -> Workspace:
    n = len(rho)
    matrices, small = aligned(7, 2, n, n, REALS, dtype=float), aligned(3, REALS, dtype=float)
    matrices[0, 0], matrices[1] = np.eye(n)[..., None], np.array([rho.real, rho.imag])[..., None]
    lu = aligned(n * n + 2, n * n, REALS, dtype=float, zeros=False)
    return Workspace(lu[2:], np.empty((n * n, REALS), np.int32), lu[:2], matrices, small[:2], small[2])


def _by_member(parts: list[np.ndarray], rows: int) -> np.ndarray:
    """Arrays (members or 1, entries) as one array (all the entries, rows)."""
    joined, first = np.empty((sum(part.shape[1] for part in parts), rows)), 0
    for part in parts:
        own, first = joined[first : first + part.shape[1]], first + part.shape[1]
        own[:, : len(part)], own[:, len(part) :] = part.T, part[-1:].T
    return joined


def _generator(equation: Equation, rows: int) -> Liouvillian:
    sites, (i, j), (source, target, rate) = np.arange(equation.size), equation.places.pairs.T, equation.hops()
    h = [
        (sites, sites, equation.energy.constant),
        (i, j, equation.forward.constant),
        (j, i, equation.backward.constant),
    ]
    drains = [(sites, equation.decay.constant), (sites, equation.trap.constant), (source, rate.constant)]
    parts = [(row, col, 1, -values.real) for row, col, values in h]
    parts += [(row, col, 0, values.imag) for row, col, values in h if values.dtype == complex]
    parts += [(where, where, 0, -0.5 * values) for where, values in drains]
    row, col = (np.concatenate([part[end] for part in parts]) for end in (0, 1))
    imaginary = np.concatenate([np.full(len(part[0]), part[2]) for part in parts])
    a, rates = _by_member([part[3] for part in parts], rows), _by_member([rate.constant], rows)
    used, hopping = a.any(axis=1), rates.any(axis=1)
    transfers = np.stack([target, target, source, source, 0 * source], axis=1)
    return Liouvillian(row[used], col[used], imaginary[used], a[used], transfers[hopping], rates[hopping] / 2)


def _scale(equation: Equation) -> np.ndarray:
    """The size of each member's H: the largest sum of moduli in a row. If H is zero, the rates stand in for it."""
    couplings = Quantity(np.abs(stack([equation.forward, equation.backward]).constant))
    rows = couplings.onto(equation.places.pairs.T.ravel(), equation.size).constant + np.abs(equation.energy.constant)
    rates = np.abs(stack([equation.decay, equation.trap, equation.jump]).constant).max(axis=1)
    return np.where(rows.any(axis=1), rows.max(axis=1), np.where(rates > 0, rates, 1))


class _Member:
    """One member that is large, or that has modes which are dark or nearly so."""

    def __init__(
        self, equation: Equation, generator: Liouvillian, member: int, scale: float, poll: Callable[[], None]
    ) -> None:
        self.equation, self.generator, self.member, self.scale, self.poll = (
            equation.rows(member),
            generator,
            member,
            scale,
            poll,
        )
        self.h = drained_graph(self.equation).dense()[0].astype(complex)
        self.hops = np.zeros((equation.size, equation.size))
        np.add.at(self.hops, (generator.transfers[:, 0], generator.transfers[:, 2]), 2 * generator.weight[:, member])
        self.doubt = 0.0

    def solve(self, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """ρ's mean over infinite time; the rest's integral, and that weighted by t; the dimers whose current lasts."""
        if self.equation.may_grow:
            return self._solve_general(rho)
        drain, population = -2 * self.h.diagonal().imag, rho.trace().real
        noisy, all_drained = self.hops.any(), drain.min() >= THRESHOLD * self.scale
        if noisy and all_drained:
            mean, integral, moment = self._by_resolvent(self._shifted_solver(), rho)
            return mean, integral, moment, self._carries_current(mean, population)

        modes = DarkStates(self.h + 0.5j * np.diag(drain), drain, self.scale)
        dark = modes.within(rho)
        if not noisy:
            solver = Refined(modes.integrate, self.generator, self.member, 0.0, self.poll)
            mean, integral = modes.mean(dark), solver(rho)
            moment, self.doubt = integral if self.equation.trap.vanishes() else solver(integral), solver.doubt
        elif np.abs(modes.dark[self.hops.any(axis=1)]).max(initial=0) > 1e-10:  # jumps feed the dark states
            mean, integral, moment = self._by_resolvent(self._shifted_solver(), rho)
            dark = dark + modes.within(np.diag(self.hops @ integral.diagonal().real))
        else:
            shifted = self._shifted_solver()

            def bright(x: np.ndarray) -> np.ndarray:
                return x - modes.on_sites(modes.within(x))

            mean, integral, moment = self._by_resolvent(lambda b: bright(shifted(bright(b))), bright(rho))
            mean = mean + modes.mean(dark)

        endless = self._carries_current(mean, population)
        if dark.trace().real > THRESHOLD * population:
            for turns in (0.7, 13.0, 370.0, 9100.0):
                endless |= self._carries_current(modes.later(dark, turns / self.scale), population * (1 + turns / 100))
        if modes.uncertain(dark, THRESHOLD * population):
            self.doubt = 1.0
        return mean, integral, moment, endless

    def _solve_general(self, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """With gain, or one-way couplings, modes are not orthogonal, and some may grow."""
        solver, grows = self._shifted_solver(), linalg.eigvals(self.h).imag.max() > 1e-7 * self.scale
        if not grows:  # (s − L)⁻¹ keeps the identity positive exactly if nothing grows faster than s
            lifetimes = linalg.eigvalsh(self._refined(solver)(np.eye(len(rho), dtype=complex)))
            grows = lifetimes[0] < -1e-12 * abs(lifetimes[-1])
        if grows:
            raise self._unbounded()
        mean, integral, moment = self._by_resolvent(solver, rho)
        if self.doubt > 0.1:
            # At an exceptional point a state grows as a power of t. Then s (s − L)⁻¹ ρ, its mean up to about t = 1/s,
            # falls far short of `mean`, which is taken over several times as long.
            earlier = THRESHOLD * self.scale * self._refined(solver)(rho).trace().real
            if mean.trace().real > 2 * max(earlier, rho.trace().real):
                raise self._unbounded()
        stays = mean.diagonal().real > THRESHOLD * rho.trace().real
        return mean, integral, moment, stays[self.equation.places.pairs].all(axis=1)

    def _unbounded(self) -> SolverError:
        return SolverError(
            f"a mode of the network grows without bound{self.equation.members.describe(self.member)}, so nothing has "
            "a limit; add decay, or ask for a finite time with until="
        )

    def _refined(self, solver: Solver) -> Refined:
        return Refined(solver, self.generator, self.member, THRESHOLD * self.scale, self.poll)

    def _shifted_solver(self) -> Solver:
        shift = THRESHOLD * self.scale
        if not (self.hops.any() and _suits_sparse_lu(self.equation.size, len(self.equation.places.pairs))):
            return reduced_solver(-1j * self.h, self.hops, shift, self.poll)
        return sparse_solver(-1j * product_graph(self.equation).matrix(), shift)

    def _by_resolvent(self, solver: Solver, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        refined = self._refined(solver)
        mean, integral = refined.split(rho)
        if np.abs(mean).max() > 1e-22 * np.abs(rho).max():
            integral = refined.split(rho - mean)[1]
        moment = integral if self.equation.trap.vanishes() else refined.split(integral)[1]
        self.doubt = refined.doubt
        return mean, integral, moment

    def _carries_current(self, rho: np.ndarray, population: float) -> np.ndarray:
        i, j = self.equation.places.pairs.T
        return np.abs((self.h[j, i] * rho[i, j]).imag) > 1e-11 * population * np.abs(self.h[j, i])
