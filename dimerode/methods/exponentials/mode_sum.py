"""Pure states as sums of modes: c(t) = V exp(−iΛt) V⁻¹ c(0). The cost does not depend on the time."""

import math
from contextlib import suppress

import numpy as np
from scipy import linalg

from dimerode.methods.exponentials.stretch import Reached, Stretch, product_entries, times_that_fit
from dimerode.methods.rounding import PER_RADIAN
from dimerode.monitor import Monitor

TRIDIAGONAL = 40  # from this many sites, a chain's own solver pays
REAL_PRODUCT = 48  # and from this many, multiplying real modes by the real and imaginary parts apart
HERMITIAN_SECONDS, LOSSY_SECONDS = 1e-9, 1e-8  # at the most, times N³
MARGIN = 2.0  # on an estimate of rounding
NEAR, NEAR_ORDER = 1e-2, 7  # two modes that part by less than this over the run are integrated by a series


class IllConditioned(Exception):
    """The modes are too nearly parallel, or their rates too poorly known, for the error that is allowed."""


def uniform_rates(h: np.ndarray) -> np.ndarray | None:
    """Each member's γ, if all are of the form Hermitian − iγ; else None."""
    diagonal = np.einsum("mii->mi", h).imag
    if (diagonal != diagonal[:, :1]).any():
        return None
    differing = np.count_nonzero(h != h.conj().swapaxes(1, 2))
    return -diagonal[:, 0] if differing == np.count_nonzero(diagonal) else None


