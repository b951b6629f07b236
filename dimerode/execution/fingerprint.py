"""Recognising a run by its settings and by the values that its network takes, however they are written.

Values are compared with some slack, since machines differ in their last bits. A store keeps the members and times
at which they were taken. What is taken there is part of the stored format, and cannot change.
"""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dimerode.equation.binding import bind
from dimerode.equation.bounds import bounds_over
from dimerode.equation.equation import Equation, TurnedComplex
from dimerode.equation.pieces import Fitter
from dimerode.equation.quantity import Quantity, add_at, stack
from dimerode.execution.average import Arrays
from dimerode.execution.batches import Job
from dimerode.execution.settings import Settings
from dimerode.model.ensemble import open_unit, random_words
from dimerode.model.errors import ModelError, SolverError
from dimerode.model.expression import Node, evaluate
from dimerode.model.model import Model
from dimerode.model.sweep import Members

# Relative slack. A drive has more, since a last bit of its frequency grows with the time.
CONSTANT, DRIVEN = 1e-13, 1e-9
COMPUTED = 1e-12  # of the largest: what may come from an eigensolver, whose rounding is relative to the whole
MEMBERS, ELEMENTS = 2048, 2**22  # the most members that are looked at, and the most sites and dimers in all of them
CELLS, POINTS = 16, 8  # the run is cut into cells, and each is sampled at this many points
DOUBLINGS, PIECES = 20, 20_000  # how far a run to infinite time is followed
QUANTITIES = {
    "energy": ("energy",),
    "couplings": ("forward", "backward"),
    "decay": ("decay",),
    "trap": ("trap",),
    "dephasing": ("dephasing",),
    "jumps": ("jump",),
}
LATER_QUANTITIES = ("collective", "pump", "collapse")  # each is taken only of a network that has it
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)


class Probes(NamedTuple):
    """Where a network's values are taken."""

    members: np.ndarray  # each of these is summed over its places, at some times
    witnesses: np.ndarray  # these few are taken place by place, and are integrated so that no pulse is missed
    edges: np.ndarray  # of the cells of time


class Value(NamedTuple):
    """Numbers that two runs must share. NaN stands where the network has no valid value."""

    key: str
    what: str  # for a message
    numbers: np.ndarray
    slack: Any


def settings(job: Job) -> dict[str, Any]:
    """What two runs must share exactly, as JSON gives it back."""
    model, sweep, layout, own = job.model, job.sweep, job.layout, job.settings()
    laws = {name: [type(law).__name__, law.per] for name, law in sweep.random.items()}
    shapes = {name: [*given.dims, given.per] for name, given in sweep.fixed.items()}
    labels = {dim: _digest(values.astype(str)) for dim, values in sweep.coords.items() if not _is_numeric(values)}
    return {
        "task": job.task,
        "tol": job.tol,
        "form": own.form,
        "record": sorted(layout.variables.keys() - {"check_error"}),
        "check": "check_error" in layout.variables,
        "sites": None if layout.sites is None else _digest(layout.sites),
        "seed": sweep.seed,
        "samples": sweep.sizes["sample"] if sweep.ensemble else None,
        "average": bool(job.averaged),
        "trajectories": bool(job.unravelled),
        "parameters": {"forms": {**laws, **shapes}, "labels": labels, "units": sweep.units},
        "sweep": [[dim, length] for dim, length in sweep.sizes.items()][: -1 if sweep.ensemble else None],
        "graph": _digest(model.places.labels.coordinate, model.places.pairs, model.places.jumps),
        "units": [model.units.energy, model.units.time],
        **_later_settings(model, own),
    }


def _later_settings(model: Model, own: Settings) -> dict[str, object]:
    """Those that a run has only if it uses them."""
    later = dict(own.exact)
    if extra := [name for name in LATER_QUANTITIES if name in model.kinds]:
        later["terms"] = extra
    if own.period and not own.lasts_one_period:
        later["period"] = "given"
    if model.baths:
        later["bath"] = {str(site): [type(part).__name__ for part in bath.parts] for site, bath in model.baths.items()}
        later["theory"] = repr(model.theory)
    return later


def _quantities(model: Model) -> dict[str, tuple[str, ...]]:
    """The fields of the equation that make up each quantity that is compared."""
    return {**QUANTITIES, **{name: (name,) for name in LATER_QUANTITIES if name in model.kinds}}


def _digest(*arrays: np.ndarray) -> dict[str, str]:
    return {"sha256": hashlib.sha256(json.dumps([array.tolist() for array in arrays]).encode()).hexdigest()}


def _is_numeric(array: np.ndarray) -> bool:
    return array.dtype.kind in "iufc"


