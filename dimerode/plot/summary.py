"""The figure that the command draws: a few panels that suit the result, whatever its task and dimensions."""

import json
import math
import textwrap
from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from dimerode.plot import style
from dimerode.plot.chart import MOST_LINES, PLACES, chart
from dimerode.plot.inputs import squeezed
from dimerode.plot.sites import network
from dimerode.results.dataset import VARIABLES

MOST_PANELS = 4
PANEL_INCHES = (5.4, 3.7)
PROBES = 16  # values of each dimension that are looked at, to choose a site
# By interest. What the user observed comes after the first three; the rest serve only if there is nothing else.
_MAIN = (
    *("efficiency", "transfer_time", "population", "quasienergy", "eigenvalue", "propagator", "share", "transferred"),
    *("floquet_state", "amplitude_residue", "current", "trapped", "ipr", "flow", "density"),
)
_SPARE = ("amplitude", "norm", "decayed", "dimer_amplitude")
_SQUARED = ("propagator", "floquet_state")
_SPECTRA = ("quasienergy", "eigenvalue")
_RUNNING = ("time", "s")

Panel = tuple[xr.Dataset, Hashable]


def figure(dataset: xr.Dataset) -> Figure:
    """A figure of any result. It needs no display, leaves pyplot alone, and loads only what it draws."""
    dataset = squeezed(dataset)
    panels = [panel for name in _names(dataset) for panel in _panels(dataset, name)]
    heading = [str(dataset.attrs.get("title", ""))]
    if any(data[name].ndim for data, name in panels):  # then single numbers read better as words than as bars
        heading.append(", ".join(_in_words(data, name) for data, name in panels if not data[name].ndim))
        panels = [(data, name) for data, name in panels if data[name].ndim]
    spatial = _is_spatial(dataset)
    panels = panels[: MOST_PANELS - spatial]
    count = len(panels) + spatial
    columns = count if count in (1, 3) else 2
    rows = max(1, math.ceil(count / columns))
    result = Figure(figsize=(PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows + 0.3), layout="constrained")
    for k, (data, name) in enumerate(panels, 1):
        ax = result.add_subplot(rows, columns, k)
        chart(ax, data, name)
        style.title(ax, style.selection(data))
    if spatial:
        network(dataset, arrows=None, ax=result.add_subplot(rows, columns, count))
    if lines := [textwrap.fill(line, 48 * columns, max_lines=2) for line in heading if line]:
        result.suptitle("\n".join(lines), **style.PLAIN)
    return result


def _is_spatial(dataset: xr.Dataset) -> bool:
    """Whether it is one run on a network of many sites that is no chain, so that their order says little."""
    shown = dataset.get("share", dataset.get("population"))
    if shown is None or "graph" not in dataset.attrs or shown.dtype.kind == "c":
        return False
    if set(shown.dims) - {"time"} != {"site"} or shown.sizes["site"] <= MOST_LINES:
        return False
    return any(abs(i - j) > 1 for i, j in json.loads(dataset.attrs["graph"])["dimers"])


def _in_words(data: xr.Dataset, name: Hashable) -> str:
    error = f" ± {abs(data[f'{name}_sem'].values):.2g}" if f"{name}_sem" in data else ""
    attrs = data[name].attrs
    return f"{attrs.get('long_name', name)} = {data[name].values:.6g}{error} {attrs.get('units', '')}".rstrip()


def _names(dataset: xr.Dataset) -> list[Hashable]:
    """The variables worth a panel, best first."""
    present = [name for name, array in dataset.data_vars.items() if array.size]
    known = {*VARIABLES, *(f"{name}_sem" for name in present)}
    observed = [name for name in present if name not in known]
    names = [name for name in (*_MAIN[:3], *observed, *_MAIN[3:]) if name in present]
    if "efficiency" in names:
        trapless = not (dataset.efficiency > 0).any()
        idle = ("trapped", "efficiency", "transfer_time") if trapless else ("trapped",)
        names = [name for name in names if name not in idle] or names
    if "amplitude" in present and "population" not in present:
        names.insert(0, "amplitude")
    return names or [name for name in _SPARE if name in present] or present


