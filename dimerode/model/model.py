"""A network as a sum of terms, before its parameters have values."""

from collections import Counter
from typing import Any

import numpy as np

from dimerode.model.errors import ModelError
from dimerode.model.expression import Node, evaluate, separate, walk
from dimerode.model.sweep import Members
from dimerode.model.terms import RATES, Conjugacy, Places, Term, carrier, fault

KINDS = ("energy", "coupling", "forward", "backward", *RATES)


class Model:
    """Everything about a network that no parameter changes."""

    def __init__(
        self,
        places: Places,
        terms: list[Term],
        conjugacies: list[Conjugacy],
        hermitian: bool,
        frequency: float = 1.0,
        energy_unit: str | None = None,
        time_unit: str | None = None,
        positions: np.ndarray | None = None,
    ) -> None:
        self.places, self.terms, self.conjugacies, self.hermitian = places, terms, conjugacies, hermitian
        self.frequency, self.energy_unit, self.time_unit, self.positions = frequency, energy_unit, time_unit, positions
        self.size = len(places.labels)
        trees = {term.node for term in terms} | {node for conjugacy in conjugacies for node in conjugacy[:2]}
        leaves = {node for tree in trees for node in walk(tree) if not node.args}
        self.names: frozenset[str] = frozenset().union(*(leaf.names for leaf in leaves))
        self.required: frozenset[str] = frozenset().union(*(getattr(n.leaf, "required", n.names) for n in leaves))
        self.timed = any(tree.timed for tree in trees)
        self.noisy = any(term.kind in ("dephasing", "jump") and term.weight.any() for term in terms)
        self.samples = [leaf.leaf.function for leaf in leaves if leaf.op == "samples"]
        self.parts = {term.node: separate(term.node) for term in terms}
        self.users = Counter(drive for parts in self.parts.values() for drive in {drive for _, drive in parts})
        self.memo: dict[str, Any] = {}  # what later layers derive from the topology alone
        for node, mirror, complaint in conjugacies:
            if node.op == mirror.op == "number" and node.leaf != np.conj(mirror.leaf):
                raise ModelError(complaint)
        for term in terms:
            if term.node.op == "number":
                self.require_valid(term, term.weight[None] * term.node.leaf, None)

    def hamiltonian(self) -> "Model":
        """The same network with no rates, in the user's unit of energy."""
        return Model(
            self.places, [term for term in self.terms if term.kind not in RATES], self.conjugacies, self.hermitian
        )

    def require_valid(self, term: Term, values: np.ndarray, members: Members | None) -> None:
        """Refuse values (member, place) that a term cannot take."""
        if found := fault(term.kind, values, self.hermitian):
            member, k = divmod(found[0], values.shape[1])
            which = members.describe(member) if members else ""
            name = self.places.name(term.kind, term.where[k])
            raise ModelError(f"{name} is {values[member, k]:g}{which}; {found[1]}")

    def values(self, terms: list[Term], members: Members, t: float) -> dict[str, np.ndarray]:
        """Each kind's sum of some terms at one time, for the first of the members, just as the user wrote them."""
        totals = {kind: np.zeros(self.places.count(kind), complex) for kind in KINDS}
        for term in terms:
            params = {name: column[0] for name, column in self.parameters(term.node, term, members).items()}
            totals[term.kind][term.where] += term.weight * evaluate(term.node, np.float64(t), params)
        return totals

    def parameters(self, node: Node, term: Term, members: Members) -> dict[str, np.ndarray]:
        """The parameters that a tree reads, on the places of a term."""
        params = {name: members.params[name] for name in sorted(node.names) if name in members.params}
        for name in params.keys() & members.sweep.per.keys():
            if (per := members.sweep.per[name]) != carrier(term.kind):
                place = self.places.name(term.kind, term.where[0])
                raise ModelError(
                    f"parameter {name!r} has one value for each {per}, but {place} reads it, and is not on a {per}; "
                    "use a parameter of its own there"
                )
            params[name] = params[name][:, term.where]
        return params
