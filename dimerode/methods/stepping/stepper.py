"""Propagation by the stepper: the arrays of a run, and the loop over its windows."""

import math

import numpy as np

from dimerode.equation.bounds import Bounds
from dimerode.equation.graph import Graph, hops, product_graph
from dimerode.equation.pieces import Fitter, Window
from dimerode.equation.problem import Frames, Ports, Problem, overflow
from dimerode.kernel import arrays
from dimerode.kernel.arrays import (
    Chebyshev,
    Control,
    Outputs,
    Pieces,
    Readout,
    Run,
    Scratch,
    Selection,
    Shared,
    Tallies,
    Taylor,
)
from dimerode.kernel.block import LANES, PAIR
from dimerode.kernel.readout import unpack
from dimerode.kernel.stepper import evolve, solve_junctions
from dimerode.methods.stepping.packing import (
    Packed,
    aligned,
    by_group,
    pack_condensed,
    pack_density,
    pack_dimers,
    spare_slots,
)
from dimerode.methods.stepping.trajectories import Trajectories
from dimerode.model.errors import SolverError
from dimerode.model.limits import release_free_memory, require_memory
from dimerode.monitor import Monitor

LANE_SITES = 600  # up to this many sites, 8 members fit in the cache side by side
TEAM_PAIRS = 128  # a thread needs this many pairs to be worth its waiting for the others
SERIES_BYTES = 2**28
ROUNDING = 1e-16
# The parts of `tol` that go to the series, and to the fit of the drives. Of the first, a part more goes to dropping the
# sites that the wave has not reached, and another to the kernel's cutting of the drives' series.
SERIES, FIT, TRIM = 0.65, 0.1, 0.1
NO_NUMBERS, NO_AMPLITUDES, NO_POPULATIONS = np.zeros((0, 0), complex), np.zeros((0, 0, 0), complex), np.zeros((0, 0, 0))


def uses_lanes(problem: Problem) -> bool:
    """Whether a block holds 8 states at one site, and not 8 sites of one state."""
    size, dimers = problem.equation.size, len(problem.equation.places.pairs)
    if problem.density:  # rows of ρ are lanes already, unless they are too short to fill a block
        size, dimers = size * size if size < 6 or problem.form == "dimer" else LANE_SITES + 1, 2 * size * dimers
    size += 2 * dimers * (problem.form == "dimer")
    return len(problem.who) > 2 and size <= LANE_SITES and problem.streams is None


