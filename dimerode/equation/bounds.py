"""Bounds on a problem's generator, from which its steps are planned."""

from typing import NamedTuple

import numpy as np

from dimerode.equation.binding import PROBES
from dimerode.equation.graph import Graph, drained_graph, hops, site_graph
from dimerode.equation.problem import Problem
from dimerode.equation.quantity import Quantity
from dimerode.kernel.packing import numerical_range


class Bounds(NamedTuple):
    """The network's own graph with its mean energy taken out, and the size of the problem's generator."""

    graph: Graph
    centre: np.ndarray  # (members or 1,) the energy taken out
    width: np.ndarray  # (members or 1,) the constant part's frequencies lie within ± this
    damping: np.ndarray  # and its rates within ± this
    strength: np.ndarray  # (channels,) a bound on the matrix that each channel multiplies
    pace: float  # a rough size of the whole generator


def find_bounds(problem: Problem) -> Bounds:
    """Bound a problem's generator."""
    equation, unravelled = problem.equation, problem.streams is not None
    graph = drained_graph(equation) if problem.density or unravelled else site_graph(equation)
    if unravelled:  # a trajectory is normalised, so a drain that all its sites share does nothing
        graph = _shifted(graph, 1j * graph.energy.constant.imag.max(axis=1))

    rounds = 1 if equation.drives or graph.size < 8 else 4
    least, greatest, damping = _box(graph, rounds).T
    middle, width = (least + greatest) / 2, (greatest - least) / 2
    centre, strength, driven = middle, np.zeros(0), 0.0
    if equation.drives:
        channels = equation.channels(problem.start + (problem.stop - problem.start) * PROBES)
        strength = _strengths(graph, channels.shape[2], equation.hermitian) * (4 if problem.density else 1)
        driven = float((np.abs(channels).max(axis=(0, 1)) * strength).max())
        if graph.energy.where.size:
            energy = graph.energy.at(channels.mean(axis=1, keepdims=True))[:, 0].real
            centre = (energy.min(axis=1) + energy.max(axis=1)) / 2

    if (np.abs(centre) > 0.03 * (width + driven)).any():
        graph = _shifted(graph, centre)
    else:
        centre = np.zeros(1)
    if problem.density:
        source, target, rate = hops(equation)
        moving = Quantity(rate.constant * (source != target))
        refill = np.maximum(*(moving.onto(end, graph.size).constant.max(axis=1) for end in (source, target)))
        centre, width, damping = np.zeros(1), 2 * width, 2 * damping + refill
    else:
        width = width + np.abs(middle - centre)
    return Bounds(graph, centre, width, damping, strength, float((width + damping).max()) + driven)


def _shifted(graph: Graph, energy: np.ndarray) -> Graph:
    return graph._replace(energy=graph.energy._replace(constant=graph.energy.constant - energy[:, None]))


def _box(graph: Graph, rounds: int) -> np.ndarray:
    constants = [quantity.constant for quantity in (graph.energy, graph.forward, graph.backward)]
    dtype = np.result_type(*constants)
    box = np.empty((max(map(len, constants)), 3))
    arrays = [np.ascontiguousarray(constant, dtype) for constant in constants]
    work = np.empty((5, max(graph.size, len(graph.pairs))))
    numerical_range(graph.pairs, *arrays, rounds, work, box, variant=dtype.char)
    return box


def _strengths(graph: Graph, channels: int, hermitian: bool) -> np.ndarray:
    """For each channel, its largest weight times the most entries that it can have in one row or column."""
    strength = np.zeros(channels)
    for quantity in (graph.energy, graph.forward, graph.backward)[: 3 - hermitian]:
        if quantity.where.size:
            sites = quantity.where if quantity is graph.energy else graph.pairs[quantity.where].ravel()
            most, largest = np.bincount(sites).max(), np.zeros(channels)
            np.maximum.at(largest, quantity.channel, np.abs(quantity.weight).max(axis=0))
            strength += largest * np.minimum(np.bincount(quantity.channel, minlength=channels), most)
    return strength
