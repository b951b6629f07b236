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
        for _ in range(min(max(10**6 // (graph.size + weight.size), 1), 12)):
            ratio = signed - least + (np.bincount(i, weight * x[j], x.size) + np.bincount(j, weight * x[i], x.size)) / x
            best = min(best, ratio.max())
            x = x * np.sqrt(ratio / ratio.max() + 1e-6)
        bounds.append(float(best + least))
    return -bounds[0], bounds[1]


def plan(graph: Graph, times: np.ndarray, outputs: int) -> Itinerary:
    """The quickest plan for `times` ≥ 0, with `outputs` numbers at each. It takes for ever if there is none."""
    region, span = region_of(graph), float(times.max(initial=0))
    times = times[times > instant(region)]
    idle = Itinerary(region, Contour(0, 1, 1, 1), 1, "nothing", 1e-7 * (graph.size + graph.pairs.size), 0)
    if not times.size:
        return idle
    if not (region.width + max(region.growth, 0)) * span < MOST_RADIANS:
        return idle._replace(seconds=math.inf)
    effort, plans, first = effort_of(graph), list[Itinerary](), float(times.min())
    # The numerical range may promise growth that never comes, and rounding would grow by as much.
    reach = span if region.growth * span <= 1 else 1 / region.growth
    # Each window adds its rounding, so none is made shorter than it need be, and many get a narrower gap.
    while not plans or region.width * reach >= 16:
        step = _short(7 / 8 * reach)
        windows = 1 + math.ceil((span - reach) / step)
        later = Contour(region.width, reach, reach - step, 5 if windows == 1 else 4 if windows <= 8 else 2)
        contour = later._replace(shortest=first if windows == 1 else min(first, later.shortest))
        nodes, visited = contour.size(), min(windows, times.size)
        solves = nodes + later.size() * (windows - 1)
        sums = 3e-3 + times.size * nodes * (5e-8 + 1e-9 * outputs)
        response = nodes * graph.size * (effort.solve + 2e-9 * outputs * visited) + 3e-4 * visited
        response += 1e-9 * graph.size**2 * outputs * math.log2(windows)
        for keep, seconds, kept in (
            ("nothing", solves * (effort.factor + effort.solve) + 2e-3 * windows, 0),
            ("factors", nodes * effort.factor + solves * effort.solve + 1e-3 * windows, nodes * effort.memory),
            ("response", nodes * effort.factor + response, 16 * (nodes + math.log2(windows)) * graph.size * outputs),
        ):
            if kept <= KEPT_BYTES and nodes <= MOST_NODES and (keep == "nothing" or windows > 1):
                plans.append(Itinerary(region, contour, step, keep, seconds + sums, kept + 3 * effort.memory))
        reach /= 2
    return min(plans, key=lambda candidate: candidate.seconds)


def _short(x: float) -> float:
    """x rounded down to seven binary digits."""
    mantissa, exponent = math.frexp(x)
    return math.ldexp(math.floor(128 * mantissa), exponent - 7)


def instant(region: Region) -> float:
    """The time within which nothing changes but by rounding, or by the phase and growth that all sites share."""
    return 1e-17 / max(region.width + region.depth, 1e-150)