def hermitian_modes(h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The levels and modes of Hermitian matrices, whose diagonals' imaginary parts are not read."""
    size = h.shape[1]
    if h.dtype == complex and np.count_nonzero(h.imag) == np.count_nonzero(np.einsum("mii->mi", h).imag):
        h = h.real
    diagonal, beside = h.diagonal(0, 1, 2), h.diagonal(1, 1, 2)
    if size >= TRIDIAGONAL and h.dtype == float:
        is_chain = np.count_nonzero(h) == np.count_nonzero(diagonal) + 2 * np.count_nonzero(beside)
        with suppress(linalg.LinAlgError):  # the general solver is the more robust
            if is_chain:
                levels, modes = zip(*map(linalg.eigh_tridiagonal, diagonal, beside), strict=True)
                return np.array(levels), modes[0][None] if len(h) == 1 else np.array(modes)
    return np.linalg.eigh(h)


class ModeSum:
    """A stretch's modes, and each state's share of them."""

    def __init__(self, stretch: Stretch, monitor: Monitor) -> None:
        self.stretch, self.monitor = stretch, monitor
        h, (members, states, size) = stretch.matrices, stretch.states.shape
        rates = uniform_rates(h)
        monitor.poll((LOSSY_SECONDS if rates is None else HERMITIAN_SECONDS) * members * size**3)
        if rates is None:
            self.levels, self.modes, inverse, self.drift = self._lossy_modes()
        else:
            levels, self.modes = hermitian_modes(h)
            self.levels = levels - 1j * rates[:, None] if rates.any() else levels
            inverse = self.modes.conj().swapaxes(1, 2)
            self.drift = MARGIN * PER_RADIAN * np.abs(levels).max(axis=1) * self._lifetimes(rates)
        monitor.poll()
        self.shares = _times(stretch.states, inverse.swapaxes(1, 2))
        self.sites, ends = (
            np.unique(np.stack([stretch.i, stretch.j]), return_inverse=True) if stretch.i.size else (stretch.i,) * 2
        )
        self.ends = ends.reshape(2, -1)
        self.times_at_once = times_that_fit(members * size * (states + states // stretch.pool * self.sites.size))
        if stretch.i.size:
            self._prepare_integrals()

    def _lifetimes(self, rates: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.minimum(self.stretch.span, 1 / np.abs(np.maximum(rates, 0)))

    def _lossy_modes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The levels, the modes, their inverse, and the error that the measured residuals and conditioning leave."""
        stretch, h = self.stretch, self.stretch.matrices
        try:
            levels, modes = np.linalg.eig(h)
            inverse = np.linalg.inv(modes)
        except np.linalg.LinAlgError:
            raise IllConditioned from None
        with np.errstate(over="ignore", invalid="ignore"):
            condition = np.linalg.norm(inverse, axis=2).max(axis=1)
            residuals = np.linalg.norm(h @ modes - modes * levels[:, None], axis=1)
            errors = MARGIN * condition * (PER_RADIAN + residuals * self._lifetimes(-levels.imag)).max(axis=1)
            if stretch.growth > 0:
                errors *= condition * np.exp(np.maximum(levels.imag.max(axis=1), 0) * stretch.span)
            if stretch.i.size:
                errors *= condition
        if not errors.max() <= stretch.allowance * stretch.span:
            raise IllConditioned
        return levels, modes, inverse, errors

    def evolve(self, elapsed: np.ndarray) -> Reached:
        """The states at some times."""
        members, states, size = self.shares.shape
        with np.errstate(over="ignore", invalid="ignore"):
            phases = _phases(self.levels, elapsed)
            turned = (self.shares[:, :, None] * phases[:, None]).reshape(members, -1, size)
            values = _times(turned, self.modes[:, self.stretch.watch].swapaxes(1, 2))
            totals = self._integrals(elapsed, phases) if self.stretch.i.size else None
        return Reached(values.reshape(members, states, elapsed.size, -1), totals, None, self.drift)

    def _prepare_integrals(self) -> None:
        """Between two modes, ρ_ab changes as exp(zt). Its integral is (exp(zt) − 1)/z, or a series where z is small."""
        span, shares = self.stretch.span, self.stretch.pooled(self.shares)
        rho = shares.swapaxes(2, 3) @ shares.conj()
        z = (-1j * (self.levels[:, :, None] - self.levels[:, None].conj()))[:, None]
        is_near = np.abs(z) * span < NEAR
        self.far = rho * np.divide(1, z, out=np.zeros_like(z), where=~is_near)
        rows = self.modes[:, None, self.sites]
        coefficients = [-product_entries(rows @ self.far, rows, *self.ends)]
        term = span * rho * is_near
        for k in range(1, NEAR_ORDER + 1):
            if not term.any():
                break
            coefficients.append(product_entries(rows @ term, rows, *self.ends) / math.factorial(k))
            term = term * (z * span)
        self.polynomial = np.stack(coefficients, axis=2)  # in t/span: (member, pool, order, integral)

    def _integrals(self, elapsed: np.ndarray, phases: np.ndarray) -> np.ndarray:
        rows = (self.modes[:, None, self.sites] * phases[:, :, None])[:, None]  # (member, 1, time, site, mode)
        left = rows.reshape(len(rows), 1, -1, rows.shape[-1]) @ self.far
        totals = product_entries(left.reshape(*left.shape[:2], *rows.shape[2:]), rows, *self.ends)
        fractions = elapsed / (self.stretch.span or 1.0)
        totals += fractions[:, None] ** np.arange(self.polynomial.shape[2]) @ self.polynomial
        totals[:, :, elapsed == 0] = 0
        return totals


def _phases(levels: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
    """exp(−iλt) as (member, time, mode). The tangent of half the angle gives both its cosine and its sine."""
    turns = levels.real[:, None] / (-2 * np.pi) * elapsed[:, None]
    turns -= np.rint(turns)
    turns *= np.pi
    tangent = np.tan(turns, out=turns)
    twice_cosine_squared = 2 / (1 + tangent * tangent)
    phases = np.empty(turns.shape, complex)
    np.subtract(twice_cosine_squared, 1, out=phases.real)
    np.multiply(twice_cosine_squared, tangent, out=phases.imag)
    if levels.dtype == complex:
        phases *= np.exp(levels.imag[:, None] * elapsed[:, None])
    return phases


def _times(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Complex rows times matrices that may be real."""
    if matrices.dtype == complex or matrices.shape[1] < REAL_PRODUCT:
        return rows @ matrices.astype(complex, copy=False)
    parts = np.concatenate([rows.real, rows.imag], axis=1) @ matrices
    product = np.empty((*rows.shape[:2], matrices.shape[2]), complex)
    product.real, product.imag = np.split(parts, 2, axis=1)
    return product
