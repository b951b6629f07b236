"""Stiff runs, constant or driven, by implicit steps of high order. Each member takes steps of its own."""

import math

import numpy as np

from dimerode.equation.bounds import Bounds
from dimerode.equation.parts import part_of, states_of
from dimerode.equation.problem import Frames, Problem
from dimerode.methods import rounding
from dimerode.methods.coordinates import Coordinates
from dimerode.methods.pace import fitter_for, scales_of
from dimerode.methods.stepping.control import stepping_work
from dimerode.methods.stepping.stepper import LONG_RUN, in_words
from dimerode.methods.stiff.linear import linear_of
from dimerode.methods.stiff.march import March
from dimerode.methods.stiff.radau import collocation
from dimerode.methods.stiff.stages import DirectStages, IteratedStages
from dimerode.methods.stiff.work import GAIN_PER_STEP, STAGES, Costs, implicit_work
from dimerode.monitor import Monitor

# Where a state may grow, a second run with other steps shows what rounding has grown into.
SHADOW_STAGES, SHADOW_SCALE, SHADOW_MARGIN = 10, 0.73, 3.0


class Implicit:
    """Radau collocation, whose steps follow the state itself, and not the fastest rate that acts on it."""

    @staticmethod
    def work(problem: Problem, bounds: Bounds) -> float:
        """Infinite unless the problem is stiff."""
        return implicit_work(problem, bounds)

    def __init__(self, problem: Problem, bounds: Bounds, monitor: Monitor, is_shadow: bool = False) -> None:
        self.problem, self.bounds, self.monitor = problem, bounds, monitor
        self.scales = scales_of(problem, bounds)
        self.costs, self.scheme = (
            Costs(problem, bounds, self.scales),
            collocation(SHADOW_STAGES if is_shadow else STAGES),
        )
        monitor.poll(self.costs.step)
        self.linear = linear_of(bounds.generator, Coordinates(problem), self.costs.channels)
        self.marches = {member: self._march(member) for member in np.unique(problem.who).tolist()}
        self.shadow = None
        if problem.may_grow and not is_shadow:
            self.shadow = Implicit(problem._replace(initial=SHADOW_SCALE * problem.initial), bounds, monitor, True)
        if not is_shadow:
            self._warn_if_long()
        monitor.labels.update(form="condensed", series="Radau")

    def _warn_if_long(self) -> None:
        if stepping_work(self.problem, self.bounds) < LONG_RUN:
            return
        if LONG_RUN < (seconds := self.work(self.problem, self.bounds)) < math.inf:
            self.monitor.alert(
                f"this run will take about {in_words(seconds)}, since it follows so many oscillations. Check that the "
                "energies, rates and times are in the units that the network names; if its drive is periodic, give its "
                "period"
            )

    def _march(self, member: int) -> March:
        problem, linear = part_of(self.problem, slice(member, member + 1)), self.linear.of(member)
        stages: DirectStages | IteratedStages
        if self.costs.is_direct:
            stages = DirectStages(linear, self.scheme, self.monitor)
        else:
            stages = IteratedStages(linear, self.scheme, self.monitor, self.costs)
        fitter = fitter_for(problem, self.bounds) if problem.equation.drives else None
        march = March(problem, linear, self.scheme, stages, fitter, self.monitor)
        march.progress = (member / self.problem.equation.members.size, 1 / self.problem.equation.members.size)
        if self.scales.gain:
            march.longest = GAIN_PER_STEP / self.scales.gain
        return march

    @property
    def noise(self) -> float:
        """What rounding has cost any member so far."""
        return max(march.noise for march in self.marches.values())

    def budget(self, tol: float, horizon: float) -> None:
        """Allow an error of `tol` over the next `horizon` of time."""
        for march in self.marches.values():
            march.budget(tol, horizon)
        if self.shadow:
            self.shadow.budget(tol, horizon)

    def advance(self, times: np.ndarray, into: np.ndarray | None = None) -> Frames:
        """The states at the next few times."""
        frames = self._frames(times, into)
        self._report_rounding(times, frames)
        return frames

    def _frames(self, times: np.ndarray, into: np.ndarray | None = None) -> Frames:
        problem, states, tallied = self.problem, len(self.problem.who), self.problem.integrands.i.size
        watched = self.linear.size if problem.watch is None else problem.watch.size
        values = np.empty((states, times.size, watched), complex) if into is None else into
        totals, moments = np.zeros((states, times.size, tallied)), np.zeros((states, tallied))
        for member, march in self.marches.items():
            own = states_of(problem, slice(member, member + 1))
            march.advance(problem.direction * times, Frames(values[own], totals[own], moments[own]))
            if len(self.marches) > 1:
                march.stages.release()
        if self.bounds.centre.any():
            centre = rounding.by_state(problem, self.bounds.centre)
            values *= np.exp(-1j * centre[:, None] * np.abs(times - problem.start))[..., None]
        return Frames(values, problem.direction * totals, moments)

    def _report_rounding(self, times: np.ndarray, frames: Frames) -> None:
        problem, monitor = self.problem, self.monitor
        marches = [self.marches[member] for member in problem.who.tolist()]
        rounding.report(problem, monitor, np.array([march.noise for march in marches]), rounding.RATE)
        rounding.report(problem, monitor, np.sqrt([march.jitter for march in marches]), rounding.SPACING)
        if problem.phases and not problem.density:
            radians = self.bounds.level * rounding.surviving(problem, self.bounds)
            rounding.report(problem, monitor, rounding.by_state(problem, rounding.PER_RADIAN * radians), rounding.PHASE)
        if self.shadow:
            counts = monitor.counts.copy()
            difference = self.shadow._frames(times).values / SHADOW_SCALE - frames.values
            monitor.counts = counts
            sizes = np.maximum(1, np.abs(frames.values).max(axis=2))
            errors = SHADOW_MARGIN * (np.abs(difference).max(axis=2) / sizes).max(axis=1)
            rounding.report(problem, monitor, errors, rounding.GROWTH)
