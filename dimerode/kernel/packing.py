"""The loops that prepare a run, which would be slow in NumPy."""

import math

import numpy as np

from dimerode.kernel.block import LANES, REALS, SPREAD_ORDER, short_loop
from dimerode.kernel.condensed import Rows
from dimerode.kernel.options import Kernel, inline

MOST_DIAGONALS = 15  # that a block's entries are laid along
SCATTERED = -1  # in place of a block's number of diagonals: its entries are stacked on their rows as they come


@Kernel
def breadth_first(
    pairs: np.ndarray, seeds: np.ndarray, work: np.ndarray, neighbours: np.ndarray, position: np.ndarray
) -> None:
    """Number the sites outwards from the `seeds`, so that a wave covers a range of them. The unreachable come last.

    work[2] and work[3] get the lowest and the highest number that each number is next to.
    """
    size, start, order, lowest, highest = len(position), work[0], work[1], work[2], work[3]
    for s in range(len(pairs)):
        start[pairs[s, 0]] += 1
        start[pairs[s, 1]] += 1
    for i in range(size):
        start[i + 1] += start[i]
        position[i] = -1
    for s in range(len(pairs) - 1, -1, -1):
        for port in range(2):
            start[pairs[s, port]] -= 1
            neighbours[start[pairs[s, port]]] = pairs[s, 1 - port]
    found = unseen = 0
    for i in seeds:
        order[found], position[i] = i, found
        found += 1
    for done in range(size):
        if done == found:
            while position[unseen] >= 0:
                unseen += 1
            order[found], position[unseen] = unseen, found
            found += 1
        low = high = done
        for k in range(start[order[done]], start[order[done] + 1]):
            if position[neighbours[k]] < 0:
                order[found], position[neighbours[k]] = neighbours[k], found
                found += 1
            low, high = min(low, position[neighbours[k]]), max(high, position[neighbours[k]])
        lowest[done], highest[done] = low, high


@inline
def _slots(weight: np.ndarray, k: int) -> int:
    """The room that entry k takes: 2 if it has an imaginary part in any member, and else 1, or 0 if it is zero."""
    real = imag = False
    for member in range(len(weight)):
        short_loop()
        real |= weight[member, k].real != 0
        imag |= weight[member, k].imag != 0
    if imag:
        return 2
    return 1 if real else 0


@inline
def _diagonal_at(diagonals: np.ndarray, first: int, guess: int, columns: int) -> int:
    """Which of a block's diagonals begins at column `first`. `diagonals` is their number, then their first columns.

    A new one is added. If there are too many, or it leaves the matrix, the block becomes SCATTERED.
    """
    count = diagonals[0]
    if guess < count and diagonals[np.uint64(1 + guess)] == first:
        return guess
    for n in range(count):
        short_loop()
        if diagonals[np.uint64(1 + n)] == first:
            return n
    if count < MOST_DIAGONALS and 0 <= first <= columns - LANES:
        diagonals[0], diagonals[np.uint64(1 + count)] = count + 1, first
    else:
        diagonals[0] = SCATTERED
    return count


@Kernel
def place_entries(
    row: np.ndarray,
    col: np.ndarray,
    weight: np.ndarray,
    who: np.ndarray,
    columns: int,
    depth: np.ndarray,
    diagonals: np.ndarray,
    start: np.ndarray,
    source: np.ndarray,
    packed: np.ndarray,
) -> None:
    """Put the entries (row, col, weight[member]) of a sparse matrix into blocks, real and complex ones apart.

    A block is depth.shape[2] rows side by side. `depth` (block, kind, row) counts each row's entries so far, and
    `diagonals` (block, kind, …) lists each block's. With an empty `start`, that is all. Otherwise source and packed
    (group, entry, lane) are filled, for the members `who` (group, lane). Along a diagonal, neighbours read neighbours.
    """
    width = depth.shape[2]
    shift = 3 if width == LANES else 0
    for k in range(len(row)):
        slots = _slots(weight, k)
        if not slots:
            continue
        block, kind, lane = np.uint32(row[k] >> shift), np.uint32(slots - 1), np.uint32(row[k] & (width - 1))
        level, first = np.int64(depth[block, kind, lane]), np.int64(col[k]) - lane
        depth[block, kind, lane] += 1
        is_on_diagonal = width == LANES and diagonals[block, kind, 0] != SCATTERED
        if is_on_diagonal:
            level = _diagonal_at(diagonals[block, kind], first, level, columns)
        if not len(start):
            continue
        entry = np.uint32(start[np.uint32(2 * block + kind)] + slots * level)
        if is_on_diagonal and not source[entry, LANES - 1]:  # rows that lack this entry read along it too
            for other in range(LANES):
                source[entry, other] = first + other
        source[entry, lane] = col[k]
        for group in range(len(who)):
            for member in range(who.shape[1]):
                short_loop()
                value = weight[np.uint64(who[group, member] if len(weight) > 1 else 0), k]
                at = np.uint32(SPREAD_ORDER[lane + member])
                packed[group, entry, at] += value.real
                if kind:
                    packed[group, entry + 1, at] += value.imag


