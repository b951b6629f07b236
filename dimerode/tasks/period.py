"""The period of a driven network: how it is given, and the test that the network has it."""

import numpy as np

from dimerode.equation.bounds import bounds_over
from dimerode.equation.equation import Equation
from dimerode.equation.pieces import Fitter
from dimerode.equation.quantity import stack
from dimerode.model.errors import ModelError
from dimerode.model.expression import Node, evaluate
from dimerode.model.model import Model
from dimerode.model.sweep import Members, Sweep
from dimerode.model.values import as_node

REPEATS = (1, 2, 3, 7, 29)  # the equation is compared with itself after these numbers of periods,
FRACTIONS = (0.1234, 0.4321, 0.7713)  # at these places in each piece of its drives,
SLACK = 1e-7  # to this part of its largest drive for each period
FIT = 1e-6  # the error of the fit that finds the pieces
SLIVER = 1e-11  # of the time: a narrower piece holds only a jump
NUMBERS = 2**22  # the most values that are compared at once


def read_period(period: float | str | None, model: Model) -> Node | None:
    """A period as a tree in the parameters."""
    if period is None:
        return None
    node = as_node(period, "period", model.units.time)
    if node.timed:
        raise ModelError("period reads the time; give a number, or an expression in the parameters such as '2*pi/w'")
    return node


def require_one_period(period: Node | None, sweep: Sweep) -> None:
    """Refuse a period that would differ from place to place."""
    for name in period.names & sweep.per.keys() if period else ():
        raise ModelError(
            f"period reads {name!r}, which has one value for each {sweep.per[name]}; a network has one period"
        )


def periods_of(period: Node, members: Members) -> np.ndarray:
    """The period of each member."""
    periods = np.broadcast_to(evaluate(period, None, members.params), (members.size, 1))[:, 0]
    if not (valid := np.isfinite(periods) & (periods.real > 0) & (periods.imag == 0)).all():
        k = int(valid.argmin())
        raise ModelError(f"period is {periods[k]:g}{members.describe(k)}; it must be a finite time above 0")
    return periods.real


def require_periodic(
    model: Model,
    equation: Equation,
    periods: np.ndarray,
    members: np.ndarray | None = None,
    start: float = 0.0,
    direction: int = 1,
) -> None:
    """Compare some members' terms with themselves whole periods later, inside every piece of the first two periods.

    The pieces make sure that pulses are seen. `periods` has one for every member of the equation.
    """
    if not equation.drives:
        return
    members = np.arange(periods.size) if members is None else members
    reach = _reach(model, start, direction)
    inside = _inside_pieces(equation, start, direction, min(2 * periods[members].max(), reach))
    terms = stack([quantity for quantity in equation.quantities() if quantity.where.size] or [equation.energy])
    constant = terms.constant[members % len(terms.constant), None]
    parts = np.array_split(
        inside, min(inside.size, 1 + inside.size * periods.size * terms.constant.shape[1] // NUMBERS)
    )

    def at(elapsed: np.ndarray) -> np.ndarray:
        values = terms.at(equation.member_channels(start + direction * elapsed))
        return values[members % len(values)]

    size = np.max([np.abs(at(part % periods[:, None]) - constant).max(axis=(1, 2)) for part in parts], axis=0)
    for part in parts:
        elapsed = part % periods[:, None]
        now = at(elapsed)
        for repeat in REPEATS:
            later = elapsed + repeat * periods[:, None]
            change = np.abs(at(np.where(later <= reach, later, elapsed)) - now).max(axis=2)
            if (wrong := change > SLACK * repeat * size[:, None]).any():
                k, point = np.argwhere(wrong)[0]
                member, gap = members[k], change[k, point] / model.units.frequency
                first, second = (start + direction * times[member, point] for times in (elapsed, later))
                raise ModelError(
                    f"the network does not have the period {periods[member]:.10g}{equation.members.describe(member)}: "
                    f"H, or a rate, differs by {gap:.2g} between t = {first:.6g} and t = {second:.6g}",
                    "Give its period in full, such as '2*pi/w'",
                )


def _reach(model: Model, start: float, direction: int) -> float:
    """How long after the start the network's samples end."""
    ends = [samples.times[-1 if direction > 0 else 0] for samples in model.samples]
    return min((direction * (end - start) for end in ends), default=np.inf)


def _inside_pieces(equation: Equation, start: float, direction: int, length: float) -> np.ndarray:
    """A few times within each piece of the drives, counted from the start."""
    bounds = bounds_over(equation, (start, start + direction * length), equation.noisy())
    fitter, begin = Fitter(equation, float(bounds.strength.sum()), bounds.pace, direction), direction * start
    fitter.guess = max(fitter.guess, length / 64)  # the pieces need not suit a stepper
    edges = np.array([begin])
    while edges[-1] < begin + length:
        edges = np.append(edges, fitter.fit(edges[-1], begin + length, FIT / length, length).edges[1:])
    widths = np.diff(edges)
    wide = widths > SLIVER * length
    return (edges[:-1][wide, None] - begin + widths[wide, None] * FRACTIONS).ravel()
