"""A matrix of decay rates must be positive semidefinite, or some state would gain from it."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from dimerode.model.doubles import DOUBLE
from dimerode.model.errors import ModelError, Remedy

DENSE = 2000  # up to this many sites, the eigenvalues are found
SLACK = 1e-10  # of the largest rate; formulas for Γ_ij cancel, as that of two close emitters does
BATCH = 2**22  # numbers in the matrices that are tested at once


def require_positive_decay(
    pairs: np.ndarray,
    diagonal: np.ndarray,
    collective: np.ndarray,
    precision: float = DOUBLE,
    describe: Callable[[int], str] = lambda _: "",
) -> None:
    """Refuse matrices, given as their diagonal (…, site) and Γ_ij (…, dimer). `describe` names the k-th of them."""
    size, (i, j) = diagonal.shape[-1], pairs.T
    diagonal = diagonal.real.reshape(-1, size)
    collective = collective.reshape(len(diagonal), len(pairs))
    slack = max(SLACK, size * precision) * diagonal.max(axis=1)
    ends = sparse.csr_array((np.ones(pairs.size), (np.arange(len(pairs)).repeat(2), pairs.ravel())), (len(pairs), size))
    doubtful = np.flatnonzero((np.abs(collective) @ ends > diagonal + slack[:, None]).any(axis=1))  # by Gershgorin
    for some in np.array_split(doubtful, max(1, min(doubtful.size, doubtful.size * size**2 // BATCH))):
        if size <= DENSE:
            matrices = np.zeros((some.size, size, size), collective.dtype)
            matrices[:, np.arange(size), np.arange(size)] = diagonal[some]
            matrices[:, i, j], matrices[:, j, i] = collective[some], collective[some].conj()
            negative = np.linalg.eigvalsh(matrices)[:, 0] < -slack[some]
        else:
            negative = np.array([not _has_cholesky(pairs, diagonal[k] + slack[k], collective[k]) for k in some], bool)
        if negative.any():
            remedy = "Correct its entries, so that |Γ_ij|² ≤ Γ_ii Γ_jj and no eigenvalue is negative; give gain as "
            raise ModelError(
                f"the matrix of decay rates is not positive semidefinite{describe(int(some[negative.argmax()]))}, "
                "so some state would gain from it",
                Remedy(remedy + "gain=", remedy + "the key gain"),
            )


def _has_cholesky(pairs: np.ndarray, diagonal: np.ndarray, collective: np.ndarray) -> bool:
    """Whether elimination down the diagonal of a large sparse matrix meets only positive pivots."""
    from scipy.sparse.linalg import splu  # slow to import

    upper = sparse.coo_array((collective, tuple(pairs.T)), (diagonal.size, diagonal.size))
    matrix = sparse.csc_array(upper + upper.conj().T + sparse.diags_array(diagonal))
    try:
        factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # a pivot is zero
        return False
    return bool((factors.U.diagonal().real > 0).all())
