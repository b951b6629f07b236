"""What a picture is given: a result cut down to what can be drawn, and axes to draw on."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from dimerode.model.errors import ModelError
from dimerode.model.numbers import brief


def require_result(dataset: Any, picture: str) -> None:
    """Refuse what is not a dataset, or has been cut to nothing."""
    if not isinstance(dataset, xr.Dataset):
        remedy = (
            "pass the whole result, cut with .sel if need be"
            if isinstance(dataset, xr.DataArray)
            else ("pass what a run such as dm.simulate, or dm.load, returns")
        )
        raise ModelError(f"dm.plot.{picture} takes an xarray.Dataset, not a {type(dataset).__name__}; {remedy}")
    for dim, size in dataset.sizes.items():
        if not size:
            raise ModelError(f"the result has no value of {dim!r} left; select a range that holds some")


def require_variable(dataset: xr.Dataset, name: str, picture: str, remedy: str = "") -> None:
    """Refuse a result that lacks a variable, saying how to get it."""
    if name not in dataset.data_vars:
        held = ", ".join(map(str, dataset.data_vars)) or "nothing"
        remedy = remedy or f"add {name!r} to record= in dm.simulate"
        raise ModelError(f"dm.plot.{picture} needs {name!r}, but the result holds {held}; {remedy}")


def require_selected(data: xr.Dataset, drawn: Collection[Hashable], picture: str) -> None:
    """Refuse dimensions beyond those that are `drawn`, with the selection that removes them."""
    if extra := [dim for dim in data.dims if dim not in drawn]:
        cut = ", ".join(f"{dim}=0" for dim in extra)
        if not all(str(dim).isidentifier() for dim in extra):
            cut = str(dict.fromkeys(extra, 0))
        raise ModelError(
            f"dm.plot.{picture} cannot also show {' and '.join(map(repr, extra))}; "
            f"select one value first, with .sel, or by position as in .isel({cut})"
        )


def squeezed(data: xr.Dataset) -> xr.Dataset:
    """The data without dimensions of one entry, which need no selecting. A lone dimer is no selection, and stays."""
    return data.squeeze([dim for dim, size in data.sizes.items() if size == 1 and dim != "dimer"])


def axes(ax: Any) -> Axes:
    """The user's axes, or new ones."""
    if ax is None:
        return new_axes(1, 1, None)[0]
    if not isinstance(ax, Axes):
        raise ModelError(f"ax is {brief(ax)}; give one matplotlib Axes, or leave it out for a new figure")
    return ax


def new_axes(count: int, columns: int, inches: float | None) -> list[Axes]:
    """Panels of a new figure. It is pyplot's, so that a notebook or `plt.show()` shows it."""
    import matplotlib.pyplot as plt  # slow to import, and the command does without it

    rows = int(np.ceil(count / columns))
    figure = plt.figure(figsize=(inches * columns, inches * rows) if inches else None, layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