class Stepping:
    """Takes a problem's states forward, a window of the drives at a time."""

    def __init__(self, problem: Problem, bounds: Bounds, monitor: Monitor) -> None:
        self.problem, self.bounds, self.monitor = problem, bounds, monitor
        equation, states = problem.equation, len(problem.who)
        self.direction = -1 if problem.stop < problem.start else 1
        self.clock = self.direction * problem.start  # the kernel's time, which always runs forwards
        self.lanes = LANES if uses_lanes(problem) else 1
        self.groups = -(-states // self.lanes)
        self.slots = np.arange(self.groups * self.lanes).reshape(self.groups, self.lanes)
        if states % self.lanes:  # the last state fills the spare lanes
            self.slots[-1, states % self.lanes :] = states - 1
        self.who = problem.who[self.slots]

        self.packed = self._pack()
        self.variant = (
            f"{type(self.packed.stage).__name__} {self.lanes} {not equation.drives} {problem.streams is None}"
        )
        self.pairs = self.packed.tiling.pairs
        first, rows, self.count = self.packed.holders()
        self.states = aligned(self.groups, self.pairs * PAIR)
        initial = by_group(problem.initial, self.slots % len(problem.initial))
        if self.packed.junctions:
            initial = (initial / self.count[:, None]).repeat(first[1:] - first[:-1], axis=1)
        self.states.reshape(self.groups, -1, self.lanes)[:, rows] = initial

        self.fitter = self.taylor = None
        if equation.drives:
            self.fitter = Fitter(equation, float(bounds.strength.sum()), bounds.pace, self.direction)
            room = SERIES_BYTES // (16 * PAIR * self.pairs)  # a lower order takes a little longer, in less memory
            order = max(14, min(round(16 - math.log10(problem.tol)), arrays.MAX_ORDER, room))
            self.taylor = Taylor(order, np.full(self.groups, 3 / max(bounds.pace, 1e-300)))
        wiring = by_group(equation.wiring(), self.who)
        self.wiring = np.ascontiguousarray(wiring.repeat(LANES // self.lanes, axis=2), np.int64)
        self.trajectories = None if problem.streams is None else Trajectories(problem, self.packed, self.wiring)
        whole = problem.watch is None or problem.ports
        self.watched = self.packed.row if problem.watch is None else self.packed.row[problem.watch]
        self.selection, self.element = self._select(self.watched, whole)
        self.factor = self.count if problem.watch is None else self.count[problem.watch]
        self.tallies = self._tallies()
        self.shared, self.scratch = self._workspace()
        self.budget(problem.tol, abs(problem.stop - problem.start))
        monitor.labels.update(form=problem.form, series="Taylor" if self.fitter else "Chebyshev")

    def _pack(self) -> Packed:
        problem, graph = self.problem, self.bounds.graph
        matrix_free = problem.density and problem.form == "condensed" and self.lanes == 1
        if problem.density and not matrix_free:
            dimers = 2.0 * graph.size * len(graph.pairs) + graph.size**2
            require_memory(2000 * dimers, "the dimer form of this density matrix", "use form='condensed'")
            graph = product_graph(problem.equation)
        if self.direction < 0:
            graph = Graph(
                graph.size, graph.pairs, *(t.times(-1) for t in (graph.energy, graph.forward, graph.backward))
            )
        if matrix_free:
            return pack_density(graph, hops(problem.equation), self.who)
        if problem.form == "dimer":
            return pack_dimers(graph, self.who, problem.equation.memo)
        seeds = np.flatnonzero(problem.initial.any(axis=0)) if problem.streams is None else None
        return pack_condensed(graph, self.who, seeds)

    def _select(self, rows: np.ndarray, whole: bool) -> tuple[Selection, np.ndarray]:
        """The pairs that hold some rows, and each row's first element among those pairs."""
        element = rows.astype(np.int64) * self.lanes
        if whole:
            return Selection(np.arange(self.pairs), np.arange(self.pairs + 1)), element
        used = np.zeros(self.pairs + 1, bool)
        used[element // PAIR + 1] = True
        before = used.cumsum()
        return Selection(np.flatnonzero(used[1:]), before), before[element // PAIR] * PAIR + element % PAIR

    def _tallies(self) -> Tallies:
        problem, lane = self.problem, np.arange(self.lanes)
        i, j, quantity = problem.integrands
        if not i.size:
            none, totals = np.zeros(0, np.int64), np.zeros((self.groups, 0))
            return Tallies(Selection(none, none), none, none, none, none, NO_NUMBERS, totals, totals, NO_NUMBERS)
        target, channel, weight = quantity.entries()
        sites = [i[target] * problem.equation.size + j[target]] if problem.density else [i[target], j[target]]
        selection, elements = self._select(self.packed.row[np.concatenate(sites)], self.trajectories is not None)
        elements = (elements[:, None] + lane).reshape(len(sites), -1)
        weight = by_group(weight * math.prod(self.count[ends] for ends in sites) * complex(self.direction), self.who)
        totals = np.zeros((2, self.groups, self.lanes * i.size))
        nodes = len(arrays.NODES) if target.size and self.trajectories is None else 0
        return Tallies(
            selection,
            elements[0],
            np.full_like(elements[0], -1) if problem.density else elements[1],
            (channel[:, None] % (self.wiring.shape[1] + 1) * LANES + lane).ravel(),
            (target[:, None] + lane * i.size).ravel(),
            np.ascontiguousarray(weight).reshape(len(weight), -1),
            totals[0],
            totals[1],
            aligned(nodes, selection.pairs.size * PAIR),
        )

    def _workspace(self) -> tuple[Shared, list[Scratch]]:
        tiling, channels = self.packed.tiling, self.wiring.shape[1]
        slots = self.taylor.order + max(1, spare_slots(tiling)) if self.taylor else 12 if self.pairs <= 64 else 4
        team = min(self.monitor.threads, self.pairs // TEAM_PAIRS) if tiling.chunk < self.pairs else 1
        team = max(team, 1) if self.trajectories is None else 1
        if 16 * PAIR * self.pairs * slots > SERIES_BYTES / 2:
            release_free_memory()
        shared = Shared(
            aligned(slots, tiling.slot * PAIR),
            np.zeros((arrays.MAX_ORDER + 1, -(-self.pairs // tiling.chunk))),
            team,
            np.zeros(32, np.int64)[16:17],  # on a cache line of its own
            self.monitor.stop,
            self.monitor.kernel,
        )
        terms, scratch = self.fitter.terms if self.fitter else 1, []
        for rank in range(team):
            blocks = aligned(2 * channels * terms + channels + 2, LANES)
            held, local = blocks[: 2 * channels * terms].reshape(2, channels, terms, LANES)
            blocks[-2:] = 1 + 1j
            basis = np.empty((arrays.MAX_POINTS + 1, arrays.MAX_ORDER + 1 if self.fitter else arrays.MAX_TERMS))
            degree, counts = np.zeros(channels, np.int64), np.zeros(len(basis), np.int64)
            values, bounds, sizes = blocks[-channels - 2 : -1].ravel(), np.zeros(terms), np.zeros(arrays.MAX_ORDER + 1)
            scratch.append(
                Scratch(
                    rank, held, local, degree, values, bounds, sizes, np.empty(len(basis)), basis, counts, blocks[-1]
                )
            )
        return shared, scratch

    def budget(self, tol: float, horizon: float) -> None:
        """Allow an error of `tol` over the next `horizon` of time."""
        equation = self.problem.equation
        self.horizon, self.origin = max(horizon, 1e-300), self.clock
        # Without gain, no error grows later. With it, one may outgrow the state, so none is allowed beyond rounding.
        grows = not equation.hermitian or (self.direction < 0 and not equation.loss().vanishes())
        self.rate = 0.0 if grows else tol / self.horizon / math.sqrt(self.count.max())
        if self.problem.density and not equation.jump.vanishes():
            self.rate /= math.sqrt(equation.size)  # jumps contract the trace norm, not the one that is measured

    def _plan(self, outputs: int, span: float) -> tuple[Control, Chebyshev | None]:
        """How to step over a window that holds so many outputs."""
        width, damping = (
            bound.repeat(self.groups) if bound.size == 1 else bound[self.who].max(axis=1)
            for bound in (self.bounds.width, self.bounds.damping)
        )
        trim = TRIM if self.packed.tiling.lowest.size else 0.0
        control = Control(SERIES * self.rate, ROUNDING, trim, self.lanes > 1, width + damping)
        if self.taylor:
            return control, None
        span = max(span, 1e-150)
        radius = width + 2 * damping + 1e-3 / span
        growth = np.arccosh((width + 1j * damping) / radius).real + 1e-9
        # Long steps waste fewer terms, but every output within a step costs a sum over all of them.
        crowding = 0.1 * outputs * self.selection.pairs.size / self.pairs / (radius * span)
        z = np.minimum((5.3 / (crowding + 0.002)) ** 0.6, 10.0 if len(self.tallies.nodes) else 200.0)
        z = np.minimum(z, np.where(self.rate > 1e-13 * radius, 5.0, 2.0) / growth)  # or the terms would cancel
        return control._replace(radius=radius), Chebyshev(np.maximum(z, 1) / radius, np.exp(growth))

    def advance(self, times: np.ndarray, into: np.ndarray | None = None) -> Frames:
        """The states at the next few times."""
        clocks, states = self.direction * times, len(self.problem.who)
        rows = self.groups if self.problem.ports else 1  # the flows are found afterwards; else groups take turns
        values = aligned(rows, times.size, self.selection.pairs.size * PAIR, zeros=self.packed.tiling.lowest.size > 0)
        readout = self._readout(times, into)
        totals = np.zeros((self.groups, times.size, self.tallies.totals.shape[1]))
        done = 0
        while done < times.size:
            if self.fitter and clocks[-1] > self.clock:
                window = self.fitter.fit(self.clock, clocks[-1], FIT * self.rate, self.horizon)
            else:
                curves = self.fitter.curves if self.fitter else 0
                terms = self.scratch[0].bounds.size
                window = Window(np.array([self.clock, clocks[-1]]), np.zeros((1, curves, terms)), np.zeros(curves))
            upto = int(clocks.searchsorted(window.edges[-1], "right"))
            self._cross(window, Outputs(clocks[:upto], done, self.selection, values, totals, readout))
            done = upto

        by_lane = totals.reshape(self.groups, times.size, self.lanes, -1).swapaxes(1, 2)
        moments = self.tallies.moments.reshape(self.who.size, -1)[:states]
        ports = self._ports(values, times, readout.phase) if self.problem.ports else None
        out = readout.populations if self.problem.squares else readout.amplitudes
        frames = Frames(out, by_lane.reshape(self.who.size, times.size, -1)[:states], self.direction * moments, ports)
        return self.trajectories.complete(frames) if self.trajectories else frames

    def _readout(self, times: np.ndarray, into: np.ndarray | None) -> Readout:
        problem, centre = self.problem, self.bounds.centre
        phase = np.ones((1, times.size), complex)
        if centre.any():
            centre = centre[problem.who] if centre.size > 1 else centre
            phase = np.exp(-1j * centre[:, None] * (times - problem.start))
        shape = (len(problem.who), times.size, self.element.size)
        out = np.empty(shape, float if problem.squares else complex) if into is None else into
        both = (NO_AMPLITUDES, out) if problem.squares else (out, NO_POPULATIONS)
        mass = self.trajectories.mass if self.trajectories else NO_NUMBERS.ravel()
        return Readout(self.element, self.factor, phase, mass, problem.population, *both)

    def _cross(self, window: Window, outputs: Outputs) -> None:
        """Run the kernel over one window."""
        monitor, span = self.monitor, window.edges[-1] - self.clock
        if monitor.deadline < math.inf:
            monitor.poll(self._seconds(window, outputs.times.size))
        monitor.kernel[:] = 0
        monitor.window = ((self.clock - self.origin) / self.horizon, span / self.horizon)
        control, chebyshev = self._plan(outputs.times.size - outputs.first, span)
        pieces = Pieces(window.edges, window.coefficients, self.wiring, self.bounds.strength)
        events = self.trajectories.hops(window) if self.trajectories else None

        def work(rank: int) -> tuple[int, int, float]:
            run = Run(control, self.packed.tiling, pieces, outputs, self.tallies, self.shared, self.scratch[rank])
            return evolve(self.packed.stage, run, self.taylor, chebyshev, events, self.states, variant=self.variant)

        status, group, clock = monitor.together(work, self.shared.team)
        monitor.poll()
        monitor.counts.update(steps=int(monitor.kernel[1]), stages=int(monitor.kernel[2]))
        if status != arrays.DONE:
            raise self._failure(status, group, self.direction * clock)
        self.clock = window.edges[-1]

    def _seconds(self, window: Window, outputs: int) -> float:
        """Roughly the most that the kernel can take over a window."""
        if self.variant not in evolve.variants:
            return math.inf
        size = self.bounds.pace + self.bounds.strength.sum() * window.peaks.max(initial=0)
        return self.stage_seconds() * (10 * size * (window.edges[-1] - self.clock) + 10 * (window.edges.size + outputs))

    def stage_seconds(self) -> float:
        """Roughly what one stage of every group takes."""
        taps = self.packed.tiling.taps
        return self.groups * (self.pairs + int((taps[:, 3] - taps[:, 2]).sum()) + 2) * 5e-8

    def _failure(self, status: int, group: int, t: float) -> SolverError:
        sizes = np.abs(self.shared.terms[0].reshape(-1, self.lanes)).max(axis=0)
        if status == arrays.STALLED and self.lanes > 1:
            sizes = np.abs(self.shared.terms[1].reshape(-1, self.lanes)).max(axis=0)
        where = f"t = {t:.6g}{self.problem.equation.members.describe(self.who[group, sizes.argmax()])}"
        if status == arrays.OVERFLOW:
            return overflow(where)
        return SolverError(
            f"at {where} the steps are too short for doubles to count; check the size of the couplings and drives "
            "there, and their units"
        )

    def _ports(self, values: np.ndarray, times: np.ndarray, phase: np.ndarray) -> Ports:
        """The integrated port amplitudes, and the flows that the dimer stage finds for them."""
        packed = self.packed
        assert packed.junctions is not None and packed.port_row is not None
        channels = by_group(self.problem.equation.channels(times), self.who).repeat(LANES // self.lanes, axis=-1)
        y, f = np.empty((2, len(self.problem.who), times.size, packed.port_row.size), complex)
        element, ones, flows = packed.port_row * self.lanes, np.ones(packed.port_row.size), np.empty_like(values)
        unpack(values, self.lanes, element, ones, phase, y)
        operand = aligned((1 + spare_slots(packed.tiling)) * packed.tiling.slot * PAIR)
        channels = np.ascontiguousarray(channels * (1 + 1j))
        solve_junctions(packed.stage, packed.tiling, values, channels, operand, flows, variant=str(self.lanes))
        unpack(flows, self.lanes, element, self.direction * ones, phase, f)
        return Ports(y, f, *packed.junctions.residuals(y, f))
