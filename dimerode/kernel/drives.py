"""Drives inside a step: their polynomials, and their product with the state's series."""

from typing import Any

import numpy as np

from dimerode.kernel.arrays import Pieces, Scratch, Shape
from dimerode.kernel.block import LANES, fill, largest, load, row_of, store, total
from dimerode.kernel.options import inline, jit


@jit
def hold_piece(pieces: Pieces, group: int, piece: int, held: np.ndarray) -> None:
    """Copy each lane's polynomial for one piece into blocks."""
    wiring = pieces.wiring[row_of(pieces.wiring, group)]
    for channel in range(len(wiring)):
        for lane in range(LANES):
            coefficients = pieces.coefficients[piece, wiring[channel, lane]]
            for m in range(len(coefficients)):
                held[channel, m, lane] = complex(coefficients[m], coefficients[m])


@inline
def _position(edges: np.ndarray, piece: int, t: float) -> float:
    return 2 * (t - edges[piece]) / (edges[piece + 1] - edges[piece]) - 1


@jit
def channels_at(edges: np.ndarray, piece: int, t: float, held: np.ndarray, values: np.ndarray) -> None:
    """The value of each channel at a time in the held piece."""
    for channel in range(len(held)):
        x, value = _position(edges, piece, t), fill(0.0)
        for m in range(held.shape[1] - 1, -1, -1):
            value = x * value + load(held[channel], m)
        store(values, channel, value)


@jit
def expand(pieces: Pieces, piece: int, t: float, h: float, allowed: float, own: Scratch) -> float:
    """Write each channel as a series in (t' − t)/h, and cut it where the rest costs less than `allowed`.

    Sets `own.bounds` to the drives' part of the bounds on h × H's coefficients, and returns their sum.
    """
    x, stretch = _position(pieces.edges, piece, t), 2 * h / (pieces.edges[piece + 1] - pieces.edges[piece])
    whole = 0.0
    for m in range(len(own.bounds)):
        own.bounds[m] = 0.0
    for channel in range(len(own.held)):
        held, local, terms = own.held[channel], own.local[channel], len(own.bounds)
        while terms > 1 and total(load(held, terms - 1) * load(held, terms - 1)) == 0:
            terms -= 1
        for m in range(terms):
            store(local, m, load(held, m))
        power = 1.0
        for m in range(terms):  # repeated synthetic division moves the origin to x
            carry = load(local, terms - 1)
            for k in range(terms - 2, m - 1, -1):
                carry = x * carry + load(local, k)
                store(local, k, carry)
            store(local, m, power * carry)
            power *= stretch
        dropped, degree = 0.0, -1
        for m in range(terms - 1, -1, -1):
            bound = h * pieces.strength[channel] * np.sqrt(largest(load(local, m) * load(local, m)))
            dropped += bound / (m + 1)
            if not dropped * len(own.held) <= allowed:
                degree = max(degree, m)
                own.bounds[m] += bound
                whole += bound
        own.degree[channel] = degree
    return whole


@inline
def useful_degree(own: Scratch, n: int, allowed: float) -> int:
    """The last m for which H_m y_(n−m) matters: the later ones add less than `allowed` to term n + 1."""
    dropped = 0.0
    for m in range(min(n, len(own.bounds) - 1), 0, -1):
        dropped += own.bounds[m] * own.sizes[n - m]
        if not dropped <= allowed * (n + 1):
            return m
    return 0


@inline
def _tap(local: np.ndarray, terms: np.ndarray, n: int, degree: int, pair: int, by_lane: bool) -> tuple[Any, Any]:
    """Σ_m drive_m × y_(n−m), for one pair of blocks."""
    z0 = z1 = fill(0.0)
    for m in range(degree + 1):
        drive, term = load(local, m) if by_lane else fill(local[m, 0].real), terms[np.uint64(n - m)]
        z0 += drive * load(term, 2 * pair)
        z1 += drive * load(term, 2 * pair + 1)
    return z0, z1


@inline
def convolve(
    shape: Shape, own: Scratch, terms: np.ndarray, by_lane: bool, n: int, degree: int, first: int, last: int
) -> None:
    """Write term n of each tap into the slots after term n of the state."""
    for pair in range(np.uint64(first), np.uint64(last)):
        at = np.int64(pair)
        for tap in range(np.uint64(shape.first_tap[pair]), np.uint64(shape.first_tap[pair + np.uint64(1)])):
            channel, at = np.uint64(shape.tap_channel[tap]), at + 2 * shape.slot
            z0, z1 = _tap(own.local[channel], terms, n, min(degree, own.degree[channel]), pair, by_lane)
            store(terms[n], 2 * at, z0)
            store(terms[n], 2 * at + 1, z1)
