"""Arrays put together as an `xarray.Dataset`, in less time than a small run takes and without importing Dask."""

from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from dimerode.model.patterns import freeze, thaw
from dimerode.results.template import Template

PLAIN_KINDS = "biufcUV"  # numbers, text and bytes, which xarray takes as they are
BLANK_BYTES = 100_000  # with larger coordinates, a run takes far longer than its dataset does
BLANKS = 32
NOTHING = np.dtype([])  # an array of this type takes no memory, even when it is copied


class Labelled(NamedTuple):
    """An array, which may be lazy, with its dimensions and attributes."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: Mapping[str, str | float] = {}

    def is_plain(self) -> bool:
        return isinstance(self.values, np.ndarray) and self.values.dtype.kind in PLAIN_KINDS

    def variable(self) -> xr.Variable:
        """xarray's usual inspection of an array imports Dask if it is installed, which takes a second."""
        return xr.Variable(self.dims, self.values, self.attrs, fastpath=self.is_plain())


Variables: TypeAlias = Mapping[str, Labelled]


def assemble(data: Variables, coords: Variables, attrs: Mapping[str, object]) -> xr.Dataset:
    """The dataset of these arrays. It shares no index with any other.

    Runs in a loop have the same coordinates, and to fill a blank dataset takes a tenth of the time of a new one.
    """
    blank = _blank_for(data, coords)
    if blank and blank.template.has_every_gap:
        return blank.filled(data, coords, attrs)
    dataset = _new_dataset(data, coords)
    dataset.attrs = attrs
    return dataset


def _new_dataset(data: Variables, coords: Variables) -> xr.Dataset:
    variables: dict[Hashable, xr.Variable] = {name: coord.variable() for name, coord in coords.items()}
    indexes = {}
    for name, coord in coords.items():
        if coord.dims == (name,):  # xarray would import Dask to make this index
            labels = pd.Index(coord.values, name=name, copy=True)
            indexes[name] = PandasIndex(labels, name, coord.values.dtype)
            variables.update(indexes[name].create_variables(variables))
    return xr.Dataset({name: array.variable() for name, array in data.items()}, xr.Coordinates(variables, indexes))


class _Blank:
    """A dataset with gaps for each variable's array or index, then for each one's attributes, then for its own."""

    def __init__(self, data: Variables, coords: Variables) -> None:
        dataset = _new_dataset(data, coords)
        variables, indexes = dataset.variables, dataset.indexes
        arrays = [indexes[name] if name in indexes else variables[name].data for name in (*data, *coords)]
        attrs = [variables[name].attrs for name in (*data, *coords)]
        self.template = Template(dataset, [*arrays, *attrs, dataset.attrs])
        self.indexes = {name: (index, np.arange(len(index))) for name, index in indexes.items()}

    def filled(self, data: Variables, coords: Variables, attrs: Mapping[str, object]) -> xr.Dataset:
        parts: list[object] = [array.values for array in data.values()]
        for name, coord in coords.items():
            if name in self.indexes:
                labels, every = self.indexes[name]
                parts.append(labels[every])  # pandas's quickest copy
            else:
                parts.append(coord.values.copy())
        parts += [dict(array.attrs) for array in (*data.values(), *coords.values())]
        return cast(xr.Dataset, self.template.filled([*parts, dict(attrs)]))


def _blank_for(data: Variables, coords: Variables) -> _Blank | None:
    is_plain = all(map(Labelled.is_plain, (*data.values(), *coords.values())))
    if not is_plain or sum([coord.values.nbytes for coord in coords.values()]) > BLANK_BYTES:
        return None
    shapes = [(name, dims, values.shape) for name, (dims, values, _) in data.items()]
    labels = [(name, dims, freeze(values)) for name, (dims, values, _) in coords.items()]
    return _kept_blank(tuple(shapes), tuple(labels))


@lru_cache(maxsize=BLANKS)
def _kept_blank(shapes: tuple[tuple, ...], labels: tuple[tuple, ...]) -> _Blank:
    data = {name: Labelled(dims, np.empty(shape, NOTHING)) for name, dims, shape in shapes}
    coords = {name: Labelled(dims, thaw(values)) for name, dims, values in labels}
    return _Blank(data, coords)
