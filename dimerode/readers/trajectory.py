"""A Hamiltonian for each frame, one to a line, as in the text format of NISE."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dimerode.model.errors import ModelError
from dimerode.model.numbers import numeric, real_number
from dimerode.model.values import Samples
from dimerode.readers.choice import Candidate, Evidence, Reading, accept, build_network, check_layout, choose
from dimerode.readers.symmetry import Entry, Verdict, compare, energies_stand_out, mean, positions, side
from dimerode.readers.table import Row, Table, split_tables
from dimerode.readers.text import decode

SHAPES = ("matrix", "upper", "lower")
LAYOUTS = (*SHAPES, *(f"indexed-{shape}" for shape in SHAPES))


def parse_trajectory(
    data: bytes, name: str, timestep: float, layout: str | None = None, **network_keywords: Any
) -> Reading:
    """The network that holds each frame in the bytes of the file `name` for `timestep`, from t = 0."""
    check_layout(layout, LAYOUTS)
    table = split_tables(decode(data, name), name)[0]
    rows = table.block()
    timestep = real_number(timestep, "timestep")
    if not 0 < timestep * len(rows) < math.inf:
        raise ModelError(f"timestep is {timestep:g}; give the positive time for which each frame is held")
    hermitian = bool(network_keywords.get("hermitian", True))
    candidates = list(_candidates(table, rows, layout, hermitian))
    if not candidates:
        raise ModelError(
            f"{table.at(rows[0])}: {len(rows[0].cells)} numbers do not make "
            + (f'a frame with layout="{layout}"' if layout else "a triangle or a square, with or without a frame index")
        )
    found = accept(candidates[0] if layout else choose(candidates, name, lambda a, b: False))

    row, col, values = found.couplings
    size, sites = int(row.max()) + 1, network_keywords.get("sites")
    sites = range(size) if sites is None else build_network({}, name, {"sites": sites}).sites
    if len(sites) != size:
        raise ModelError(f"sites has {len(sites)} labels, but each frame of {name} has {size} sites")
    times = timestep * np.arange(len(rows) + 1)
    couplings = {
        (sites[i], sites[j]): series[0]
        if (series == series[0]).all()
        else Samples(times, [*series, series[-1]], "hold")
        for i, j, series in zip(row.tolist(), col.tolist(), values.T, strict=True)
        if series.any()
    }
    network = build_network(couplings, name, {**network_keywords, "sites": sites})
    return Reading(network, found.layout, f"{len(rows)} frames to t = {times[-1]:g}, each {found.description}")


def _candidates(table: Table, rows: list[Row], layout: str | None, hermitian: bool) -> Iterator[Candidate]:
    numbers = numeric([row.values for row in rows], table.name)
    if layout is None and _is_stacked(numbers):
        raise ModelError(
            f"{table.name}, lines {rows[0].line} to {rows[numbers.shape[1] - 1].line}: these make one Hermitian "
            'matrix. Put each frame on one line; if each line is one already, pass a layout, such as layout="upper"'
        )
    symmetric = set()  # whether a Hermitian matrix has been found with an index, and without
    for option in [layout] if layout else LAYOUTS:
        shape = option.removeprefix("indexed-")
        indexed = shape != option
        values = numbers[:, int(indexed) :]
        size = side(values.shape[1], shape)
        if size is None or indexed in symmetric or (layout is None and not _is_distinct(values, size, shape)):
            continue
        if shape == "matrix":
            found = _full(table, rows, values, size, hermitian)
            if found.evidence == Evidence.SOUND:
                symmetric.add(indexed)
        else:
            found = _triangle(values, size, shape, hermitian)
        if indexed:
            found = found._replace(layout=option, description=f"an index and {found.description}")
            found = found if layout else _with_index(found, table, rows, numbers[:, 0])
        elif not layout and len(rows) > 2 and numbers[0, 0] in (0, 1) and (numbers[1:, 0] == numbers[:-1, 0] + 1).all():
            found = found._replace(
                fault=f"{table.at(rows[0])}: the first column counts like a frame index, but the other "
                f'{values.shape[1] - 1} do not make a frame. If it is a site energy, pass layout="{option}"'
            )
        if found.couplings:
            yield found


def _is_stacked(numbers: np.ndarray) -> bool:
    """Whether the lines are the rows of Hermitian matrices, one below another."""
    count, width = numbers.shape
    if count % width or width == 1 or (numbers == numbers[0]).all():
        return False
    blocks = numbers.reshape(-1, width, width)
    with np.errstate(all="ignore"):
        return np.allclose(blocks, blocks.conj().swapaxes(1, 2), rtol=1e-4, atol=0)


def _is_distinct(values: np.ndarray, size: int, shape: str) -> bool:
    """A triangle is the upper one, as in NISE, unless its site energies show it to be the lower."""
    if size == 1 or shape == "matrix":
        return (size == 1) != (shape == "matrix")
    lower = size > 2 and energies_stand_out(values, size, "lower")
    return lower == (shape == "lower")


def _triangle(values: np.ndarray, size: int, shape: str, hermitian: bool) -> Candidate:
    evidence = Evidence.SOUND if size > 2 and energies_stand_out(values, size, shape) else Evidence.WEAK
    row, col = positions(size, shape)
    if shape == "lower":
        order = np.lexsort((row, col))
        row, col, values = col[order], row[order], values[:, order].conj()
    if not hermitian:  # then the network adds no conjugates
        off = row != col
        row, col, values = np.r_[row, col[off]], np.r_[col, row[off]], np.c_[values, values[:, off].conj()]
    return Candidate(shape, f"the {shape} triangle of a {size}×{size} matrix", evidence, (row, col, values))


def _full(table: Table, rows: list[Row], values: np.ndarray, size: int, hermitian: bool) -> Candidate:
    row, col = positions(size, "upper")
    up, down = (row * size + col)[row != col], (col * size + row)[row != col]
    first = len(rows[0].cells) - size * size

    def pair(k: int) -> tuple[Entry, Entry]:
        frame, k = rows[k // up.size], k % up.size
        a, b = (Entry(frame.cells[c], f"line {frame.line}, cell {c + 1}") for c in (first + up[k], first + down[k]))
        return a, b

    verdict = compare(values[:, up].ravel(), values[:, down].ravel(), table.name, pair)
    # A few frames that are not Hermitian are damage, and do not make the file something else.
    mostly = 2 * (values[:, up] == values[:, down].conj()).all(axis=1).sum() > len(rows)
    evidence = Evidence.SOUND if mostly or not verdict.fault else Evidence.WEAK if hermitian else Evidence.OPEN
    if hermitian:
        upper = values[:, row * size + col]
        upper[:, row != col] = mean(values[:, up], values[:, down])
        entries = (row, col, upper)
    else:
        entries, verdict = (*positions(size, "matrix"), values), Verdict()
    return Candidate("matrix", f"a {size}×{size} matrix", evidence, entries, None, *verdict)


def _with_index(found: Candidate, table: Table, rows: list[Row], index: np.ndarray) -> Candidate:
    """Weigh the first column as a frame index: it rises evenly, or is one whole number throughout."""
    if index.dtype == complex:
        index = np.where(index.imag == 0, index.real, np.nan)
    with np.errstate(all="ignore"):
        steps = np.diff(index)
        step = np.median(steps) if steps.size else 0
        uneven = ~(np.abs(steps - step) <= 0.01 * step)
    whole = (index == np.floor(index)).all()
    if step == 0 and whole and not uneven.any():
        return found._replace(evidence=Evidence.WEAK) if found.evidence != Evidence.SOUND else found
    if step > 0 and not uneven.any():
        return found if found.evidence != Evidence.WEAK or found.fault else found._replace(evidence=Evidence.SOUND)
    if step > 0 and (whole or 4 * uneven.sum() < steps.size):
        k = int(uneven.argmax())
        return found._replace(
            evidence=Evidence.SOUND if 2 * uneven.sum() < steps.size else Evidence.WEAK,
            fault=f"{table.at(rows[k + 1])}: frame {rows[k + 1].cells[0]} follows frame {rows[k].cells[0]}, so frames "
            f'are lost or out of order. To hold each line for one timestep even so, pass layout="{found.layout}"',
        )
    return found._replace(couplings=None)
