"""A result in a screenful. A lazy one is reduced piece by piece, never loaded whole."""

import json
from collections.abc import Hashable

import numpy as np
import xarray as xr

from dimerode.command.terminal import counted, fields, listing, table
from dimerode.results.dataset import VARIABLES

ROWS = 12
COLUMNS = 4
_ERRORS = ("matching_residual", "junction_residual", "check_error")
_PLACES = ("mode", "site", "dimer")


def summarise(result: xr.Dataset) -> list[str]:
    """What was run, then its main numbers: at the last time, and over the whole sweep if there is one."""
    own = _own_dims(result)
    lines = fields(_description(result, own))
    shown = result[[name for name in result.data_vars if name not in _ERRORS and result[name].size]]
    axis = "s" if "amplitude" in result and "time" not in result.dims else "time"
    if axis in shown.dims:
        shown = shown.isel({axis: -1})
        lines += ["", f"At {axis} = {result[axis].values[-1]:g}{_unit(result[axis])}:"]
        if "source" in own and "source" in shown.dims:
            shown = shown.isel(source=0)
            lines[-1] = f"{lines[-1][:-1]}, from site {shown.source.item()}:"
    sweep = [dim for dim in shown.dims if dim not in own]
    numbers = {name: array for name, array in shown.data_vars.items() if not _is_sem(name, shown)}
    if sweep:
        real = {name: array for name, array in numbers.items() if array.dtype.kind == "f"}
        numbers = real or {f"|{name}|": abs(array) for name, array in numbers.items()}
    single = {name: array for name, array in numbers.items() if set(array.dims) <= set(sweep)}
    blocks = [fields((str(name), _number(array, shown.get(f"{name}_sem"))) for name, array in single.items())]
    for place in _PLACES:
        listed = {name: array for name, array in numbers.items() if set(array.dims) - set(sweep) == {place}}
        blocks.append(_table(listed, place, shown) if listed else [])
    for block in filter(None, blocks):
        lines += block if lines[-1].endswith(":") else ["", *block]
    return lines[:-2] if lines[-1].endswith(":") else lines


def _own_dims(result: xr.Dataset) -> set[str]:
    """The dimensions that belong to its variables. A parameter may be called `mode` or `source` in other results."""
    variables = [dims for name, (dims, *_) in VARIABLES.items() if name in result.data_vars]
    return {"site", "dimer", "port"}.union(*variables)


def _description(result: xr.Dataset, own: set[str]) -> list[tuple[str, str]]:
    attrs, network = result.attrs, []
    if "graph" in attrs:
        graph = json.loads(attrs["graph"])
        network = [counted(len(graph["sites"]), "site"), counted(len(graph["dimers"]), "dimer")]
    if "time_unit" in attrs:
        network.append(f"in {attrs['energy_unit']} and {attrs['time_unit']}")
    method = [f"{attrs['form']} form"] if "form" in attrs else []
    method += [f"tol = {attrs['tol']:g}"] if "tol" in attrs else []
    return [
        ("network", ", ".join(network)),
        ("parameters", listing([f"{name} = {value}" for name, value in json.loads(attrs.get("params", "{}")).items()])),
        *((str(dim), _span(result[dim])) for dim in result.dims if dim not in (*own, "sample")),
        ("ensemble", f"{counted(attrs['samples'], 'sample')}, seed {attrs['seed']}" if "samples" in attrs else ""),
        ("variables", ", ".join(map(str, result.data_vars))),
        ("method", ", ".join(method)),
        ("residuals", ", ".join(f"{n.split('_')[0]} {float(result[n].max()):.1e}" for n in _ERRORS[:2] if n in result)),
        ("check", _check(result)),
    ]


def _check(result: xr.Dataset) -> str:
    if "check_error" not in result:
        return ""
    errors = result.check_error
    members = f", in {int(errors.count()):,} of {errors.size:,} members" if errors.size > 1 else ""
    return f"differs by {float(errors.max()):.1e} from {result.attrs.get('checked_against')}{members}"


def _span(axis: xr.DataArray) -> str:
    if not axis.size or axis.dtype.kind not in "iufc":
        return listing(axis.values.tolist())
    first, last = axis.values[[0, -1]].tolist()
    return (f"{axis.size:,} values from {first:g} to {last:g}" if axis.size > 1 else f"{first:g}") + _unit(axis)


def _unit(array: xr.DataArray) -> str:
    return f" {array.attrs['units']}" if "units" in array.attrs else ""


def _is_sem(name: Hashable, result: xr.Dataset) -> bool:
    return str(name).endswith("_sem") and str(name).removesuffix("_sem") in result


def _digits(values: np.ndarray) -> list[str]:
    """Nine decimals, which the default `tol` about earns, unless the unit makes the numbers very large or small."""
    size = np.abs(values[np.isfinite(values)]).max(initial=0)
    style = ".8e" if 0 < size < 1e-4 or size >= 1e6 else "z.9f"
    return [format(value, style) for value in values.ravel().tolist()]


def _number(array: xr.DataArray, sem: xr.DataArray | None) -> str:
    """One number, or the least and greatest of a sweep, with where the greatest is."""
    if not array.dims:
        return _digits(array.values)[0] + ("" if sem is None else f" +- {abs(sem.values):.1e}") + _unit(array)
    if not array.count():
        return "nan"
    low, high = _digits(np.array([array.min(), array.max()]))
    if low == high:
        return low + _unit(array)
    index = array.variable.argmax(array.dims)
    assert isinstance(index, dict)
    point = {dim: array[dim].values[int(k.values)] for dim, k in index.items()}
    where = ", ".join(f"{dim} = {value:{'g' * isinstance(value, np.inexact)}}" for dim, value in point.items())
    return f"{low} to {high}{_unit(array)}, greatest at {where}"


def _table(arrays: dict[Hashable, xr.DataArray], place: str, result: xr.Dataset) -> list[str]:
    """A row for each site, dimer or mode; if there are many, for those where the first variable is largest."""
    columns: dict[str, np.ndarray] = {}
    for name, array in arrays.items():
        unit = f" ({array.attrs['units']})" if "units" in array.attrs else ""
        if sweep := [dim for dim in array.dims if dim != place]:
            columns[f"greatest {name}{unit}"] = array.max(sweep).values
            columns[f"least {name}{unit}"] = array.min(sweep).values
        elif array.dtype.kind != "c" or not any(other.dtype.kind == "f" for other in arrays.values()):
            columns[f"{name}{unit}"] = array.values
            if f"{name}_sem" in result:
                columns[f"{name}_sem"] = result[f"{name}_sem"].values
    (heading, first), size = next(iter(columns.items())), result.sizes[place]
    rows, footer = np.arange(min(size, ROWS)), f"the first {ROWS} of {size:,} {place}s"
    if place != "mode":
        rows = np.sort(np.argsort(-np.abs(first), kind="stable")[:ROWS])
        footer = f"the {ROWS} of {size:,} {place}s that lead in {heading}"
    cells = [[name, *_digits(values[rows])] for name, values in list(columns.items())[:COLUMNS]]
    return table([[place, *map(str, result[place].values[rows])], *cells]) + [f"  ({footer})"] * (size > ROWS)
