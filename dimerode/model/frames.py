"""Frames of a Hamiltonian: many entries sampled at the same times, which are held as one array."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dimerode.model.expression import ONE, Node, separate
from dimerode.model.terms import HAMILTONIAN, Term
from dimerode.model.values import COLUMN, SampledColumns, Samples

LEAST = 8  # fewer entries than this are no slower one by one


class Film(NamedTuple):
    """A term whose k-th place follows the k-th of the `columns` of its leaf, times a factor that does not read t."""

    term: Term
    columns: np.ndarray
    factor: Node


def gather_films(terms: list[Term]) -> tuple[list[Film], list[Term]]:
    """The sampled terms of H that share a grid and a factor, joined; and the other terms."""
    groups: dict[tuple[Node, str, str, str, bytes], list[tuple[Term, Samples]]] = defaultdict(list)
    for term in terms:
        if entry := _frame_entry(term):
            factor, samples = entry
            groups[factor, term.kind, samples.kind, samples.values.dtype.char, samples.times.tobytes()].append(
                (term, samples)
            )
    large = {key: group for key, group in groups.items() if len(group) >= LEAST}
    joined = {id(term) for group in large.values() for term, _ in group}
    return [_join(group, key[0]) for key, group in large.items()], [term for term in terms if id(term) not in joined]


def _frame_entry(term: Term) -> tuple[Node, Samples] | None:
    """The factor and the samples of a term that can stand in a film."""
    parts = separate(term.node)
    if term.kind not in HAMILTONIAN or len(parts) > 1:
        return None
    factor, leaf = parts[0]
    if leaf.op != "samples" or leaf.leaf.pulse or leaf.leaf.samples.kind == "cubic":
        return None
    samples = leaf.leaf.samples
    may_lose = term.kind == "energy" and (factor != ONE or complex in (samples.values.dtype, term.weight.dtype))
    return None if may_lose else (factor, samples)


def _join(group: list[tuple[Term, Samples]], factor: Node) -> Film:
    terms = [term for term, _ in group]
    node = Node(
        "samples", leaf=SampledColumns([samples for _, samples in group]), names=frozenset([COLUMN]), timed=True
    )
    where = np.concatenate([term.where for term in terms])
    weight = np.concatenate([term.weight for term in terms])
    columns = np.arange(len(terms)).repeat([term.where.size for term in terms])
    return Film(Term(terms[0].kind, where, weight, node), columns, factor)
