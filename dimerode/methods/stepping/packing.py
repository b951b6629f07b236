"""From a graph to the arrays that each form's stage reads."""

import ctypes
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dimerode.equation.graph import Graph
from dimerode.equation.ports import Junctions, junctions, local_hamiltonians
from dimerode.equation.quantity import NO_INDEX, NO_WEIGHT, Quantity, add_at, stack
from dimerode.kernel.arrays import MAX_ORDER, Tiling
from dimerode.kernel.block import LANES, PAIR, SPREAD_ORDER
from dimerode.kernel.condensed import Condensed, Density
from dimerode.kernel.dimer import Dimers
from dimerode.kernel.packing import breadth_first, join_taps, mark_runs, place_entries
from dimerode.model.errors import ModelError

CHUNK = 16  # pairs that a condensed stage takes at a time, so that what follows it finds them in the nearest cache
REORDER = 64  # from this many sites, it pays to number them from where the wave starts and skip the rest

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, columns, and weights (members or 1, entries)


class Packed(NamedTuple):
    """A stage's arrays, and where the graph's sites lie in its state.

    A row is one complex number of each member: a block if lanes are members, and else an element.
    """

    stage: Any
    tiling: Tiling
    row: np.ndarray  # (sites,) the row that holds each site, or its first port
    junctions: Junctions | None = None
    port_row: np.ndarray | None = None

    def holders(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where each site begins among the rows that hold the sites in turn; those rows; and n_i."""
        if self.junctions is None or self.port_row is None:
            return np.arange(self.row.size + 1), self.row, np.ones(self.row.size)
        return self.junctions.first, self.port_row[self.junctions.ports], self.junctions.n[:-1].astype(float)


def aligned(*shape: int, dtype: type = complex, zeros: bool = True) -> np.ndarray:
    """Zeros that begin on a cache line. A block that straddles two costs twice as much to load.

    Without `zeros`, it is left unfilled.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = (np.zeros if zeros else np.empty)(size + 64, np.uint8)
    return np.ndarray(shape, dtype, raw, -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % 64)


def by_group(array: np.ndarray, who: np.ndarray) -> np.ndarray:
    """(members or 1, …) as (groups or 1, …, lanes), for the members `who` (group, lane)."""
    if len(array) == 1 and who.shape[1] == 1:
        return array[..., None]
    picked = array[who] if len(array) > 1 else array[np.zeros_like(who[:1])]
    return picked.transpose(0, *range(2, picked.ndim), 1)


def _slices(entries: Sequence[Entries], blocks: int, width: int, who: np.ndarray, padding: int = 0) -> Condensed:
    """A sparse matrix in blocks of `width` rows, each padded to its longest row with zeros that read `padding`."""
    who = np.ascontiguousarray(who if any(len(weight) > 1 for _, _, weight in entries) else who[:1], np.int64)
    parts = [
        (np.ascontiguousarray(row, np.int32), np.ascontiguousarray(col, np.int32), np.ascontiguousarray(weight))
        for row, col, weight in entries
        if row.size
    ]

    def place(start: np.ndarray, source: np.ndarray, packed: np.ndarray) -> np.ndarray:
        depth = np.zeros((blocks, 2, width), np.int32)
        for row, col, weight in parts:
            place_entries(row, col, weight, who, depth, start, source, packed, variant=weight.dtype.char)
        return depth

    start = np.zeros(2 * blocks + 1, np.uint32)
    start[1:] = place(start[:0], np.zeros((0, 1), np.uint32), np.zeros((0, 0, 0))).max(axis=2).cumsum()
    source = np.full((start[-1], width), padding, np.uint32)
    weight = aligned(len(who), len(source), width * who.shape[1], dtype=float)
    place(start, source, weight)
    alike = (weight == weight[..., :1]).all(axis=(1, 2)) if width == 1 else np.zeros(0, bool)
    return Condensed(start, _indices(source), weight, alike)


def _indices(source: np.ndarray) -> np.ndarray:
    """The rows that gathers read, (gather, rows in a block), as the kernel takes them."""
    if source.shape[1] == 1:
        return source[:, 0]
    mark_runs(source)
    return source


def _taps(pair: np.ndarray, channel: np.ndarray, pairs: int, chunk: int) -> tuple[Tiling, np.ndarray]:
    """The tiling of a state whose driven entries read these (pair, channel), and how many pairs on each one's tap lies.

    Every stage covers such a state whole.
    """
    channels = int(channel.max(initial=0)) + 1
    key = pair.astype(np.int64) * channels + channel
    if pairs * channels <= 16 * key.size:  # counting is then quicker than sorting
        used = np.bincount(key) > 0
        keys, which = used.nonzero()[0], (used.cumsum() - 1)[key]
    else:
        keys, which = np.unique(key, return_inverse=True)
    slot = pairs | 1  # odd, to spread over the cache
    first_tap, taps, shift = np.zeros(-(-pairs // chunk) + 1, np.int64), np.empty((keys.size, 4), np.int64), keys.copy()
    join_taps(shift, channels, chunk, slot, first_tap, taps, np.full(keys.size, -1))
    tiling = Tiling(pairs, chunk, slot, first_tap, taps[: first_tap[-1]].copy(), NO_INDEX, NO_INDEX)
    if (size := (spare_slots(tiling) + MAX_ORDER) * slot * PAIR) >= 2**31:
        raise ModelError(
            f"a step of this network needs {16 * size / 1e9:,.0f} GB; use fewer sites, or fewer distinct drives on the "
            "dimers of one site"
        )
    return tiling, shift[which]


def spare_slots(tiling: Tiling) -> int:
    """How many slots a term's taps reach past it."""
    return int(tiling.taps[:, 1].max(initial=0)) // tiling.slot


def _graph_entries(graph: Graph, row: np.ndarray) -> tuple[list[Entries], Entries, np.ndarray]:
    """H with its sites at `row`: the constant entries, the driven ones, and the channels of those."""
    i, j = row[graph.pairs[:, 0]], row[graph.pairs[:, 1]]
    parts = [(row, row, graph.energy), (i, j, graph.forward), (j, i, graph.backward)]
    rows, cols, quantity = graph.driven_entries()
    return [(r, c, t.constant) for r, c, t in parts], (row[rows], row[cols], quantity.weight), quantity.channel


def pack_condensed(graph: Graph, who: np.ndarray, seeds: np.ndarray | None) -> Packed:
    """The condensed form, for the members `who` (group, lane), whose waves start on the sites `seeds`, or anywhere."""
    width = LANES // who.shape[1]
    rows, size = 2 * width, graph.size
    pairs = -(-size // rows)
    row, reach = np.arange(size, dtype=np.int32), None
    if width > 1 and size >= REORDER:
        work, neighbours = np.zeros((4, size + 1), np.int32), np.empty(graph.pairs.size, np.int32)
        if seeds is None:  # from a far end, the sites at any one distance are fewest
            breadth_first(graph.pairs, np.zeros(1, np.int32), work, neighbours, row)
            seeds, work = work[1, size - 1 : size], np.zeros_like(work)
        breadth_first(graph.pairs, seeds.astype(np.int32), work, neighbours, row)
        lowest, highest = np.tile(np.arange(pairs * PAIR + 1, dtype=np.int32), (2, 1))
        lowest[:size] = np.minimum.accumulate(work[2, size - 1 :: -1])[::-1]
        highest[1 : size + 1] = np.maximum.accumulate(work[3, :size]) + 1
        reach = lowest, highest
    constant, (i, j, weight), channel = _graph_entries(graph, row)
    tiling, shift = _taps(j // rows, channel, pairs, CHUNK if reach else pairs)
    stage = _slices([*constant, (i, j + shift * rows, weight)], 2 * pairs, width, who)
    return Packed(stage, tiling._replace(lowest=reach[0], highest=reach[1]) if reach else tiling, row)


class _DimerPlan(NamedTuple):
    """The dimer form without its numbers: entry source[k] of H, times factor[k], adds to element target[k] of `h`."""

    packed: Packed
    source: np.ndarray
    factor: np.ndarray
    target: np.ndarray


def pack_dimers(graph: Graph, who: np.ndarray, memo: dict[Any, Any]) -> Packed:
    """The dimer form, for the members `who` (group, lane). A small graph's plan is kept in its network's `memo`."""
    h, lanes = stack([graph.energy, graph.forward, graph.backward]), who.shape[1]
    entries = h.all_parts()
    entries = np.concatenate([entries.real, entries.imag], axis=1)
    used = np.logical_or.reduce(entries != 0)
    key = (graph.size, lanes, h.where.tobytes(), h.channel.tobytes(), used.tobytes())
    known, plan = memo.get("dimers", (None, None))
    if known != key:
        plan = _plan_dimers(graph, h, used, lanes)
        memo["dimers"] = (key, plan) if used.size < 10_000 else (None, None)
    stage, values = plan.packed.stage, by_group(entries[:, plan.source] * plan.factor, who)
    blocks, size = aligned(len(values), len(stage.acts_on), 2, 2, LANES, dtype=float), stage.junction.shape[0] * LANES
    add_at(blocks.reshape(len(blocks), -1), plan.target, values)
    work = aligned(2 * size + LANES + stage.share.size)  # g's last block stays zero, for the padding to read
    stage = stage._replace(h=blocks, flow=work[:size], g=work[size : 2 * size + LANES], mean=work[2 * size + LANES :])
    return plan.packed._replace(stage=stage)


def _plan_dimers(graph: Graph, h: Quantity, used: np.ndarray, lanes: int) -> _DimerPlan:
    """`used` tells which of H's entries have a real part, and then which have an imaginary one."""
    width, joints = LANES // lanes, junctions(graph)
    dimers = joints.site.size // 2
    pairs, blocks = -(-dimers // width), -(-(graph.size + 1) // width)
    port = np.arange(2 * dimers)
    port_row = (port // 2 // width * 2 + port % 2) * width + port // 2 % width

    # Each part of H is followed to its places in the H_S, under its own number in place of a channel.
    count = used.size // 2
    places = np.concatenate([np.arange(h.constant.shape[1]), h.where])
    numbered = Quantity(np.zeros((1, h.constant.shape[1])), places, np.arange(count), np.ones((1, count)))
    local = local_hamiltonians(graph, joints, numbered)
    imaginary, k = np.nonzero(used.reshape(2, count)[:, local.channel])
    place, entry = local.where[k], local.channel[k]
    pair, channel = place // 4 // width, np.concatenate([np.full(h.constant.shape[1], -1), h.channel])[entry]
    tiling, shift = _taps(pair[channel >= 0], channel[channel >= 0], pairs, pairs)
    operand, operands = pair.astype(np.int64), (spare_slots(tiling) + 1) * tiling.slot
    operand[channel >= 0] += shift
    keys, part = np.unique((2 * pair + imaginary) * operands + operand, return_inverse=True)
    lane = np.array(SPREAD_ORDER)[(place // 4 % width)[:, None] + np.arange(lanes)]

    members = (joints.site[joints.ports], port_row[joints.ports], np.ones((1, joints.ports.size)))
    summed = _slices([members], blocks, width, np.zeros((1, lanes), int), padding=2 * pairs * width)
    share, junction = np.zeros(blocks * width), np.full(2 * pairs * width, graph.size, np.uint32)
    share[: graph.size], junction[port_row] = 1 / joints.n[:-1], joints.site
    stage = Dimers(
        np.searchsorted(keys, np.arange(2 * pairs + 1) * operands).astype(np.uint32),
        (2 * (keys % operands)).astype(np.uint32),
        NO_WEIGHT,
        summed.start[::2].copy(),
        summed.source,
        np.ascontiguousarray(share.repeat(lanes).reshape(blocks, LANES)[:, SPREAD_ORDER]),
        _indices(junction.reshape(-1, width)),
        NO_WEIGHT,
        NO_WEIGHT,
        NO_WEIGHT,
    )
    packed = Packed(stage, tiling, port_row[joints.ports[joints.first[:-1]]], joints, port_row)
    return _DimerPlan(
        packed, entry + count * imaginary, local.weight[0, k], (part * 4 + place % 4)[:, None] * LANES + lane
    )


def pack_density(drained: Graph, hops: tuple[np.ndarray, np.ndarray, Quantity], who: np.ndarray) -> Packed:
    """The condensed form of the product graph, from the network's own graph. Its site i × N + j is ρ_ij."""
    n = drained.size
    strips = -(-n // LANES)
    size, pairs = strips * LANES, strips * strips * LANES // 2
    constant, (i, j, weight), channel = _graph_entries(drained, np.arange(n))
    hop, hop_channel, rate = hops[2].entries()
    source, target, timed = hops[0][hop], hops[1][hop], hop_channel >= 0

    # Every strip has the same taps. A hop's drain is in H, so a hop needs none that H lacks.
    read, read_channel = np.concatenate([j, source[timed]]), np.concatenate([channel, hop_channel[timed]])
    known, which = np.unique(np.stack([read // 2, read_channel]), axis=1, return_inverse=True)
    every = (known[0] + size // 2 * np.arange(strips)[:, None]).ravel()
    tiling, shift = _taps(every, np.tile(known[1], strips), pairs, pairs)
    shift = 2 * shift[which.ravel()]
    start, block, packed, _ = _slices([*constant, (i, j + shift[: j.size], weight)], size, 1, who)
    row = (np.arange(n)[:, None] * LANES + np.arange(n) // LANES * size * LANES + np.arange(n) % LANES).ravel()
    hop_source = row[source * (n + 1)]
    hop_source[timed] += LANES * shift[j.size :]
    rates = np.ascontiguousarray(by_group(rate, who)[..., 0])
    stage = Density(start, block, packed[..., 0], hop_source, row[target * (n + 1)], rates, aligned(pairs * PAIR))
    return Packed(stage, tiling, row)
