"""The network: sites, the dimers that couple them, and their rates."""

from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dimerode.model.couplings import Entries, find_dimers, locate, read_couplings
from dimerode.model.errors import ModelError, suggest
from dimerode.model.expression import ONE, Node, apply, evaluate
from dimerode.model.labels import Labels, all_integers
from dimerode.model.model import Model
from dimerode.model.numbers import brief, numeric, real_number
from dimerode.model.sweep import Sweep
from dimerode.model.terms import Conjugacy, Places, Term, coupling_terms, jump_pairs, listed_terms, own_copy
from dimerode.model.units import angular_frequency
from dimerode.model.values import as_node


class Network:
    """i dc/dt = (H(t)/ħ − (i/2) diag(decay + trap)) c, with dephasing and jumps as Lindblad terms.

    Wherever a value stands, it is a number, an expression in `t` and parameters, a callable `f(t, …)`
    or `dm.Samples`. A network is immutable and picklable.

    Args:
        couplings: `{(i, j): value}`, a dense or sparse matrix, or a networkx graph. An entry sets H_ij, and H_ji
            is its conjugate. A diagonal entry is a site energy; its imaginary part is a decay of −2 Im H_ii/ħ.
        sites: The labels, in order. By default integers ascend, and others come as they first appear.
        energy: Added to the diagonal: one value for all sites, a mapping by label, or a sequence.
        scale: Multiplies the off-diagonal part of `couplings`.
        drives: `[(couplings, real value), …]`; each adds value × couplings to H.
        decay: The rate at which a site loses population. Given like `energy`.
        trap: A loss that counts as success.
        dephasing: γ_i of the Lindblad operator √γ_i |i⟩⟨i|.
        jumps: `{(source, target): k}`, each the Lindblad operator √k |target⟩⟨source|.
        hermitian: If False, each entry is taken as given, with no conjugate added, and gain is allowed.
        energy_unit: Such as "1/cm", "meV" or "GHz" (E = hf). Without units, ħ = 1.
        time_unit: Such as "fs" or "ps". Rates are per this unit.
        positions: Where pictures draw the sites: up to three coordinates each, by label or in order.
    """

    _given: dict[str, Any]
    _model: Model

    def __init__(
        self,
        couplings: Any,
        *,
        sites: Iterable[Hashable] | None = None,
        energy: Any = 0,
        scale: Any = 1,
        drives: Iterable[tuple[Any, Any]] = (),
        decay: Any = 0,
        trap: Any = 0,
        dephasing: Any = 0,
        jumps: Mapping[tuple[Hashable, Hashable], Any] | None = None,
        hermitian: bool = True,
        energy_unit: str | None = None,
        time_unit: str | None = None,
        positions: Any = None,
    ) -> None:
        frequency = angular_frequency(energy_unit, time_unit)
        base, driven = read_couplings(couplings, "couplings"), _read_drives(drives)
        labels = _order_sites(sites, [base, *(entries for entries, _ in driven)])
        per_site = {"energy": energy, "decay": decay, "trap": trap, "dephasing": dephasing}
        jumps = {} if jumps is None else jumps

        places, terms, conjugacies = _couple(base, as_node(scale, "scale"), driven, labels, jumps, bool(hermitian))
        for kind, given in {**per_site, "jump": list(jumps.values())}.items():
            terms += listed_terms(kind, given, places)
        layout = read_positions(base.positions if positions is None else positions, labels, positions is not None)

        self.__dict__["_model"] = Model(
            places, terms, conjugacies, bool(hermitian), frequency, energy_unit, time_unit, layout
        )
        self.__dict__["_given"] = {
            "couplings": base,
            "sites": None if sites is None else labels.values,
            "scale": scale,
            "drives": driven,
            "jumps": dict(jumps),
            "hermitian": hermitian,
            "energy_unit": energy_unit,
            "time_unit": time_unit,
            **{name: own_copy(given) for name, given in {**per_site, "positions": positions}.items()},
        }

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a Network is immutable; use network.replace({name}=...)")

    def __repr__(self) -> str:
        model = self._model
        params = f", parameters {', '.join(sorted(model.names))}" if model.names else ""
        dimers = len(model.places.pairs)
        counts = f"{model.size} site{'s' * (model.size != 1)} and {dimers} dimer{'s' * (dimers != 1)}"
        return f"<Network of {counts}{', driven' * model.timed}{params}>"

    @cached_property
    def sites(self) -> tuple[Hashable, ...]:
        """The labels of the sites, in order."""
        return tuple(self._model.places.labels.values)

    @cached_property
    def dimers(self) -> tuple[tuple[Hashable, Hashable], ...]:
        """The labels at port 0 and port 1 of each dimer."""
        return tuple((self.sites[i], self.sites[j]) for i, j in self._model.places.pairs.tolist())

    def replace(self, **changes: Any) -> "Network":
        """A network like this one, with some arguments changed."""
        for name in changes.keys() - self._given.keys():
            raise ModelError(f"a Network has no argument {name!r}{suggest(name, self._given)}")
        return Network(**{**self._given, **changes})

    def matrix(self, t: float = 0, params: Mapping[str, Any] | None = None) -> sparse.csr_array:
        """H(t) without the rates, in the network's `energy_unit`. Parameters of the rates may be left out."""
        model, t = self._model.hamiltonian(), real_number(t, "t")
        sweep = Sweep(model, params, optional=self._model.names)
        if sweep.dims:
            raise ModelError(f"matrix() gives one matrix, but {sweep.dims[0]!r} is swept; give it one value")
        members = sweep.members(0, 1)
        for conjugacy in model.conjugacies:
            value, mirrored = (evaluate(tree, np.float64(t), members.params) for tree in conjugacy[:2])
            conjugacy.require(value, mirrored, 0.0)
        for term in model.terms:
            model.require_valid(term, model.values([term], members, t)[term.kind][None, term.where], members)
        parts = model.values(model.terms, members, t)
        energy = parts["energy"].real if model.hermitian else parts["energy"]
        forward = parts["coupling"] + parts["forward"]
        backward = parts["coupling"].conj() + parts["backward"]
        values = np.concatenate([energy, forward, backward])
        diagonal, (i, j) = np.arange(model.size), model.places.pairs.T
        where = (np.concatenate([diagonal, i, j]), np.concatenate([diagonal, j, i]))
        matrix = sparse.csr_array((numeric(values.ravel(), "H"), where), shape=(model.size, model.size))
        matrix.eliminate_zeros()
        return matrix


