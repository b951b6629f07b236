"""The kinds of value: numbers, expressions, callables and samples."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from dimerode.model.errors import ModelError
from dimerode.model.expression import Node, number
from dimerode.model.numbers import brief, numeric
from dimerode.model.parser import parse


class Samples:
    """A value known at increasing `times`, and between them by `kind`.

    "linear" joins the samples, "hold" keeps each until the next, and "cubic" is the not-a-knot spline.
    Asking outside the range of `times` is an error.
    """

    def __init__(self, times: Any, values: Any, kind: str = "linear") -> None:
        self.times = numeric(times, "Samples: times", real=True)
        self.values = numeric(values, "Samples: values")
        self.kind = kind
        if kind not in ("linear", "hold", "cubic"):
            raise ModelError(f"Samples: kind is {kind!r}; use 'linear', 'hold' or 'cubic'")
        if self.times.ndim != 1 or self.times.shape != self.values.shape or self.times.size < 2:
            raise ModelError(
                f"Samples: times has shape {self.times.shape} and values {self.values.shape}; "
                "give two flat lists of the same length, at least 2"
            )
        if (late := np.diff(self.times) <= 0).any():
            k = int(late.argmax())
            raise ModelError(f"Samples: times must increase, but {self.times[k + 1]:g} follows {self.times[k]:g}")
        self.times.flags.writeable = self.values.flags.writeable = False
        if kind == "cubic":
            from scipy.interpolate import CubicSpline  # slow to import

            self._spline = CubicSpline(self.times, self.values)

    def __repr__(self) -> str:
        return f"Samples({self.times.size} from t = {self.times[0]:g} to {self.times[-1]:g}, kind={self.kind!r})"

    def __call__(self, t: Any) -> Any:
        """The value at `t`."""
        t = np.asarray(t, float)
        first, last = self.times[0], self.times[-1]
        slack = 1e-12 * max(abs(first), abs(last))  # the ends of two grids may differ by rounding
        if t.size and not first - slack <= t.min() <= t.max() <= last + slack:
            outside = t.min() if t.min() < first - slack else t.max()
            raise ModelError(f"{self} is asked for t = {outside:.12g}, outside its range; extend it or shorten the run")
        if self.kind == "cubic":
            return self._spline(t)[()]
        k = np.maximum(np.searchsorted(self.times, t, "right") - 1, 0)
        if self.kind == "hold":
            return self.values[k]
        k = np.minimum(k, self.times.size - 2)
        fraction = (t - self.times[k]) / (self.times[k + 1] - self.times[k])
        return self.values[k] + fraction * (self.values[k + 1] - self.values[k])


class Function:
    """A user's f(t, …), made to broadcast over arrays of times and of parameters."""

    def __init__(self, function: Callable[..., Any], where: str) -> None:
        self.function = function
        self.where = where
        try:
            arguments = None if isinstance(function, np.ufunc) else [*inspect.signature(function).parameters.values()]
        except (TypeError, ValueError):  # builtins may have no signature
            arguments = None
        if arguments == []:
            raise ModelError(f"{where} is a callable with no arguments; its first argument must be the time")
        extra = [p for p in (arguments or [])[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        self.names = tuple(p.name for p in extra)
        self.required = frozenset(p.name for p in extra if p.default is p.empty)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Function) and other.function is self.function

    def __hash__(self) -> int:
        return id(self.function)

    def at(self, t: Any, params: Mapping[str, Any]) -> np.ndarray:
        """f for each element of the broadcast arguments. It is called once for each set of parameters."""
        names = [name for name in self.names if name in params]
        if not names:
            return self._over_times(np.ravel(t), {}).reshape(np.shape(t))
        columns = np.broadcast_arrays(*(params[name] for name in names))
        times, which = np.broadcast_arrays(t, np.arange(columns[0].size).reshape(columns[0].shape))
        order = np.argsort(which, axis=None, kind="stable")
        parts = [
            self._over_times(row, {name: column.flat[k].item() for name, column in zip(names, columns, strict=True)})
            for k, row in enumerate(times.ravel()[order].reshape(columns[0].size, -1))
        ]
        joined = np.concatenate(parts)
        values = np.empty_like(joined)
        values[order] = joined
        return values.reshape(times.shape)

    def _over_times(self, times: np.ndarray, keywords: dict[str, Any]) -> np.ndarray:
        if isinstance(self.function, Samples):
            return self.function(times)
        if times.size > 8:
            # One call on the whole array is far faster, but is trusted only if single calls bear it out.
            with suppress(Exception):
                values = numeric(self.function(times.copy(), **keywords), self.where, finite=False)
                if values.shape == times.shape:
                    picks = [0, times.size // 3, times.size - 1, int(np.abs(values).argmax())]
                    singly = self._one_by_one(times[picks], keywords)
                    if np.abs(singly - values[picks]).max() <= 1e-12 * np.abs(singly).max():
                        return values
        return self._one_by_one(times, keywords)

    def _one_by_one(self, times: np.ndarray, keywords: dict[str, Any]) -> np.ndarray:
        values = []
        for t in times.tolist():
            try:
                values.append(self.function(t, **keywords))
            except Exception as error:
                given = "".join(f", {name} = {value}" for name, value in keywords.items())
                raise ModelError(f"{self.where} raised {type(error).__name__} at t = {t:g}{given}: {error}") from error
        array = numeric(values, f"what {self.where} returns", finite=False)
        if array.size != times.size:
            raise ModelError(f"{self.where} returns an array of shape {array.shape[1:]}; it must return one number")
        return array.reshape(times.shape)


def as_node(value: Any, where: str) -> Node:
    """The tree of a value that stands at `where`."""
    if isinstance(value, str):
        return parse(value, where)
    if callable(value):
        function = Function(value, where)
        op = "samples" if isinstance(value, Samples) else "callable"
        return Node(op, leaf=function, names=frozenset(function.names), timed=True)
    if hasattr(value, "per"):
        raise ModelError(f"{where} is {value!r}; write a name there, and give the distribution in params")
    array = numeric(value, where)
    if array.ndim:
        raise ModelError(f"{where} is {brief(value)}; give a number, an expression, a callable or dm.Samples")
    return number(array.item())


def as_nodes(values: list[Any], where: Callable[[int], str]) -> tuple[np.ndarray, dict[Node, np.ndarray]]:
    """Many values at once: the numbers (1 where there is a tree), and the positions of each distinct tree."""
    weights = np.ones(len(values), complex)
    trees: dict[Node, list[int]] = {}
    for k, value in enumerate(values):
        if isinstance(value, float | int | complex) and abs(value) < 1e300:
            weights[k] = value
        elif (node := as_node(value, where(k))).op == "number":
            weights[k] = node.leaf
        else:
            trees.setdefault(node, []).append(k)
    return weights if weights.imag.any() else weights.real.copy(), {node: np.array(k) for node, k in trees.items()}
