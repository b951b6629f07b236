"""Pictures of where the excitation is: its populations, and the network that holds them."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from dimerode.model.errors import ModelError
from dimerode.model.network import Network
from dimerode.model.numbers import brief
from dimerode.plot import inputs, style
from dimerode.plot.chart import chart, colour_scale
from dimerode.plot.drawing import Drawing, Topology, aim, greatest

ARROWS = ("current", "transferred", "flow")  # in the order that "auto" tries them


def populations(dataset: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Populations at a glance: a line for each of up to 8 sites, a carpet for more, or bars at one time.

    Args:
        dataset: A result with `population`. Besides `site` it may keep one dimension, `time` or a parameter; or two,
            if one site is selected. Samples are averaged, and a band shows the standard error.
        ax: Where to draw; by default a new pyplot figure.

    Returns:
        The axes.
    """
    inputs.require_result(dataset, "populations")
    _require_population(dataset, "populations")
    data = inputs.squeezed(dataset[[name for name in ("population", "population_sem") if name in dataset]])
    dims = sorted((dim for dim in data.population.dims if dim not in ("site", "sample")), key=lambda d: d != "time")
    drawn = [*dims[:1], "site"] if "site" in data.dims else dims[:2]
    inputs.require_selected(data, (*drawn, "sample"), "populations")
    ax = inputs.axes(ax)
    chart(ax, data.transpose(*drawn, ...), "population")
    style.title(ax, style.selection(data))
    return ax


def network(
    dataset: xr.Dataset | Network, *, arrows: str | None = "auto", positions: Any = None, ax: Axes | None = None
) -> Axes:
    """The network at one time, with the population on its sites and what passes between them as arrows.

    Args:
        dataset: One member of a result of `dm.simulate`, which is drawn at its last time; select another with `.sel`.
            For a result of `dm.efficiency`, the sites show `share`. Samples are averaged. A `dm.Network` is
            drawn bare.
        arrows: "current" or "transferred", along each dimer and as wide as it is large; "flow", from each port and
            as a number in the complex plane; None; or "auto", for the first of these that the result holds.
        positions: Where the sites go, as for `dm.Network`. By default the network's own, or else a fixed layout.
        ax: Where to draw; by default a new pyplot figure.

    Returns:
        The axes.
    """
    if isinstance(dataset, Network):
        _arrows_of(xr.Dataset(), arrows, "network")
        return _bare(Topology(dataset, positions), inputs.axes(ax))
    inputs.require_result(dataset, "network")
    scene = Scene(dataset.isel(time=-1) if "time" in dataset.dims else dataset, arrows, positions, "network")
    ax = inputs.axes(ax)
    scene.draw(ax)
    return ax


def _bare(topology: Topology, ax: Axes) -> Axes:
    drawing = Drawing(ax, topology, 0.2, 0.03, 0.3)
    drawing.lines(topology.ends, drawing.width(0.02, 1.0), "0.5")
    drawing.discs(topology.points, drawing.radius, facecolors="white")
    drawing.name_sites()
    return ax


def _require_population(dataset: xr.Dataset, picture: str) -> None:
    inputs.require_variable(dataset, "population", picture)
    if dataset.population.dtype.kind == "c":
        raise ModelError(f"dm.plot.{picture} cannot show a Laplace transform; use dm.laplace.invert or dm.simulate")


def _arrows_of(dataset: xr.Dataset, arrows: Any, picture: str) -> str | None:
    if arrows is not None and not (isinstance(arrows, str) and arrows in ("auto", *ARROWS)):
        raise ModelError(f"arrows is {brief(arrows)}; give {', '.join(map(repr, ('auto', *ARROWS)))} or None")
    if arrows == "auto":
        return next((name for name in ARROWS if name in dataset.data_vars), None)
    if arrows is not None:
        inputs.require_variable(dataset, arrows, picture, "use dm.efficiency" if arrows == "transferred" else "")
    return arrows


