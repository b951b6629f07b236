"""A network as a sum of terms: each is one tree, with a weight on some sites, dimers or jumps."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from dimerode.model.couplings import Entries
from dimerode.model.errors import ModelError
from dimerode.model.expression import ONE, Node, apply
from dimerode.model.labels import Labels, dimer_names
from dimerode.model.numbers import brief, numeric
from dimerode.model.values import as_node, as_nodes

RATES = ("decay", "trap", "dephasing", "jump")
NOT_HERMITIAN = "If that is meant, pass hermitian=False"


class Term(NamedTuple):
    """kind[where] += weight × node, with no place twice.

    "forward" is H_ij of dimer (i, j), "backward" is H_ji, and "coupling" is H_ij together with its conjugate.
    """

    kind: str
    where: np.ndarray
    weight: np.ndarray
    node: Node


class Conjugacy(NamedTuple):
    """A condition on trees, which can be tested only once their parameters are known: node = conj(mirror)."""

    node: Node
    mirror: Node
    complaint: str

    def require(self, value: Any, mirrored: Any, size: float) -> None:
        """Refuse values of the two trees that differ by more than rounding. `size` is that of the trees elsewhere."""
        with np.errstate(invalid="ignore"):  # a NaN is reported by the term that holds it
            if np.any(np.abs(value - np.conj(mirrored)) > 1e-10 * np.abs(value).max(initial=size)):
                raise ModelError(self.complaint)


class Places(NamedTuple):
    """What the indices of terms stand for."""

    labels: Labels
    pairs: np.ndarray  # (dimer, port) → site
    jumps: np.ndarray  # (jump, 2) → source, target

    def count(self, kind: str) -> int:
        """How many sites, dimers or jumps carry this kind of term."""
        return {"site": len(self.labels), "dimer": len(self.pairs), "jump": len(self.jumps)}[carrier(kind)]

    def dimer_names(self) -> np.ndarray:
        """The result's coordinate `dimer`."""
        return np.array(dimer_names(self.labels.coordinate.tolist(), self.pairs), str)

    def name(self, kind: str, index: int) -> str:
        """One place, for a message."""
        if carrier(kind) == "site":
            return f"{kind} on site {self.labels.values[index]!r}"
        i, j = (self.labels.values[k] for k in (self.jumps if kind == "jump" else self.pairs)[index])
        return f"the rate of jump {(i, j)!r}" if kind == "jump" else f"the coupling of dimer {(i, j)!r}"


def carrier(kind: str) -> str:
    """Whether a kind of term sits on a "site", a "dimer" or a "jump"."""
    return "dimer" if kind in ("coupling", "forward", "backward") else "jump" if kind == "jump" else "site"


def by_tree(weight: np.ndarray, trees: dict[Node, np.ndarray]) -> Iterator[tuple[Node, np.ndarray]]:
    """Each tree with the positions of its entries; the plain numbers come first, under ONE."""
    numbers = np.ones(weight.size, bool)
    for positions in trees.values():
        numbers[positions] = False
    yield ONE, np.flatnonzero(numbers).astype(np.int32)
    yield from trees.items()


def own_copy(given: Any) -> Any:
    """A per-site argument that later changes to the original cannot reach."""
    if isinstance(given, Mapping):
        return dict(given)
    return given.copy() if hasattr(given, "copy") and not callable(given) else given


def listed_terms(kind: str, given: Any, places: Places) -> list[Term]:
    """The terms of `energy`, or of a rate: one value for all, a mapping by label, or a sequence."""
    labels, index = places.labels, np.arange(places.count(kind), dtype=np.int32)
    given, trees = labels.align(given, kind), dict[Node, np.ndarray]()
    if hasattr(given, "to_dict") and hasattr(given, "iloc"):  # a pandas Series carries labels
        given = given.to_dict()
    if isinstance(given, Mapping):
        index, given = labels.indices(given, kind), list(given.values())
    if not isinstance(given, list | tuple | range) and (callable(given) or np.ndim(given) == 0):
        node = as_node(given, kind)
        if node.op != "number":
            return [Term(kind, index, np.ones(index.size), node)]
        weight = np.full(index.size if node.leaf else 0, node.leaf)
    elif len(given) != index.size or getattr(given, "ndim", 1) != 1:
        raise ModelError(
            f"{kind} has shape {getattr(given, 'shape', (len(given),))}, but the network has {index.size} sites; "
            "give one value, one for each site, or a mapping by label. To sweep it, make it a parameter"
        )
    elif getattr(given, "dtype", np.dtype(object)).kind in "biufc":
        weight = numeric(given, kind, finite=False)
    else:
        weight, trees = as_nodes(list(given), lambda k: places.name(kind, index[k]))
    return [Term(kind, index[k], weight[k], node) for node, k in by_tree(weight, trees) if k.size]


def jump_pairs(jumps: Any, labels: Labels) -> np.ndarray:
    """The source and target of each jump."""
    if not isinstance(jumps, Mapping) or not all(isinstance(key, tuple) and len(key) == 2 for key in jumps):
        raise ModelError(f"jumps is {brief(jumps)}; give a mapping {{(source, target): rate}}")
    return np.array([[labels.index(label, "jumps") for label in key] for key in jumps], np.int32).reshape(-1, 2)


