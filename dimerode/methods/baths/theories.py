"""One member under its baths, by the theory that the network names."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from dimerode.equation.equation import Equation
from dimerode.equation.hierarchy import Exponentials, with_hierarchy
from dimerode.equation.redfield import with_redfield
from dimerode.model.bath import Component
from dimerode.model.theory import Redfield, Theory
from dimerode.monitor import Monitor

Baths = Mapping[int, tuple[Component, ...]]
Attempt = Callable[[Equation], Mapping[str, np.ndarray]]  # solves a task, and gives the arrays to compare


class Settled(NamedTuple):
    """The equation that was settled on, which is the one attempted last, and the estimated error of its truncation."""

    equation: Equation
    error: float


def _matsubara(bath: tuple[Component, ...], terms: int) -> Exponentials:
    (part,) = bath
    strength, cutoff, temperature = (part.value(name) for name in ("reorganization", "cutoff", "temperature"))
    nu = 2 * np.pi * temperature * np.arange(1, terms + 1)
    first = strength * cutoff * (1 / np.tan(cutoff / (2 * temperature)) - 1j)
    c, rates = np.append(first, 4 * strength * cutoff * temperature * nu / (nu**2 - cutoff**2)), np.append(cutoff, nu)
    rest = 2 * strength * temperature / cutoff - (c / rates).sum().real
    return Exponentials(np.diag(rates), np.sqrt(np.abs(c)), c / np.sqrt(np.abs(c)), np.ones(c.size, int), 2 * rest)


def _response(bath: tuple[Component, ...], shift: bool, omega: np.ndarray) -> np.ndarray:
    modes = _matsubara(bath, 200)
    value = (modes.read * modes.feed / (modes.rates.diagonal() - 1j * omega[..., None])).sum(
        axis=-1
    ) + modes.dephasing / 2
    return value if shift else value.real


def settle(
    equation: Equation, baths: Baths, theory: Theory, attempt: Attempt, horizon: float, monitor: Monitor
) -> Settled:
    """Attempt a task under one member's baths. `horizon` is the longest time that matters to it, or infinite."""
    if isinstance(theory, Redfield):
        responses = {bath: partial(_response, bath, theory.shift) for bath in set(baths.values())}
        thermal = with_redfield(equation, {site: responses[bath] for site, bath in baths.items()}, theory.secular)
    else:
        if theory.depth is None or theory.terms is None:
            raise NotImplementedError
        expansions = {site: _matsubara(bath, theory.terms) for site, bath in baths.items()}
        thermal = with_hierarchy(equation, expansions, theory.depth)
    attempt(thermal)
    return Settled(thermal, np.nan)
