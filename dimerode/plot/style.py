"""Colours and text. What a user named is drawn as typed, never as mathtext or TeX."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

# Okabe and Ito's palette, which all common kinds of colour blindness tell apart; grey stands for its pale yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#999999")
BLUE, RED, SKY, BLACK = COLOURS[0], COLOURS[1], COLOURS[5], COLOURS[6]
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
LONGEST_NAME, LABEL_CHARACTERS, TITLE_CHARACTERS = 24, 36, 48
LUMINANCE = (0.3, 0.6, 0.1)  # of red, green and blue


def text(value: object) -> str:
    """A label or a coordinate's value, short enough for a figure."""
    value = np.asarray(value).item()
    words = f"{value:z.5g}" if isinstance(value, float | complex) else str(value)
    if len(words) <= LONGEST_NAME:
        return words
    half = LONGEST_NAME // 2
    return f"{words[:half]}…{words[1 - half :]}"


def ink_on(background: np.ndarray) -> str:
    """The colour of text that can be read on an RGBA colour."""
    return "black" if background[:3] @ LUMINANCE > 0.5 else "white"


def quantity(array: xr.DataArray) -> str:
    """The name of a variable or coordinate, with its unit."""
    name = array.attrs.get("long_name", array.name)
    return textwrap.fill(f"{name} ({array.attrs['units']})" if "units" in array.attrs else str(name), LABEL_CHARACTERS)


def selection(data: xr.Dataset, of_samples: str = "mean of") -> str:
    """Where the data were cut, and whether they are a mean, as in "time = 2 ps, site = 3"."""
    points = [point for name, point in data.coords.items() if not point.ndim and name != "port_site"]
    parts = [f"{p.name} = {text(p.values)} {p.attrs.get('units', '')}".rstrip() for p in points]
    samples = data.sizes.get("sample", data.attrs.get("samples", 1))
    one_selected = "sample" in data.coords and "sample" not in data.dims
    if samples > 1 and not one_selected:
        parts.append(f"{of_samples if 'sample' in data.dims else 'mean of'} {samples:,} samples")
    return ", ".join(parts)


def title(ax: Axes, words: str) -> None:
    """Title the axes, if there is anything to say."""
    if words:
        ax.set_title(textwrap.fill(words, TITLE_CHARACTERS), fontsize="medium", **PLAIN)


def legend(ax: Axes, handles: Sequence[Artist], names: Sequence[str], heading: str) -> None:
    """A legend beside the axes, where it covers no data."""
    for handle, name in zip(handles, names, strict=True):  # so that the names also survive the user's own legend()
        escaped = name.replace("$", r"\$")
        handle.set_label(f" {escaped}" if name.startswith("_") else escaped)  # matplotlib hides "_name"
    box = ax.legend(handles=handles, title=heading, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for label, name in zip((box.get_title(), *box.get_texts()), (heading, *names), strict=True):
        label.set(text=name, **PLAIN)
