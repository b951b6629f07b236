"""`propagator` and `floquet`: every site's evolution at once, and its modes over one period."""

from collections.abc import Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg

from dimerode.equation.bounds import find_bounds
from dimerode.equation.equation import Equation
from dimerode.equation.graph import site_graph
from dimerode.equation.pieces import Fitter
from dimerode.equation.problem import Problem
from dimerode.execution.average import Arrays
from dimerode.execution.batches import Job
from dimerode.execution.execute import Execution, execute
from dimerode.methods.planner import propagation
from dimerode.model.errors import ModelError
from dimerode.model.expression import Node, evaluate, walk
from dimerode.model.limits import require_memory
from dimerode.model.model import Model
from dimerode.model.network import Network, model_of
from dimerode.model.numbers import run_times, tolerance
from dimerode.model.sweep import Members, Sweep
from dimerode.model.values import as_node
from dimerode.monitor import Monitor
from dimerode.results.dataset import Layout

REPEATS = (1, 2, 3, 7, 29)  # H is compared with itself after these numbers of periods
SPREAD = 32  # the largest ratio of periods among members whose drives are fitted together
UNDERFLOW = 1e-145  # the stepper's norms are squares, so it does not control errors far below this


def propagator(
    network: Network,
    times: Any,
    *,
    params: Mapping[str, Any] | None = None,
    tol: float = 1e-8,
    execution: Execution | None = None,
) -> xr.Dataset:
    """U(t), with c(t) = U(t) c(0), as `propagator(time, site, source)`.

    Decay and traps are in it. The arguments are those of `simulate`.
    """
    model = _coherent(network, "a propagator")
    sweep = Sweep(model, params)
    layout = Layout(model, sweep, {"time": run_times(times, 0.0)})
    layout.add("propagator", ("time",))
    return execute(_Propagator(model, sweep, layout, tolerance(tol)), execution)


def floquet(
    network: Network,
    period: float | str,
    *,
    params: Mapping[str, Any] | None = None,
    tol: float = 1e-8,
    execution: Execution | None = None,
) -> xr.Dataset:
    """The modes of one period: U(period) |u⟩ = exp(−i ε period/ħ) |u⟩.

    Args:
        network: The model. It is refused if it does not have this period.
        period: A number, or an expression in the parameters, such as "2*pi/w".
        params: A value for each parameter. A list becomes a dimension.
        tol: Bounds the error of U.
        execution: Threads, a progress bar, a cluster, a store.

    Returns:
        `quasienergy(mode)`, ascending in the zone centred on 0, and complex if the network has loss or gain; and
        `floquet_state(mode, site)` at t = 0, each of unit length. Without loss, the states are orthonormal.
    """
    model, node = _coherent(network, "Floquet modes"), as_node(period, "period")
    if node.timed:
        raise ModelError("period reads the time; give a number, or an expression in the parameters such as '2*pi/w'")
    sweep = Sweep(model, params, required=node.names)
    for name in node.names & sweep.per.keys():
        raise ModelError(
            f"period reads {name!r}, which has one value for each {sweep.per[name]}; a network has one period"
        )
    job = _Floquet(model, sweep, Layout(model, sweep, {}), tolerance(tol), node)
    result = execute(job, execution)
    levels = result.quasienergy
    if not (job.lossy or (execution and execution.store) or levels.values.imag.any()):
        result["quasienergy"] = levels.copy(data=levels.values.real.copy())
    return result


def _coherent(network: Network, what: str) -> Model:
    model = model_of(network)
    if model.noisy:
        raise ModelError(
            f"with dephasing or jumps, amplitudes have no {what.removeprefix('a ')}; use dm.simulate, or remove them "
            "with network.replace(dephasing=0, jumps=None)"
        )
    require_memory(16.0 * 6 * model.size**2, f"{what} of {model.size:,} sites", "evolve single states with dm.simulate")
    return model


def _loses(equation: Equation) -> bool:
    return not (equation.hermitian and equation.loss().vanishes())


