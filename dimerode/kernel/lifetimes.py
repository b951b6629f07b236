"""Integrals to infinite time: X = ∫ρ dt solves LX = −ρ(0), where L is the generator of the master equation.

A rate of 1e-8 beside couplings of 1 costs any solver in doubles eight digits. Iterative refinement wins them back,
provided the residual is summed in twice the precision, from rates that have not been rounded together.
"""

from typing import NamedTuple

import numpy as np

from dimerode.kernel.block import fma
from dimerode.kernel.options import Entry, exact, inline, jit

REFINEMENTS = 8
CONVERGED = 1e-13


class Generator(NamedTuple):
    """Lρ = Aρ + ρA† + Σ rate × ρ[source, source] |target⟩⟨target|, with A = −iH as entries that may repeat."""

    row: np.ndarray
    col: np.ndarray
    a: np.ndarray  # (members, entries)
    source: np.ndarray
    target: np.ndarray
    rate: np.ndarray  # (members, hops)


@exact
def _add_product(sums: np.ndarray, part: int, i: int, j: int, a: float, b: float) -> None:
    """sums[part] += a × b, with what rounding drops gathered in sums[part + 1] (Ogita, Rump and Oishi's Dot2)."""
    product, before = a * b, sums[part, i, j]
    after = before + product
    taken = after - before
    sums[part, i, j] = after
    sums[part + 1, i, j] += (before - (after - taken)) + (product - taken) + fma(a, b, -product)


@jit
def _residual(
    g: Generator, member: int, shift: float, x: np.ndarray, b: np.ndarray, sums: np.ndarray, out: np.ndarray
) -> None:
    """out = b + (L − shift) x, for Hermitian x and b. `sums` (4, N, N) holds Ax: two real parts, two imaginary."""
    n = len(x)
    for i in range(n):
        for j in range(n):
            sums[0, i, j], sums[1, i, j], sums[2, i, j], sums[3, i, j] = b[i, j].real / 2, 0.0, b[i, j].imag / 2, 0.0
            if shift:
                _add_product(sums, 0, i, j, -shift / 2, x[i, j].real)
                _add_product(sums, 2, i, j, -shift / 2, x[i, j].imag)
    for entry in range(len(g.row)):
        i, source, a = g.row[entry], x[g.col[entry]], g.a[member, entry]
        if a.real:
            for j in range(n):
                _add_product(sums, 0, i, j, a.real, source[j].real)
                _add_product(sums, 2, i, j, a.real, source[j].imag)
        if a.imag:
            for j in range(n):
                _add_product(sums, 0, i, j, -a.imag, source[j].imag)
                _add_product(sums, 2, i, j, a.imag, source[j].real)
    for hop in range(len(g.source)):
        _add_product(
            sums, 0, g.target[hop], g.target[hop], g.rate[member, hop] / 2, x[g.source[hop], g.source[hop]].real
        )
    for i in range(n):
        for j in range(n):
            real = (sums[0, i, j] + sums[0, j, i]) + (sums[1, i, j] + sums[1, j, i])
            out[i, j] = complex(real, (sums[2, i, j] - sums[2, j, i]) + (sums[3, i, j] - sums[3, j, i]))


@Entry
def residual(
    g: Generator, member: int, shift: float, x: np.ndarray, b: np.ndarray, sums: np.ndarray, out: np.ndarray
) -> None:
    """out = b + (L − shift) x, as if summed in twice the precision."""
    _residual(g, member, shift, x, b, sums, out)


class Workspace(NamedTuple):
    """Room for one small member. The real matrix acts on Re ρ + Im ρ, which holds all of a Hermitian ρ."""

    lu: np.ndarray  # (N², N²) the transpose of −L, then its factors
    pivot: np.ndarray  # (N²,)
    vector: np.ndarray  # (N²,)
    sums: np.ndarray  # (4, N, N)
    misfit: np.ndarray  # (N, N)
    identity: np.ndarray  # (N, N)
    lifetimes: np.ndarray  # (N, N)


@inline
def _subtract(y: np.ndarray, factor: float, x: np.ndarray) -> None:
    for k in range(len(y)):
        y[k] -= factor * x[k]


