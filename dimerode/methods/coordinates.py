"""A state in as few numbers as hold it: a pure state's amplitudes, or the folded entries of a mixed one."""

import numpy as np

from dimerode.equation.problem import Problem
from dimerode.equation.quantity import Quantity, stack
from dimerode.methods.hermitian import fold, unfold_entries
from dimerode.model.caching import cached_property


class Coordinates:
    """The coordinates of a problem's states. Every matrix of a mixed state is Hermitian, so they hold all of it."""

    def __init__(self, problem: Problem) -> None:
        self.size, self.levels, self.mixed = problem.initial.shape[1], problem.equation.levels, problem.density

    @cached_property
    def mirror(self) -> np.ndarray:
        """For each entry ρ_ij, where ρ_ji is."""
        return np.arange(self.size).reshape(-1, self.levels, self.levels).swapaxes(1, 2).ravel()

    def of(self, states: np.ndarray) -> np.ndarray:
        """The coordinates of some states (…, entry)."""
        return fold(states) if self.mixed else states.astype(complex)

    def entries(self, y: np.ndarray, watch: np.ndarray | None = None) -> np.ndarray:
        """Some entries, or all, of the states with the coordinates y (…, coordinate)."""
        some = slice(None) if watch is None else watch
        if not self.mixed:
            return y[..., some]
        return unfold_entries(y[..., some], y[..., self.mirror[some]])

    def rates(self, row: np.ndarray, col: np.ndarray, h: Quantity) -> tuple[np.ndarray, np.ndarray, Quantity]:
        """The entries of L in dy/dt = Ly, from those of H on the state's graph."""
        if not self.mixed:
            return row, col, h.times(-1j)
        direct = h._replace(constant=h.constant.imag, weight=h.weight.imag)
        mirrored = h._replace(constant=-h.constant.real, weight=-h.weight.real)
        return np.concatenate([row, row]), np.concatenate([col, self.mirror[col]]), stack([direct, mirrored])