def _panels(dataset: xr.Dataset, name: Hashable) -> Iterator[Panel]:
    """Views of one variable, each real and of at most two dimensions."""
    data = dataset[[key for key in (name, f"{name}_sem") if key in dataset]]
    for part in _real_parts(data, name):
        for view in _views(part, name):
            yield _at_traps(view) if name == "trapped" else view, name


def _at_traps(view: xr.Dataset) -> xr.Dataset:
    """The view without the sites that trap nothing. A few are only blanked, so that the rest keep their colours."""
    if "site" not in view.dims:
        return view
    last = view.trapped.isel(time=-1, drop=True) if "time" in view.dims else view.trapped
    traps = (last != 0).any([dim for dim in last.dims if dim != "site"]).compute()
    return view.where(traps, drop=traps.size > MOST_LINES) if traps.any() else view


def _real_parts(data: xr.Dataset, name: Hashable) -> Iterator[xr.Dataset]:
    array = data[name]
    if array.dtype.kind != "c":
        yield data
        return
    meaning = array.attrs.get("long_name", name)
    if name in _SPECTRA or name not in VARIABLES:
        parts = {f"Re {meaning}": array.real, f"Im {meaning}": array.imag}
    else:
        parts = {f"|{meaning}|²": abs(array) ** 2} if name in _SQUARED else {f"|{meaning}|": abs(array)}
    for label, part in parts.items():
        yield data[[name]].assign({name: part.assign_attrs({**array.attrs, "long_name": label})})


def _views(data: xr.Dataset, name: Hashable) -> Iterator[xr.Dataset]:
    data = data.isel({dim: 0 for dim in ("port", "component") if dim in data.dims})
    running: list[Hashable] = [dim for dim in data[name].dims if dim in _RUNNING]
    places = [dim for dim in data[name].dims if dim in PLACES]
    sweep = [dim for dim in data[name].dims if dim not in (*running, *places, "sample")]
    # The two longest dimensions of a sweep are drawn, and the others cut at their middles.
    longest = sorted(sweep, key=lambda dim: -data.sizes[dim])
    data = data.isel({dim: data.sizes[dim] // 2 for dim in longest[2:]})
    sweep, last = longest[:2], dict.fromkeys(running, -1)

    def view(cut: dict, *dims: Hashable) -> xr.Dataset:
        return data.isel(cut).transpose(*dims, ...)

    if len(places) == 2:
        if not sweep:
            yield view(last, *places)
            if not running or name == "density":
                return
        other = next(dim for dim in places if dim != "site")
        data = data.isel({other: 0})
        places.remove(other)
    if len(sweep) + len(running) + len(places) <= 2:
        yield view({}, *sorted((*running, *sweep), key=lambda dim: data.sizes[dim] <= MOST_LINES), *places)
        return
    chosen: dict[Hashable, int] = {dim: _liveliest(data[name].isel(last), dim) for dim in places}
    if len(sweep) == 1:
        yield view(last, *sweep, *places)
        yield view(chosen, *running, *sweep)
    else:
        yield view({**last, **chosen}, *sweep)


def _liveliest(array: xr.DataArray, place: Hashable) -> int:
    """The site, dimer or mode whose value the sweep changes most; the last of them, if several tie."""
    others = [dim for dim in array.dims if dim != place]
    stride = {dim: slice(None, None, math.ceil(array.sizes[dim] / PROBES)) for dim in others}
    probe = array.variable.isel(stride)
    probe = probe.where(np.isfinite(probe), 0.0)
    if "sample" in others:
        probe = probe.mean("sample")
        others.remove("sample")
    change = (probe.max(others) - probe.min(others)).values
    return int(np.flatnonzero(change >= 0.95 * change.max())[-1])
