"""From a graph to the arrays of the condensed stage."""

import numpy as np

from dimerode.equation.graph import Graph
from dimerode.kernel.block import LANES, PAIR, REALS
from dimerode.kernel.condensed import Condensed, Entries
from dimerode.kernel.packing import breadth_first
from dimerode.methods.stepping.packing import (
    Packed,
    Reach,
    Sliced,
    aligned,
    are_consecutive,
    gather_places,
    graph_entries,
    sliced,
    tile,
)
from dimerode.model.counting import parts_in

CHUNK = 16  # pairs that a condensed stage takes at a time, so that what follows it finds them in the nearest cache
REORDER = 64  # from this many sites, it pays to number them from where the wave starts and skip the rest


def pack_condensed(graph: Graph, who: np.ndarray, seeds: np.ndarray | None) -> Packed:
    """The condensed form, for the members `who` (group, lane), whose waves start on the sites `seeds`, or anywhere."""
    width = LANES // who.shape[1]
    rows = 2 * width  # in a pair
    pairs = parts_in(graph.size, rows)
    row, reach = np.arange(graph.size, dtype=np.int32), None
    if width > 1 and graph.size >= REORDER:
        row, reach = _number_outwards(graph, seeds, pairs)
    constant, (i, j, weight), channel = graph_entries(graph, row)
    tiling, shift = tile(j // rows, channel, pairs, CHUNK if reach else pairs)
    matrix = sliced([*constant, (i, j + shift * rows, weight)], 2 * pairs, width, who)
    return Packed(_set_plain_apart(matrix), tiling, row, reach=reach)


def _set_plain_apart(matrix: Sliced) -> Condensed:
    start, source, weight = matrix
    is_real = (np.arange(len(start) - 1) % 2 == 0).repeat(start[1:] - start[:-1])
    is_plain = is_real & are_consecutive(source) & (weight == weight[..., :1]).all(axis=0).all(axis=1)
    plain, others = np.flatnonzero(is_plain), np.flatnonzero(~is_plain)
    before = plain.searchsorted(start).astype(np.uint32)
    by_lane = aligned(len(weight), others.size, LANES, dtype=float, zeros=False)
    weight.take(others, axis=1, out=by_lane, mode="clip")  # which, unlike the default, makes no copy
    return Condensed(
        plain=Entries(
            before[::2].copy(),
            np.uint32(REALS // source.shape[1]) * source[plain, 0],
            weight[..., 0].take(plain, axis=1),
        ),
        others=Entries(start - before, gather_places(source.take(others, axis=0)), by_lane),
    )


def _number_outwards(graph: Graph, seeds: np.ndarray | None, pairs: int) -> tuple[np.ndarray, Reach]:
    """Each site's row, counted from the seeds; and how far down and up a stage spreads any range of rows."""
    size = graph.size
    row, work = np.empty(size, np.int32), np.zeros((4, size + 1), np.int32)
    neighbours = np.empty(graph.pairs.size, np.int32)
    if seeds is None:  # from a far end, the sites at any one distance are fewest
        breadth_first(graph.pairs, np.zeros(1, np.int32), work, neighbours, row)
        seeds, work = work[1, size - 1 : size], np.zeros_like(work)
    breadth_first(graph.pairs, seeds.astype(np.int32), work, neighbours, row)
    lowest, highest = np.tile(np.arange(pairs * PAIR + 1, dtype=np.int32), (2, 1))
    lowest[:size] = np.minimum.accumulate(work[2, size - 1 :: -1])[::-1]
    highest[1 : size + 1] = np.maximum.accumulate(work[3, :size]) + 1
    return row, Reach(lowest, highest)
