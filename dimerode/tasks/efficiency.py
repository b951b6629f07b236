"""`efficiency`: where an excitation ends up, how long it takes, and which way it goes."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dimerode.check.compare import EfficiencyCheck
from dimerode.equation.binding import bind
from dimerode.equation.bounds import find_bounds
from dimerode.equation.equation import Equation
from dimerode.equation.problem import Frames, Integrands, Problem
from dimerode.equation.quantity import Quantity, stack
from dimerode.execution.average import Arrays
from dimerode.execution.batches import Job
from dimerode.execution.execute import Execution, execute
from dimerode.methods.lifetimes.dark import THRESHOLD
from dimerode.methods.lifetimes.linear_solve import SMALL, follow_for_ever, within_reach
from dimerode.methods.planner import initial_states, needs_density, propagation
from dimerode.methods.stepping.stepper import Stepping
from dimerode.model.ensemble import Ensemble
from dimerode.model.errors import ModelError, SolverError
from dimerode.model.model import Model
from dimerode.model.network import Network, model_of
from dimerode.model.numbers import real_number, tolerance
from dimerode.model.states import State, read_state
from dimerode.model.sweep import Sweep
from dimerode.monitor import Monitor
from dimerode.results.dataset import Layout
from dimerode.tasks.measure import Snapshot

NAMES = ("efficiency", "remaining", "transfer_time", "trapped", "decayed", "dwell", "share", "transferred")
NONLINEAR = ("transfer_time", "share")
MARGIN = 1e-3  # of tol, for the amplitudes: a transfer time divides by an efficiency that may be small
# An integration to infinite time gives up after about this many seconds' worth of work, counted and not timed:
STALLED_WORK = 2.0  # if the population has stopped falling
SLOW_WORK = 20.0  # for each group of members, if it falls too slowly
MOST_DOUBLINGS = 100


def efficiency(
    network: Network,
    initial: Any,
    *,
    params: Mapping[str, Any] | None = None,
    until: float = math.inf,
    tol: float = 1e-8,
    check: bool = False,
    ensemble: Ensemble | None = None,
    execution: Execution | None = None,
) -> xr.Dataset:
    """Follow an excitation from t = 0 until it is trapped, has decayed, or can go nowhere: η = Σ_i ∫ trap_i p_i dt.

    Args:
        network: The model, constant or driven.
        initial: The state at t = 0, as for `simulate`.
        params: A value for each parameter. A list becomes a dimension.
        until: Stop at this time instead.
        tol: Times max(1, a variable's size), bounds its error.
        check: Compare with an independent solution, add `check_error`, and warn if that passes 100 × `tol`.
        ensemble: Samples of random parameters, or of trajectories.
        execution: Threads, a progress bar, a cluster, a store.

    Returns:
        After the sweep's dimensions: `efficiency`, `remaining` and `transfer_time`; `trapped`, `decayed`, `dwell`
        (∫ p dt) and `share` (of the dwell) over `site`; and `transferred` (∫ current dt) over `dimer`.
    """
    model = model_of(network)
    until = math.inf if isinstance(until, float | np.floating) and until == math.inf else real_number(until, "until")
    if until <= 0:
        raise ModelError(f"until is {until:g}; it must be a time after 0, or be left out to follow the state for ever")
    sweep = Sweep(model, params, ensemble)
    density = needs_density(model, sweep)
    state = read_state(initial, model.places.labels)
    layout = Layout(model, sweep, {})
    for name in NAMES:
        if name not in NONLINEAR or sweep.averaged or not sweep.unravelled:
            layout.add(name)
    job = _Efficiency(model, sweep, layout, tolerance(tol), state, until, density)
    if check:
        job.check = EfficiencyCheck(job, state, until)
        layout.add("check_error")
    return execute(job, execution)


class _Integrals(NamedTuple):
    """What either way of solving finds, with a row for each member."""

    left: np.ndarray  # (member, site) the population at the end, or its mean over infinite time
    dwell: np.ndarray
    decayed: np.ndarray
    trapped: np.ndarray
    transferred: np.ndarray  # (member, dimer)
    moment: np.ndarray  # (member,) Σ_i ∫ t trap_i p_i dt
    end: float


class _Efficiency(Job):
    task = "efficiency"

    def __init__(
        self, model: Model, sweep: Sweep, layout: Layout, tol: float, state: State, until: float, density: bool
    ) -> None:
        super().__init__(model, sweep, layout, tol)
        self.state, self.until, self.density = state, until, density
        self.span = (0.0, until if until < math.inf else 1e-30)
        self.direct = not (model.timed or self.unravelled or until < math.inf)
        self.direct &= within_reach(model.size, len(model.places.pairs), density)
        self.check: EfficiencyCheck | None = None
        if self.unravelled and self.averaged:
            self.derived = {"transfer_time": (2,), "share": (model.size,)}

    def settings(self) -> dict[str, Any]:
        return {"initial": self.state.vectors, "until": self.until}

    def attrs(self) -> dict[str, Any]:
        return {**super().attrs(), "until": self.until, "dark_threshold": THRESHOLD}

    def derive(self, name: str, mean: np.ndarray) -> np.ndarray:
        return mean / mean.sum(axis=-1, keepdims=True) if name == "share" else mean[:, 0] / mean[:, 1]

    def state_bytes(self) -> float:
        if self.direct:
            return 100.0 * self.model.size**2 + super().state_bytes()
        return super().state_bytes() * (self.model.size / 2 if self.density else len(self.state.vectors))

    def least_batch(self) -> int:
        if self.direct and self.model.size <= SMALL:  # such a member takes microseconds
            return max(8, 1_500_000 // (self.model.size**4 + 40))
        return super().least_batch()

    def fill(self, equation: Equation, out: Arrays, monitor: Monitor) -> None:
        found = self._solve(equation, monitor) if self.direct else self._integrate(equation, monitor)
        nothing = THRESHOLD * self.state.population()
        out["trapped"][:], out["decayed"][:], out["transferred"][:] = found.trapped, found.decayed, found.transferred
        out["efficiency"][:], out["remaining"][:] = found.trapped.sum(axis=1), found.left.sum(axis=1)
        out["dwell"][:] = np.where(found.left > 0, np.inf, found.dwell) if self.direct else found.dwell
        if self.derived:
            out["share"][:], out["transfer_time"][:] = found.dwell, np.stack([found.moment, out["efficiency"]], axis=1)
        elif not self.unravelled:
            weights = np.where(found.left.any(axis=1, keepdims=True) & self.direct, found.left, found.dwell)
            out["share"][:] = weights / weights.sum(axis=1, keepdims=True)
            out["transfer_time"][:] = found.moment / np.where(out["efficiency"] > nothing, out["efficiency"], np.nan)
        if self.check:
            self.check.compare(equation, out, found.end, monitor)

    def _solve(self, equation: Equation, monitor: Monitor) -> _Integrals:
        stays, dwell, moment, coherence = follow_for_ever(equation, self.state.density(), self.tol, monitor)
        monitor.labels.update(form="condensed", series="linear solve")
        stays = np.where(stays > THRESHOLD * self.state.population(), stays, 0)
        decay, trap = equation.decay.constant, equation.trap.constant
        if not equation.hermitian and (lasting := (stays * (np.abs(decay) + trap)).any(axis=1)).any():
            where = equation.members.describe(int(lasting.argmax()))
            raise SolverError(f"gain feeds the losses for ever{where}, so they have no limit; give a finite until=")
        dwell = np.where(stays > 0, 0, np.maximum(dwell, 0))
        transferred = 2 * (equation.backward.constant * coherence).imag
        return _Integrals(stays, dwell, decay * dwell, trap * dwell, transferred, (trap * moment).sum(axis=1), math.inf)

    def _integrate(self, equation: Equation, monitor: Monitor) -> _Integrals:
        n, sites, (i, j) = equation.size, np.arange(equation.size), equation.places.pairs.T
        weights = stack([Quantity(np.ones((1, n))), equation.decay, equation.trap, equation.backward.times(-2j)])
        problem = Problem(
            equation=equation,
            start=0.0,
            stop=self.span[1],
            tol=MARGIN * self.tol,
            watch=sites * (n + 1) if self.density else None,
            integrands=Integrands(np.concatenate([sites] * 3 + [i]), np.concatenate([sites] * 3 + [j]), weights),
            **initial_states(equation, self.state, self.density),
        )
        if self.until < math.inf:
            frames = propagation(problem, 1, monitor, may_double=True).advance(np.array([self.until]))
            found = self._read(problem, frames, self.until)
            if self.density:
                self._doubt_the_time(problem, found, monitor)
            return found
        return self._until_empty(problem, monitor)

    def _doubt_the_time(self, problem: Problem, found: _Integrals, monitor: Monitor) -> None:
        """Rounding leaks what stays in a density matrix into the traps, and `transfer_time` weights that by t."""
        trapped, span = found.trapped.sum(axis=1), min(self.until, 1e100)
        error = 1e-16 * find_bounds(problem).width * span**2 * found.left.sum(axis=1)
        doubtful = (error > self.tol * np.maximum(trapped, found.moment)) & (
            trapped > THRESHOLD * self.state.population()
        )
        if doubtful.any():
            monitor.warnings.append(
                f"transfer_time is uncertain{problem.equation.members.describe(int(doubtful.argmax()))}: "
                "population stays on the network for so long that its rounding counts as late arrivals. "
                "Leave until= out, or shorten it"
            )

    def _read(self, problem: Problem, frames: Frames, end: float) -> _Integrals:
        n, snapshot = (
            problem.equation.size,
            Snapshot(problem.equation, frames, np.array([end]), self.density, problem.watch),
        )
        totals, left = snapshot.by_member(frames.totals[:, 0]).sum(axis=1), snapshot.population()[:, 0]
        moment = snapshot.by_member(frames.moments)[..., 2 * n : 3 * n].sum(axis=(1, 2))
        if self.unravelled:
            totals[:, n : 3 * n] = frames.lost[:, None] == np.arange(2 * n)
            moment = np.where(frames.lost >= n, frames.lost_at, 0)
            totals, moment = self.state.population() * totals, self.state.population() * moment
        dwell, decayed, trapped, transferred = np.split(totals, [n, 2 * n, 3 * n], axis=1)
        return _Integrals(left, dwell, decayed, trapped, transferred, moment, end)

    def _until_empty(self, problem: Problem, monitor: Monitor) -> _Integrals:
        """Double the time until what is left could not change any variable, even by staying as long again."""
        equation, bounds = problem.equation, find_bounds(problem)
        if equation.loss().vanishes():
            raise _never_settles(f"the network has no decay or trap{equation.members.describe(0)}")
        stepper, last = (
            Stepping(problem, bounds, monitor),
            min((s.times[-1] for s in self.model.samples), default=math.inf),
        )
        begin, end, history = 0.0, min(8 / bounds.pace if bounds.pace > 1e-20 else 1.0, last), list[float]()
        while True:
            bind(self.model, equation.members, (begin, end))  # tests the conditions on the values at these times too
            stepper.budget(problem.tol / (4 + len(history)), end - begin)
            found = self._read(problem, stepper.advance(np.array([end])), end)
            left, trapped = found.left.sum(axis=1), found.trapped.sum(axis=1)
            whole = min(1.0, self.state.population())  # `share` and `transfer_time` do not shrink with the state
            weight = whole if equation.trap.vanishes() else np.clip(trapped, 1e-6 * whole, 1)
            excess = left * max(1, 20 * end) / (0.1 * self.tol * weight)
            if excess.max() <= 1:
                return found
            history.append(left[excess > 1].sum())
            work = monitor.counts["stages"] * stepper.stage_seconds() / stepper.groups + 5e-6 * monitor.counts["steps"]
            stalled = len(history) > 4 and history[-1] > 0.999 * history[-5] and work > STALLED_WORK
            if stalled or work > SLOW_WORK * stepper.groups or len(history) > MOST_DOUBLINGS or end >= last:
                worst = int(excess.argmax())
                why = f"{left[worst]:.3g} of the population is still on the network at t = {end:.6g}"
                raise _never_settles(
                    why + equation.members.describe(worst) + ", where its samples end" * bool(end >= last)
                )
            begin, end = end, min(2 * end, last)


def _never_settles(why: str) -> SolverError:
    return SolverError(f"the efficiency does not settle: {why}. Ask for it at a finite time, with until=")