@inline
def _is_plain(source: np.ndarray, weight: np.ndarray, k: int) -> bool:
    plain = True
    for lane in range(1, source.shape[1]):
        short_loop()
        plain &= source[k, lane] == source[k, 0] + lane
    for group in range(len(weight) if plain else 0):
        for lane in range(1, LANES):
            plain &= weight[group, k, lane] == weight[group, k, 0]
    return plain


@Kernel
def set_plain_apart(start: np.ndarray, source: np.ndarray, weight: np.ndarray, plain: Rows) -> None:
    """Move the plain entries out of what `place_entries` has filled, and close up the others.

    A block with an odd number of them reads its last place once more, with a weight that is left at zero.
    """
    moved, filled, begin = 0, 0, start[0]
    for part in range(len(start) - 1):  # each block's real entries, then its complex ones
        for k in range(begin, start[part + 1]):
            if part % 2 == 0 and _is_plain(source, weight, k):
                place = REALS // source.shape[1] * source[k, 0]
                plain.source[np.uint64(filled)] = plain.source[np.uint64(filled + 1)] = place
                for group in range(len(weight)):
                    short_loop()
                    plain.weight[group, np.uint64(filled)] = weight[group, k, 0]
                moved, filled = moved + 1, filled + 1
            elif moved:
                for lane in range(source.shape[1]):
                    short_loop()
                    source[np.uint64(k - moved), lane] = source[k, lane]
                for group in range(len(weight)):
                    for lane in range(LANES):
                        weight[group, np.uint64(k - moved), lane] = weight[group, k, lane]
        begin, filled = start[part + 1], filled + filled % 2
        start[part + 1], plain.start[part // 2 + 1] = begin - moved, filled


@Kernel
def join_taps(
    keys: np.ndarray, channels: int, chunk: int, slot: int, first_tap: np.ndarray, taps: np.ndarray, latest: np.ndarray
) -> None:
    """Join the ascending `keys`, each pair × channels + channel, into a Tiling's taps, and replace each by its shift.

    latest[k], at first -1, is the last tap to have been the k-th of a pair.
    """
    count, level, pair = 0, 0, -1
    for k in range(len(keys)):
        level = level + 1 if keys[k] // channels == pair else 0
        pair, channel, tap = keys[k] // channels, keys[k] % channels, latest[level]
        keys[k] = (3 * level + 2) * slot
        if tap >= 0 and taps[tap, 0] == channel and taps[tap, 3] == pair and pair % chunk:
            taps[tap, 3] += 1
        else:
            taps[count, 0], taps[count, 1], taps[count, 2], taps[count, 3] = channel, keys[k], pair, pair + 1
            latest[level], count = count, count + 1
        first_tap[pair // chunk + 1] = count
    for c in range(1, len(first_tap)):
        first_tap[c] = max(first_tap[c], first_tap[c - 1])


@inline
def _modulus(real: float, imag: float) -> float:
    return math.hypot(real, imag) if imag else abs(real)


@Kernel
def numerical_range(
    pairs: np.ndarray,
    energy: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    rounds: int,
    work: np.ndarray,
    box: np.ndarray,
) -> None:
    """For each member, a box around H's numerical range: its least and greatest energy, then rate (−Im).

    The first round gives Gershgorin's bounds. Each further one is a power iteration on the moduli, whose
    Collatz-Wielandt bound is far tighter on a graph with hubs.
    """
    size = energy.shape[1]
    for member in range(len(box)):
        e, f, b = energy[member % len(energy)], forward[member % len(forward)], backward[member % len(backward)]
        least, greatest, modulus = np.inf, -np.inf, work[4]
        for i in range(size):
            least, greatest = min(least, e[i].real), max(greatest, e[i].real)
            work[0, i], work[1, i], work[2, i] = 1.0, 1.0, 0.0
        for s in range(len(pairs)):
            modulus[s] = 0.5 * _modulus(f[s].real + b[s].real, f[s].imag - b[s].imag)
            skew = 0.5 * _modulus(f[s].real - b[s].real, f[s].imag + b[s].imag)
            work[2, pairs[s, 0]] += skew
            work[2, pairs[s, 1]] += skew
        box[member, 0], box[member, 1], box[member, 2], box[member, 3] = -np.inf, np.inf, np.inf, -np.inf
        for i in range(size):
            box[member, 2] = min(box[member, 2], -e[i].imag - work[2, i])
            box[member, 3] = max(box[member, 3], -e[i].imag + work[2, i])
        for _ in range(rounds):
            for i in range(size):
                work[2, i], work[3, i] = (greatest - e[i].real) * work[0, i], (e[i].real - least) * work[1, i]
            for s in range(len(pairs)):
                i, j = pairs[s, 0], pairs[s, 1]
                for side in range(2):
                    work[2 + side, i] += modulus[s] * work[side, j]
                    work[2 + side, j] += modulus[s] * work[side, i]
            for side in range(2):
                bound = 1e-300
                for i in range(size):
                    bound = max(bound, work[2 + side, i] / work[side, i])
                for i in range(size):
                    work[side, i] = work[2 + side, i] / bound + 0.1 * work[side, i]
                if side:
                    box[member, 1] = min(box[member, 1], least + bound)
                else:
                    box[member, 0] = max(box[member, 0], greatest - bound)
