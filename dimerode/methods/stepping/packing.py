"""What the packing of every stage shares: aligned arrays, sparse matrices in blocks, and the taps of drives."""

import ctypes
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dimerode.equation.graph import Graph
from dimerode.equation.ports import Junctions
from dimerode.equation.quantity import NO_INDEX
from dimerode.kernel.arrays import MAX_ORDER, Tiling
from dimerode.kernel.block import APART, LANES, PAIR, REALS
from dimerode.kernel.packing import MOST_DIAGONALS, SCATTERED, join_taps, place_entries
from dimerode.kernel.step import Stage
from dimerode.model.counting import parts_in, round_up
from dimerode.model.errors import ModelError
from dimerode.model.reductions import max_of

CACHE_LINE = 64  # bytes
MOST_ELEMENTS = 2**31  # a stage counts in 32 bits
COUNTING = 16  # keys are counted, not sorted, unless they are this many times sparser than their range
APART_COST = 1.5  # a gather whose elements are apart takes at least as long as so many consecutive ones
SLOTS = np.array([1, 2])  # that a real entry takes, and a complex one
NO_TAPS = np.zeros((0, 4), np.int64)

Triplets = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, columns, and weights (members or 1, entries)


class Spreading(NamedTuple):
    """A stage spreads the elements a…b to lowest[a]…highest[b]. If these are empty, it always covers all."""

    lowest: np.ndarray = NO_INDEX
    highest: np.ndarray = NO_INDEX


