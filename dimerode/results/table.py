"""A result as one tidy table: a column for each coordinate and variable, and a row for each point."""

import csv
import itertools
import math
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dimerode.results.slabs import slabs

SLAB_ROWS = 100_000  # rows held in memory at once


def write_table(dataset: xr.Dataset, path: Path) -> None:
    """Write CSV. Variables over unrelated dimensions, such as sites and dimers, get separate blocks of rows."""
    blocks = _blocks(dataset)
    dims = dict.fromkeys(dim for block in blocks for dim in block)
    fitting = [name for name in dataset.coords if any(set(dataset[name].dims) <= set(block) for block in blocks)]
    columns = list(dict.fromkeys([*dims, *fitting, *dataset.data_vars]))
    units = {key: str(dataset.attrs[key]) for key in ("time_unit", "energy_unit") if key in dataset.attrs}
    header = [f"{name}{part}" for name in columns for part in _parts(dataset[name])] + list(units)
    labels = [dataset[name].values.ravel().tolist() for name in columns if dataset[name].dtype.kind in "UO"]
    # Without a byte-order mark, Excel reads anything beyond ASCII in the local code page.
    plain = all(str(text).isascii() for text in itertools.chain(header, units.values(), *labels))
    with path.open("w", encoding="utf-8" if plain else "utf-8-sig", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_as_text, header))
        for block, variables in blocks.items():
            shown = [n for n in columns if n in variables or (n not in dataset.data_vars and _fits(dataset[n], block))]
            for slab in slabs({dim: dataset.sizes[dim] for dim in block}, SLAB_ROWS):
                sizes = {dim: piece.stop - piece.start for dim, piece in slab.items()}
                rows, cells = math.prod(sizes.values()), []
                for name in columns:
                    if name in shown:
                        piece = dataset[name].variable.isel(slab, missing_dims="ignore").compute()
                        cells += _cells(piece.set_dims(sizes).values.ravel())
                    else:
                        cells += [[""] * rows for _ in _parts(dataset[name])]
                writer.writerows(zip(*cells, *([_as_text(unit)] * rows for unit in units.values()), strict=True))


def _fits(array: xr.DataArray, block: tuple[Hashable, ...]) -> bool:
    return set(array.dims) <= set(block)


def _blocks(dataset: xr.Dataset) -> dict[tuple[Hashable, ...], list[Hashable]]:
    """The widest sets of dimensions, each with its variables. A narrower variable repeats in the first that fits."""
    arrays = {name: array for name, array in dataset.data_vars.items() if array.size}
    blocks: dict[tuple[Hashable, ...], list[Hashable]] = {}
    for array in arrays.values():
        wider = any(set(array.dims) < set(other.dims) for other in arrays.values())
        if not wider and not any(_fits(array, block) for block in blocks):
            blocks[array.dims] = []
    for name, array in arrays.items():
        next(variables for block, variables in blocks.items() if _fits(array, block)).append(name)
    return blocks


def _parts(array: xr.DataArray) -> tuple[str, ...]:
    return ("_real", "_imag") if array.dtype.kind == "c" else ("",)


def _cells(values: np.ndarray) -> list[list[Any]]:
    if values.dtype.kind == "c":
        return [values.real.tolist(), values.imag.tolist()]
    return [values.tolist() if values.dtype.kind in "biuf" else [_as_text(str(value)) for value in values.tolist()]]


def _as_text(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula, and before one that is there already."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@", "'")) or text[:1] in ("\t", "\r") else text
