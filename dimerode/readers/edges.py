"""A table as a list of couplings: `i j` or `i j value` on each line."""

import re
from collections.abc import Hashable

import numpy as np

from dimerode.model.couplings import Entries
from dimerode.model.errors import ModelError
from dimerode.model.numbers import brief, numeric
from dimerode.readers.cells import NO_NUMBER, is_tuple, to_label, to_number
from dimerode.readers.choice import Candidate, Evidence
from dimerode.readers.matrices import Wanted
from dimerode.readers.symmetry import Entry, Verdict, compare, mean
from dimerode.readers.table import Row, Table, usual_length

_ENDS = [
    ("source", "target"),
    ("from", "to"),
    ("src", "dst"),
    ("row", "col"),
    ("row", "column"),
    ("i", "j"),
    ("u", "v"),
]
_ENDS += [(f"{word}{a}", f"{word}{b}") for word in ("site", "node") for a, b in ("12", "ij", "ab")]
_ASIDES = ("", "id", "index", "type", "label", "comment", "comments", "note", "notes", "remark", "remarks")


def edge_candidate(table: Table, wanted: Wanted) -> Candidate:
    """The reading of a table as a list, or a ModelError that says why it is none."""
    rows, named = _below_header(table)
    width = usual_length([row for row in rows if not row.is_prose] if rows[-1].words == 0 else rows)
    if width not in (2, 3):
        raise ModelError(f"{table.at(rows[-1])}: {width} cells, but a list has i j, or i j value, on each line")
    rows, doubt = (rows, "") if named else _below_titles(table, rows, width)
    for row in rows:
        if len(row.cells) != width:
            table.refuse_length(row, width)
        table.require_numbers(row, 2)
    pairs = [(_label(table, row, 0, wanted), _label(table, row, 1, wanted)) for row in rows]
    values = numeric([row.values[2] for row in rows], table.name) if width == 3 else np.ones(len(rows))
    doubt = doubt or ("" if named else _size_line(rows, pairs))

    first: dict[tuple[Hashable, Hashable], int] = {}
    fault = repeated = ""
    for k, pair in enumerate(pairs):
        if (earlier := first.setdefault(pair, k)) != k:
            again = f"{table.at(rows[k])}: the pair {pair!r} is already on line {rows[earlier].line}"
            repeated = repeated or f"{again}; it counts once"
            if values[k] != values[earlier]:
                fault = fault or f"{again}, with another value; keep one of the two"
    verdict = _reconcile(rows, first, values, table.name) if wanted.hermitian else Verdict()

    known: dict[Hashable, int] = {}
    ends = np.array([known.setdefault(label, len(known)) for pair in first for label in pair], np.int32)
    entries = Entries(tuple(known), ends[::2], ends[1::2], values[list(first.values())], {})
    if doubt and wanted.layout is None:
        fault = (
            f"{table.at(rows[0])}: {brief(' '.join(rows[0].cells))} may be a pair of sites or {doubt}. "
            'Pass layout="edges" if it is a pair; if not, put # before it'
        )
    elif len(rows) == width and 0 < sum(row.words for row in rows) < 2 * width and not (named or wanted.layout):
        row = next(row for row in rows if row.words)
        fault = (
            f"{table.at(row)}: {brief(row.cells[row.values.index(None)])} may be a site of a list, or a damaged entry "
            'of a matrix. Pass layout="edges", or correct it'
        )
    if named:
        evidence = Evidence.NAMED if named > 1 else Evidence.SOUND
    elif ends_in(table.comment_above(rows[0])) == (0, 1):
        evidence = Evidence.NAMED
    else:
        odd = verdict.fault or repeated or not values.all() or (width == 2 and any(i == j for i, j in pairs))
        evidence = Evidence.WEAK if odd else Evidence.OPEN if doubt else _evidence(list(known), rows)
    unlinked = width == 2 and len(known) == 2 * len(rows) > 2 and all(row.values[1] is not None for row in rows)
    if unlinked and evidence == Evidence.WEAK and wanted.layout is None:
        fault = fault or (
            f"{table.at(rows[0])}: no two lines share a site, so this may be a value for each site, and no network. "
            'Pass layout="edges" if each line is a pair of sites'
        )
    description = f"a list of {len(rows)} line{'s' * (len(rows) > 1)} of {'i j value' if width == 3 else 'i j'}"
    warning = ". ".join(filter(None, [repeated, verdict.warning]))
    return Candidate("edges", description, evidence, entries, None, fault or verdict.fault, warning)


def _evidence(labels: list[Hashable], rows: list[Row]) -> Evidence:
    """Sites are usually words, or numbered from 0 or 1 without gaps; the entries of a matrix seldom are."""
    numbers = sorted(label for label in labels if isinstance(label, int))
    gapless = len(numbers) == len(labels) and numbers[-1] - numbers[0] < len(labels)
    if not numbers or (gapless and (numbers[0] in (0, 1) or len(numbers) > 3)):
        return Evidence.SOUND
    # Two pairs that share a site are a symmetric 2×2 matrix by their nature, so symmetry is no evidence.
    chain = len(rows) == len(rows[0].cells) == 2 and len(numbers) == 3 and numbers[0] > 0
    return Evidence.OPEN if chain and all(cell.isdigit() for row in rows for cell in row.cells) else Evidence.WEAK


