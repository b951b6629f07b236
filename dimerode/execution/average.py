"""Means and standard errors over samples, streamed, in memory that does not grow with their number."""

from collections.abc import Callable, Collection
from functools import reduce

import numpy as np

# What trajectories form from means has no value in one sample. Its error comes from a jackknife over these groups.
GROUPS = 16

Arrays = dict[str, np.ndarray]


def summarise(arrays: Arrays, start: int, samples: int, derived: Collection[str]) -> Arrays:
    """A batch's sums over its samples, as arrays (point, …). It holds whole points of the sweep, or part of one.

    "count" is the samples at each point, and "<name>_m2" the sum of squared deviations from their mean.
    """
    members = len(next(iter(arrays.values())))
    count = min(members, samples)
    sums = {"count": np.full(members // count, count)}
    for name, array in arrays.items():
        values = array.reshape(members // count, count, *array.shape[1:])
        if name == "check_error":
            sums[name] = np.fmax.reduce(values, axis=1)
        elif name in derived:
            sums[name] = np.stack(
                [values[:, (g - start % samples) % GROUPS :: GROUPS].sum(axis=1) for g in range(GROUPS)], 1
            )
        else:
            sums[name] = values.sum(axis=1)
            with np.errstate(invalid="ignore"):  # an infinite dwell has a mean, but no error
                values -= sums[name][:, None] / count
            parts = (values.real, values.imag) if values.dtype == complex else (values,)
            sums[f"{name}_m2"] = reduce(np.add, (np.einsum("pk...,pk...->p...", part, part) for part in parts))
    return sums


def merge(a: Arrays, b: Arrays) -> Arrays:
    """The sums over two runs of samples at the same point, by Chan's formula."""
    m, n = float(a["count"][0]), float(b["count"][0])
    sums = {name: np.fmax(a[name], b[name]) if name == "check_error" else a[name] + b[name] for name in a}
    for name in a:
        if f"{name}_m2" in a:
            with np.errstate(invalid="ignore"):
                sums[f"{name}_m2"] += np.abs(a[name] / m - b[name] / n) ** 2 * (m * n / (m + n))
    return sums


def conclude(sums: Arrays, names: Collection[str], derive: Callable[[str, np.ndarray], np.ndarray]) -> Arrays:
    """The mean and the standard error `<name>_sem` of each variable, as arrays (point, …)."""
    count, result = int(sums["count"][0]), {}
    with np.errstate(invalid="ignore", divide="ignore"):  # one sample has no error
        for name in names:
            if name == "check_error":
                result[name] = sums[name]
            elif f"{name}_m2" in sums:
                result[name] = sums[name] / count
                result[f"{name}_sem"] = np.sqrt(sums[f"{name}_m2"] / np.float64(count * (count - 1)))
            else:
                groups, total = min(count, GROUPS), sums[name].sum(axis=1)
                rest = [
                    derive(name, (total - sums[name][:, g]) / (count - len(range(g, count, GROUPS))))
                    for g in range(groups)
                ]
                result[name] = derive(name, total / count)
                result[f"{name}_sem"] = np.sqrt((groups - 1) * np.var(rest, axis=0))
    return result
