"""Some members of a batch as a problem of their own, which pays for no other member's drives."""

import numpy as np

from dimerode.equation.equation import Drive, Equation
from dimerode.equation.problem import Problem
from dimerode.equation.quantity import Quantity


def states_of(problem: Problem, members: slice) -> slice:
    """The states that belong to some members."""
    first, stop = problem.who.searchsorted([members.start, members.stop]).tolist()
    return slice(first, stop)


def part_of(problem: Problem, members: slice | np.ndarray) -> Problem:
    """The problem of some members, in ascending order, with a row of `initial` for each of their states."""
    members = np.arange(problem.equation.members.size)[members]
    states = np.flatnonzero(np.isin(problem.who, members))
    unravelling = problem.unravelling
    if unravelling:
        population = unravelling.population[states % len(unravelling.population)]
        unravelling = unravelling._replace(streams=unravelling.streams[states], population=population)
    return problem._replace(
        equation=_equation_of(problem.equation, members),
        who=members.searchsorted(problem.who[states]),
        initial=problem.initial[states % len(problem.initial)],
        integrands=problem.integrands._replace(weight=problem.integrands.weight.rows(members)),
        sources=problem.sources._replace(weight=problem.sources.weight.rows(members)),
        unravelling=unravelling,
        period=None if problem.period is None else problem.period[members],
    )


def _equation_of(equation: Equation, members: np.ndarray) -> Equation:
    batch, size = equation.members, members.size
    if size == batch.size:
        return equation
    numbers = batch.numbers()[members]
    params = {name: column[members] if len(column) > 1 else column for name, column in batch.params.items()}
    terms = {name: term.rows(members) for name, term in equation._asdict().items() if isinstance(term, Quantity)}
    return equation._replace(
        members=batch._replace(start=int(numbers[0]), size=size, params=params, picked=numbers),
        drives=[_drive_of(drive, members) for drive in equation.drives],
        **terms,  # type: ignore[arg-type]
    )


def _drive_of(drive: Drive, members: np.ndarray) -> Drive:
    if len(drive.variant) == 1:
        return drive
    used, variant = np.unique(drive.variant[members], return_inverse=True)
    return drive._replace(
        params={name: column[used] for name, column in drive.params.items()},
        variant=variant.reshape(-1, drive.variant.shape[1]),
        offset=None if drive.offset is None else drive.offset[used],
    )