def _label(table: Table, row: Row, k: int, wanted: Wanted) -> Hashable:
    label = to_label(row.cells[k], row.values[k])
    if label == "":
        raise ModelError(f"{table.at(row)}: cell {k + 1} is empty; a list needs two sites on each line")
    if isinstance(label, int) or wanted.layout or is_tuple(label):
        return label
    if all(to_number(piece) is not None for piece in label.split()) or NO_NUMBER.fullmatch(label):
        raise ModelError(f'{table.at(row)}: {label} is hardly the name of a site; if it is one, pass layout="edges"')
    return label


def _simple(cells: list[str]) -> list[str]:
    return [re.sub(r"[\W_]", "", cell).lower() for cell in cells]


def ends_in(cells: list[str]) -> tuple[int, int] | None:
    """The columns of a header that hold the two sites."""
    names = _simple(cells[:20])
    return next(((names.index(a), names.index(b)) for a, b in _ENDS if a in names and b in names), None)


def _below_header(table: Table) -> tuple[list[Row], int]:
    """The rows below a header such as source, target, weight, in that order; and the length of its first name."""
    for k, header in enumerate(table.rows[:20]):
        if header.numbers and not header.is_prose:
            break
        ends, body = ends_in(header.cells), table.rows[k + 1 :]
        if header.numbers or ends is None:
            continue
        if not body:
            raise ModelError(f"{table.at(header)}: a header with nothing below it")
        if len(header.cells) != usual_length(body) and (table.separator == " " or len(header.cells) < 3):
            continue  # a title, such as "couplings from site to site"
        if any(header.cells[end] in row.cells for row in table.rows if row is not header for end in ends):
            break  # sites that are called i and j, or source and target
        rest = [c for c, name in enumerate(_simple(header.cells)) if c not in ends and name not in _ASIDES]
        if len(rest) > 1:
            raise ModelError(
                f"{table.at(header)}: {len(rest)} columns beside the two sites; keep one, with the coupling, "
                "and write a complex one as 1+2j"
            )
        columns = [*ends, *rest]
        for row in body:
            if len(row.cells) > len(header.cells) or len(row.cells) <= max(columns):
                table.refuse_length(row, len(header.cells))
        picked = [Row(row.line, [row.cells[c] for c in columns], [row.values[c] for c in columns]) for row in body]
        return picked, len(header.cells[ends[0]])
    return table.rows, 0


def _below_titles(table: Table, rows: list[Row], width: int) -> tuple[list[Row], str]:
    """The rows below any titles, and what else the first of them might be."""
    start = next((k for k, row in enumerate(rows) if len(row.cells) == width and None not in row.values[2:]), 0)
    mentions: dict[str, int] = {}
    for row in rows[start:]:
        for cell in row.cells[:2]:
            mentions[cell] = mentions.get(cell, 0) + 1
    doubt = ""
    if width == 2 and start + 1 < len(rows):
        top, rest = rows[start], rows[start + 1 :]
        strange = [mentions[cell] == 1 and value is None for cell, value in zip(top.cells, top.values, strict=True)]
        numbered = not any(row.words for row in rest if len(row.cells) == 2)
        if all(strange) and numbered:
            start += 1
        elif (any(strange) and numbered) or (all(strange) and max(mentions.values()) > 1):
            doubt = "a title"
    count = len(rows) - start
    for row in rows[:start]:
        if row.values == [count] or (row is rows[start - 1] and _gives_size(row, rows[start:])):
            continue
        names_a_site = row.cells[0] in mentions or (not row.numbers and any(c in mentions for c in row.cells[1:2]))
        if not row.is_prose or (abs(len(row.cells) - width) <= 1 and names_a_site):
            if len(row.cells) != width:
                table.refuse_length(row, width)
            table.require_numbers(row, 2)
    return rows[start:], doubt


def _gives_size(row: Row, below: list[Row]) -> bool:
    """Whether a row reads N, N M or N N M, above M lines on N sites."""
    ends = [value for line in below for value in line.values[:2]]
    if not ends or not all(isinstance(value, float) for value in ends):
        return False
    top = max(value.real for value in ends if value is not None)
    return any(row.values in ([n], [n, len(below)], [n, n, len(below)]) for n in (top, top + 1))


def _size_line(rows: list[Row], pairs: list[tuple[Hashable, Hashable]]) -> str:
    return "the numbers of sites and of lines" if len(pairs) > 2 and _gives_size(rows[0], rows[1:]) else ""


def _reconcile(rows: list[Row], first: dict[tuple[Hashable, Hashable], int], values: np.ndarray, name: str) -> Verdict:
    """Check the pairs that are given in both directions, and average them in `values`."""
    twins = np.array([(k, other) for (i, j), k in first.items() if (other := first.get((j, i), -1)) > k], int)
    up, down = twins.reshape(-1, 2).T

    def entry(k: int) -> Entry:
        return Entry(rows[k].cells[-1], f"line {rows[k].line}")

    verdict = compare(values[up], values[down], name, lambda k: (entry(up[k]), entry(down[k])))
    if not verdict.fault:
        values[up] = mean(values[up], values[down])
        values[down] = values[up].conj()
    return verdict
