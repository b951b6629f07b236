"""A result's network on a pair of axes: what the pictures of sites and of dimers share."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection, PolyCollection
from matplotlib.text import Text
from scipy.spatial import KDTree

from dimerode.model.errors import ModelError
from dimerode.model.labels import Labels, dimer_names, plain
from dimerode.model.network import Network, model_of, read_positions
from dimerode.plot import layout, style
from dimerode.results.dataset import GRAPH_LIMIT

SMALLEST_FONT = 4.5  # points; text that would have to be smaller is left out
INSIDE = 3  # a name of more characters stands beside its site
ALWAYS_NAMED = 30  # sites; in a larger network, names are written only if they fit inside
GOOD_RADIUS = 8.0  # points
PORT_AT = 0.3  # of the way along its dimer


class Topology:
    """A network, or the whole network of a result, however the result has been cut."""

    def __init__(self, dataset: xr.Dataset | Network, positions: Any, need_dimers: bool = False) -> None:
        graph = _graph(dataset, positions is not None, need_dimers)
        labels = Labels(graph["sites"])
        self.sites = [str(label) for label in labels.values]
        self.pairs = np.array(graph["dimers"], int).reshape(-1, 2)
        self.dimers = dimer_names(self.sites, self.pairs)
        if isinstance(positions, Mapping) and not labels.integers:
            positions = {str(plain(label)): point for label, point in positions.items()}
        given = read_positions(graph["positions"] if positions is None else positions, labels, True)
        self.points = layout.arrange(len(labels), self.pairs) if given is None else layout.flatten(given)
        self.ends = self.points[self.pairs]
        self.ports = self.ends + PORT_AT * (self.ends[:, ::-1] - self.ends)
        distinct = xy(np.unique(self.points))
        nearest = KDTree(distinct).query(distinct, 2)[0][:, 1]
        self.spacing = float(np.quantile(nearest, 0.25)) if len(distinct) > 1 else 1.0

    def spread(self, array: xr.DataArray, *dims: str) -> np.ndarray:
        """An array over `dims`, the first of which is `site` or `dimer`; NaN for those that the result lacks."""
        dim, names = dims[0], self.sites if dims[0] == "site" else self.dimers
        if dim not in array.coords:
            raise ModelError(f"{array.name!r} has lost its {dim} labels; select without drop=True, and do not sum them")
        array = (array if dim in array.dims else array.expand_dims(dim)).transpose(*dims)
        held = [str(label) for label in array[dim].values.tolist()]
        if held == names:
            return array.values
        index = {name: k for k, name in enumerate(names)}
        if strangers := [label for label in held if label not in index]:
            raise ModelError(
                f"{dim} {strangers[0]!r} is not in the result's network; keep the labels that it came with"
            )
        whole = np.full((len(names), *array.shape[1:]), np.nan, array.dtype)
        whole[[index[label] for label in held]] = array.values
        return whole

    def outward(self) -> np.ndarray:
        """For each site, the direction of the widest gap between its dimers, where text has most room."""
        directions = np.full(len(self.sites), 1j)
        angles = np.angle(self.ends[:, ::-1] - self.ends)
        away = np.angle(self.points - self.points.mean() + 1e-3j * self.spacing)
        for site in np.unique(self.pairs):
            own = np.sort(angles[self.pairs == site])
            gaps = np.diff(own, append=own[0] + 2 * np.pi)
            middles = own + gaps / 2
            directions[site] = np.exp(1j * middles[np.argmax(gaps + 0.3 * np.cos(middles - away[site]))])
        return directions


def _graph(dataset: xr.Dataset | Network, placed: bool, need_dimers: bool) -> dict[str, Any]:
    if isinstance(dataset, Network):
        model = model_of(dataset)
        labels, pairs = model.places.labels, model.places.pairs
        if len(labels) + len(pairs) > GRAPH_LIMIT:
            raise ModelError(f"the network has over {GRAPH_LIMIT:,} sites and dimers; draw a smaller one")
        return {"sites": labels.coordinate.tolist(), "dimers": pairs, "positions": model.positions}
    if "graph" in dataset.attrs:
        return json.loads(dataset.attrs["graph"])
    if need_dimers or not placed or "site" not in dataset.dims:
        remedy = "draw a smaller network, or restore them" if need_dimers else "give positions= to draw the sites alone"
        raise ModelError(
            f"the result does not carry its network in attrs['graph']: either that has over {GRAPH_LIMIT:,} sites and "
            f"dimers, or an operation dropped the attributes; {remedy}"
        )
    return {"sites": dataset.site.values.tolist(), "dimers": [], "positions": None}


def xy(points: np.ndarray) -> np.ndarray:
    """Complex points as matplotlib takes them."""
    return np.stack([points.real, points.imag], axis=-1)


class Drawing:
    """Axes framed round a network. Sizes are in units of the spacing of its sites, so it scales as a whole."""

    def __init__(self, ax: Axes, topology: Topology, radius: float, margin: float = 0.1, grow: float = 0.0) -> None:
        """Sites have this `radius`, or up to `grow` if they would be too small to see."""
        self.ax, self.topology = ax, topology
        points = topology.points
        extent = max(np.ptp(points.real), np.ptp(points.imag))
        self.unit = max(topology.spacing, extent / 150)  # two very close sites do not shrink the rest to nothing
        self.names = [style.text(name) for name in topology.sites]
        longest = max(map(len, self.names))
        self.beside = longest > INSIDE and len(points) <= ALWAYS_NAMED
        self._frame((max(radius, grow) + margin) * self.unit + self.beside * 0.1 * max(extent, self.unit))
        self.radius = max(radius * self.unit, min(grow * self.unit, GOOD_RADIUS / self.scale))
        self.font = self.font_for(3 * self.radius / (longest + 0.7))
        self.beside |= not self.font and len(points) <= ALWAYS_NAMED
        if self.beside:
            self.font = max(self.font_for(self.unit / 4), 1.5 * SMALLEST_FONT)

    def _frame(self, border: float) -> None:
        points, ax = xy(self.topology.points), self.ax
        low, high = points.min(axis=0) - border, points.max(axis=0) + border
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", xticks=[], yticks=[], frame_on=False)
        assert ax.figure is not None
        box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
        room = np.array([box.width, box.height]) * 72 / ax.figure.dpi
        self.scale = float(np.min(0.9 * room / (high - low)))  # points per unit of the data

    def font_for(self, height: float) -> float:
        """The size of text that is at most so high, or 0 if that could not be read."""
        size = min(height * self.scale, mpl.rcParams["font.size"])
        return size if size >= SMALLEST_FONT else 0.0

    def width(self, fraction: float, most: float) -> float:
        """A line's width in points: a fraction of the spacing, within what can be seen."""
        return float(np.clip(fraction * self.unit * self.scale, 0.15, most))

    def lines(self, ends: np.ndarray, width: float, colour: str, **look: Any) -> LineCollection:
        """Segments between pairs of points."""
        segments = LineCollection(list(xy(ends)), linewidths=width, colors=colour, **{"zorder": 1, **look})
        self.ax.add_collection(segments, autolim=False)
        return segments

    def discs(self, points: np.ndarray, radius: float, **look: Any) -> EllipseCollection:
        """Circles of one radius."""
        look = {"edgecolors": "0.2", "linewidths": min(0.8, radius * self.scale / 10), "zorder": 3, **look}
        discs = EllipseCollection(
            2 * radius, 2 * radius, 0, units="xy", offsets=xy(points), offset_transform=self.ax.transData, **look
        )
        self.ax.add_collection(discs, autolim=False)
        return discs

    def arrows(self, colour: str, **look: Any) -> PolyCollection:
        """A set of arrows, to be given its shapes by `aim`."""
        arrows = PolyCollection([], **{"facecolors": colour, "linewidths": 0, "zorder": 4, **look})
        self.ax.add_collection(arrows, autolim=False)
        return arrows

    def write(self, point: complex, words: str, size: float, **look: Any) -> Text:
        """Text centred on a point."""
        look = {"ha": "center", "va": "center_baseline", "zorder": 5, **style.PLAIN, **look}
        return self.ax.text(point.real, point.imag, words, fontsize=size, **look)

    def name_sites(self, notes: Sequence[str] | None = None) -> list[Text]:
        """Write each site's name, and any note beside it. Returns the names that stand inside their sites."""
        if not self.font:
            return []
        points, notes = self.topology.points, notes or [""] * len(self.names)
        if self.beside:
            notes = [f"{name}\n{note}".rstrip("\n") for name, note in zip(self.names, notes, strict=True)]
        for point, way, note in zip(points, self.topology.outward(), notes, strict=True):
            if note:
                ha = "center" if abs(way.real) < 0.4 else "left" if way.real > 0 else "right"
                va = "center_baseline" if abs(way.imag) < 0.4 else "bottom" if way.imag > 0 else "top"
                wide = 0.55 * self.font * max(map(len, note.split("\n"))) > self.unit * self.scale
                turn = 90 * (wide and ha == "center")  # or it would run into its neighbours' names
                self.write(point + 1.3 * self.radius * way, note, 0.9 * self.font, ha=ha, va=va, rotation=turn)
        return (
            [] if self.beside else [self.write(p, name, self.font) for p, name in zip(points, self.names, strict=True)]
        )

    def caption(self, words: str) -> None:
        """Say under the picture how to read it."""
        self.ax.set_xlabel(words, fontsize="small", **style.PLAIN)


def aim(arrows: PolyCollection, tails: np.ndarray, vectors: np.ndarray, shaft: Any, head: Any = None) -> None:
    """Give arrows their tails, vectors and widths. Those that are zero or NaN are left out."""
    head = 3 * shaft if head is None else head
    shown = np.isfinite(vectors) & (vectors != 0) & (np.asarray(shaft) > 0)
    tails, vectors, shaft, head = (
        np.broadcast_to(x, shown.shape)[shown][:, None] for x in (tails, vectors, shaft, head)
    )
    length = np.maximum(np.abs(vectors), 2 * head)  # a shorter arrow shrinks as a whole
    shaft, head = shaft / length, head / length
    side = np.hstack([0.5j * shaft, 1 - head + 0.5j * shaft, 1 - head + 0.5j * head])
    outline = np.hstack([side, np.ones_like(head), side[:, ::-1].conj()])
    arrows.set_verts(list(xy(tails + vectors * outline)))


def greatest(values: np.ndarray) -> float:
    """The greatest finite size, or 0."""
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))