def model_of(network: Any) -> Model:
    """The arrays behind a network that the user passed in."""
    if not isinstance(network, Network):
        raise ModelError(f"network is {brief(network)}; build one with dm.Network(couplings)")
    return network._model


def _read_drives(drives: Any) -> tuple[tuple[Entries, Any], ...]:
    drives = list(drives) if isinstance(drives, Iterable) else [None]
    if not all(isinstance(drive, tuple | list) and len(drive) == 2 for drive in drives):
        raise ModelError("drives must be a list of pairs (couplings, value), such as [({(1, 2): 1}, 'cos(t)')]")
    return tuple((read_couplings(given, f"drives[{k}]"), value) for k, (given, value) in enumerate(drives))


def _order_sites(sites: Any, sources: list[Entries]) -> Labels:
    if sites is not None:
        if isinstance(sites, str | set) or not isinstance(sites, Iterable):
            raise ModelError(f"sites is {brief(sites)}; give the labels in order, as a list or a range")
        return Labels(getattr(sites, "values", sites) if hasattr(sites, "dims") else sites)
    first = next((entries for entries in sources if entries.labels), sources[0])
    if first.is_matrix:
        return Labels(first.names or first.labels)
    seen: dict[Any, None] = dict.fromkeys(label for e in sources if not e.is_matrix for label in e.labels)
    return Labels(sorted(seen) if all_integers(seen) else seen)


def _couple(
    base: Entries, scale: Node, drives: tuple[tuple[Entries, Any], ...], labels: Labels, jumps: Any, hermitian: bool
) -> tuple[Places, list[Term], list[Conjugacy]]:
    """The dimers and terms of H = scale × couplings + Σ value × drive."""
    sources = [(base, scale, "couplings")]
    sources += [(e, as_node(value, f"the value of drives[{k}]"), f"drives[{k}]") for k, (e, value) in enumerate(drives)]
    located = [locate(entries, labels, where) for entries, _, where in sources]
    ends = [(r[r != c], c[r != c], e.is_matrix) for (r, c), (e, _, _) in zip(located, sources, strict=True)]
    pairs, dimers = find_dimers(ends, len(labels))
    places = Places(labels, pairs, jump_pairs(jumps, labels))
    terms, conjugacies = [], []
    for k, ((entries, factor, where), (row, col)) in enumerate(zip(sources, located, strict=True)):
        dimer = np.full(row.size, -1, np.int32)
        dimer[row != col] = dimers[k]
        own, conditions = coupling_terms(entries, row, dimer, places, hermitian, where)
        conjugacies += conditions
        if factor != ONE and (k or hermitian):
            name = f"the value of {where}" if k else "scale"
            conjugacies.append(
                Conjugacy(factor, factor, f"{name} is complex; it must be real, so put phases in the couplings")
            )
        for term in own:
            scaled = k or term.kind != "energy"
            terms.append(term._replace(node=apply("mul", factor, term.node)) if scaled else term)
    return places, terms, conjugacies


def read_positions(given: Any, labels: Labels, required: bool) -> np.ndarray | None:
    """(site, coordinate). Positions that are not `required` are dropped if they do not place every site."""
    if given is None or not (required or len(given) == len(labels)):
        return None
    if isinstance(given, Mapping):
        order = labels.indices(given, "positions")
        for missing in sorted(set(range(len(labels))) - set(order.tolist())):
            raise ModelError(f"positions lacks site {labels.values[missing]!r}; place every site")
        points = list(given.values())
        given = [points[k] for k in np.argsort(order)]
    array = numeric(given, "positions", real=True)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or len(array) != len(labels) or not 1 <= array.shape[1] <= 3:
        raise ModelError(f"positions has shape {array.shape}; give 1 to 3 coordinates for each of {len(labels)} sites")
    return array
