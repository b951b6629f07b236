"""Arrays put together as an `xarray.Dataset`, in less time than a small run takes and without importing Dask."""

import threading
from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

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


class _Outline(NamedTuple):
    """What a blank dataset holds of a variable. Only a coordinate has `content`."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    content: bytes | None

    def filled(self) -> Labelled:
        if self.content is None:
            return Labelled(self.dims, np.empty(self.shape, NOTHING))
        return Labelled(self.dims, np.frombuffer(self.content, self.dtype).reshape(self.shape))


def assemble(data: Mapping[str, Labelled], coords: Mapping[str, Labelled], attrs: Mapping[str, object]) -> xr.Dataset:
    """The dataset of these arrays. It shares no index with any other.

    Runs in a loop have the same coordinates, and a copy of a blank dataset takes a fifth of the time of a new one.
    """
    build = _copy_of_blank if _suits_a_blank(coords) else _new_dataset
    dataset = build(data, coords)
    dataset.attrs = attrs
    return dataset


def _suits_a_blank(coords: Mapping[str, Labelled]) -> bool:
    plain = all(coord.is_plain() for coord in coords.values())
    return plain and sum(coord.values.nbytes for coord in coords.values()) <= BLANK_BYTES


def _new_dataset(data: Mapping[str, Labelled], coords: Mapping[str, Labelled]) -> xr.Dataset:
    variables: dict[Hashable, xr.Variable] = {name: coord.variable() for name, coord in coords.items()}
    indexes = {}
    for name, coord in coords.items():
        if coord.dims == (name,):  # xarray would import Dask to make this index
            labels = pd.Index(coord.values, name=name, copy=True)
            indexes[name] = PandasIndex(labels, name, coord.values.dtype)
            variables.update(indexes[name].create_variables(variables))
    return xr.Dataset({name: array.variable() for name, array in data.items()}, xr.Coordinates(variables, indexes))


def _copy_of_blank(data: Mapping[str, Labelled], coords: Mapping[str, Labelled]) -> xr.Dataset:
    blank = _blank(
        tuple(_Outline(name, dims, values.shape, values.dtype, None) for name, (dims, values, _) in data.items()),
        tuple(
            _Outline(name, dims, values.shape, values.dtype, values.tobytes())
            for name, (dims, values, _) in coords.items()
        ),
    )
    dataset = blank.copy({name: array.variable() for name, array in data.items()})
    variables = dataset.variables
    for name, array in (*data.items(), *coords.items()):
        variables[name].attrs = array.attrs
    return dataset


class _Blank:
    """A dataset without data. xarray's copies share its pandas indexes, so it is given new ones for each."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset, self.lock = dataset, threading.Lock()
        self.indexes = [
            (own, own.index, np.arange(len(own.index)))
            for own in dataset.xindexes.values()
            if isinstance(own, PandasIndex)
        ]
        self.others = [name for name in dataset.coords if name not in dataset.xindexes]

    def copy(self, data: Mapping[str, xr.Variable]) -> xr.Dataset:
        with self.lock:
            for index, labels, every in self.indexes:
                index.index = labels[every]  # pandas's quickest copy
            dataset = self.dataset.copy(data=data)
        for name in self.others:
            coord = dataset.variables[name]
            coord.data = Labelled(tuple(map(str, coord.dims)), coord.data.copy()).variable()
        return dataset


@lru_cache(maxsize=BLANKS)
def _blank(data: tuple[_Outline, ...], coords: tuple[_Outline, ...]) -> _Blank:
    return _Blank(_new_dataset({own.name: own.filled() for own in data}, {own.name: own.filled() for own in coords}))
