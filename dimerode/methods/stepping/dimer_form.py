"""From a graph to the arrays of the dimer stage."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dimerode.equation.graph import Graph
from dimerode.equation.ports import junctions, local_hamiltonians
from dimerode.equation.quantity import NO_WEIGHT, NOTHING, Quantity, add_at, stack, zeros
from dimerode.kernel.block import LANES, SPREAD_ORDER
from dimerode.kernel.dimer import Dimers
from dimerode.methods.stepping.packing import (
    Packed,
    aligned,
    by_group,
    gather_indices,
    sliced,
    spare_slots,
    tile,
)

KEPT_ENTRIES = 10_000  # the plan of a graph with fewer entries than this is kept for the next run
KEPT_PLANS = 16


class _DimerPlan(NamedTuple):
    """The dimer form without its numbers: entry source[k] of H, times factor[k], adds to element target[k] of `h`."""

    packed: Packed
    stage: Dimers
    source: np.ndarray
    factor: np.ndarray
    target: np.ndarray


def pack_dimers(graph: Graph, who: np.ndarray) -> Packed:
    """The dimer form, for the members `who` (group, lane)."""
    h, lanes = stack([graph.energy, graph.forward, graph.backward]), who.shape[1]
    entries = h.all_parts()
    entries = np.concatenate([entries.real, entries.imag], axis=1)
    used = np.logical_or.reduce(entries != 0)
    if used.size < KEPT_ENTRIES:
        arrays = (graph.pairs, h.where, h.channel)
        plan = _kept_plan(
            graph.size, lanes, *(a.astype(np.int32, copy=False).tobytes() for a in arrays), used.tobytes()
        )
    else:
        plan = _plan_dimers(graph, h, used, lanes)
    stage, values = plan.stage, by_group(entries[:, plan.source] * plan.factor, who)
    blocks, size = aligned(len(values), len(stage.acts_on), 2, 2, LANES, dtype=float), stage.junction.shape[0] * LANES
    add_at(blocks.reshape(len(blocks), -1), plan.target, values)
    work = aligned(2 * size + LANES + stage.share.size)  # g's last block stays zero, for the padding to read
    stage = stage._replace(h=blocks, flow=work[:size], g=work[size : 2 * size + LANES], mean=work[2 * size + LANES :])
    return plan.packed._replace(stage=stage)


@lru_cache(maxsize=KEPT_PLANS)
def _kept_plan(size: int, lanes: int, pairs: bytes, where: bytes, channel: bytes, used: bytes) -> _DimerPlan:
    """Networks that are built in a loop mostly differ in their numbers alone, and so share a plan."""
    dimers = np.frombuffer(pairs, np.int32).reshape(-1, 2)
    h = zeros(size + dimers.size)._replace(
        where=np.frombuffer(where, np.int32), channel=np.frombuffer(channel, np.int32)
    )
    return _plan_dimers(Graph(size, dimers, NOTHING, NOTHING, NOTHING), h, np.frombuffer(used, bool), lanes)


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
    tiling, shift = tile(pair[channel >= 0], channel[channel >= 0], pairs, pairs)
    operand, operands = pair.astype(np.int64), (spare_slots(tiling) + 1) * tiling.slot
    operand[channel >= 0] += shift
    keys, part = np.unique((2 * pair + imaginary) * operands + operand, return_inverse=True)
    lane = np.array(SPREAD_ORDER)[(place // 4 % width)[:, None] + np.arange(lanes)]

    members = (joints.site[joints.ports], port_row[joints.ports], np.ones((1, joints.ports.size)))
    summed = sliced([members], blocks, width, np.zeros((1, lanes), int), padding=2 * pairs * width)
    share, junction = np.zeros(blocks * width), np.full(2 * pairs * width, graph.size, np.uint32)
    share[: graph.size], junction[port_row] = 1 / joints.n[:-1], joints.site
    stage = Dimers(
        np.searchsorted(keys, np.arange(2 * pairs + 1) * operands).astype(np.uint32),
        (2 * (keys % operands)).astype(np.uint32),
        NO_WEIGHT,
        summed.start[::2].copy(),
        summed.source,
        np.ascontiguousarray(share.repeat(lanes).reshape(blocks, LANES)[:, SPREAD_ORDER]),
        gather_indices(junction.reshape(-1, width)),
        NO_WEIGHT,
        NO_WEIGHT,
        NO_WEIGHT,
    )
    packed = Packed(stage, tiling, port_row[joints.ports[joints.first[:-1]]], joints, port_row)
    return _DimerPlan(
        packed, stage, entry + count * imaginary, local.weight[0, k], (part * 4 + place % 4)[:, None] * LANES + lane
    )
