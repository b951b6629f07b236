"""A figure of several panels, under a heading."""

import math
import textwrap
from collections.abc import Callable, Hashable, Iterable
from functools import partial

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dimerode.plot import style
from dimerode.plot.chart import chart, read

PANEL_WIDTH, PANEL_HEIGHT, HEADING_HEIGHT = 5.4, 3.7, 0.3  # inches
MOST_HEADING_LINES = 4

Panel = Callable[[Axes], object]


class Page:
    """The panels and the single numbers of a figure, collected best first. Nothing is loaded until it is drawn."""

    def __init__(self, most_panels: int) -> None:
        self.most_panels = most_panels
        self.panels: list[Panel] = []
        self.closing_panel: Panel | None = None  # comes last, and is never left out
        self.numbers: list[tuple[xr.Dataset, Hashable]] = []
        self.remarks: list[str] = []

    def add_charts(self, views: Iterable[xr.Dataset], name: Hashable) -> None:
        """Add a chart of each view of a variable. A single number goes into the heading."""
        for view in views:
            if set(view[name].dims) - {"sample"}:
                self.panels.append(partial(chart, data=view, name=name))
            else:
                self.numbers.append((view, name))

    def figure(self, title: str) -> Figure:
        """Draw the page. It needs no display, and leaves pyplot alone."""
        panels, facts = self.panels, [_in_words(data, name) for data, name in self.numbers]
        if not panels and not self.closing_panel:  # then bars are all there is to show
            panels, facts = [partial(chart, data=data, name=name) for data, name in self.numbers], []
        closing = [self.closing_panel] if self.closing_panel else []
        panels = panels[: self.most_panels - len(closing)] + closing
        columns = _columns(len(panels))
        rows = max(1, math.ceil(len(panels) / columns))
        figure = Figure(figsize=(PANEL_WIDTH * columns, PANEL_HEIGHT * rows + HEADING_HEIGHT), layout="constrained")
        for k, panel in enumerate(panels, 1):
            panel(figure.add_subplot(rows, columns, k))
        heading = filter(None, (title, ", ".join(facts + self.remarks)))
        width = style.TITLE_CHARACTERS * columns
        if lines := [textwrap.fill(line, width, max_lines=MOST_HEADING_LINES) for line in heading]:
            figure.suptitle("\n".join(lines), **style.PLAIN)
        return figure


def _columns(panels: int) -> int:
    return 2 if panels == 4 else min(max(panels, 1), 3)


def _in_words(data: xr.Dataset, name: Hashable) -> str:
    attrs = data[name].attrs
    value, error = read(data, name, [])
    margin = "" if error is None else f" ± {abs(error):.2g}"
    return f"{attrs.get('long_name', name)} = {value:.6g}{margin} {attrs.get('units', '')}".rstrip()