class Packed(NamedTuple):
    """A stage's arrays, and where the graph's sites lie in its state.

    A row is one complex number of each member: a block if lanes are members, and else an element.
    """

    stage: Stage
    tiling: Tiling
    row: np.ndarray  # (sites,) the row that holds each site, or its first port
    junctions: Junctions | None = None
    port_row: np.ndarray | None = None
    spreading: Spreading | None = None  # None if the state is taken whole, and not in chunks

    @property
    def is_trimmed(self) -> bool:
        """Whether the stages skip the sites that the wave has not reached."""
        return self.spreading is not None and self.spreading.lowest.size > 0

    def holders(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where each site begins among the rows that hold the sites in turn; those rows; and n_i."""
        if self.junctions is None or self.port_row is None:
            return np.arange(self.row.size + 1), self.row, np.ones(self.row.size)
        return self.junctions.first, self.port_row[self.junctions.ports], self.junctions.n[:-1].astype(float)


class Sliced(NamedTuple):
    """A sparse matrix in blocks of rows.

    Block b's real entries begin at start[2b]. Its complex ones begin at start[2b + 1], and count twice.
    """

    start: np.ndarray
    source: np.ndarray  # (entries, rows in a block) the rows that each reads
    weight: np.ndarray  # (groups, entries, lanes)


def aligned(*shape: int, dtype: type = complex, zeros: bool = True) -> np.ndarray:
    """Zeros that begin on a cache line. A block that straddles two costs twice as much to load.

    Without `zeros`, it is left unfilled.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = (np.zeros if zeros else np.empty)(size + CACHE_LINE, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(raw.data))
    return np.ndarray(shape, dtype, raw, -address % CACHE_LINE)


def by_group(array: np.ndarray, who: np.ndarray) -> np.ndarray:
    """(members or 1, …) as (groups or 1, …, lanes), for the members `who` (group, lane)."""
    if len(array) == 1 and who.shape[1] == 1:
        return array[..., None]
    picked = array[who] if len(array) > 1 else array[np.zeros_like(who[:1])]
    return picked.transpose(0, *range(2, picked.ndim), 1)


def sliced(entries: Sequence[Triplets], blocks: int, width: int, who: np.ndarray) -> Sliced:
    """A sparse matrix in blocks of `width` rows, padded with zeros. A block with few diagonals is laid along them."""
    members_differ = any(len(weight) > 1 for _, _, weight in entries)
    who = np.ascontiguousarray(who if members_differ else who[:1], np.int64)
    parts = [
        (np.ascontiguousarray(row, np.int32), np.ascontiguousarray(col, np.int32), np.ascontiguousarray(weight))
        for row, col, weight in entries
        if row.size
    ]
    columns = round_up(1 + max((int(max_of(col)) for _, col, _ in parts), default=0), LANES)
    diagonals = np.zeros((blocks if width > 1 else 0, 2, 1 + MOST_DIAGONALS), np.int32)

    def place(start: np.ndarray, source: np.ndarray, packed: np.ndarray) -> np.ndarray:
        """How many entries each row has. Unless the arrays are empty, the entries are put into them."""
        depth = np.zeros((blocks, 2, width), np.int32)
        for row, col, weight in parts:
            variant = weight.dtype.char
            place_entries(row, col, weight, who, columns, depth, diagonals, start, source, packed, variant=variant)
        return depth

    start = np.zeros(2 * blocks + 1, np.uint32)
    depth = place(start[:0], np.zeros((0, 1), np.uint32), np.zeros((0, 0, 0)))
    levels = depth.max(axis=2)
    if width > 1:
        counts = diagonals[..., 0]
        counts[counts > APART_COST * levels] = SCATTERED
        levels = np.where(counts == SCATTERED, levels, counts)
    start[1:] = (levels * SLOTS).cumsum()
    source = np.zeros((start[-1], width), np.uint32)
    weight = aligned(len(who), len(source), width * who.shape[1], dtype=float)
    place(start, source, weight)
    return Sliced(start, source, weight)


def gather_places(source: np.ndarray) -> np.ndarray:
    """The rows that gathers read, (gather, rows in a block), as the kernel's `gather` takes them."""
    doubles = np.uint32(REALS // source.shape[1])  # in a row
    places = doubles * source[:, 0]
    if source.shape[1] == 1:
        return places
    apart = np.flatnonzero((source[:, 1:] != source[:, :-1] + 1).any(axis=1))
    places[apart] = 2 * (len(source) + LANES * np.arange(apart.size)) + APART
    return np.concatenate([places, doubles * source.take(apart, axis=0).ravel()])


def tile(pair: np.ndarray, channel: np.ndarray, pairs: int, chunk: int) -> tuple[Tiling, np.ndarray]:
    """The tiling of a state whose driven entries read these (pair, channel), and how many pairs on each tap lies."""
    slot = pairs | 1  # odd, to spread over the cache
    first_tap = np.zeros(parts_in(pairs, chunk) + 1, np.int64)
    if not channel.size:
        return Tiling(pairs, chunk, slot, 0, first_tap, NO_TAPS), NO_INDEX
    channels = int(channel.max()) + 1
    key = pair.astype(np.int64) * channels + channel
    if pairs * channels <= COUNTING * key.size:  # counting is then quicker than sorting
        used = np.bincount(key) > 0
        keys, which = used.nonzero()[0], (used.cumsum() - 1)[key]
    else:
        keys, which = np.unique(key, return_inverse=True)
    taps, shift = np.empty((keys.size, 4), np.int64), keys.copy()
    join_taps(shift, channels, chunk, slot, first_tap, taps, np.full(keys.size, -1))
    tiling = Tiling(pairs, chunk, slot, keys.size, first_tap, taps[: first_tap[-1]].copy())
    elements = (spare_slots(tiling) + MAX_ORDER) * slot * PAIR
    if elements >= MOST_ELEMENTS:
        raise ModelError(
            f"a step of this network needs {16 * elements / 1e9:,.0f} GB",
            "use fewer sites, or fewer distinct drives on the dimers of one site",
        )
    return tiling, shift[which]


def spare_slots(tiling: Tiling) -> int:
    """How many slots a term's taps reach past it."""
    return int(max_of(tiling.taps[:, 1])) // tiling.slot if tiling.tapped else 0


def graph_entries(graph: Graph, row: np.ndarray) -> tuple[list[Triplets], Triplets, np.ndarray]:
    """H with its sites at `row`: the constant entries, the driven ones, and the channels of those."""
    i, j = row.take(graph.pairs.T)
    parts = [(row, row, graph.energy), (i, j, graph.forward), (j, i, graph.backward)]
    constant = [(rows, cols, quantity.constant) for rows, cols, quantity in parts]
    rows, cols, driven = graph.driven_entries()
    return constant, (row.take(rows), row.take(cols), driven.weight), driven.channel