def take(job: Job) -> Arrays:
    """The fingerprint of a new run."""
    probes = _choose_probes(job)
    values = [*_arguments(job, probes), *_sampled(job, probes), *_integrated(job, probes)]
    return {**probes._asdict(), **{value.key: value.numbers for value in values}}


def compare(job: Job, stored_settings: Mapping[str, Any], stored: Arrays) -> tuple[list[str], Arrays]:
    """What differs between a job and a stored run; and, if nothing does, the stored values that the job completes.

    A member that had no valid value cannot have been computed, so its callable may have been mended since.
    """
    given = settings(job)
    keys = dict.fromkeys([*given, *stored_settings])
    found = [
        _contrast(key, stored_settings.get(key), given.get(key))
        for key in keys
        if stored_settings.get(key) != given.get(key)
    ]
    probes, completed = Probes(*(stored[key] for key in Probes._fields)), {}
    for stage in (_arguments, _sampled, _integrated):  # a difference in one would show in all that follow
        if found:
            break
        for key, what, numbers, slack in stage(job, probes):
            old = stored.get(key)
            if old is None or old.shape != numbers.shape:
                found.append(what)
                continue
            with np.errstate(invalid="ignore"):
                if not (np.isnan(old) | (old == numbers) | (np.abs(old - numbers) <= slack)).all():
                    found.append(what)
            if (np.isnan(old) & ~np.isnan(numbers)).any():
                completed[key] = np.where(np.isnan(old), numbers, old)
    return list(dict.fromkeys(found)), completed


def _contrast(key: str, stored: Any, given: Any) -> str:
    if key == "graph":
        return "the network's sites, dimers or jumps"
    if isinstance(stored, dict) or isinstance(given, dict):
        return "the names or dimensions of the parameters" if key == "parameters" else key
    return f"{key} ({stored!r} there, {given!r} here)"


def _weights(count: int) -> np.ndarray:
    """Fixed numbers between 1 and 2 that follow no pattern, so that no change cancels in a sum."""
    return 1 + open_unit(random_words(0, "fingerprint", 0, 1, count)[0])


def _cancelled(numbers: np.ndarray) -> bool:
    """Whether a small one among these may be a difference of large ones. Among rates or times it is meant as it is."""
    return bool((numbers.real < 0).any() or np.nan_to_num(numbers.imag).any())


def _arguments(job: Job, probes: Probes) -> Iterator[Value]:
    """The numbers that the run was called with."""

    def plain(key: str, what: str, given: Any, floor: float = 0.0) -> Value:
        size = np.abs(numbers := np.asarray(given) * 1.0)
        size, floor = np.where(np.isfinite(size), size, 0), floor or 1e-15 * _cancelled(numbers)
        return Value(key, what, numbers, CONSTANT * size + floor * size.max(initial=0))

    sweep, own = job.sweep, job.settings()
    for name, given in sweep.fixed.items():
        yield plain(f"parameter {name}", f"parameter {name!r}", given.values)
    for name, law in sweep.random.items():
        yield plain(f"parameter {name}", f"parameter {name!r}", [v for k, v in vars(law).items() if k != "per"])
    for dim, values in sweep.coords.items():
        if _is_numeric(values):
            yield plain(f"coordinate {dim}", f"parameter {dim!r}", values)
    if "time" in job.layout.axes:
        yield plain("times", "times", job.layout.axes["time"])
    for key, numbers in sorted(own.numbers.items()):
        yield plain(key, key, numbers)
    if own.period:
        yield plain("period", "period", _periods(job, own.period, probes.members))
    if own.initial:
        states = [_state_numbers(job, state.vectors, own.phase_matters) for state in own.initial.states]
        yield plain("initial", "the initial state", np.concatenate(states), COMPUTED)
    weights = _weights(job.model.size)
    for name, operator in own.observe.items():
        matrix = operator if operator.ndim == 2 else sparse.diags_array(operator * 1.0)
        yield plain(f"observe {name}", f"observe[{name!r}]", matrix @ weights, COMPUTED)
    operators = job.model.places.operators
    if operators.number:
        sums = np.zeros(operators.number, complex)
        np.add.at(sums, operators.which, operators.value * weights[operators.row] * np.sqrt(weights[operators.col]))
        yield plain("collapse operators", "the network's collapse operators", sums, COMPUTED)
    if job.model.baths:
        yield plain("bath", "the network's bath", _bath_numbers(job, probes.members))


def _state_numbers(job: Job, vectors: np.ndarray, phase_matters: bool) -> np.ndarray:
    """A mixture's vectors are not unique, so ρ is taken, applied to a fixed vector."""
    if phase_matters:
        return vectors
    order = _weights(len(vectors)) if job.unravelled else 1  # trajectories draw the vectors by their places
    return vectors.T @ (order * (vectors.conj() @ _weights(job.model.size)))


