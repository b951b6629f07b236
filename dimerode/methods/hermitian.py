"""Hermitian matrices, and their real form: a folded matrix is Re x + Im x, which holds all of x and has its norm."""

import numpy as np
from scipy import sparse


def hermitian_part(x: np.ndarray) -> np.ndarray:
    """(x + x†)/2, over the last two axes."""
    return (x + x.conj().swapaxes(-1, -2)) / 2


def fold(x: np.ndarray) -> np.ndarray:
    """The folded entries, in any arrangement."""
    return x.real + x.imag


def unfold_entries(folded: np.ndarray, mirrored: np.ndarray) -> np.ndarray:
    """Some entries x_ij, from the folded ones at (i, j) and at (j, i)."""
    return (0.5 + 0.5j) * folded + (0.5 - 0.5j) * mirrored


def unfold(folded: np.ndarray) -> np.ndarray:
    """The Hermitian matrices of some folded ones."""
    return unfold_entries(folded, folded.swapaxes(-1, -2))


def folded_map(superoperator: sparse.csr_array, size: int) -> sparse.csr_array:
    """The real matrix by which a map of flattened Hermitian matrices acts on folded ones."""
    transposed = np.arange(size * size).reshape(size, size).T.ravel()
    folded = sparse.csr_array(superoperator.real + superoperator.imag[:, transposed])
    folded.eliminate_zeros()
    return folded


def folded_generator(h: np.ndarray, mirror: np.ndarray) -> np.ndarray:
    """The same for the map −iH, with H dense (…, entry, entry). `mirror` says where each entry's transpose is."""
    return h.imag - h.real[..., mirror]
