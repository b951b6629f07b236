"""The stage in its condensed form: the constraints are solved beforehand, and each junction keeps one amplitude."""

from typing import Any, NamedTuple

import numpy as np

from dimerode.kernel.block import (
    LANES,
    column,
    conj,
    fill,
    gather,
    load,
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
def _rows(h: Condensed, weight: np.ndarray, c: np.ndarray, dc: np.ndarray, dt: float, blocks: Any, alike: bool) -> Any:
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
def condensed_stage(h: Condensed, group: int, c: np.ndarray, dc: np.ndarray, dt: float, first: int, last: int) -> Any:
    """dc = −i H c dt, on the pairs of blocks from `first` to `last`."""
    own, blocks = row_of(h.weight, group), range(2 * first, 2 * last)
    if h.source.ndim == 1 and h.alike[own]:
        return _rows(h, h.weight[own], c, dc, dt, blocks, np.bool_(True))
    return _rows(h, h.weight[own], c, dc, dt, blocks, np.bool_(False))


class Density(NamedTuple):
    """The condensed form of the product graph, which is never built: only H itself is held.

    ρ is cut into strips of 8 columns, which are the lanes. Row i of strip J is block J × size + i.
    """

    start: np.ndarray  # as in Condensed, for each of `size` rows
    source: np.ndarray  # the block that an entry reads in the first strip
    weight: np.ndarray  # (groups, entries)
    hop_source: np.ndarray  # elements of ρ, or of drive × ρ
    hop_target: np.ndarray  # elements of ρ
    hop_rate: np.ndarray  # (groups, hops)
    half: np.ndarray  # W


@inline
def density_stage(h: Density, group: int, rho: np.ndarray, drho: np.ndarray, dt: float, first: int, last: int) -> Any:
    """dρ = (W + W†) dt, with W = −iHρ + ½ Σ k ρ_ii |j⟩⟨j|. Each hop i → j has its drain inside H."""
    weight, size = h.weight[row_of(h.weight, group)], len(h.start) // 2
    for strip in range(size // LANES):
        for i in range(size):
            real = imag = fill(0.0)
            begin, middle, end = h.start[np.uint64(2 * i)], h.start[np.uint64(2 * i + 1)], h.start[np.uint64(2 * i + 2)]
            for k in range(begin, middle):
                short_loop()
                real += weight[k] * load(rho, h.source[k] + strip * size)
            for k in range(middle, end, 2):
                short_loop()
                read = load(rho, h.source[k] + strip * size)
                real, imag = real + weight[k] * read, imag + weight[k + 1] * read
            store(h.half, strip * size + i, minus_i(real) + imag)

    rate = h.hop_rate[row_of(h.hop_rate, group)]
    for k in range(len(rate)):
        h.half[h.hop_target[k]] += 0.5 * rate[k] * rho[h.hop_source[k]].real

    squares = fill(0.0)
    for strip in range(size // LANES):
        for other in range(size // LANES):
            tile, mirror = strip * size + other * LANES, other * size + strip * LANES
            for i in range(LANES):
                row = dt * (load(h.half, tile + i) + conj(column(h.half, mirror * LANES + i)))
                store(drho, tile + i, row)
                squares += row * row
    return squares
