"""Means and standard errors over samples, streamed, in memory that does not grow with their number."""

from collections.abc import Callable, Collection
from functools import partial, reduce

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
    points = members // count
    sums = {"count": np.full(points, count)}
    for name, array in arrays.items():
        values = array.reshape(points, count, *array.shape[1:])
        if name == "check_error":
            sums[name] = np.fmax.reduce(values, axis=1)
        elif name in derived:
            sums[name] = _group_sums(values, first_sample=start % samples)
        else:
            sums[name] = values.sum(axis=1)
            with np.errstate(invalid="ignore"):  # an infinite dwell has a mean, but no error
                values -= sums[name][:, None] / count
            sums[f"{name}_m2"] = _sum_of_squares(values)
    return sums


def _group_sums(values: np.ndarray, first_sample: int) -> np.ndarray:
    """Sums (point, group, …). Sample k belongs to group k mod GROUPS."""
    firsts = ((group - first_sample) % GROUPS for group in range(GROUPS))
    return np.stack([values[:, first::GROUPS].sum(axis=1) for first in firsts], axis=1)


def _sum_of_squares(values: np.ndarray) -> np.ndarray:
    parts = (values.real, values.imag) if values.dtype == complex else (values,)
    return reduce(np.add, (np.einsum("pk...,pk...->p...", part, part) for part in parts))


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
    count = int(sums["count"][0])
    result = {}
    with np.errstate(invalid="ignore", divide="ignore"):  # one sample has no error
        for name in names:
            if name == "check_error":
                result[name] = sums[name]
            elif f"{name}_m2" in sums:
                result[name] = sums[name] / count
                result[f"{name}_sem"] = np.sqrt(sums[f"{name}_m2"] / np.float64(count * (count - 1)))
            else:
                result[name], result[f"{name}_sem"] = _jackknife(sums[name], count, partial(derive, name))
    return result


def _jackknife(
    group_sums: np.ndarray, count: int, derive: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """What is derived from the mean of `count` samples, and its standard error, by leaving out each group in turn."""
    groups = min(count, GROUPS)
    total = group_sums.sum(axis=1)
    estimates = []
    for group in range(groups):
        others = count - len(range(group, count, GROUPS))
        estimates.append(derive((total - group_sums[:, group]) / others))
    return derive(total / count), np.sqrt((groups - 1) * np.var(estimates, axis=0))
