"""What `simulate` records, and how each variable is read from the states."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dimerode.equation.equation import Equation
from dimerode.equation.graph import site_graph
from dimerode.equation.ports import flows
from dimerode.equation.problem import Frames
from dimerode.kernel.readout import populations
from dimerode.model.errors import ModelError, suggest
from dimerode.model.labels import Labels
from dimerode.model.numbers import brief, numeric
from dimerode.results.dataset import VARIABLES

PURE = ("amplitude", "dimer_amplitude", "flow")
RESIDUALS = ("matching_residual", "junction_residual")
LOSSES = ("decayed", "trapped")
RECORDS = ("population", *PURE, "norm", "ipr", "current", *LOSSES, "density", *RESIDUALS)
RESERVED = ("time", "site", "site_col", "dimer", "port", "port_site", "sample", "count")


def read_record(record: Any, pure: bool, dimer_form: bool, unravelled: bool, averaged: bool) -> tuple[str, ...]:
    """The names to record. "all" is those that apply."""
    if record is None:
        return ("population", "amplitude", "norm") if pure else ("population", "norm")
    barred = dict.fromkeys(
        () if pure else PURE,
        "belongs to a pure state, and this one is mixed (by dephasing, jumps or its initial state); "
        "record 'density' or 'current' instead",
    )
    if unravelled:
        barred.update(dict.fromkeys(PURE, "has no meaning for trajectories; record 'density' or 'current' instead"))
        if not averaged:
            barred["ipr"] = "is not linear in the density matrix, so trajectories need average=True for it"
    if not dimer_form:
        barred.update(dict.fromkeys(RESIDUALS, "is measured in the dimer form; use form='auto' or form='dimer'"))
    names = [record] if isinstance(record, str) or not isinstance(record, Iterable) else list(record)
    if "all" in names:
        applying = [name for name in RECORDS if name not in barred and not (name == "density" and pure)]
        names = applying + [name for name in names if name != "all"]
    for name in names:
        if not isinstance(name, str) or name not in RECORDS:
            raise ModelError(
                f"record names {brief(name)}, which is not one of {', '.join(RECORDS)}{suggest(name, RECORDS)}"
            )
        if name in barred:
            raise ModelError(f"{name!r} {barred[name]}")
    return tuple(dict.fromkeys(names))


class Observable(NamedTuple):
    """O as its diagonal, or as a sparse matrix."""

    operator: Any
    real: bool


def read_observables(observe: Any, labels: Labels) -> dict[str, Observable]:
    """The operators whose tr(Oρ) is to be recorded."""
    if not isinstance(observe, Mapping):
        raise ModelError(f"observe is {brief(observe)}; give a mapping {{name: vector or matrix}}")
    size, observables = len(labels), {}
    for name, given in observe.items():
        where = f"observe[{name!r}]"
        if not isinstance(name, str) or not name or "/" in name or not name.isprintable() or name != name.strip():
            raise ModelError(f"{where} has a name that a file cannot hold; use plain text with no '/'")
        if name in (*VARIABLES, *RESERVED) or name.endswith(("_sem", "_m2")):
            raise ModelError(f"{where} has the name of a variable or dimension of the result; rename it")
        if isinstance(given, Mapping) and not sparse.issparse(given):
            values = numeric(list(given.values()), where)
            operator = np.zeros(size, values.dtype)
            operator[labels.indices(given, where)] = values
        elif sparse.issparse(given):
            operator = sparse.csr_array(given, copy=True)
            operator.data = numeric(operator.data, where)
        else:
            operator = numeric(labels.align(given, where), where)
        if operator.shape == (size,):
            observables[name] = Observable(operator, operator.dtype != complex)
        elif operator.shape == (size, size):
            matrix = sparse.csr_array(operator)
            observables[name] = Observable(matrix, abs(matrix - matrix.conj().T).max() <= 1e-13 * abs(matrix).max())
        else:
            raise ModelError(f"{where} has shape {operator.shape}; give a vector of {size} or a {size} × {size} matrix")
    return observables


class Snapshot:
    """A batch's states at some times, whether they are pure, mixtures of pure states, or density matrices."""

    def __init__(
        self,
        equation: Equation,
        frames: Frames,
        times: np.ndarray,
        density: bool,
        watch: np.ndarray | None,
        into: np.ndarray | None = None,
    ) -> None:
        """`watch` lists, ascending, the entries of a state that the frames hold. Populations may go `into` an array."""
        self.equation, self.frames, self.times, self.density, self.watch, self.into = (
            equation,
            frames,
            times,
            density,
            watch,
            into,
        )
        self.values = self.by_member(frames.values)

    def by_member(self, array: np.ndarray) -> np.ndarray:
        """(state, …) as (member, component, …)."""
        members = self.equation.members.size
        return array.reshape(members, len(array) // members, *array.shape[1:])

    def _pick(self, entries: np.ndarray) -> np.ndarray:
        return self.values[..., entries if self.watch is None else np.searchsorted(self.watch, entries)]

    def coherence(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """ρ_ij as (member, time, …), for index arrays that broadcast."""
        if self.density:
            return self._pick(i.astype(np.intp) * self.equation.size + j)[:, 0]
        return np.einsum("mk...,mk...->m...", self._pick(i), self._pick(j).conj())

    @cached_property
    def _populations(self) -> tuple[np.ndarray, np.ndarray]:
        if self.density or self.values.dtype == float:  # trajectories may come as their populations
            population = (
                self.coherence(*[np.arange(self.equation.size)] * 2).real if self.density else self.values[:, 0]
            )
            return population, np.einsum("mti->mt", population)
        members, _, times, sites = self.values.shape
        population, norm = (
            np.empty((members, times, sites)) if self.into is None else self.into,
            np.empty((members, times)),
        )
        populations(self.values, population, norm)
        return population, norm

    def population(self, sites: np.ndarray | None = None) -> np.ndarray:
        """(member, time, site)."""
        population = self._populations[0]
        if sites is None:
            return population
        return population[..., sites if self.density or self.watch is None else np.searchsorted(self.watch, sites)]

    def expectation(self, observable: Observable) -> np.ndarray:
        """tr(Oρ)."""
        operator = observable.operator
        if operator.ndim == 1:
            value = self.population() @ operator
        elif self.density:
            entries = operator.tocoo()
            value = self.coherence(entries.col, entries.row) @ entries.data
        else:
            c = self.values.reshape(-1, self.equation.size)
            value = np.einsum("ni,in->n", c.conj(), operator @ c.T).reshape(self.values.shape[:3]).sum(axis=1)
        return value.real if observable.real else value

    def measure(self, name: str, sites: np.ndarray | None) -> np.ndarray:
        """A variable of the table, bar the losses, as (member, time, …)."""
        equation, ports, pairs = self.equation, self.frames.ports, self.equation.places.pairs
        if name == "population":
            return self.population(sites)
        if name == "amplitude":
            return (self.values if sites is None else self._pick(sites))[:, 0]
        if name == "norm":
            return self._populations[1]
        if name == "ipr":
            return participation(self.population())
        if name == "current":
            return 2 * (equation.backward.at(equation.channels(self.times)) * self.coherence(*pairs.T)).imag
        if name == "density":
            kept = np.arange(equation.size) if sites is None else sites
            return self.coherence(kept[:, None], kept[None, :])
        if ports is None:  # the condensed form has solved the constraints already
            c, graph = self.values[:, 0], site_graph(equation)
            return (
                flows(graph, equation.channels(self.times), c)
                if name == "flow"
                else c[..., pairs] / graph.ports()[pairs]
            )
        if name in RESIDUALS:
            return self.by_member(getattr(ports, name)).max(axis=1)
        at_ports = (ports.flow if name == "flow" else ports.amplitude)[..., : pairs.size]
        return at_ports.reshape(*at_ports.shape[:2], len(pairs), 2)


def participation(population: np.ndarray) -> np.ndarray:
    """Σp²/(Σp)² over the last axis; NaN where nothing is left."""
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = population / population.sum(axis=-1, keepdims=True)
    return np.einsum("...i,...i->...", shares, shares)
