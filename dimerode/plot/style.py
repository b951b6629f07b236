"""Colours and text. What a user named is drawn as typed, never as mathtext or TeX."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import PowerNorm

# Okabe and Ito's palette, which all common kinds of colour blindness tell apart; grey stands for its pale yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#999999")
BLUE, RED, BLACK = COLOURS[0], COLOURS[1], COLOURS[6]
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
LONGEST_NAME = 24


def text(value: Any) -> str:
    """A label or a coordinate's value, short enough for a figure."""
    value = np.asarray(value).item()
    words = f"{value:z.5g}" if isinstance(value, float | complex) else str(value)
    return words if len(words) <= LONGEST_NAME else f"{words[: LONGEST_NAME // 2]}…{words[1 - LONGEST_NAME // 2 :]}"


def quantity(array: xr.DataArray) -> str:
    """The name of a variable or coordinate, with its unit."""
    name = array.attrs.get("long_name", array.name)
    return textwrap.fill(f"{name} ({array.attrs['units']})" if "units" in array.attrs else str(name), 36)


def selection(data: xr.Dataset) -> str:
    """Where the data were cut, and whether they are a mean, as in "time = 2 ps, site = 3"."""
    points = [point for name, point in data.coords.items() if not point.ndim and name != "port_site"]
    parts = [f"{p.name} = {text(p.values)} {p.attrs.get('units', '')}".rstrip() for p in points]
    if "sample" not in data.coords or data["sample"].ndim:
        samples = data.sizes.get("sample", data.attrs.get("samples", 1))
        parts += [f"mean of {samples:,} samples"] * bool(samples > 1)
    return ", ".join(parts)


def title(ax: Axes, words: str) -> None:
    """Title the axes, if there is anything to say."""
    if words:
        ax.set_title(textwrap.fill(words, 48), fontsize="medium", **PLAIN)


def legend(ax: Axes, handles: Sequence[Artist], names: Sequence[str], heading: str) -> None:
    """A legend beside the axes, where it covers no data."""
    for handle, name in zip(handles, names, strict=True):  # so that the names also survive the user's own legend()
        handle.set_label(" " * name.startswith("_") + name.replace("$", r"\$"))
    box = ax.legend(handles=handles, title=heading, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for label, name in zip((box.get_title(), *box.get_texts()), (heading, *names), strict=True):
        label.set(text=name, **PLAIN)


def colour_bar(ax: Axes, colours: ScalarMappable, label: str, **placement: Any) -> None:
    """A key to the colours, beside the axes."""
    assert ax.figure is not None
    if isinstance(colours.norm, PowerNorm):  # even ticks would crowd at its top
        ticks = [float(f"{part * colours.get_clim()[1]:.1g}") for part in (0, 0.04, 0.2, 0.45, 0.85)]
        placement.update(ticks=ticks, format="%g")
    ax.figure.colorbar(colours, ax=ax, **placement).set_label(label, **PLAIN)
