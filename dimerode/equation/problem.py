"""What is to be propagated, and what comes back: the interface that stepping and doubling share."""

from typing import NamedTuple, Protocol

import numpy as np

from dimerode.equation.equation import Equation
from dimerode.equation.quantity import Quantity
from dimerode.model.errors import SolverError

NOWHERE = np.zeros(0, np.intp)


def overflow(where: str) -> SolverError:
    """The error for a state that has grown beyond what doubles hold."""
    return SolverError(f"the state overflows by {where}; shorten the run, or add decay to offset the gain")


class Integrands(NamedTuple):
    """For each k, the integral over time of Re(weight_k(t) × ρ[i_k, j_k])."""

    i: np.ndarray = NOWHERE
    j: np.ndarray = NOWHERE
    weight: Quantity = Quantity(np.zeros((1, 0)))


class Problem(NamedTuple):
    """Some states, each to be evolved by one member's equation.

    A state is a vector of amplitudes or, if `density`, the flattened ρ. Its entries are called its sites.
    """

    equation: Equation
    who: np.ndarray  # (states,) the member that each state belongs to
    initial: np.ndarray  # (states, sites), or fewer rows, which are then used in turn
    start: float
    stop: float  # the last time, which sets the direction, and the time over which errors add up
    tol: float
    form: str = "condensed"
    density: bool = False
    watch: np.ndarray | None = None  # the sites to return; None for all
    integrands: Integrands = Integrands()
    ports: bool = False  # whether to return the dimer form's ports, flows and residuals
    streams: np.ndarray | None = None  # (states, 2) random words that make each state a trajectory
    population: float = 1.0  # what a trajectory is normalised to
    squares: bool = False  # whether trajectories are to give their populations, in place of their amplitudes


class Ports(NamedTuple):
    """What the dimer form alone can tell."""

    amplitude: np.ndarray  # (state, time, port)
    flow: np.ndarray
    matching_residual: np.ndarray  # (state, time)
    junction_residual: np.ndarray


class Frames(NamedTuple):
    """The states at some times."""

    values: np.ndarray  # (state, time, watched site)
    totals: np.ndarray  # (state, time, integrand)
    moments: np.ndarray  # (state, integrand) the integrals weighted by t, at the last of the times
    ports: Ports | None = None
    lost: np.ndarray = NOWHERE  # (state,) what ended each trajectory: decay on site k, trap on site k − N, or -1
    lost_at: np.ndarray = NOWHERE  # and when, or infinity


class Propagation(Protocol):
    """A way to solve a Problem."""

    def advance(self, times: np.ndarray, into: np.ndarray | None = None) -> Frames:
        """The states at the next few times. Their values are written `into` an array if one is given."""
