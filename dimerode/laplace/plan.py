"""Where the poles can be, the contour that passes them, and the cheapest way to cover a run with it."""

import math
from typing import NamedTuple

import numpy as np

from dimerode.equation.graph import Graph
from dimerode.laplace.effort import effort_of

NEGLIGIBLE = 37.0  # e^−37 is below rounding
KEPT_BYTES = 2**29  # the most that is kept from one window to the next
MOST_NODES = 2**16
MOST_RADIANS = 1e13  # beyond this many, rounding leaves no digit of a phase
LEAST_RADIANS = 16  # a window is not cut shorter than this
STRIDE = 7 / 8  # of a window's reach, from its start to the next one's
ONLY_GAP, FEW_GAP, MANY_GAP = 5, 4, 2  # a contour's gap for one window, for a few, and for more
FEW_WINDOWS = 8
POWER_STEPS, POWER_ENTRIES = 12, 10**6  # the most steps that tighten a bound, and the most entries in all of them
LEAST_RATIO = 1e-6  # keeps the scaling of such a step positive
SHORT_DIGITS = 7
INSTANT = 1e-17  # radians that change nothing
LEAST_RATE = 1e-150

# Seconds:
IDLE_SECONDS = 1e-7  # for each site and port of a run of no length
SET_UP_SECONDS = 3e-3
WEIGHT_SECONDS = 5e-8  # for each node at each time
MULTIPLY_SECONDS = 1e-9  # for each complex multiplication
WINDOW_SECONDS = {"nothing": 2e-3, "factors": 1e-3, "response": 3e-4}  # by what is kept


class Region(NamedTuple):
    """A rectangle that holds the numerical range of −iH, so every pole, and outside which the transform is tame.

    It is |Im s + centre| ≤ width and growth − depth ≤ Re s ≤ growth.
    """

    centre: float
    width: float
    growth: float
    depth: float


