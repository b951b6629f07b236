"""How one dimension of a result lies along an axis."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from dimerode.plot import style

PLACES = ("site", "site_col", "source", "dimer", "jump", "mode")
MOST_BARS = 40
MOST_TICKS = 16
MOST_SMALL_TICKS = 28  # the 28 dimers of eight sites are all named, in a smaller font
ROW_CHARACTERS = 36  # longer names, side by side, are turned upright
GEOMETRIC_SPAN = 4  # the least ratio of the ends of a logarithmic axis
GEOMETRIC_GAIN = 0.8  # the widest gap must shrink to this part of itself on a logarithmic axis


def is_labelled(coordinate: xr.DataArray) -> bool:
    """Whether its values are names, even where they are numbers, so that nothing lies between them."""
    if coordinate.name == "initial":
        return coordinate.dtype.kind not in "fc"
    return coordinate.name in PLACES


class Ruler:
    """Which entries of a dimension are drawn, where, and under what names."""

    def __init__(self, coordinate: xr.DataArray, most: int) -> None:
        self.dim = coordinate.dims[0]
        self.label, values = _real_axis(coordinate)
        labelled = is_labelled(coordinate)
        self.whole = values.dtype.kind in "iu"
        self.numeric = values.dtype.kind in "iuf"
        if self.numeric and labelled:
            self.numeric = bool((np.diff(values) == 1).all())
        self.countable = (labelled or not self.numeric) and values.size <= MOST_BARS
        order = np.unique(values, return_index=True)[1] if self.numeric else np.arange(values.size)
        self.geometric = self.numeric and not labelled and _is_geometric(values[order])
        self.kept = order
        self.block = 1
        if labelled or self.dim == "energy":  # merging in blocks keeps a peak on one site, or a narrow line
            self.block = math.ceil(order.size / most)
        elif order.size > most:
            self.kept = order[np.linspace(0, order.size - 1, most).round().astype(int)]
        self.values = values[self.kept][:: self.block]
        self.points = self.values.astype(float) if self.numeric else np.arange(self.values.size, dtype=float)

    def mark(self, ax: Axes, axis: Axis) -> None:
        """Give the axis its scale, ticks and label."""
        axis.set_label_text(self.label, **style.PLAIN)
        set_scale = ax.set_xscale if axis is ax.xaxis else ax.set_yscale
        if self.geometric and self.points[0] > 0:
            set_scale("log")
        elif self.geometric:
            set_scale("symlog", linthresh=10 ** math.floor(math.log10(self.points[1])))
        elif not self.numeric:
            self._write_names(axis, horizontal=axis is ax.xaxis)
        elif self.whole:
            tick_whole_numbers(axis)

    def _write_names(self, axis: Axis, horizontal: bool) -> None:
        small = MOST_TICKS < self.points.size <= MOST_SMALL_TICKS
        step = 1 if small else math.ceil(self.points.size / MOST_TICKS)
        names = [style.text(value) for value in self.values[::step]]
        characters = len(names) * (1 + max(map(len, names)))
        crowded = horizontal and characters > ROW_CHARACTERS
        axis.set_ticks(self.points[::step], names, rotation=90 if crowded else 0, **style.PLAIN)
        if small:
            axis.set_tick_params(labelsize="x-small")

    def edges(self) -> np.ndarray:
        """The borders of the cells of a map: halfway between points, on the axis's own scale."""
        points = self.points
        if not self.geometric:
            return borders(points)
        edges = np.exp(borders(np.log(points[points > 0])))
        return edges if points[0] > 0 else np.concatenate(([0.0], edges))


def tick_whole_numbers(axis: Axis) -> None:
    """Keep the ticks off fractions."""
    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def borders(points: np.ndarray) -> np.ndarray:
    """The borders of cells round ascending points."""
    if points.size == 1:
        return points + np.array([-0.5, 0.5])
    padded = np.pad(points, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _real_axis(coordinate: xr.DataArray) -> tuple[str, np.ndarray]:
    """The label and values of an axis. Complex values along a line are shown by the part that varies."""
    label, values = style.quantity(coordinate), coordinate.values
    if values.dtype.kind != "c":
        return label, values
    if not np.ptp(values.imag):
        return f"Re {label}", values.real
    if not np.ptp(values.real):
        return f"Im {label}", values.imag
    return label, values


def _is_geometric(ascending: np.ndarray) -> bool:
    """Whether the values, after any leading zero, lie more evenly on a logarithmic axis."""
    values = ascending[1:] if ascending[0] == 0 else ascending
    if values.size < 3 or values[0] <= 0 or values[-1] < GEOMETRIC_SPAN * values[0]:
        return False
    return _widest_gap(np.log(values)) < GEOMETRIC_GAIN * _widest_gap(values)


def _widest_gap(ascending: np.ndarray) -> float:
    return float(np.diff(ascending).max() / np.ptp(ascending))
