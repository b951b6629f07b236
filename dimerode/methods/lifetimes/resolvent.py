"""Solvers of (s − L) x = b for one member's master equation, each accurate enough to be refined."""

from collections.abc import Callable
from functools import reduce

import numpy as np
from scipy import linalg, sparse

from dimerode.kernel.block import REALS
from dimerode.kernel.residual import Liouvillian, residual

Solver = Callable[[np.ndarray], np.ndarray]


def hermitian_part(x: np.ndarray) -> np.ndarray:
    """(x + x†)/2."""
    return (x + x.conj().T) / 2


def sylvester(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """The x with a x + x b† = c, for upper triangular a and b. Halving leaves most of the work to matrix products."""
    rows, cols = c.shape
    if not c.size:
        return c
    if max(rows, cols) <= 32:
        x, scale, _ = linalg.lapack.ztrsyl(a, b, c, tranb="C")
        return x / scale
    if rows < cols:
        return sylvester(b, a, c.conj().T).conj().T
    half = rows // 2
    lower = sylvester(a[half:, half:], b, c[half:])
    return np.vstack([sylvester(a[:half, :half], b, c[:half] - a[:half, half:] @ lower), lower])


def sparse_solver(liouvillian: sparse.sparray, shift: float) -> Solver:
    """By sparse LU, which suits chains and trees."""
    from scipy.sparse.linalg import splu

    factors = splu(sparse.csc_array(shift * sparse.eye_array(liouvillian.shape[0]) - liouvillian))
    return lambda b: factors.solve(b.ravel()).reshape(b.shape)


def reduced_solver(a: np.ndarray, hops: np.ndarray, shift: float, poll: Callable[[], None]) -> Solver:
    """By Lyapunov solves between hops, and an N × N system for the populations that hop: N⁴ work on any graph.

    hops[j, i] is the rate from i to j.
    """
    t, q = linalg.schur(a - shift / 2 * np.eye(len(a)), "complex")
    targets = np.flatnonzero(hops.any(axis=1))

    def between_hops(b: np.ndarray) -> np.ndarray:
        return q @ sylvester(t, t, -q.conj().T @ b @ q) @ q.conj().T

    if not targets.size:
        return between_hops
    dwell = np.empty((len(a), targets.size))
    for k, site in enumerate(targets):
        poll()
        dwell[:, k] = np.einsum("ik,ik->i", q @ sylvester(t, t, -np.outer(q[site].conj(), q[site])), q.conj()).real
    factors = linalg.lapack.dgetrf(np.eye(targets.size) - hops[targets] @ dwell)[:2]

    def solve(b: np.ndarray) -> np.ndarray:
        fed = b.copy()
        fed[targets, targets] += linalg.lapack.dgetrs(*factors, hops[targets] @ between_hops(b).diagonal().real)[0]
        return between_hops(fed)

    return solve


class Refined:
    """A solver with iterative refinement. `doubt` is the largest relative error that it could not remove."""

    def __init__(
        self, solver: Solver, generator: Liouvillian, member: int, shift: float, poll: Callable[[], None]
    ) -> None:
        self.solver, self.generator, self.member, self.shift, self.poll = solver, generator, member, shift, poll
        self.doubt = 0.0

    def __call__(self, b: np.ndarray) -> np.ndarray:
        b, n = hermitian_part(b).astype(complex), len(b)
        x, before, change = hermitian_part(self.solver(b)), 1.0, 1.0
        work = np.zeros((5, 2, n, -(-n // REALS) * REALS, 1))
        given, found, misfit = work[:3, :, :, :n, 0]
        given[:] = b.real, b.imag
        while change > 1e-13 and change * change > 1e-18 * before and x.any():  # the next change, if it falls as fast
            self.poll()
            found[:] = x.real, x.imag
            residual(self.generator, self.member, self.shift, work[1], work[0], work[3:], work[2])
            step = hermitian_part(self.solver(misfit[0] + 1j * misfit[1]))
            before, change = change, float(np.abs(step).max() / np.abs(x).max())
            if not change < before / 2:
                self.doubt = max(self.doubt, change if np.isfinite(change) else 1.0)
                break
            x += step
        return x

    def split(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of e^(Lt) b over infinite time, and the integral of the rest.

        With R = (s − L)⁻¹, the powers of sR keep what is stationary and shrink what is faster than s. The integral
        is the series Σ s^k R^(k+1) b, less its stationary part; it is accurate only if that part is small.
        """
        terms = [self(b)]
        for _ in range(24):
            terms.append(self.shift * self(terms[-1]))
            change = float(np.abs(terms[-1] - terms[-2]).max() / max(np.abs(terms[0]).max(), 1e-300))
            if change <= 1e-13 or (
                len(terms) > 4 and change > 0.3 * np.abs(terms[-2] - terms[-3]).max() / np.abs(terms[0]).max()
            ):
                break
        self.doubt = max(self.doubt, change)
        return self.shift * terms[-1], reduce(np.add, (term - terms[-1] for term in terms))
