"""Some consecutive members of a batch as a problem of their own, which pays for no other member's drives."""

import numpy as np

from dimerode.equation.equation import Drive, Equation
from dimerode.equation.problem import Problem
from dimerode.equation.quantity import Quantity


def states_of(problem: Problem, members: slice) -> slice:
    """The states that belong to some members."""
    first, stop = problem.who.searchsorted([members.start, members.stop]).tolist()
    return slice(first, stop)


def part_of(problem: Problem, members: slice) -> Problem:
    """The problem of some members, with a row of `initial` for each of their states."""
    states = states_of(problem, members)
    return problem._replace(
        equation=_equation_of(problem.equation, members),
        who=problem.who[states] - members.start,
        initial=problem.initial[np.arange(states.start, states.stop) % len(problem.initial)],
        integrands=problem.integrands._replace(weight=problem.integrands.weight.rows(members)),
        sources=problem.sources._replace(weight=problem.sources.weight.rows(members)),
        period=None if problem.period is None else problem.period[members],
    )


def _equation_of(equation: Equation, members: slice) -> Equation:
    batch, size = equation.members, members.stop - members.start
    if size == batch.size:
        return equation
    params = {name: column[members] if len(column) > 1 else column for name, column in batch.params.items()}
    terms = {name: term.rows(members) for name, term in equation._asdict().items() if isinstance(term, Quantity)}
    return equation._replace(
        members=batch._replace(start=batch.start + members.start, size=size, params=params),
        drives=[_drive_of(drive, members) for drive in equation.drives],
        **terms,  # type: ignore[arg-type]
    )


def _drive_of(drive: Drive, members: slice) -> Drive:
    if len(drive.variant) == 1:
        return drive
    used, variant = np.unique(drive.variant[members], return_inverse=True)
    return drive._replace(
        params={name: column[used] for name, column in drive.params.items()},
        variant=variant.reshape(-1, drive.variant.shape[1]),
        offset=None if drive.offset is None else drive.offset[used],
    )