class Contour(NamedTuple):
    """A rule Σ w e^(st) / (s − p) = e^(pt), for Re p ≤ 0, |Im p| ≤ width and shortest ≤ t ≤ reach.

    It is the trapezoid rule in u along a Bromwich line whose ends turn away at 135°: with bend = 4 gap / π,

        s × reach = gap + margin + iu + margin cosh(u / bend + 3πi/4) / cosh(width × reach / bend).

    Moving u by i gap takes this curve just round the poles, and moving it by −i gap to a vertical line. Between the two
    the integrand is analytic, so the rule converges exponentially. A wider gap needs fewer nodes, but magnifies
    rounding by e^(gap + margin).
    """

    width: float
    reach: float
    shortest: float
    gap: float

    @property
    def margin(self) -> float:
        return self.gap / 5

    @property
    def bend(self) -> float:
        return 4 * self.gap / math.pi

    @property
    def spacing(self) -> float:
        """The step in u. It has few digits, so that its multiples are exact."""
        return _short(2 * math.pi * self.gap / (NEGLIGIBLE + self.gap + self.margin))

    @property
    def clearance(self) -> float:
        """A point this far above or below the poles lies well outside the contour."""
        return 8 * self.gap / self.reach

    def size(self) -> int:
        """The number of nodes: along the poles, then out to where e^(s × shortest) is negligible."""
        far = NEGLIGIBLE * self.reach / self.shortest + self.gap + self.margin
        tail = self.bend * math.log(2 * math.sqrt(2) * far / self.margin)
        return 2 * math.ceil((self.width * self.reach + tail) / self.spacing) + 1

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each s and w, from the middle of the contour outwards."""
        k = np.arange(1, self.size() // 2 + 1)
        u, edge, bend = self.spacing * np.append(0, np.stack([k, -k], axis=1)), self.width * self.reach, self.bend
        rise = self.margin / (1 + math.exp(-2 * edge / bend))
        up, down = (rise * np.exp((sign * u - edge) / bend + sign * 0.75j * math.pi) for sign in (1, -1))
        s, slope = self.gap + self.margin + 1j * u + up + down, 1j + (up - down) / bend
        return s / self.reach, self.spacing * slope / (2j * math.pi * self.reach)


class Itinerary(NamedTuple):
    """How a run is cut into windows, each starting from the state that the one before gives."""

    region: Region
    contour: Contour
    step: float  # from one window's start to the next
    keep: str  # what is computed once for all windows: "nothing", the "factors" of M̃, or every site's "response"
    seconds: float
    memory: float


def region_of(graph: Graph) -> Region:
    """Bound the Hermitian and anti-Hermitian parts of H."""
    energy, forward, back = graph.energy.constant[0], graph.forward.constant[0], graph.backward.constant[0].conj()
    low, high = _bounds(graph, energy.real, np.abs(forward + back) / 2)
    fastest, growth = _bounds(graph, energy.imag, np.abs(forward - back) / 2)
    return Region((high + low) / 2, (high - low) / 2, growth, growth - fastest)


def _bounds(graph: Graph, diagonal: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
    """Bounds on the eigenvalues of a Hermitian matrix with this diagonal, and entries of size `weight` on the dimers.

    Gershgorin's discs hold after scaling by any positive x, and a few power steps choose a good one.
    """
    if not weight.any():
        return float(diagonal.min()), float(diagonal.max())
    (i, j), bounds = graph.pairs.T.astype(np.intp), []
    for signed in (-diagonal, diagonal):
        x, least, best = np.ones(graph.size), signed.min(), np.inf
        for _ in range(min(max(POWER_ENTRIES // (graph.size + weight.size), 1), POWER_STEPS)):
            ratio = signed - least + (np.bincount(i, weight * x[j], x.size) + np.bincount(j, weight * x[i], x.size)) / x
            best = min(best, ratio.max())
            x = x * np.sqrt(ratio / ratio.max() + LEAST_RATIO)
        bounds.append(float(best + least))
    return -bounds[0], bounds[1]


def plan(graph: Graph, times: np.ndarray, outputs: int) -> Itinerary:
    """The quickest plan for `times` ≥ 0, with `outputs` numbers at each. It takes for ever if there is none."""
    region, span = region_of(graph), float(times.max(initial=0))
    times = times[times > instant(region)]
    unused = Contour(width=0, reach=1, shortest=1, gap=1)
    seconds = IDLE_SECONDS * (graph.size + graph.pairs.size)
    idle = Itinerary(region, unused, step=1, keep="nothing", seconds=seconds, memory=0)
    if not times.size:
        return idle
    if not (region.width + max(region.growth, 0)) * span < MOST_RADIANS:
        return idle._replace(seconds=math.inf)
    effort, plans, first = effort_of(graph), list[Itinerary](), float(times.min())
    # The numerical range may promise growth that never comes, and rounding would grow by as much.
    reach = span if region.growth * span <= 1 else 1 / region.growth
    # Each window adds its rounding, so none is made shorter than it need be, and many get a narrower gap.
    while not plans or region.width * reach >= LEAST_RADIANS:
        step = _short(STRIDE * reach)
        windows = 1 + math.ceil((span - reach) / step)
        later = Contour(region.width, reach, shortest=reach - step, gap=_gap(windows))
        contour = later._replace(shortest=first if windows == 1 else min(first, later.shortest))
        nodes, visited = contour.size(), min(windows, times.size)
        solves = nodes + later.size() * (windows - 1)
        sums = SET_UP_SECONDS + times.size * nodes * (WEIGHT_SECONDS + MULTIPLY_SECONDS * outputs)
        response = nodes * graph.size * (effort.solve + 2 * MULTIPLY_SECONDS * outputs * visited)
        response += MULTIPLY_SECONDS * graph.size**2 * outputs * math.log2(windows)
        for keep, seconds, kept in (
            ("nothing", solves * (effort.factor + effort.solve), 0),
            ("factors", nodes * effort.factor + solves * effort.solve, nodes * effort.memory),
            ("response", nodes * effort.factor + response, 16 * (nodes + math.log2(windows)) * graph.size * outputs),
        ):
            if kept <= KEPT_BYTES and nodes <= MOST_NODES and (keep == "nothing" or windows > 1):
                seconds += WINDOW_SECONDS[keep] * (visited if keep == "response" else windows) + sums
                plans.append(Itinerary(region, contour, step, keep, seconds, memory=kept + 3 * effort.memory))
        reach /= 2
    return min(plans, key=lambda candidate: candidate.seconds)


def _gap(windows: int) -> int:
    if windows == 1:
        return ONLY_GAP
    return FEW_GAP if windows <= FEW_WINDOWS else MANY_GAP


def _short(x: float) -> float:
    """x rounded down to a few binary digits."""
    mantissa, exponent = math.frexp(x)
    return math.ldexp(math.floor(2**SHORT_DIGITS * mantissa), exponent - SHORT_DIGITS)


def instant(region: Region) -> float:
    """The time within which nothing changes but by rounding, or by the phase and growth that all sites share."""
    return INSTANT / max(region.width + region.depth, LEAST_RATE)
