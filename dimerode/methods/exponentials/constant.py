"""The planner's three ways through a constant network, or through each of a few held frames."""

import math

from dimerode.equation.bounds import Bounds
from dimerode.equation.problem import Problem
from dimerode.methods.exponentials import work
from dimerode.methods.exponentials.ladder import Ladder
from dimerode.methods.exponentials.piecewise import Piecewise
from dimerode.methods.exponentials.products import TaylorSteps
from dimerode.methods.exponentials.spectrum import IllConditioned, Spectrum
from dimerode.methods.exponentials.stretch import Exponential, Stretch


class Modes(Piecewise):
    """Diagonalises H. Members whose modes cannot meet `tol` are doubled instead, with the rest of their chunk."""

    series = "modes"

    @staticmethod
    def work(problem: Problem, bounds: Bounds) -> float:
        """Infinite unless the states are pure."""
        sizes = None if problem.density else work.measure(problem, bounds)
        return work.of_modes(sizes) if sizes else math.inf

    def exponential(self, stretch: Stretch) -> Exponential:
        try:
            return Spectrum(stretch, self.monitor)
        except IllConditioned:
            self.monitor.labels["series"] = Doubling.series
            return Ladder(stretch, self.monitor)


class Doubling(Piecewise):
    """Doubles a short step's propagator, which all of a member's states share."""

    series = "doubling"

    @staticmethod
    def work(problem: Problem, bounds: Bounds) -> float:
        """Infinite unless the generator fits in a dense matrix."""
        sizes = work.measure(problem, bounds)
        return work.of_doubling(sizes) if sizes else math.inf

    def exponential(self, stretch: Stretch) -> Exponential:
        return Ladder(stretch, self.monitor)


class DenseProducts(Piecewise):
    """Steps with the generator as a dense matrix."""

    series = "dense products"

    @staticmethod
    def work(problem: Problem, bounds: Bounds) -> float:
        """Infinite if a state could grow much, since that needs the stepper's watch on rounding."""
        sizes = work.measure(problem, bounds)
        return work.of_products(sizes, work.radius(problem, bounds)) if sizes else math.inf

    def exponential(self, stretch: Stretch) -> Exponential:
        return TaylorSteps(stretch, self.monitor)
