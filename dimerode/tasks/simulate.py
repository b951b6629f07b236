"""`simulate`: a state's evolution in time."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dimerode.check.compare import StateCheck
from dimerode.equation.equation import Equation
from dimerode.equation.problem import Integrands, Problem
from dimerode.equation.quantity import stack
from dimerode.execution.average import Arrays
from dimerode.execution.batches import Job
from dimerode.execution.execute import Execution, execute
from dimerode.methods.planner import choose_form, initial_states, needs_density, propagation, too_stiff_for_dimers
from dimerode.model.ensemble import Ensemble
from dimerode.model.errors import ModelError
from dimerode.model.model import Model
from dimerode.model.network import Network, model_of
from dimerode.model.numbers import real_number, run_times, tolerance
from dimerode.model.states import State, read_state
from dimerode.model.sweep import Sweep
from dimerode.monitor import Monitor
from dimerode.results.dataset import Layout
from dimerode.tasks.measure import (
    LOSSES,
    PURE,
    RESIDUALS,
    Observable,
    Snapshot,
    participation,
    read_observables,
    read_record,
)

FRAME_BYTES = 2**25  # the states of this many bytes' worth of times are held at once


def simulate(
    network: Network,
    initial: Any,
    times: Any,
    *,
    params: Mapping[str, Any] | None = None,
    start: float = 0.0,
    record: str | Iterable[str] | None = None,
    sites: Iterable[Hashable] | None = None,
    observe: Mapping[str, Any] | None = None,
    tol: float = 1e-8,
    form: str = "auto",
    check: bool = False,
    ensemble: Ensemble | None = None,
    execution: Execution | None = None,
) -> xr.Dataset:
    """Solve i dc/dt = (H(t)/ħ − (i/2) diag(decay + trap)) c, or its master equation if the network has noise.

    Args:
        network: The model.
        initial: The state at `start`, which is not rescaled: a site's label, `{label: amplitude}`, a vector,
            a density matrix or a `dm.Mixture`.
        times: When to record. They run away from `start`: forwards or, without dephasing or jumps, backwards.
        params: A value for each parameter. A list becomes a dimension, and DataArrays broadcast by theirs.
        start: When `initial` holds.
        record: Any of "population", "amplitude", "norm", "ipr", "dimer_amplitude", "flow", "current", "decayed",
            "trapped", "density", "matching_residual" and "junction_residual"; or "all". By default the first three.
        sites: Keep only these sites.
        observe: `{name: O}` records tr(Oρ). A vector is O's diagonal.
        tol: Times max(1, the state's size), bounds the error of every amplitude or density entry over the run.
        form: "dimer", "condensed" or "auto".
        check: Compare with an independent solution, add `check_error`, and warn if that passes 100 × `tol`.
        ensemble: Samples of random parameters, or of trajectories.
        execution: Threads, a progress bar, a cluster, a store.

    Returns:
        A dataset whose variables have the sweep's dimensions, then `time`, then their own.
    """
    model = model_of(network)
    labels, start = model.places.labels, real_number(start, "start")
    times = run_times(times, start, noisy=model.noisy)
    sweep = Sweep(model, params, ensemble)
    density = needs_density(model, sweep)
    state = read_state(initial, labels)

    if sweep.unravelled and times[-1] < start:
        raise ModelError(f"times run backwards from start = {start:g}, but trajectories only run forwards")
    pure = not (density or state.mixed or sweep.unravelled)
    chosen = choose_form(form, model, sweep, density)
    if record is not None and not isinstance(record, str) and isinstance(record, Iterable):
        record = list(record)
    asked = record if isinstance(record, list) else [record]
    if form == "auto" and any(name in RESIDUALS for name in asked):
        chosen = form = "dimer"
    elif form != chosen == "dimer" and any(name in ("all", *PURE[1:]) for name in asked):
        chosen = "condensed" if too_stiff_for_dimers(model, sweep, state, (start, times[-1]), density) else chosen
    names = read_record(record, pure, chosen == "dimer", sweep.unravelled, sweep.averaged)
    observables = read_observables({} if observe is None else observe, labels)
    if not names and not observables:
        raise ModelError("record is empty and nothing is observed; name at least one variable")

    kept = None
    if sites is not None:
        given: Any = np.asarray(sites).tolist() if hasattr(sites, "ndim") else sites
        single = not isinstance(given, Iterable) or isinstance(given, str) or labels.find(given) is not None
        kept = labels.indices([given] if single else given, "sites")
    layout = Layout(model, sweep, {"time": times}, kept)
    for name in names:
        layout.add(name, ("time",))
    for name, observable in observables.items():
        layout.add(name, ("time",), dtype=float if observable.real else complex, meaning=name)
    job = _Simulation(model, sweep, layout, tolerance(tol), state, start, observables, chosen, form == "dimer", density)
    if check:
        job.check = StateCheck(job, state, start, times, density)
        layout.add("check_error")
    return execute(job, execution)


class _Simulation(Job):
    task = "simulate"

    def __init__(
        self,
        model: Model,
        sweep: Sweep,
        layout: Layout,
        tol: float,
        state: State,
        start: float,
        observables: dict[str, Observable],
        form: str,
        must_step: bool,
        density: bool,
    ) -> None:
        super().__init__(model, sweep, layout, tol)
        self.state, self.observables, self.form, self.must_step, self.density = (
            state,
            observables,
            form,
            must_step,
            density,
        )
        self.times = layout.axes["time"]
        self.span = (start, float(self.times[-1]))
        self.names = [name for name in layout.variables if name not in observables]
        self.check: StateCheck | None = None
        if self.unravelled and "ipr" in self.names:
            self.derived["ipr"] = (self.times.size, model.size)

    def settings(self) -> dict[str, Any]:
        operators = {name: observable.operator for name, observable in self.observables.items()}
        state = {"initial": self.state.vectors, "mixed": self.state.mixed}
        return {**state, "start": self.span[0], "observe": operators, "form": self.form}

    def derive(self, name: str, mean: np.ndarray) -> np.ndarray:
        return participation(mean)

    def state_bytes(self) -> float:
        copies = self.model.size / 2 if self.density else 1 if self.unravelled else len(self.state.vectors)
        return super().state_bytes() * copies

    def least_batch(self) -> int:
        return min(256, -(-self.sweep.size // 4)) if self.sweep.unravelled else super().least_batch()

    def _watch(self) -> np.ndarray | None:
        """The entries of a state that the variables are read from, ascending; None for all."""
        size, sites, names = self.model.size, self.layout.sites, set(self.names)
        if self.check or self.unravelled or (sites is None and ("density" in names or not self.density)):
            return None
        if not self.density:
            local = names <= {"population", "amplitude", "density", *LOSSES} and not self.observables
            return np.sort(sites) if local and sites is not None else None
        entries: list[np.ndarray] = [np.arange(size) * (size + 1)]
        if "current" in names:
            entries.append(self.model.places.pairs.astype(np.intp) @ [size, 1])
        if "density" in names and sites is not None:
            entries.append((sites[:, None] * size + sites).ravel())
        for operator, _ in self.observables.values():
            if operator.ndim == 2:
                entries.append(operator.tocoo().col.astype(np.intp) * size + operator.tocoo().row)
        return np.unique(np.concatenate(entries))

    def fill(self, equation: Equation, out: Arrays, monitor: Monitor) -> None:
        sites = np.arange(equation.size) if self.layout.sites is None else self.layout.sites
        losses = [name for name in LOSSES if name in self.names]
        integrands = Integrands()
        if losses and not self.unravelled:
            rates = stack([(equation.decay if name == "decayed" else equation.trap).take(sites) for name in losses])
            integrands = Integrands(np.tile(sites, len(losses)), np.tile(sites, len(losses)), rates)
        ports = self.form == "dimer" and any(name in (*PURE[1:], *RESIDUALS) for name in self.names)
        coherent = {"current", "density"} & set(self.names) or any(
            o.operator.ndim == 2 for o in self.observables.values()
        )
        problem = Problem(
            equation=equation,
            start=self.span[0],
            stop=self.span[1],
            tol=self.tol,
            form=self.form,
            watch=self._watch(),
            integrands=integrands,
            ports=ports,
            squares=self.sweep.unravelled and not coherent,
            **initial_states(equation, self.state, self.density),
        )
        solver = propagation(problem, self.times.size, monitor, not self.must_step)
        witness = self.check.begin(equation, out["check_error"], monitor) if self.check else None

        watched = problem.initial.shape[1] if problem.watch is None else problem.watch.size
        per_time = 16 * len(problem.who) * (watched + integrands.i.size + ports * self.state_bytes() / 16)
        block = max(1, int(FRAME_BYTES // max(per_time, 1)))
        # Where the states are the result, they are written straight into it.
        direct = (
            not self.density and self.layout.sites is None and (block >= self.times.size or equation.members.size == 1)
        )
        for first in range(0, self.times.size, block):
            some = slice(first, first + block)
            targets = {name: out[name][:, some] for name in (*self.names, *self.observables)}
            whole = targets.get("population" if problem.squares else "amplitude")
            frames = solver.advance(self.times[some], whole if direct else None)
            into = targets.get("population") if direct else None
            snapshot = Snapshot(equation, frames, self.times[some], self.density, problem.watch, into)
            for name, target in targets.items():
                value = self._read(name, snapshot, sites, losses)
                if not (direct and name in ("amplitude", "population")):
                    target[...] = value
            if witness:
                witness(some, snapshot.values)
            del frames, snapshot  # or two blocks of a large state would be held at once

    def _read(self, name: str, snapshot: Snapshot, sites: np.ndarray, losses: list[str]) -> np.ndarray:
        frames = snapshot.frames
        if name in self.observables:
            return snapshot.expectation(self.observables[name])
        if name in self.derived:
            return snapshot.population()
        if name not in LOSSES:
            return snapshot.measure(name, self.layout.sites)
        if self.unravelled:
            here = frames.lost[:, None] == sites + LOSSES.index(name) * self.model.size
            return self.state.population() * ((frames.lost_at[:, None] <= snapshot.times)[..., None] & here[:, None])
        first = losses.index(name) * sites.size
        return snapshot.by_member(frames.totals[..., first : first + sites.size]).sum(axis=1)
