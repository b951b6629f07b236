"""The dimers that some couplings make, and the part that each of their entries plays."""

from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from dimerode.model.patterns import KEPT_ENTRIES, KEPT_PATTERNS, Frozen, freeze, thaw

DIAGONAL = -1  # the dimer of an entry that is on none
NOT_GIVEN = -1  # in place of an entry

Ends: TypeAlias = tuple[np.ndarray, np.ndarray, bool]  # entries' rows and columns, and whether they are a matrix's


class Roles(NamedTuple):
    """What each entry of one set of couplings is to the dimers (i, j)."""

    dimer: np.ndarray
    is_diagonal: np.ndarray
    is_forward: np.ndarray  # H_ij
    is_backward: np.ndarray  # H_ji
    is_alone: np.ndarray  # H_ji, where H_ij is not given
    twins: tuple[np.ndarray, np.ndarray]  # H_ij and H_ji of the dimers where both are given, or either in a matrix


def find_dimers(ends: list[Ends], size: int) -> tuple[np.ndarray, list[Roles]]:
    """The dimers of several lists of entries, and the entries' roles.

    A mapping's dimers keep their order and orientation; a matrix's run along its upper triangle.
    """
    if sum(row.size for row, _, _ in ends) > KEPT_ENTRIES:
        return _find_dimers(ends, size)
    return _kept_dimers(size, *((freeze(row), freeze(col), is_matrix) for row, col, is_matrix in ends))


@lru_cache(maxsize=KEPT_PATTERNS)
def _kept_dimers(size: int, *ends: tuple[Frozen, Frozen, bool]) -> tuple[np.ndarray, list[Roles]]:
    unpacked = [(thaw(row), thaw(col), is_matrix) for row, col, is_matrix in ends]
    return _find_dimers(unpacked, size)


def _find_dimers(ends: list[Ends], size: int) -> tuple[np.ndarray, list[Roles]]:
    pairs, dimers = _number_dimers(ends, size)
    roles = [_roles(pairs, dimer, row, is_matrix) for dimer, (row, _, is_matrix) in zip(dimers, ends, strict=True)]
    return pairs, roles


def _number_dimers(entries: list[Ends], size: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The dimers, and each entry's."""
    ends = [(row[row != col], col[row != col], is_matrix) for row, col, is_matrix in entries]
    keys = [np.minimum(row, col).astype(np.int64) * size + np.maximum(row, col) for row, col, _ in ends]
    listed = [np.sort(key) if is_matrix else key for key, (_, _, is_matrix) in zip(keys, ends, strict=True)]
    distinct, first = np.unique(np.concatenate(listed), return_index=True)
    del listed
    order = np.argsort(first)
    flipped = np.concatenate([(row > col) & (not is_matrix) for row, col, is_matrix in ends])[first[order]]
    pairs = np.stack(np.divmod(distinct[order], size), axis=1, dtype=np.int32)
    pairs[flipped] = pairs[flipped, ::-1]
    rank = np.empty(order.size, np.int32)
    rank[order] = np.arange(order.size)
    dimers = [np.full(row.size, DIAGONAL, np.int32) for row, _, _ in entries]
    for dimer, (row, col, _), key in zip(dimers, entries, keys, strict=True):
        dimer[row != col] = rank[np.searchsorted(distinct, key)]
    return pairs, dimers


def _roles(pairs: np.ndarray, dimer: np.ndarray, row: np.ndarray, is_matrix: bool) -> Roles:
    is_off = dimer != DIAGONAL
    is_backward = np.zeros(row.size, bool)
    is_backward[is_off] = pairs[dimer[is_off], 0] != row[is_off]
    is_forward = is_off & ~is_backward
    both = np.full((2, len(pairs)), NOT_GIVEN, np.int32)
    both[0, dimer[is_forward]], both[1, dimer[is_backward]] = np.flatnonzero(is_forward), np.flatnonzero(is_backward)
    has_forward, has_backward = both != NOT_GIVEN
    is_alone = is_backward.copy()
    is_alone[both[1, has_forward & has_backward]] = False
    up, down = both[:, has_forward | has_backward if is_matrix else has_forward & has_backward]
    return Roles(dimer, ~is_off, is_forward, is_backward, is_alone, (up, down))
