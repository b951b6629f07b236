"""The arrays of a batch of quantum trajectories, and what their fates say of the losses."""

import numpy as np

from dimerode.equation.graph import hops
from dimerode.equation.pieces import Window
from dimerode.equation.problem import Frames, Problem
from dimerode.equation.quantity import stack
from dimerode.kernel.arrays import Hops
from dimerode.kernel.block import LANES, PAIR
from dimerode.methods.stepping.packing import Packed
from dimerode.model.ensemble import open_unit

TRIALS = 32  # integrals are sampled at the trials, so a window has at least this many on average


class Trajectories:
    """Each state of the problem keeps its population until decay or a trap takes it whole."""

    def __init__(self, problem: Problem, packed: Packed, wiring: np.ndarray) -> None:
        assert problem.streams is not None
        equation, size, states = problem.equation, problem.equation.size, len(problem.who)
        self.problem, self.wiring = problem, wiring[..., 0]
        source, target, rate = hops(equation)
        sites = np.arange(size)
        source, target = np.concatenate([sites, sites, source]), np.concatenate([np.full(2 * size, -1), target])
        self.rates = stack([equation.decay, equation.trap, rate]).rows(problem.who)
        self.outflow = self.rates.onto(source, size)

        place, channel, weight = self.rates.entries()
        order = np.argsort(packed.row[source[place]], kind="stable")
        self.place = place[order]  # below 2 × size, a decay or a trap
        element = packed.row[source[self.place]].astype(np.int64)
        first, rows, count = packed.holders()
        pairs = packed.tiling.pairs
        mass = np.zeros(pairs * PAIR)
        mass[rows] = count.repeat(np.diff(first))
        self.mass = mass * (1 + 1j)  # in both parts of each lane
        self.arrays = Hops(
            clock=np.zeros(states),
            wait=-np.log(open_unit(problem.streams[:, 0])),
            stream=problem.streams[:, 1].copy(),
            fate=np.full(states, -1),
            when=np.zeros(states),
            mass=mass,
            first_entry=np.searchsorted(element, np.arange(pairs + 1) * PAIR),
            element=element,
            channel=channel[order] % (wiring.shape[1] + 1) * LANES,
            rate=np.ascontiguousarray(weight[:, order] * count[source[self.place]] ** 2),
            target=target[self.place],
            first_port=first,
            ports=rows.astype(np.int64),
        )

    def hops(self, window: Window) -> Hops:
        """The kernel's arrays, with a clock that no site's total rate passes in this window."""
        clock = self.outflow.at(window.peaks[self.wiring][:, None]).max(axis=(1, 2))
        span = window.edges[-1] - window.edges[0]
        if self.problem.integrands.i.size and span > 0:
            clock = np.maximum(clock, TRIALS / span)
        return self.arrays._replace(clock=np.resize(clock, len(self.problem.who)))

    def complete(self, frames: Frames) -> Frames:
        """Say where and when each state was lost."""
        fate = self.arrays.fate
        lost = np.where(fate >= 0, self.place[fate] if self.place.size else 0, -1)
        return frames._replace(lost=lost, lost_at=np.where(fate >= 0, self.arrays.when, np.inf))