def _bath_numbers(job: Job, indices: np.ndarray) -> np.ndarray:
    """Each argument of each site's bath, summed over some members; and the points of any table."""
    params, numbers = _members(job, indices).params, []
    for site, bath in job.model.baths.items():
        own = {name: column[:, site % column.shape[1]] for name, column in params.items()}
        for part in bath.parts:
            numbers += [[np.sum(_weights(indices.size) * evaluate(node, None, own))] for node in part.scalars.values()]
            numbers += [[points @ _weights(points.size)] for points in part.points if points.size]
    return np.concatenate(numbers)


def _members(job: Job, indices: np.ndarray) -> Members:
    """Any members at once. They are not consecutive, so no message about them can be shown."""
    sweep = job.sweep
    if indices.size == sweep.size:
        return sweep.members(0, sweep.size)
    each = [sweep.members(k, k + 1).params for k in indices.tolist()]
    return Members(sweep, 0, indices.size, {name: np.concatenate([own[name] for own in each]) for name in each[0]})


def _periods(job: Job, period: Node, indices: np.ndarray) -> np.ndarray:
    return np.ravel(evaluate(period, None, _members(job, indices).params)).real + np.zeros(indices.size)


def _bound(job: Job, indices: np.ndarray, span: tuple[float, float], work: Any) -> Any:
    """work(model) for some members; None if one of them has no valid value."""
    members = _members(job, indices)
    with suppress(ModelError, SolverError):
        try:
            return work(bind(job.model, members, span))
        except TurnedComplex:
            return work(bind(job.model, members, span, assume_complex=True))
    return None


