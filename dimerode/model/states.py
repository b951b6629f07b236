"""Initial states, pure and mixed."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dimerode.model.errors import ModelError
from dimerode.model.labels import Labels
from dimerode.model.limits import require_memory
from dimerode.model.numbers import brief, numeric, real_number

# A density matrix may miss Hermiticity or positivity by this much of its trace, as a computed one does.
DENSITY_SLACK = 1e-7


class Mixture:
    """An incoherent mixture of sites, ρ = Σ p_i |i⟩⟨i|, from `{label: probability}`. It is not rescaled."""

    def __init__(self, probabilities: Mapping[Hashable, float]) -> None:
        if not isinstance(probabilities, Mapping):
            raise ModelError(f"Mixture is given {brief(probabilities)}; give a mapping {{label: probability}}")
        self.probabilities = {
            label: real_number(p, f"the probability of site {brief(label)}") for label, p in probabilities.items()
        }
        for label, p in self.probabilities.items():
            if p < 0:
                raise ModelError(f"the probability of site {brief(label)} is {p:g}; it cannot be negative")

    def __repr__(self) -> str:
        return f"Mixture({self.probabilities!r})"


class State(NamedTuple):
    """ρ = Σ_k |v_k⟩⟨v_k|, with the v_k as rows. A state given as pure has one row, and keeps its phase."""

    vectors: np.ndarray
    mixed: bool
    given: np.ndarray | None = None  # the density matrix, if that is how it came

    def density(self) -> np.ndarray:
        """ρ as a matrix, Hermitian to the last bit."""
        rho = self.vectors.T @ self.vectors.conj() if self.given is None else self.given
        return (rho + rho.conj().T) / 2

    def population(self) -> float:
        """tr ρ."""
        return float(np.vdot(self.vectors, self.vectors).real)


def read_state(initial: Any, labels: Labels) -> State:
    """A label, `{label: amplitude}`, a vector, a density matrix or a Mixture, as vectors."""
    state = _read(initial, labels)
    if not state.vectors.any():
        raise ModelError("the initial state is zero everywhere; give a site some amplitude")
    return state


def _read(initial: Any, labels: Labels) -> State:
    size = len(labels)
    if isinstance(initial, int | str):
        return State(np.eye(1, size, labels.index(initial, "initial"), complex), False)
    if isinstance(initial, Mixture):
        sites, p = labels.indices(initial.probabilities, "initial"), np.array([*initial.probabilities.values()])
        sites, p = sites[p > 0], p[p > 0]
        require_memory(16.0 * sites.size * size, f"a mixture of {sites.size:,} sites", "mix fewer sites at a time")
        vectors = np.zeros((sites.size, size), complex)
        vectors[np.arange(sites.size), sites] = np.sqrt(p)
        return State(vectors, True)
    if sparse.issparse(initial):
        require_memory(16.0 * np.prod(initial.shape, dtype=float), "the initial density matrix", "give a dm.Mixture")
        initial = initial.toarray()
    is_array = isinstance(initial, list) or np.ndim(initial if hasattr(initial, "ndim") else 0) > 0
    is_array |= hasattr(initial, "isherm") or (isinstance(initial, tuple) and _tuples_are_vectors(labels))
    if not is_array:
        amplitudes = initial if isinstance(initial, Mapping) else {getattr(initial, "item", lambda: initial)(): 1}
        vectors = np.zeros((1, size), complex)
        for site, (label, amplitude) in zip(labels.indices(amplitudes, "initial"), amplitudes.items(), strict=True):
            value = numeric(amplitude, f"the initial amplitude on site {brief(label)}")
            if value.ndim:
                raise ModelError(f"the initial amplitude on site {brief(label)} must be one number")
            vectors[0, site] = value
        return State(vectors, False)
    array = numeric(labels.align(initial, "initial"), "the initial state", finite=False).astype(complex)
    if array.shape not in ((size,), (size, 1), (size, size)):
        raise ModelError(
            f"the initial state has shape {array.shape}, but the network has {size} sites; give a label, "
            f"{{label: amplitude}}, a vector of {size}, or a {size} × {size} density matrix"
        )
    if not (finite := np.isfinite(array)).all():
        site = labels.values[np.argwhere(~finite)[0][0]]
        raise ModelError(f"the initial state is {array[~finite][0]} on site {site!r}; every value must be finite")
    return _from_density(array, labels) if array.shape == (size, size) else State(array.reshape(1, size), False)


def _tuples_are_vectors(labels: Labels) -> bool:
    """Whether a tuple is amplitudes. Where sites are labelled by tuples, it is always a label."""
    return labels.integers or not any(isinstance(label, tuple) for label in labels.values)


def _from_density(rho: np.ndarray, labels: Labels) -> State:
    slack = DENSITY_SLACK * np.abs(rho.diagonal()).sum()
    mismatch = np.abs(rho - rho.conj().T)
    if mismatch.max() > slack:
        i, j = (labels.values[k] for k in np.unravel_index(mismatch.argmax(), rho.shape))
        raise ModelError(
            f"the initial density matrix is not Hermitian: the entries {(i, j)!r} and {(j, i)!r} miss being conjugates "
            f"by {mismatch.max():.3g}; correct them, or pass (rho + rho.conj().T) / 2"
        )
    support = np.flatnonzero(rho.any(axis=0))
    p, modes = np.linalg.eigh((rho + rho.conj().T)[np.ix_(support, support)] / 2)
    if p.min(initial=0) < -slack:
        raise ModelError(
            f"the initial density matrix is not positive: it has the eigenvalue {p[0]:.3g}; "
            "build it as a sum of p |v⟩⟨v| with every p ≥ 0"
        )
    kept = p > 1e-15 * p.sum()
    vectors = np.zeros((kept.sum(), len(labels)), complex)
    vectors[:, support] = (modes[:, kept] * np.sqrt(p[kept])).T
    return State(vectors, True, rho)