class _Columns(Job):
    """A run that starts each member on every site in turn."""

    def state_bytes(self) -> float:
        return super().state_bytes() * self.model.size

    def problem(self, equation: Equation, members: np.ndarray, stop: float, tol: float) -> Problem:
        return Problem(equation, members.repeat(equation.size), np.eye(equation.size, dtype=complex), 0.0, stop, tol)

    def matrices(self, problem: Problem, times: np.ndarray, monitor: Monitor) -> np.ndarray:
        """U as (member, time, site, source)."""
        size = self.model.size
        columns = propagation(problem, times.size, monitor, may_double=True).advance(times).values
        return columns.reshape(-1, size, times.size, size).transpose(0, 2, 3, 1)


class _Propagator(_Columns):
    task = "propagator"

    def __init__(self, model: Model, sweep: Sweep, layout: Layout, tol: float) -> None:
        super().__init__(model, sweep, layout, tol)
        self.span = (0.0, float(layout.axes["time"][-1]))

    def settings(self) -> dict[str, Any]:
        return {}

    def fill(self, equation: Equation, out: Arrays, monitor: Monitor) -> None:
        problem = self.problem(equation, np.arange(equation.members.size), self.span[1], self.tol)
        out["propagator"][:] = self.matrices(problem, self.layout.axes["time"], monitor)


