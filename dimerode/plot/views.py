"""Cuts through one variable that a chart can draw: each is real, and has at most two dimensions besides `sample`."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from dimerode.plot import quantities
from dimerode.plot.chart import MOST_LINES
from dimerode.plot.ruler import PLACES, is_labelled
from dimerode.results.dataset import VARIABLES

PROBES = 16  # values of each dimension that are looked at, to choose a site
TIE = 0.95  # a change that is this part of the greatest is as good
MOST_INITIAL_PANELS = 4
RUNNING = ("time", "s")
_SQUARED = ("propagator", "floquet_state")
_SPECTRA = ("quasienergy", "eigenvalue")
_SINKS = ("trapped", "outflow")


def views(dataset: xr.Dataset, name: Hashable) -> Iterator[xr.Dataset]:
    """The cuts that show most of a variable."""
    for part in _real_parts(quantities.with_error(dataset, name), name):
        for view in _cuts(part, name):
            yield _at_sinks(view, name) if name in _SINKS else view


def view_along(dataset: xr.Dataset, name: Hashable, dim: Hashable) -> xr.Dataset:
    """A real variable along the whole of one dimension, and along the longest dimension of any sweep."""
    data = quantities.with_error(dataset, name)
    swept = longest_first(data, [other for other in data[name].dims if other not in (dim, "sample")])
    data = at_middles(data, swept[1:])
    return data.transpose(dim, *swept[:1], ..., missing_dims="ignore")


def at_middles(data: xr.Dataset, dims: Sequence[Hashable]) -> xr.Dataset:
    """The data at the middle of each of these dimensions."""
    return data.isel({dim: data.sizes[dim] // 2 for dim in dims})


def swept_dims(array: xr.DataArray) -> list[Hashable]:
    """The dimensions that come from parameters, or from several initial states."""
    return [dim for dim in array.dims if dim not in (*RUNNING, *PLACES, "sample")]


def longest_first(data: xr.Dataset, dims: Sequence[Hashable]) -> list[Hashable]:
    """Dimensions in the order in which they are worth an axis."""
    return sorted(dims, key=lambda dim: -data.sizes[dim])


def _at_sinks(view: xr.Dataset, name: Hashable) -> xr.Dataset:
    """The view without the sites that take nothing. A few are only blanked, so that the rest keep their colours."""
    if "site" not in view.dims:
        return view
    last = view[name].isel(time=-1, drop=True, missing_dims="ignore")
    sinks = (last != 0).any([dim for dim in last.dims if dim != "site"]).compute()
    if not sinks.any():
        return view
    return view.where(sinks, drop=sinks.size > MOST_LINES)


def _real_parts(data: xr.Dataset, name: Hashable) -> Iterator[xr.Dataset]:
    array = data[name]
    if array.dtype.kind != "c":
        yield data
        return
    if name in _SPECTRA or name not in VARIABLES:
        parts = {"Re {}": array.real, "Im {}": array.imag}
    elif name in _SQUARED:
        parts = {"|{}|²": abs(array) ** 2}
    elif name == "density":  # the ensemble's own, in which disorder has washed out coherence
        parts = {"|{}|": abs(quantities.averaged(array))}
    else:
        parts = {"|{}|": abs(array)}
    for pattern, part in parts.items():
        yield data[[name]].assign({name: quantities.relabelled(part, array, pattern)})


def _cut(data: xr.Dataset, at: Mapping[Hashable, int], *dims: Hashable) -> xr.Dataset:
    return data.isel(at).transpose(*dims, ...)


def _cuts(data: xr.Dataset, name: Hashable) -> Iterator[xr.Dataset]:
    data = data.isel(port=0, component=0, missing_dims="ignore")
    if len(data[name].dims) > 2:  # a lone dimer or jump is not worth an axis
        data = data.squeeze([dim for dim in data[name].dims if dim in PLACES and data.sizes[dim] == 1])
    running: list[Hashable] = [dim for dim in data[name].dims if dim in RUNNING]
    places = [dim for dim in data[name].dims if dim in PLACES]
    swept = longest_first(data, swept_dims(data[name]))
    data = at_middles(data, swept[2:])
    swept = sorted(swept[:2], key=lambda dim: is_labelled(data[dim]))
    last = dict.fromkeys(running, -1)
    if len(places) == 2:
        if not swept:
            yield _cut(data, last, *places)
            if not running or name == "density":
                return
        other = next(dim for dim in places if dim != "site")
        data = data.isel({other: 0})
        places.remove(other)
    if not running and _are_profiles(data, swept, places):
        yield _cut(data, {}, *places, *swept)
        return
    if len(swept) + len(running) + len(places) <= 2:
        yield _cut(data, {}, *_horizontal_first(data, [*running, *swept]), *places)
        return
    if swept == ["initial"] and name == "population" and data.sizes["initial"] <= MOST_INITIAL_PANELS:
        for k in range(data.sizes["initial"]):
            yield _cut(data, {"initial": k}, *running, *places)
        return
    chosen: dict[Hashable, int] = {dim: _liveliest(data[name].isel(last), dim) for dim in places}
    if len(swept) == 1:
        yield _cut(data, last, *swept, *places)
        yield _cut(data, chosen, *running, *swept)
    else:
        yield _cut(data, {**last, **chosen}, *swept)


def _are_profiles(data: xr.Dataset, swept: Sequence[Hashable], places: Sequence[Hashable]) -> bool:
    """Whether there are so few members, and so many sites or dimers, that each member is best a line along these."""
    if len(swept) != 1 or places not in (["site"], ["dimer"]):
        return False
    return data.sizes[swept[0]] <= MOST_LINES < data.sizes[places[0]]


def _horizontal_first(data: xr.Dataset, dims: list[Hashable]) -> list[Hashable]:
    """Of two dimensions, one of names or of few values is better shown by a line for each."""
    return sorted(dims, key=lambda dim: (is_labelled(data[dim]), data.sizes[dim] <= MOST_LINES))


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
    return int(np.flatnonzero(change >= TIE * change.max())[-1])
