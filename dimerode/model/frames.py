"""Frames of a Hamiltonian: many entries sampled at the same times, which are held as one array."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dimerode.model.expression import Node
from dimerode.model.terms import HAMILTONIAN, Term
from dimerode.model.values import COLUMN, SampledColumns

LEAST = 8  # fewer entries than this are no slower one by one


class Film(NamedTuple):
    """A term whose k-th place follows the k-th of the `columns` of its leaf."""

    term: Term
    columns: np.ndarray


def gather_films(terms: list[Term]) -> tuple[list[Film], list[Term]]:
    """The sampled terms of H that share a grid, joined; and the other terms."""
    groups: dict[tuple[str, str, str, bytes], list[Term]] = defaultdict(list)
    for term in filter(_is_frame_entry, terms):
        samples = term.node.leaf.samples
        groups[term.kind, samples.kind, samples.values.dtype.char, samples.times.tobytes()].append(term)
    large = [group for group in groups.values() if len(group) >= LEAST]
    joined = {id(term) for group in large for term in group}
    return [_join(group) for group in large], [term for term in terms if id(term) not in joined]


def _is_frame_entry(term: Term) -> bool:
    if term.node.op != "samples" or term.kind not in HAMILTONIAN or term.node.leaf.pulse:
        return False
    samples = term.node.leaf.samples
    may_lose = term.kind == "energy" and complex in (samples.values.dtype, term.weight.dtype)
    return samples.kind != "cubic" and not may_lose


def _join(terms: list[Term]) -> Film:
    leaf = SampledColumns([term.node.leaf.samples for term in terms])
    node = Node("samples", leaf=leaf, names=frozenset([COLUMN]), timed=True)
    where = np.concatenate([term.where for term in terms])
    weight = np.concatenate([term.weight for term in terms])
    columns = np.arange(len(terms)).repeat([term.where.size for term in terms])
    return Film(Term(terms[0].kind, where, weight, node), columns)
