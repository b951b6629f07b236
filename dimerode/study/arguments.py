"""A study's keys as the arguments of its task."""

from typing import Any

import numpy as np
import xarray as xr

from dimerode.model.ensemble import Ensemble, Normal, Uniform
from dimerode.model.errors import ModelError, within
from dimerode.model.labels import Labels
from dimerode.model.network import Network, model_of
from dimerode.model.numbers import numeric, real_number
from dimerode.model.states import Mixture
from dimerode.study.source import Source
from dimerode.study.specs import show
from dimerode.study.values import Translator, constant


def read_arguments(study: dict[str, Any], network: Network, source: Source) -> dict[str, Any]:
    """Every keyword but `check` and `execution`, which do not change the answer."""
    labels = model_of(network).places.labels
    words = Translator(source, labels.integers)
    readers = {
        "initial": lambda given, _: _initial(given, words),
        **dict.fromkeys(("times", "s"), words.numbers),
        **dict.fromkeys(("start", "until", "tol"), constant),
        **dict.fromkeys(("period", "record", "form"), lambda given, _: given),
        "sites": lambda given, _: list(map(words.label, given)),
        "observe": lambda given, _: {k: _observable(v, f"observe.{k}", words, labels) for k, v in given.items()},
        "params": lambda given, _: {k: _parameter(v, k, words) for k, v in given.items()},
        "ensemble": lambda given, _: Ensemble(**given),
    }
    arguments = {key: read(study[key], key) for key, read in readers.items() if key in study}
    for name, given in arguments.get("params", {}).items():
        if isinstance(given, Normal | Uniform) and "ensemble" not in study:
            raise ModelError(f"params.{name} is random; add an [ensemble] with samples = N, in simulate or efficiency")
    return arguments


def _initial(given: Any, words: Translator) -> Any:
    if isinstance(given, int | str):
        return words.label(given)
    if isinstance(given, dict) and "mixture" in given:
        return Mixture(words.by_label(given["mixture"], "initial.mixture", constant))
    return words.array(given, "initial")


def _observable(given: Any, where: str, words: Translator, labels: Labels) -> Any:
    """A table by label is a diagonal, zero at the sites that it leaves out."""
    operator = words.array(given, where)
    if not isinstance(operator, dict):
        return operator
    values = numeric(list(operator.values()), where)
    diagonal = np.zeros(len(labels), values.dtype)
    diagonal[labels.indices(operator, where)] = values
    return diagonal


def _parameter(given: Any, name: str, words: Translator) -> Any:
    where = f"params.{name}"
    if not isinstance(given, dict):
        return constant(given, where)
    per = given.get("per")
    if per not in (None, "site", "dimer"):
        raise ModelError(f'{where}.per is {show(per)}; use "site" or "dimer"')
    for law, keys in ((Normal, ("mean", "sigma")), (Uniform, ("low", "high"))):
        if keys[0] in given:
            first, second = (real_number(constant(given[key], f"{where}.{key}"), f"{where}.{key}") for key in keys)
            with within(where):
                return law(first, second, per)

    values, coords = given.get("values", given), {}
    if "values" in given and isinstance(values, dict):
        if not per:
            raise ModelError(f'{where}.values is a table by label, so it needs per = "site" or per = "dimer"')
        coords = {per: np.array([words.label(key) if per == "site" else key for key in values], object)}
        array = np.moveaxis(_regular(constant(list(values.values()), f"{where}.values"), where), 0, -1)
    else:
        array = _regular(words.numbers(values, where), where)

    along = given.get("along", [name] * (array.ndim > bool(per)))
    dims = [*([along] if isinstance(along, str) else along), *([per] if per else [])]
    if len(dims) != array.ndim or len(set(dims)) < len(dims):
        raise ModelError(
            f"{where} has shape {array.shape}, but its dimensions are {show(dims)}; give each axis a name of its own "
            "in along, and leave the last to per"
        )
    return xr.DataArray(array, coords, dims, attrs={"units": given["units"]} if "units" in given else {})


def _regular(given: Any, where: str) -> np.ndarray:
    """Nested lists as an array. Integers stay integers, as they do in Python's `params`."""
    array = numeric(given, where)
    return np.asarray(given) if np.asarray(given).dtype.kind == "i" else array
