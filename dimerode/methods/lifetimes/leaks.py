"""Whether what seems to stay for ever does in truth drain away, more slowly than doubles can resolve.

A state is dark only by symmetry or interference: it vanishes on every lossy site, and its amplitudes cancel wherever
they would flow towards one. A state that is merely far from the losses, in energy or in space, fades with no such
cancellation. That test needs no rate, so it holds however slow the leak is.
"""

import numpy as np
from scipy import sparse

from dimerode.equation.generator import Generator
from dimerode.methods.lifetimes.dark import off_diagonal

FAINT = 1e-10  # of the largest population. A leak that moves more than this shows as a drift in the solves
UNCANCELLED = 0.01  # of the square of a sum of moduli


def leaks(generator: Generator, loss: sparse.csr_array, mean: np.ndarray, least: float) -> bool:
    """Whether `mean` does, in one member without gain, whose Γ of decay and traps is `loss`.

    A population below `least` counts as none.
    """
    from scipy.sparse.csgraph import connected_components

    stays = np.maximum(mean.diagonal().real, 0)
    least = max(least, FAINT * stays.max())
    is_empty = stays <= least
    if is_empty.all():
        return False
    if _is_fed(loss, mean, stays, least).any():
        return True

    is_sink = loss.diagonal() != 0
    only_dephased = generator.transfers.weight.vanishes() and not (generator.sandwiches or generator.tiers)
    if only_dephased and not generator.dephasing.vanishes():  # such noise evens out whatever it reaches
        is_sink |= generator.dephasing.constant[0] > 0
    if not (is_sink & is_empty).any():
        return False
    couplings, hops = off_diagonal(generator.graph.matrix()), _hops(generator)
    is_fed = _is_fed(couplings, mean, stays, least) | (hops @ ~is_empty > 0)
    empty = np.flatnonzero(is_empty)
    region = connected_components((abs(couplings) + hops)[empty][:, empty] > 0, directed=False)[1]
    return bool(np.isin(region[is_fed[empty]], region[is_sink[empty]]).any())


def _is_fed(matrix: sparse.csr_array, mean: np.ndarray, stays: np.ndarray, least: float) -> np.ndarray:
    """For each row, whether the amplitudes that it adds up fail to cancel."""
    moduli = abs(matrix)
    largest = moduli.max(axis=1).toarray().ravel()
    rows = sparse.diags_array(1 / np.where(largest > 0, largest, 1))  # or the squares below might underflow
    matrix, moduli = rows @ matrix, rows @ moduli
    found = matrix.conj().multiply(matrix @ mean).sum(axis=1).real
    is_reached = moduli @ (stays > least) > 0
    return is_reached & (found > UNCANCELLED * (moduli @ np.sqrt(stays)) ** 2)


def _hops(generator: Generator) -> sparse.csr_array:
    """[j, i] is the rate of the jumps from i to j, if jumps are all the transfers that there are."""
    (target, source, weight), size = generator.transfers, generator.graph.size
    is_hop = (target[:, 0] == target[:, 1]) & (source[:, 0] == source[:, 1])
    kept = is_hop & is_hop.all()  # a collapse operator's may cancel
    return sparse.csr_array((np.abs(weight.constant[0, kept]), (target[kept, 0], source[kept, 0])), (size, size))