class _Floquet(_Columns):
    task = "floquet"

    def __init__(self, model: Model, sweep: Sweep, layout: Layout, tol: float, period: Node) -> None:
        super().__init__(model, sweep, layout, tol)
        self.period = period
        self.span = (0.0, float(self._periods(sweep.members(0, 1))[0]))
        self.lossy = self._may_lose()
        # A callable energy may turn complex in any member, and by then a store has fixed its types.
        opaque = any(node.op == "callable" for term in model.terms if term.kind == "energy" for node in walk(term.node))
        layout.add("quasienergy", dtype=complex if self.lossy or opaque else float)
        layout.add("floquet_state")

    def settings(self) -> dict[str, Any]:
        return {"period": self.period}

    def least_batch(self) -> int:
        return min(32, super().least_batch())

    def _may_lose(self) -> bool:
        """Whether the network shows loss or gain before any member is solved."""
        complex_names = {name for name, given in self.sweep.fixed.items() if given.values.dtype == complex}
        for term in self.model.terms:
            if term.kind in ("decay", "trap") and term.weight.any():
                return True
            leaves = [node.leaf.function.values if node.op == "samples" else node.leaf for node in walk(term.node)]
            typed = any(map(np.iscomplexobj, leaves)) or term.node.names & complex_names
            if term.kind == "energy" and (typed or term.weight.imag.any()):
                return True
        ends = {0, self.sweep.size - 1}
        return not self.model.hermitian or any(not self.with_equation(k, k + 1, Equation.loss).vanishes() for k in ends)

    def _periods(self, members: Members) -> np.ndarray:
        periods = np.broadcast_to(evaluate(self.period, None, members.params), (members.size, 1))[:, 0]
        if not (valid := np.isfinite(periods) & (periods.real > 0) & (periods.imag == 0)).all():
            k = int(valid.argmin())
            raise ModelError(f"period is {periods[k]:g}{members.describe(k)}; it must be a finite time above 0")
        return periods.real

    def fill(self, equation: Equation, out: Arrays, monitor: Monitor) -> None:
        periods, first = self._periods(equation.members), equation.members.start
        if periods.max() > SPREAD * periods.min():  # the fastest drive would be followed through the longest period
            for low, high in pairwise((0, periods.size // 2, periods.size)):
                part = {name: array[low:high] for name, array in out.items()}
                self.with_equation(first + low, first + high, partial(self.fill, out=part, monitor=monitor))
            return
        # Members with periods of like length run together, and each is read at its own.
        octave = np.floor(np.log2(periods / periods.min()))
        for members in (np.flatnonzero(octave == k) for k in np.unique(octave)):
            times, which = np.unique(periods[members], return_inverse=True)
            # A quasienergy's error is U's over the period, and over the eigenvalue's modulus if that is small.
            tol = 1e-15 if _loses(equation) else 0.1 * self.tol * min(1, times[0]) / np.sqrt(equation.size)
            problem = self.problem(equation, members, times[-1], tol)
            if equation.drives:
                self._require_periodic(problem, members, periods)
            for member, u in zip(
                members, self.matrices(problem, times, monitor)[np.arange(members.size), which], strict=True
            ):
                self._diagonalise(u, periods[member], equation, int(member), out, monitor)

    def _require_periodic(self, problem: Problem, members: np.ndarray, periods: np.ndarray) -> None:
        """Compare H with itself whole periods later, inside every piece of the first two, so that pulses are seen."""
        equation, bounds = problem.equation, find_bounds(problem)
        last = min((samples.times[-1] for samples in self.model.samples), default=np.inf)
        fitter, stop = Fitter(equation, float(bounds.strength.sum()), bounds.pace, 1), min(2 * problem.stop, last)
        edges = np.zeros(1)
        while edges[-1] < stop:
            edges = np.append(edges, fitter.fit(edges[-1], stop, 1e-6 / stop, stop).edges[1:])
        wide = np.diff(edges) > 1e-11 * stop
        inside = (edges[:-1][wide, None] + np.diff(edges)[wide, None] * [0.1234, 0.4321, 0.7713]).ravel()
        _, _, h = site_graph(equation).entries()
        t = inside % periods[:, None]
        now = h.at(equation.member_channels(t))[members]
        size = np.abs(now - h.constant[members % len(h.constant), None]).max(axis=(1, 2))
        for repeat in REPEATS:
            later = t + repeat * periods[:, None]
            change = np.abs(h.at(equation.member_channels(np.where(later <= last, later, t)))[members] - now).max(
                axis=2
            )
            if (wrong := change > 1e-7 * repeat * size[:, None]).any():
                k, point = np.argwhere(wrong)[0]
                member, gap = members[k], change[k, point] / self.model.frequency
                raise ModelError(
                    f"the network does not have the period {periods[member]:.10g}{equation.members.describe(member)}: "
                    f"H differs by {gap:.2g} between t = {t[member, point]:.6g} and "
                    f"t = {later[member, point]:.6g}. Give its period in full, such as '2*pi/w'"
                )

    def _diagonalise(
        self, u: np.ndarray, period: float, equation: Equation, member: int, out: Arrays, monitor: Monitor
    ) -> None:
        lossy, (triangle, states) = _loses(equation), linalg.schur(u, "complex")
        values, size, condition = triangle.diagonal(), np.abs(triangle).max(), np.ones(1)
        if lossy and np.abs(np.triu(triangle, 1)).max() > 1e-11 * size:  # else the Schur vectors are the modes
            values, states = linalg.eig(u)
            # An eigenvalue magnifies U's rounding by the length of its row of the inverse of the modes.
            _, singular, right = linalg.svd(states)
            condition = np.linalg.norm(right.T / np.maximum(singular, 1e-30), axis=1)
        rounding = 1e-15 * size + UNDERFLOW
        with np.errstate(divide="ignore", invalid="ignore"):
            resolved = np.where(np.abs(values) > 10 * rounding, np.log(np.abs(values)), np.nan)
        energies = (-np.angle(values) + 1j * resolved if lossy else -np.angle(values)) / period
        allowed = np.abs(values) * self.tol * max(period, np.abs(np.nan_to_num(resolved)).max())
        if lossy and not (allowed > condition * rounding).all():
            why = (
                "their modes are so nearly parallel, as at an exceptional point or on a long non-reciprocal chain, "
                "that doubles cannot tell them apart. dm.propagator holds there too"
                if (allowed > rounding).all()
                else "their modes decay so much within one period, or change so little, that doubles cannot follow "
                "them. Those that are lost altogether are NaN"
            )
            monitor.warnings.append(f"some quasienergies are uncertain{equation.members.describe(member)}: {why}")
        order = np.lexsort((energies.imag, np.round(-np.angle(values), 11)))
        states = states[:, order].T
        # The first of each state's largest amplitudes is made real, so that runs agree on the phase.
        leading = states[
            np.arange(len(states)), (np.abs(states) > 0.999 * np.abs(states).max(axis=1)[:, None]).argmax(axis=1)
        ]
        out["quasienergy"][member] = energies[order] / self.model.frequency
        out["floquet_state"][member] = states * (np.abs(leading) / leading)[:, None]
