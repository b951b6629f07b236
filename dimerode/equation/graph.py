"""The graph that an amplitude lives on: the network's own for a pure state, its product graph for a density."""

from typing import NamedTuple

import numpy as np

from dimerode.equation.equation import Equation
from dimerode.equation.quantity import NO_WEIGHT, Quantity, stack


class Graph(NamedTuple):
    """i dc_i/dt = energy_i c_i + Σ H_ij c_j, where dimer (i, j) has H_ij = forward and H_ji = backward.

    Losses are inside `energy`, as its imaginary part. Two sites may share more than one dimer.
    """

    size: int
    pairs: np.ndarray  # (dimer, port) → site
    energy: Quantity
    forward: Quantity
    backward: Quantity

    def ports(self) -> np.ndarray:
        """n_i, the number of ports at each site's junction."""
        return np.bincount(self.pairs.ravel(), minlength=self.size)

    def rows(self, members: np.ndarray | slice) -> "Graph":
        """The graph of some of the members."""
        return Graph(self.size, self.pairs, *(t.rows(members) for t in (self.energy, self.forward, self.backward)))

    def entries(self) -> tuple[np.ndarray, np.ndarray, Quantity]:
        """H as rows, columns and values: the diagonal, then each H_ij, then each H_ji."""
        diagonal, (i, j) = np.arange(self.size, dtype=np.int32), self.pairs.T
        values = stack([self.energy, self.forward, self.backward])
        return np.concatenate([diagonal, i, j]), np.concatenate([diagonal, j, i]), values

    def driven_entries(self) -> tuple[np.ndarray, np.ndarray, Quantity]:
        """The row and column of each part of H that a channel multiplies, and a table of those parts alone."""
        quantities = (self.energy, self.forward, self.backward)
        ends = [
            self.energy.where[:, None].repeat(2, axis=1),
            self.pairs[self.forward.where],
            self.pairs[self.backward.where, ::-1],
        ]
        row, col = np.concatenate(ends).T
        return row, col, stack([quantity._replace(constant=NO_WEIGHT) for quantity in quantities])

    def dense(self) -> np.ndarray:
        """The constant part of H: (members or 1, site, site)."""
        row, col, values = self.entries()
        flat = Quantity(values.constant).onto(row.astype(np.intp) * self.size + col, self.size**2).constant
        return flat.reshape(-1, self.size, self.size)


def site_graph(equation: Equation, *others: Quantity) -> Graph:
    """The graph of a pure state. `others` are further rates that drain the sites, beside decay and trap."""
    energy = equation.energy
    for rate in (equation.decay, equation.trap, *others):
        if not rate.vanishes():
            energy = energy.plus(rate.times(-0.5j))
    return Graph(equation.size, equation.places.pairs, energy, equation.forward, equation.backward)


def hops(equation: Equation) -> tuple[np.ndarray, np.ndarray, Quantity]:
    """The source, target and rate of each Lindblad operator √k |target⟩⟨source|. Dephasing hops in place."""
    sites, (source, target) = np.arange(equation.size), equation.places.jumps.T
    return np.concatenate([sites, source]), np.concatenate([sites, target]), stack([equation.dephasing, equation.jump])


def drained_graph(equation: Equation) -> Graph:
    """The graph of the evolution between hops, in which each hop drains its source."""
    source, _, rate = hops(equation)
    return site_graph(equation, rate.onto(source, equation.size))


def product_graph(equation: Equation) -> Graph:
    """The master equation as an amplitude ρ_ij on the sites i × size + j.

    Its energy is ε_i − conj(ε_j), less i(γ_i + γ_j)/2 where i ≠ j. H acts on the first index and −conj(H) on the
    second. A jump i → j at rate k adds −ik/2 to ε_i, and a one-way dimer of coupling ik from (i, i) to (j, j).
    """
    n, pairs = equation.size, equation.places.pairs.astype(np.intp)
    source, target = equation.places.jumps.astype(np.intp).T
    moves, stays = np.flatnonzero(source != target), np.flatnonzero(source == target)
    jump = equation.jump.take(moves)
    single = site_graph(equation, jump.onto(source[moves], n))
    gamma = equation.dephasing.plus(equation.jump.take(stays).onto(source[stays], n))

    i, j = np.divmod(np.arange(n * n), n)
    energy = single.energy.take(i).plus(single.energy.take(j).conj().times(-1))
    off = np.flatnonzero(i != j)
    energy = energy.plus(gamma.take(i[off]).plus(gamma.take(j[off])).times(-0.5j).onto(off, n * n))

    dimer, other = np.divmod(np.arange(len(pairs) * n), n)
    one_way = np.stack([target[moves], source[moves]], axis=1) * (n + 1)
    joined = np.concatenate([pairs[dimer] * n + other[:, None], other[:, None] * n + pairs[dimer], one_way])
    forward, backward = equation.forward.take(dimer), equation.backward.take(dimer)
    return Graph(
        n * n,
        joined.astype(np.int32),
        energy,
        stack([forward, forward.conj().times(-1), jump.times(1j)]),
        stack([backward, backward.conj().times(-1), Quantity(np.zeros((1, moves.size)))]),
    )