@jit
def _factorise(g: Generator, member: int, n: int, work: Workspace) -> float:
    """Build −L and factorise it with partial pivoting. Returns its largest entry."""
    lu, size, largest = work.lu, n * n, 0.0
    for i in range(size):
        for j in range(size):
            lu[i, j] = 0.0
    for entry in range(len(g.row)):
        i, k, a = g.row[entry], g.col[entry], g.a[member, entry]
        largest = max(largest, abs(a.real) + abs(a.imag))
        for j in range(n):
            lu[k * n + j, i * n + j] -= a.real
            lu[j * n + k, i * n + j] -= a.imag
            lu[j * n + k, j * n + i] -= a.real
            lu[k * n + j, j * n + i] += a.imag
    for hop in range(len(g.source)):
        lu[g.source[hop] * (n + 1), g.target[hop] * (n + 1)] -= g.rate[member, hop]
    for k in range(size):
        column, best = lu[k], k
        for i in range(k + 1, size):
            best = i if abs(column[i]) > abs(column[best]) else best
        work.pivot[k] = best
        column[k], column[best] = column[best], column[k]
        column[k] = 1 / column[k]
        for i in range(k + 1, size):
            column[i] *= column[k]
        for j in range(k + 1, size):
            factor = lu[j, best]
            lu[j, best] = lu[j, k]
            lu[j, k] = factor
            if factor:
                _subtract(lu[j, k + 1 :], factor, column[k + 1 :])
    return largest


@jit
def _correct(work: Workspace, b: np.ndarray, x: np.ndarray) -> float:
    """x += (−L)⁻¹ b. Returns the size of the change, relative to that of x."""
    n, v, lu = len(x), work.vector, work.lu
    for i in range(n):
        for j in range(n):
            v[i * n + j] = b[i, j].real + b[i, j].imag
    for k in range(n * n):
        v[k], v[work.pivot[k]] = v[work.pivot[k]], v[k]
        _subtract(v[k + 1 :], v[k], lu[k, k + 1 :])
    for k in range(n * n - 1, -1, -1):
        v[k] *= lu[k, k]
        _subtract(v[:k], v[k], lu[k, :k])
    change = size = 0.0
    for i in range(n):
        for j in range(n):
            x[i, j] += complex((v[i * n + j] + v[j * n + i]) / 2, (v[i * n + j] - v[j * n + i]) / 2)
            change, size = change + abs(v[i * n + j]), size + abs(x[i, j].real)
    return change / size


@jit
def _refine(g: Generator, member: int, work: Workspace, b: np.ndarray, x: np.ndarray) -> bool:
    for _ in range(REFINEMENTS):
        _residual(g, member, 0.0, x, b, work.sums, work.misfit)
        if _correct(work, work.misfit, x) <= CONVERGED:
            return True
    return False


@Entry
def solve_small(
    g: Generator, rho: np.ndarray, slowest: np.ndarray, work: Workspace, x: np.ndarray, solved: np.ndarray
) -> None:
    """For each member, x[member, 0] = ∫ρ dt and, if there is room for it, x[member, 1] = ∫tρ dt. x starts as zeros.

    A member is `solved` only if all its modes decay, and faster than `slowest`. Since (−L)⁻¹ maps positive matrices
    to positive ones, what it makes of the identity bounds every lifetime.
    """
    n, lifetimes = len(rho), work.lifetimes
    for member in range(len(solved)):
        largest, longest = _factorise(g, member, n, work), 0.0
        for i in range(n):
            for j in range(n):
                lifetimes[i, j] = 0
        _correct(work, work.identity, lifetimes)
        for i in range(n):
            longest += abs(lifetimes[i, i].real)
        good = longest * slowest[member] < 1
        good = good and (longest * largest < 1e11 or _refine(g, member, work, work.identity, lifetimes))
        for k in range(x.shape[1]):
            b = x[member, 0] if k else rho
            _correct(work, b, x[member, k])
            good = good and _refine(g, member, work, b, x[member, k])
        solved[member] = good
