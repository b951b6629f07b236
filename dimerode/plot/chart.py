"""One real variable of at most two dimensions, as bars, lines or a map."""

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import CenteredNorm, LogNorm, Normalize, PowerNorm
from matplotlib.ticker import MaxNLocator

from dimerode.plot import style
from dimerode.plot.style import PLAIN

PLACES = ("site", "site_col", "source", "dimer", "mode")
MOST_LINES = len(style.COLOURS)
MOST_BARS = 40
MOST_TICKS, MOST_SMALL_TICKS = 16, 28  # the 28 dimers of eight sites are all named, in a smaller font
MARKED_POINTS = 25  # a line of fewer points shows them
LINE_POINTS, MAP_POINTS = 4000, 800  # along one dimension; a figure has no pixels for more


def chart(ax: Axes, data: xr.Dataset, name: Hashable) -> None:
    """Draw `data[name]` along its first dimension, with any `<name>_sem`. Samples are averaged.

    A second dimension gives a line for each value, or a map if there are many. Only what is drawn is loaded.
    """
    dims = [dim for dim in data[name].dims if dim != "sample"]
    mapped = len(dims) == 2 and (dims[0] in PLACES or (data.sizes[dims[1]] > MOST_LINES and dims[1] != "mode"))
    rulers = [Ruler(data[dim], MAP_POINTS if mapped else LINE_POINTS) for dim in dims]
    array, error = _values(data, name, rulers)
    label = style.quantity(data[name])
    if mapped:
        _map(ax, array, rulers, label)
    else:
        if len(dims) == 2 or dims == ["mode"] or (dims and not rulers[0].countable):
            _lines(ax, array, error, rulers, "mode" in data.coords)
        else:
            _bars(ax, array, error, rulers)
        ax.set_ylabel(label, **PLAIN)
    if not np.isfinite(array).any():
        ax.text(0.5, 0.5, "no finite value", transform=ax.transAxes, ha="center", va="center")


class Ruler:
    """How one dimension lies along an axis: which of its entries are drawn, where, and under what names."""

    def __init__(self, coordinate: xr.DataArray, most: int) -> None:
        self.dim, self.label, values = coordinate.dims[0], style.quantity(coordinate), coordinate.values
        if values.dtype.kind == "c" and not (np.ptp(values.real) and np.ptp(values.imag)):
            part, values = ("Im", values.imag) if np.ptp(values.imag) else ("Re", values.real)
            self.label = f"{part} {self.label}"
        size, place = values.size, self.dim in PLACES
        self.numeric = values.dtype.kind in "iuf" and (not place or bool((np.diff(values) == 1).all()))
        self.whole = values.dtype.kind in "iu"
        self.countable = (place or not self.numeric) and size <= MOST_BARS
        # Sites are merged in blocks, which keeps a peak on one of them; times and parameters are thinned.
        self.block = math.ceil(size / most) if place else 1
        order = np.unique(values, return_index=True)[1] if self.numeric else np.arange(size)
        self.kept = order
        if not place and order.size > most:
            self.kept = order[np.linspace(0, order.size - 1, most).round().astype(int)]
        self.values = values[self.kept][:: self.block]
        self.points = self.values.astype(float) if self.numeric else np.arange(self.values.size, dtype=float)
        self.geometric = self.numeric and not place and _is_geometric(values[order])

    def mark(self, ax: Axes, axis: Axis) -> None:
        """Give the axis its scale, ticks and label."""
        axis.set_label_text(self.label, **PLAIN)
        set_scale = ax.set_xscale if axis is ax.xaxis else ax.set_yscale
        if self.geometric and self.points[0] > 0:
            set_scale("log")
        elif self.geometric:
            set_scale("symlog", linthresh=10 ** math.floor(math.log10(self.points[1])))
        elif not self.numeric:
            small = MOST_TICKS < self.points.size <= MOST_SMALL_TICKS
            step = 1 if small else math.ceil(self.points.size / MOST_TICKS)
            names = [style.text(value) for value in self.values[::step]]
            crowded = axis is ax.xaxis and len(names) * (1 + max(map(len, names))) > 36
            axis.set_ticks(self.points[::step], names, rotation=90 * crowded, **PLAIN)
            if small:
                axis.set_tick_params(labelsize="x-small")
        elif self.whole:
            axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))

    def edges(self) -> np.ndarray:
        """The borders of the cells of a map: halfway between points, on the axis's own scale."""
        points = self.points
        if points.size == 1:
            return points + np.array([-0.5, 0.5])
        if self.geometric:
            edges = np.exp(_between(np.log(points[points > 0])))
            return edges if points[0] > 0 else np.concatenate(([0.0], edges))
        return _between(points)