class Scene:
    """A network with its sites' values and its arrows, at each of a result's times, all on one scale."""

    def __init__(self, dataset: xr.Dataset, arrows: str | None, positions: Any, picture: str) -> None:
        name = "share" if "share" in dataset.data_vars else "population"
        if name == "population":
            _require_population(dataset, picture)
        self.kind = _arrows_of(dataset, arrows, picture)
        data = dataset[[name, self.kind] if self.kind else [name]]
        if self.kind == "flow" and data.sizes.get("port") != 2:
            raise ModelError("flows are drawn at both ports of a dimer; do not select a port, or give arrows=None")
        data = inputs.squeezed(data)
        inputs.require_selected(data, ("time", "site", "dimer", "port", "sample"), picture)
        self.topology = topology = Topology(dataset, positions)
        if not topology.dimers:
            self.kind = None
        self.data, self.colour_label = data, style.quantity(data[name])

        def spread(name: str, *dims: str) -> np.ndarray:
            array = data[name].mean("sample", skipna=False) if "sample" in data[name].dims else data[name]
            return topology.spread(array if "time" in array.dims else array.expand_dims("time"), *dims, "time")

        self.values = spread(name, "site")
        if self.kind:
            self.passing = spread(self.kind, "dimer", *["port"] * (self.kind == "flow"))
            self.largest = greatest(self.passing)

    def draw(self, ax: Axes) -> None:
        """Set the picture up, and show the first time."""
        topology = self.topology
        radius, grow = {"flow": (0.11, 0.11), None: (0.2, 0.48)}.get(self.kind, (0.15, 0.3))
        self.drawing = drawing = Drawing(ax, topology, radius, 0.03, grow)
        drawing.lines(topology.ends, drawing.width(0.02, 1.0), "0.75")
        norm, extend = colour_scale(self.values, from_zero=True)
        colours = colormaps[style.SEQUENTIAL].with_extremes(bad="white")
        self.order = np.argsort(np.nan_to_num(self.values).max(axis=1))  # where sites overlap, the bright are on top
        self.discs = drawing.discs(topology.points[self.order], drawing.radius, cmap=colours, norm=norm)
        self.names = drawing.name_sites()
        style.colour_bar(ax, self.discs, self.colour_label, extend=extend, shrink=0.7)
        if self.kind:
            self.arrows = drawing.arrows(style.RED, zorder=2)
            size = f"{self.largest:.3g} {self.data[self.kind].attrs.get('units', '')}".rstrip()
            if self.kind == "flow":
                drawing.discs(topology.ports.ravel(), 0.015 * drawing.unit, facecolors="0.2")
                drawing.caption(f"arrows: each port's flow, as a complex\nnumber, up to {size}")
            else:
                what = "current" if self.kind == "current" else "population transferred"
                drawing.caption(f"arrows: {what}, by width, up to {size}")
        self.show(0)

    def show(self, k: int) -> None:
        """Show the k-th time."""
        drawing, topology = self.drawing, self.topology
        values = np.ma.masked_invalid(self.values[:, k])
        self.discs.set_array(values[self.order])
        for name, colour in zip(self.names, self.discs.to_rgba(values), strict=False):
            name.set_color("black" if colour[:3] @ [0.3, 0.6, 0.1] > 0.5 else "white")
        style.title(drawing.ax, style.selection(self.data.isel(time=k) if "time" in self.data.dims else self.data))
        if not self.kind or not self.largest:
            return
        passing = self.passing[..., k] / self.largest
        if self.kind == "flow":
            aim(self.arrows, topology.ports, 0.2 * drawing.unit * passing, 0.018 * drawing.unit)
        else:
            tail, head = np.where(passing[:, None] < 0, topology.ends[:, ::-1], topology.ends).T
            clear = 1.15 * drawing.radius * np.exp(1j * np.angle(head - tail))
            size, full = np.abs(passing), 0.09 * drawing.unit  # heads shrink more slowly, to show a thin arrow's way
            aim(self.arrows, tail + clear, head - tail - 2 * clear, full * size, 2.6 * full * np.sqrt(size))
