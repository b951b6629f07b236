"""A dataset as what every netCDF reader understands, and back.

What netCDF cannot say about a variable (that it is half of a complex one, its exact type, an awkward name) is in
its attribute `dimerode_encoding`, as JSON. So a file stays readable after other tools have cut or merged it.
"""

import json
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dimerode.model.errors import ModelError

NOTE = "dimerode_encoding"
_NAME = re.compile(r"[^\W_]\w{0,60}")
# Readers act on these attributes, and would change the numbers.
_RESERVED = {NOTE, "coordinates", "scale_factor", "add_offset", "missing_value", "dtype", "bounds", "CLASS", "NAME"}


def encode(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with only real numbers, plain text and plain names. Lazy arrays stay lazy."""
    names = _stored_names([*dataset.dims, *dataset.variables])
    taken = set(names.values())
    data: dict[str, xr.Variable] = {}
    coords: dict[str, xr.Variable] = {}
    for name, variable in dataset.variables.items():
        attrs, note = _split_attrs(variable.attrs, f"variable {name!r}")
        dims, stored = [names[dim] for dim in variable.dims], names[name]
        if stored != name or tuple(dims) != variable.dims:
            note.update(name=name, dims=variable.dims)
        array = variable.data if variable.chunks else variable.values
        if array.dtype.kind == "c":
            parts = {
                _free(f"{stored}_{part}", taken): (getattr(array, part), {**note, "name": name, "part": part})
                for part in ("real", "imag")
            }
        else:
            if array.dtype.kind not in "iuf":
                note["dtype"] = array.dtype.str
            parts = {stored: (_storable(array, name), note)}
        for key, (values, own) in parts.items():
            home = coords if name in dataset.coords else data
            home[key] = xr.Variable(dims, values, _noted(attrs, own))
    return xr.Dataset(data, coords, _noted(*_split_attrs(dataset.attrs, "the dataset")))


def decode(stored: xr.Dataset) -> xr.Dataset:
    """The dataset that `encode` was given."""
    notes = {key: _join_attrs(variable.attrs) for key, variable in stored.variables.items()}
    imaginary = {note["name"]: key for key, (_, note) in notes.items() if note.get("part") == "imag"}
    data: dict[Hashable, xr.Variable] = {}
    coords: dict[Hashable, xr.Variable] = {}
    for key, (attrs, note) in notes.items():
        name, variable = note.get("name", key), stored.variables[key].to_base_variable()
        if note.get("part") == "imag":
            continue
        if note.get("part") == "real":
            variable = xr.apply_ufunc(_complex, variable, stored.variables[imaginary[name]], dask="parallelized")
        array = variable.data.astype(note["dtype"]) if "dtype" in note else variable.data
        (coords if key in stored.coords else data)[name] = xr.Variable(note.get("dims", variable.dims), array, attrs)
    return xr.Dataset(data, coords, _join_attrs(stored.attrs)[0])


def _complex(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    """real + 1j × imag would spread an infinity or a NaN to the other part."""
    array = np.array(real, np.result_type(real, np.complex64))
    array.imag = imag
    return array


def _storable(array: Any, name: Hashable) -> Any:
    kind = array.dtype.kind
    if kind in "bmM":
        return array.astype(np.int8 if kind == "b" else np.int64)
    if kind not in "iuf" and not all(map(_is_text, np.asarray(array).ravel().tolist())):
        raise ModelError(
            f"variable {name!r} holds something other than numbers or plain text, which a file cannot; "
            "convert it with astype(str), or undo a stack with reset_index"
        )
    return array


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and not re.search("[\0\ud800-\udfff]", value)


def _stored_names(names: Iterable[Hashable]) -> dict[Hashable, str]:
    stored: dict[Hashable, str] = {name: name for name in names if isinstance(name, str) and _NAME.fullmatch(name)}
    taken = set(stored.values())
    for name in names:
        if not isinstance(name, str):
            raise ModelError(f"the dataset has a variable or dimension named {name!r}; rename it with text")
        if name not in stored:
            stored[name] = _free(re.sub(r"\W", "_", name).strip("_")[:50] or "variable", taken)
    return stored


def _free(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _split_attrs(attrs: Mapping[Any, Any], owner: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The attributes that netCDF gives back unchanged, and a note with the rest."""
    native, other = {}, {}
    for key, value in attrs.items():
        value = value.item() if isinstance(value, np.generic) else value
        number = type(value) is float or (type(value) is int and abs(value) < 2**63)
        vector = isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and value.ndim == 1 and value.size > 1
        if (number or vector or (_is_text(value) and value)) and _NAME.fullmatch(str(key)) and key not in _RESERVED:
            native[key] = value
            continue
        try:
            other[key] = json.loads(json.dumps(value, default=np.ndarray.tolist))
        except (TypeError, ValueError):
            raise ModelError(
                f"attribute {key!r} of {owner} is a {type(value).__name__}, which a file cannot hold; make it text"
            ) from None
    return native, {"attrs": other} if other else {}


def _noted(attrs: dict[str, Any], note: dict[str, Any]) -> dict[str, Any]:
    return {**attrs, NOTE: json.dumps(note)} if note else attrs


def _join_attrs(stored: Mapping[Any, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    attrs = {key: value.item() if isinstance(value, np.generic) else value for key, value in stored.items()}
    attrs.pop("_FillValue", None)  # xarray adds it to a file that it rewrites
    note = json.loads(attrs.pop(NOTE, "{}"))
    return {**attrs, **note.get("attrs", {})}, note
