"""Quantum trajectories, by thinning.

Between events a trajectory evolves with every rate as a drain. Trials come at the constant rate `clock`, which no
site's total rate exceeds, and at each trial an event happens with probability rate × population / clock. That is
the exact law of the quantum jumps, and needs no search for the time of one.
"""

import numpy as np

from dimerode.kernel.arrays import Hops, Run
from dimerode.kernel.block import PAIR, row_of
from dimerode.kernel.drives import channels_at
from dimerode.kernel.options import jit
from dimerode.kernel.tallies import tally


@jit
def uniform(stream: np.ndarray, group: int) -> float:
    """A draw from (0, 1), by Steele, Lea and Flood's SplitMix64."""
    stream[group] += np.uint64(0x9E3779B97F4A7C15)
    z = stream[group]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@jit
def trial(
    run: Run, hops: Hops, group: int, y: np.ndarray, piece: int, t: float, first: int, last: int
) -> tuple[int, int]:
    """Normalise the state, and perhaps collapse it. Returns the pairs that it, or what it was, may occupy."""
    population = 0.0
    for k in range(PAIR * first, PAIR * last):
        population += hops.mass[k] * (y[k].real ** 2 + y[k].imag ** 2)
    factor = 1 / np.sqrt(population)
    for k in range(PAIR * first, PAIR * last):
        y[k] = complex(factor * y[k].real, factor * y[k].imag)

    # The trials sample the trajectory fairly, so sums over them estimate its integrals without bias.
    channels_at(run.pieces.edges, piece, t, run.own.held, run.own.values)
    tally(run.tallies, group, y, run.own.values, t, 1 / hops.clock[group])

    hops.wait[group] = -np.log(uniform(hops.stream, group))
    chance, rate = hops.clock[group] * uniform(hops.stream, group), hops.rate[row_of(hops.rate, group)]
    for entry in range(hops.first_entry[first], hops.first_entry[last]):
        amplitude = y[hops.element[entry]]
        chance -= rate[entry] * run.own.values[hops.channel[entry]].real * (amplitude.real**2 + amplitude.imag**2)
        if chance < 0:
            for k in range(PAIR * first, PAIR * last):
                y[k] = 0
            target = hops.target[entry]
            if target < 0:
                hops.fate[group], hops.when[group] = entry, t
                break
            for k in range(hops.first_port[target], hops.first_port[target + 1]):
                port = hops.ports[k]
                y[port] = 1 / hops.mass[port]
                first, last = min(first, port // PAIR), max(last, port // PAIR + 1)
            break
    return first, last