def _between(points: np.ndarray) -> np.ndarray:
    padded = np.pad(points, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _is_geometric(ascending: np.ndarray) -> bool:
    """Whether the values, after any leading zero, lie more evenly on a logarithmic axis."""
    values = ascending[1:] if ascending[0] == 0 else ascending
    if values.size < 3 or values[0] <= 0 or values[-1] < 4 * values[0]:
        return False
    linear, logarithmic = (np.diff(x).max() / np.ptp(x) for x in (values, np.log(values)))
    return bool(logarithmic < 0.8 * linear)


def _values(data: xr.Dataset, name: Hashable, rulers: list[Ruler]) -> tuple[np.ndarray, np.ndarray | None]:
    """The numbers to draw, and their standard errors; what is not finite becomes NaN."""
    kept = {r.dim: r.kept for r in rulers if not np.array_equal(r.kept, np.arange(data.sizes[r.dim]))}
    arrays = [data[key].variable.isel(kept) for key in (name, f"{name}_sem") if key in data]
    arrays = [array.where(np.isfinite(array)) for array in arrays]
    if samples := arrays[0].sizes.get("sample"):
        spread = [arrays[0].std("sample", skipna=False) / math.sqrt(samples - 1)] if samples > 1 else []
        arrays = [arrays[0].mean("sample", skipna=False), *spread]
    if blocks := {ruler.dim: ruler.block for ruler in rulers if ruler.block > 1}:
        arrays = [arrays[0].coarsen(blocks, _peak, boundary="pad")]
    return arrays[0].values, arrays[1].values if len(arrays) > 1 else None


def _peak(array: np.ndarray, axis: tuple[int, ...]) -> np.ndarray:
    """The entry of greatest size in each block."""
    array = np.where(np.isnan(array), 0, array)
    high, low = array.max(axis), array.min(axis)
    return np.where(high >= -low, high, low)


def _bars(ax: Axes, array: np.ndarray, error: np.ndarray | None, rulers: list[Ruler]) -> None:
    bars = ax.bar(rulers[0].points if rulers else 0, array, 0.7, yerr=error, color=style.BLUE)
    if rulers:
        rulers[0].mark(ax, ax.xaxis)
    else:
        ax.set(xticks=[], xlim=(-1, 1), ymargin=0.12)
        if np.isfinite(array):
            ax.bar_label(bars, fmt="{:.6g}", padding=3)


def _lines(ax: Axes, array: np.ndarray, error: np.ndarray | None, rulers: list[Ruler], modes: bool) -> None:
    along, across = rulers[0], rulers[1] if len(rulers) > 1 else None
    columns = array.reshape(len(array), -1).T
    look: dict = {"marker": "o", "markersize": 3.5} if along.points.size < MARKED_POINTS else {}
    if modes:  # modes are sorted in each member, so lines would join different ones wherever they cross
        look = {"marker": ".", "markersize": 6 if look else 2.5, "linestyle": "", "rasterized": array.size > 10_000}
    lines = []
    for k, column in enumerate(columns):
        colour = style.COLOURS[k if len(columns) <= MOST_LINES else 0]
        lines += ax.plot(along.points, column, color=colour, **look)
        if error is not None:
            margin = error.reshape(len(array), -1)[:, k]
            ax.fill_between(along.points, column - margin, column + margin, color=colour, alpha=0.25, linewidth=0)
    along.mark(ax, ax.xaxis)
    if not look:
        ax.margins(x=0)
    if _spans_decades(array) and along.geometric:
        ax.set_yscale("log")
    drawn = np.flatnonzero(np.isfinite(columns).any(axis=1))
    if across is not None and drawn.size and len(columns) <= MOST_LINES:
        style.legend(ax, [lines[k] for k in drawn], [style.text(across.values[k]) for k in drawn], across.label)


def _spans_decades(array: np.ndarray) -> bool:
    """Whether the values are rates or times of many sizes; a fraction is better read on a linear scale."""
    finite = array[np.isfinite(array)]
    return bool(finite.size and finite.min() > 0 and finite.max() > max(2, 50 * finite.min()))


def colour_scale(array: np.ndarray, from_zero: bool = False) -> tuple[Normalize, str]:
    """A scale for values of one sign, and which end of the colour bar is open.

    A spreading packet would vanish beside its start, so where most values are faint the scale is that of the square
    root, and the brightest thousandth lies beyond it.
    """
    finite = array[np.isfinite(array)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    if high > 0 and finite.size and finite.mean() < high / 20:
        top = np.quantile(finite[finite > 1e-6 * high], 0.999, method="higher")
        return (PowerNorm(0.5, 0, top), "max") if top < high / 2 else (PowerNorm(0.5, 0, high), "neither")
    return Normalize(0, high or 1) if from_zero else Normalize(low, high), "neither"


def _map(ax: Axes, array: np.ndarray, rulers: list[Ruler], label: str) -> None:
    finite = array[np.isfinite(array)]
    low, high = finite.min(initial=np.inf), finite.max(initial=-np.inf)
    (norm, extend), colours = colour_scale(array), style.SEQUENTIAL
    if low < -1e-6 * abs(high) and high > 0:
        norm, extend, colours = CenteredNorm(halfrange=max(high, -low)), "neither", style.DIVERGING
    elif any(ruler.geometric for ruler in rulers) and _spans_decades(array):
        norm, extend = LogNorm(low, high), "neither"
    for ruler, axis in zip(rulers, (ax.xaxis, ax.yaxis), strict=True):
        ruler.mark(ax, axis)
    x, y = (ruler.edges() for ruler in rulers)
    mesh = ax.pcolormesh(x, y, array.T, norm=norm, cmap=colours, rasterized=True)
    ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    style.colour_bar(ax, mesh, label, extend=extend)
