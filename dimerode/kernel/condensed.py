"""The stage in its condensed form: the constraints are solved beforehand, and each junction keeps one amplitude."""

from typing import NamedTuple

import numpy as np

from dimerode.kernel.block import (
    Block,
    conj,
    fill,
    gather,
    minus_i,
    row_of,
    short_loop,
    spread,
    store,
    swap,
)
from dimerode.kernel.options import inline


class Condensed(NamedTuple):
    """H as a sparse matrix of blocks. A drive's entries read drive × c, which the stepper puts after c.

    Block b's real entries begin at start[2b]. Its complex ones begin at start[2b + 1], and take two places each.
    """

    start: np.ndarray
    source: np.ndarray  # what each entry reads
    weight: np.ndarray  # (groups, entries, lanes)
    alike: np.ndarray  # (groups,) whether its members all have the same weights, as where only the drives are swept


@inline
def _rows(
    h: Condensed, weight: np.ndarray, c: np.ndarray, dc: np.ndarray, dt: float, blocks: range, alike: bool
) -> Block:
    """The stage on some blocks. Weights that are `alike` in all the lanes need one load, and no shuffle."""
    squares, turn = fill(0.0), conj(fill(dt))
    for b in blocks:
        begin, middle, end = h.start[np.uint64(2 * b)], h.start[np.uint64(2 * b + 1)], h.start[np.uint64(2 * b + 2)]
        row = fill(0.0)
        for k in range(begin, middle):
            short_loop()
            row += (fill(weight[k, 0]) if alike else spread(weight, k)) * gather(c, h.source, k)
        if end > middle:
            imag = fill(0.0)
            for k in range(middle, end, 2):
                short_loop()
                read = gather(c, h.source, k)
                row, imag = row + spread(weight, k) * read, imag + spread(weight, k + 1) * read
            row = row - minus_i(imag)  # (Re H) c + i (Im H) c
        row = turn * swap(row)  # −i dt × row
        store(dc, b, row)
        squares += row * row
    return squares


@inline
def condensed_stage(h: Condensed, group: int, c: np.ndarray, dc: np.ndarray, dt: float, first: int, last: int) -> Block:
    """dc = −i H c dt, on the pairs of blocks from `first` to `last`."""
    own, blocks = row_of(h.weight, group), range(2 * first, 2 * last)
    if h.source.ndim == 1 and h.alike[own]:
        return _rows(h, h.weight[own], c, dc, dt, blocks, np.bool_(True))
    return _rows(h, h.weight[own], c, dc, dt, blocks, np.bool_(False))