def _choose_probes(job: Job) -> Probes:
    sweep, own = job.sweep, job.settings()
    count = max(3, min(MEMBERS, ELEMENTS // (job.model.size + len(job.model.places.pairs))))
    witnesses, members = np.unique([0, int(0.618 * sweep.size), sweep.size - 1]), np.arange(min(sweep.size, count))
    if sweep.size > count:  # each dimension is covered evenly, in an order of its own
        orders = [random_words(0, dim, 0, 1, count)[0].argsort() for dim in sweep.dims]
        index = [order * length // count for order, length in zip(orders, sweep.shape, strict=True)]
        members = np.union1d(np.ravel_multi_index(index, sweep.shape), witnesses)
    start, stop = job.span
    if own.period and own.lasts_one_period:
        periods = _periods(job, own.period, members)
        stop = periods[np.isfinite(periods)].max()
    if own.numbers.get("until") == math.inf and job.model.timed:
        reached = (_bound(job, np.array([k]), job.span, lambda equation: _reach(job, equation)) for k in witnesses)
        stop = min(filter(None, reached), default=stop)
        return Probes(members, witnesses, np.append(0, stop / 2.0 ** np.arange(DOUBLINGS, -1, -1)))
    return Probes(members, witnesses, np.linspace(start, stop, CELLS + 1))


def _pieces(equation: Equation, begin: float, end: float, horizon: float) -> Iterator[np.ndarray]:
    """The edges of pieces on which every drive is smooth, a window at a time, from `begin` to `end`."""
    direction = 1 if end > begin else -1
    strength = max(np.abs(quantity.weight).max(initial=0) for quantity in equation.quantities())
    fitter, clock = Fitter(equation, float(strength), 8 / abs(end - begin), direction), direction * begin
    while clock < direction * end:
        edges = fitter.fit(clock, direction * end, 1e-9 / horizon, horizon).edges
        yield direction * edges
        clock = edges[-1]


def _reach(job: Job, equation: Equation) -> float:
    """How far a member's drives can be followed towards infinite time, with moderate work."""
    pace = bounds_over(equation, job.span, False).pace
    last = job.model.last_time()
    ends = np.unique(np.minimum((8 / pace if pace > 1e-20 else 1.0) * 2.0 ** np.arange(DOUBLINGS + 1), last))
    reached, pieces = 0.0, 0
    with suppress(ModelError, SolverError):
        for end in ends[ends > 0]:
            for edges in _pieces(equation, reached, end, 64 * end):
                reached, pieces = edges[-1], pieces + edges.size
                if pieces > PIECES:
                    return reached
    return reached


def _quantity(equation: Equation, fields: tuple[str, ...]) -> Quantity:
    return stack([getattr(equation, field) for field in fields])


def _sampled(job: Job, probes: Probes) -> Iterator[Value]:
    """Each quantity's weighted mean over some times: at every place of the witnesses, and summed for each member."""
    edges, quantities = probes.edges, _quantities(job.model)
    fractions = (np.arange(POINTS) + _weights(POINTS) - 1) / POINTS
    t = (edges[:-1, None] + np.diff(edges)[:, None] * fractions).ravel()
    share = _weights(t.size) / t.size

    def means(equation: Equation) -> dict[str, np.ndarray]:
        """For each quantity, its values and their slack, as (2, member, place)."""
        mean, size = np.zeros((2, 1, 1, 1))
        for some in np.split(np.arange(t.size), edges.size - 1):
            channels = equation.channels(t[some])
            mean, size = mean + share[None, some] @ channels, size + share[None, some] @ np.abs(channels)
        found = {}
        for name in quantities:
            quantity = _quantity(equation, quantities[name])
            slack = quantity._replace(
                constant=CONSTANT * np.abs(quantity.constant), weight=DRIVEN * np.abs(quantity.weight)
            )
            parts = (quantity._replace(constant=quantity.constant * share.sum()).at(mean), slack.at(size))
            found[name] = np.stack([part[:, 0] + np.zeros((equation.members.size, 1)) for part in parts])
        return found

    def halving(indices: np.ndarray, summed: bool) -> dict[str, np.ndarray]:
        if found := _bound(job, indices, (edges[0], edges[-1]), means):
            return {key: a @ _weights(a.shape[2])[:, None] if summed else a for key, a in found.items()}
        if indices.size == 1:
            counts = {key: sum(map(job.model.places.count, kinds)) for key, kinds in quantities.items()}
            return {key: np.full((2, 1, 1 if summed else count), np.nan) for key, count in counts.items()}
        halves = [halving(half, summed) for half in np.array_split(indices, 2)]
        return {key: np.concatenate([half[key] for half in halves], axis=1) for key in quantities}

    for by, indices in (("place", probes.witnesses), ("member", probes.members)):
        for name, (numbers, slack) in halving(indices, by == "member").items():
            floor = 0.01 * np.nan_to_num(slack.real).max(initial=0) * _cancelled(numbers)
            yield Value(f"{name} by {by}", f"the network's {name}", numbers, slack.real + floor)


def _integrated(job: Job, probes: Probes) -> Iterator[Value]:
    """The mean and the root mean square, over each cell, of how each quantity's sum over its places varies."""
    span, quantities = (probes.edges[0], probes.edges[-1]), _quantities(job.model)
    found = np.zeros((probes.witnesses.size, probes.edges.size - 1, 3, len(quantities)), complex)
    if job.model.timed and span[0] != span[1]:
        for k, witness in enumerate(probes.witnesses):
            moments = _bound(
                job, np.array([witness]), span, lambda equation: _moments(equation, probes.edges, quantities)
            )
            found[k] = np.nan if moments is None else moments
    for k, name in enumerate(quantities):
        slack = found[:, :, 2:, k].real.max(axis=1, keepdims=True)
        yield Value(f"{name} by time", f"the network's {name}", found[:, :, :2, k], slack)


def _moments(equation: Equation, edges: np.ndarray, quantities: dict[str, tuple[str, ...]]) -> np.ndarray:
    """One member's (cell, mean | root mean square | slack, quantity)."""
    gain, constant = np.zeros((len(quantities), equation.wiring().shape[1]), complex), np.zeros(len(quantities))
    for k, name in enumerate(quantities):
        quantity = _quantity(equation, quantities[name])
        quantity = quantity.times(_weights(quantity.constant.shape[1]))
        add_at(gain[k], quantity.channel, quantity.weight)
        constant[k] = np.abs(quantity.constant).sum()
    moments = np.zeros((edges.size - 1, 3, len(quantities)), complex)
    for cell, (begin, end) in zip(moments, pairwise(edges), strict=True):
        origin = equation.channels(np.array([begin + 0.381966 * (end - begin)]))[0]
        for pieces in _pieces(equation, begin, end, abs(end - edges[0])) if equation.drives else ():
            half = np.diff(pieces)[:, None] / 2
            t = (pieces[:-1, None] + half * (1 + _NODES)).ravel()
            # The weight rises through the cell, so that a pulse which has moved is told apart.
            weight = (half * _WEIGHTS).ravel() / (end - begin) * (1 + (t - begin) / (end - begin))
            channels = equation.channels(t)[0]
            change, size = (channels - origin) @ gain.T, (np.abs(channels) + np.abs(origin)) @ np.abs(gain.T)
            cell += [weight @ change, weight @ np.abs(change) ** 2, weight @ size**2]
    moments[:, 1:] = np.sqrt(moments[:, 1:])
    moments[:, 2] = DRIVEN * moments[:, 2] + CONSTANT * constant
    return moments
