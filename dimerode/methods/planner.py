"""The choices that users are spared: which form, and whether to step or to double."""

from typing import Any

import numpy as np

from dimerode.equation.binding import bind
from dimerode.equation.bounds import Bounds, find_bounds
from dimerode.equation.equation import Equation
from dimerode.equation.problem import Problem, Propagation
from dimerode.methods.doubling import Doubling, doubling_seconds
from dimerode.methods.stepping.stepper import Stepping
from dimerode.model.ensemble import open_unit
from dimerode.model.errors import ModelError, suggest
from dimerode.model.limits import require_memory
from dimerode.model.model import Model
from dimerode.model.states import State
from dimerode.model.sweep import Sweep
from dimerode.monitor import Monitor

FORMS = ("auto", "dimer", "condensed")
SMALL = 400  # up to this many sites and dimers, a single run costs much the same in either form
WORTH_DOUBLING = 5e-3  # seconds of stepping, by a count of its work and never by the clock
DENSITY_COPIES = 36  # a driven density holds this many arrays of its size: its series, its taps and its outputs


def choose_form(form: Any, model: Model, sweep: Sweep, density: bool) -> str:
    """The dimer form for a single run of a small network, and else the condensed form."""
    if form not in FORMS:
        raise ModelError(f"form is {form!r}, which is not one of {', '.join(FORMS)}{suggest(form, FORMS)}")
    size, dimers = model.size, len(model.places.pairs)
    work = size * (size + 2 * dimers) if density else size + dimers
    return form if form != "auto" else "dimer" if sweep.size == 1 and work <= SMALL else "condensed"


def needs_density(model: Model, sweep: Sweep) -> bool:
    """Whether the run must evolve ρ itself. It is refused if ρ does not fit."""
    if sweep.unravelled:
        if not model.hermitian:
            raise ModelError("trajectories need a Hermitian network; evolve the density matrix, without trajectories")
        return False
    if model.noisy:
        require_memory(
            16.0 * model.size**2 * (DENSITY_COPIES if model.timed else 12),
            f"the density matrix of {model.size:,} sites",
            "unravel it with ensemble=dm.Ensemble(samples, average=True, trajectories=True)",
        )
    return model.noisy


def initial_states(equation: Equation, state: State, density: bool) -> dict[str, Any]:
    """The part of a Problem that says which states to evolve: ρ, a mixture's components, or trajectories."""
    members, sweep = equation.members, equation.members.sweep
    who = np.arange(members.size)
    if density:
        return {"who": who, "initial": state.density().reshape(1, -1), "density": True}
    if not sweep.unravelled:
        return {"who": who.repeat(len(state.vectors)), "initial": state.vectors}
    words = sweep.words("", members.start, members.start + members.size, 3)  # no parameter has this name
    weights = np.einsum("ki,ki->k", state.vectors, state.vectors.conj()).real
    picks = np.searchsorted(weights.cumsum()[:-1] / weights.sum(), open_unit(words[:, 2])) if len(weights) > 1 else [0]
    initial = state.vectors[picks] / np.sqrt(weights[picks])[:, None]
    return {"who": who, "initial": initial, "streams": words[:, :2], "population": state.population()}


def _stepping_seconds(problem: Problem, bounds: Bounds) -> float:
    """A rough cost of stepping a constant problem."""
    size, dimers, states = problem.equation.size, len(problem.equation.places.pairs), len(problem.who)
    entries = (size + 2 * dimers) * (size * 0.5 if problem.density else 1) * (4 if problem.form == "dimer" else 1)
    per_time = bounds.width.max() * (4 if problem.integrands.i.size else 1.5) + 8 * bounds.damping.max()
    return float(per_time * abs(problem.stop - problem.start) * states * (entries * 6e-10 + 4e-8 / min(8, states)))


def too_stiff_for_dimers(model: Model, sweep: Sweep, state: State, span: tuple[float, float], density: bool) -> bool:
    """Whether a single constant run should be doubled even if it records ports, which only stepping integrates."""
    if model.timed or sweep.unravelled:
        return False
    equation = bind(model, sweep.members(0, 1), span)
    problem = Problem(
        equation, start=span[0], stop=span[1], tol=0, form="dimer", **initial_states(equation, state, density)
    )
    return _stepping_seconds(problem, find_bounds(problem)) > 4 * WORTH_DOUBLING


def propagation(problem: Problem, outputs: int, monitor: Monitor, may_double: bool) -> Propagation:
    """The cheaper way to solve a problem at this many times."""
    bounds = find_bounds(problem)
    if may_double and not problem.equation.drives:
        stepping = _stepping_seconds(problem, bounds)
        if stepping > WORTH_DOUBLING and doubling_seconds(problem, bounds, outputs) < stepping:
            return Doubling(problem._replace(form="condensed"), bounds, monitor)
    return Stepping(problem, bounds, monitor)