def coupling_terms(
    entries: Entries, row: np.ndarray, dimer: np.ndarray, places: Places, hermitian: bool, where: str
) -> tuple[list[Term], list[Conjugacy]]:
    """The terms of one set of couplings. `dimer` is each entry's dimer, or -1 on the diagonal."""
    diagonal = dimer < 0
    backward = np.zeros(row.size, bool)
    backward[~diagonal] = places.pairs[dimer[~diagonal], 0] != row[~diagonal]
    forward = ~diagonal & ~backward
    conjugacies = []
    if entries.undirected:
        conjugacies = _require_real(entries, dimer, places)
    elif hermitian:
        conjugacies, repeated = _require_conjugates(entries, dimer, forward, backward, places, where)
        backward &= ~repeated
    both_ways = hermitian or entries.undirected
    terms = []
    for node, k in by_tree(entries.weight, entries.trees):
        on, up, down = k[diagonal[k]], k[forward[k]], k[backward[k]]
        energy = entries.weight[on]
        if hermitian and entries.is_matrix and energy.dtype == complex:  # a computed diagonal is real only to rounding
            energy = np.where(
                np.abs(energy.imag) > 1e-15 * np.abs(entries.weight[k]).max(initial=0), energy, energy.real
            )
        terms.append(Term("energy", row[on], energy, node))
        terms.append(Term("coupling" if both_ways else "forward", dimer[up], entries.weight[up], node))
        if both_ways:
            terms.append(Term("coupling", dimer[down], entries.weight[down].conj(), apply("conj", node)))
        else:
            terms.append(Term("backward", dimer[down], entries.weight[down], node))
    return [term for term in terms if term.where.size], conjugacies


def _require_real(entries: Entries, dimer: np.ndarray, places: Places) -> list[Conjugacy]:
    def complaint(k: int) -> str:
        return (
            f"{places.name('coupling', dimer[k])} is complex, but an undirected graph forgets which way an edge "
            "points; give phases in a DiGraph or a mapping"
        )

    if (phased := (entries.weight.imag != 0) & (dimer >= 0)).any():
        raise ModelError(complaint(int(phased.argmax())))
    edges = {node: k[dimer[k] >= 0] for node, k in entries.trees.items()}
    return [Conjugacy(node, node, complaint(int(k[0]))) for node, k in edges.items() if k.size]


def _require_conjugates(
    entries: Entries, dimer: np.ndarray, forward: np.ndarray, backward: np.ndarray, places: Places, where: str
) -> tuple[list[Conjugacy], np.ndarray]:
    """Hold H_ji to conj(H_ij) wherever both are given, as they always are in a matrix.

    Also returns which entries only repeat their forward twin.
    """
    up, down = np.full((2, len(places.pairs)), -1, np.int32)
    up[dimer[forward]], down[dimer[backward]] = np.flatnonzero(forward), np.flatnonzero(backward)
    twins = (up >= 0) & (down >= 0)
    tree = np.zeros(dimer.size + 1, bool)  # the last element answers for -1, an entry that is not given
    for positions in entries.trees.values():
        tree[positions] = True
    symbolic = twins & (tree[up] | tree[down])

    def complaint(s: int, values: str = "") -> str:
        i, j = (places.labels.values[k] for k in places.pairs[s])
        return f"{where} is not Hermitian: the entries {(i, j)!r} and {(j, i)!r}{values} are not conjugates"

    weight = np.append(entries.weight, 0)
    rounding = 1e-12 * np.abs(entries.weight[dimer >= 0]).max(initial=0)
    wrong = (np.abs(weight[up] - weight[down].conj()) > rounding) & (twins | entries.is_matrix) & ~symbolic
    if wrong.any():
        s = int(wrong.argmax())
        values = "" if tree[up[s]] or tree[down[s]] else f", {weight[up[s]]:.12g} and {weight[down[s]]:.12g},"
        raise ModelError(f"{complaint(s, values)}. {NOT_HERMITIAN}")
    listed = np.flatnonzero(symbolic)
    conditions = dict(
        zip(zip(entries.values(up[listed]), entries.values(down[listed]), strict=True), listed, strict=True)
    )
    repeated = np.zeros(dimer.size, bool)
    repeated[down[twins]] = True
    return [Conjugacy(*nodes, f"{complaint(int(s))}. {NOT_HERMITIAN}") for nodes, s in conditions.items()], repeated


def fault(kind: str, values: np.ndarray, hermitian: bool) -> tuple[int, str] | None:
    """The flat position of the first value that a `kind` of term cannot take, and why not."""
    if not (finite := np.isfinite(values)).all():
        return int(finite.argmin()), "every value must be finite"
    rules = []
    if kind in RATES:
        rules += [(values.imag != 0, "a rate must be real"), (values.real < 0, "a rate cannot be negative")]
    elif kind == "gain":  # the decay that an energy's imaginary part stands for
        rules.append((values < 0, f"the energy there has a positive imaginary part, which is gain. {NOT_HERMITIAN}"))
    elif kind == "energy" and hermitian and values.dtype == complex:
        gain = values.imag > 1e-14 * np.abs(values.real)
        rules.append((gain, f"a positive imaginary part is gain. {NOT_HERMITIAN}"))
    return next(((int(broken.argmax()), why) for broken, why in rules if broken.any()), None)
