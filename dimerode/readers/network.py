"""A file's bytes as a network: which format it is in, and which reading of a table its content bears out."""

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from dimerode.model.couplings import Entries, read_couplings
from dimerode.model.errors import ModelError
from dimerode.model.labels import Labels
from dimerode.model.network import model_of
from dimerode.readers.arrays import read_matrix_market, read_npy, read_npz
from dimerode.readers.choice import Candidate, Evidence, Reading, accept, build_network, check_layout, choose
from dimerode.readers.edges import edge_candidate, ends_in
from dimerode.readers.graphs import read_gml, read_graphml
from dimerode.readers.matrices import Wanted, matrix_candidates, require_diagonal, square
from dimerode.readers.symmetry import Entry
from dimerode.readers.table import Table, split_tables, usual_length
from dimerode.readers.text import decode

LAYOUTS = ("matrix", "upper", "lower", "labelled", "edges", "graphml", "gml")


def parse_network(data: bytes, name: str, layout: str | None = None, **network_keywords: Any) -> Reading:
    """The network in the bytes of the file `name`. `sites` renames a matrix's rows, or reorders its own labels."""
    found = accept(_read(data, Wanted(name, layout, bool(network_keywords.get("hermitian", True)))))
    couplings, sites = found.couplings, network_keywords.get("sites")
    if found.labels is not None and sites is None:
        network_keywords["sites"] = found.labels
    elif found.labels is not None:
        sites = network_keywords["sites"] = build_network({}, name, {"sites": sites}).sites
        if set(found.labels) <= set(sites):
            couplings = _by_label(found)
        else:
            _require_renaming(found.labels, sites, name)
    network = build_network(couplings, name, network_keywords)
    counted = ", its sites counted from 0" * isinstance(model_of(network).places.labels.values, range) * (sites is None)
    return Reading(network, found.layout, found.description + counted)


def _require_renaming(labels: Sequence[Hashable], sites: Sequence[Hashable], name: str) -> None:
    """A misspelt reordering must not give one site's name to another. Numbers may shift, as from 0…N−1 to 1…N."""
    words = {label for label in labels if isinstance(label, str)}
    if any(new in words and new != old for old, new in zip(labels, sites, strict=False)):
        lost = min(set(labels) - set(sites), key=str)
        raise ModelError(f"sites reorders the labels of {name}, but lacks {lost!r}; give them all, or only new names")


def parse_couplings(data: bytes, name: str, layout: str | None = None, hermitian: bool = True) -> Any:
    """The couplings in a file, for an entry of `drives`: by label if the file has labels, and otherwise by row."""
    return _by_label(accept(_read(data, Wanted(name, layout, hermitian))))


def _by_label(found: Candidate) -> Entries:
    entries = read_couplings(found.couplings, "couplings")
    return entries if found.labels is None else entries._replace(labels=tuple(Labels(found.labels).values))


def _read(data: bytes, wanted: Wanted) -> Candidate:
    name = wanted.name
    check_layout(wanted.layout, LAYOUTS)
    if data.startswith(b"\x93NUMPY"):
        return _from_array(read_npy(data, name), ".npy", wanted)
    if data.startswith(b"PK\x03\x04"):
        return _from_array(read_npz(data, name), ".npz", wanted)
    text = decode(data, name)
    if banner := re.search(r"^[ \t]*+%%?MatrixMarket", text, re.IGNORECASE | re.MULTILINE):
        blanked = "\n" * text.count("\n", 0, banner.start()) + text[banner.start() :]
        return _from_array(read_matrix_market(blanked, name), "Matrix Market", wanted)
    if re.match(r"\s*+<(\?xml|!--|!DOCTYPE|graphml)", text) or wanted.layout == "graphml":
        return _as_wanted([read_graphml(text, data, name)], wanted)
    if re.search(r"(?<!\S)graph\s*+\[\s*+[\w#\]]", re.sub(r"(?m)^#.*", "", text[:10_000])) or wanted.layout == "gml":
        return _as_wanted([read_gml(text, name)], wanted)
    return _from_text(text, wanted)


def _from_array(array: Any, kind: str, wanted: Wanted) -> Candidate:
    is_square = array.ndim == 2 and array.shape[0] == array.shape[1] > 0
    if not sparse.issparse(array) and (not is_square or wanted.layout in ("edges", "labelled")):
        if array.ndim not in (1, 2) or not array.size:
            raise ModelError(f"{wanted.name} holds an array of shape {array.shape}; save a square matrix")
        rows = (array + 0).reshape(len(array), -1).tolist()
        text = "\n".join(" ".join(map(_spell, row)) for row in rows)
        found = _from_text(text, wanted)
    else:
        with np.errstate(all="ignore"):
            matrix = sparse.csr_array(array.astype(complex if array.dtype.kind == "c" else float))
        read_couplings(matrix, wanted.name)  # refuses what is not finite

        def entry(i: int, j: int) -> Entry:
            return Entry(_spell(matrix[i, j]), f"row {i + 1}, column {j + 1}")

        found = _as_wanted([square(matrix, wanted, entry)], wanted)
    return found._replace(description=f"{found.description} ({kind})")


def _spell(value: complex) -> str:
    return str(value if value.imag else value.real)


def _from_text(text: str, wanted: Wanted) -> Candidate:
    table, *columns = split_tables(text, wanted.name)
    if wanted.layout is None:
        require_diagonal(table)
    candidates = [] if wanted.layout == "edges" else list(matrix_candidates(table, wanted))
    edges = no_list = None
    if wanted.layout in (None, "edges"):
        try:
            edges = edge_candidate(table, wanted)
        except ModelError as error:
            if _is_headed(table) and all(found.labels is None for found in candidates):
                raise
            no_list = error
    if columns and wanted.layout != "edges":  # each line reads like 1,5: a pair of sites, or one number
        [column] = columns
        fractions = any(re.match(r"[-−–]|[0-9]++,0[0-9]", row.cells[0]) for row in column.rows)
        fractions = fractions and (edges is None or edges.evidence == Evidence.WEAK)
        for found in matrix_candidates(column, wanted):
            if found.couplings.shape[0] > 1 and (found.evidence == Evidence.SOUND or fractions or wanted.layout):
                candidates.append(found._replace(description=f"{found.description}, with decimal commas"))
        if fractions and edges and not candidates:
            try:
                _explain(column, wanted, None)
            except ModelError as error:
                raise ModelError(f'{error}. If each line is a pair of sites, pass layout="edges"') from None
    if edges:
        if edges.evidence == Evidence.SOUND and len(table.rows[-1].cells) == 2:
            # The chain 0 1, 1 2, 2 3 is by its nature a header above a symmetric matrix.
            candidates = [found for found in candidates if found.layout != "labelled"]
        candidates.append(edges)
    if not candidates:
        _explain(table, wanted, no_list)
    return _as_wanted(candidates, wanted)


def _is_headed(table: Table) -> bool:
    """Whether a line near the top begins like the header of a list."""
    return any(ends_in(row.cells) == (0, 1) for row in table.rows[:20])


def _as_wanted(candidates: list[Candidate], wanted: Wanted) -> Candidate:
    """The reading that the user names, or else the one that the content bears out."""
    if wanted.layout is None:
        return choose(candidates, wanted.name, _same)
    named = [found for found in candidates if found.layout == wanted.layout]
    if wanted.layout == "matrix":
        # Labels and triangles are matrices too; and columns are left out only if nothing else fits.
        general = [found for found in candidates if found.layout in LAYOUTS[:4] and found.layout != "matrix"]
        named = named if any(not found.fault for found in named) else general or named
    elif not named and wanted.layout == "labelled":
        named = [found for found in candidates if found.labels is not None]
    elif not named and wanted.layout in ("upper", "lower"):
        named = [found for found in candidates if found.layout == "labelled" and wanted.layout in found.description]
    if not named:
        raise ModelError(
            f'{wanted.name} does not have layout="{wanted.layout}": it reads as {candidates[0].description}, '
            f'which is layout="{candidates[0].layout}"'
        )
    return min(named, key=lambda found: list(Evidence).index(found.evidence))


def _same(a: Candidate, b: Candidate) -> bool:
    """Whether two readings give the same network, as the matrix and the list 0 1, 1 0 do."""
    with suppress(ModelError):
        x, y = (build_network(c.couplings, "", {"sites": c.labels, "hermitian": False}) for c in (a, b))
        return x.sites == y.sites and not (x.matrix() != y.matrix()).nnz and a.fault == b.fault
    return False


def _explain(table: Table, wanted: Wanted, no_list: ModelError | None) -> NoReturn:
    """Say what is most likely wrong with a table that has no reading."""
    width = usual_length([row for row in table.rows if not row.is_prose] or table.rows)
    rows = table.rows[
        next(
            (k for k, row in enumerate(table.rows) if row.numbers > 1 or not row.is_prose or row.is_damaged(width)), 0
        ) :
    ]
    listed = width in (2, 3) and (len(rows) > width + 1 or rows[-1].words > 1 or len(rows) == 1)
    if no_list and (wanted.layout == "edges" or listed):
        raise no_list
    labelled = 2 * sum(row.values[0] is None for row in rows) > len(rows) > 1
    if (
        len(rows) == width > 2
        and [cell for cell in rows[0].cells if cell] == [row.cells[0] for row in rows[1:]]
        and (labelled or "".join(rows[0].cells).isdigit())
    ):
        rows, labelled = rows[1:], True  # a header
    lengths = [len(row.cells) for row in rows]
    shapes = [
        [width] * len(rows),
        [k + 1 + labelled for k in range(len(rows))],
        [lengths[0] - k for k in range(len(rows))],
    ]
    expected = max(shapes, key=lambda shape: sum(a == b for a, b in zip(shape, lengths, strict=True)))
    for k, (row, length) in enumerate(zip(rows, expected, strict=True)):
        below_diagonal = k if not any(row.cells[labelled : labelled + k]) else 0
        table.require_numbers(row, labelled + below_diagonal)
        if len(row.cells) != length:
            table.refuse_length(row, max(length, 0))
    place = f"{table.name}, lines {rows[0].line} to {rows[-1].line}" if len(rows) > 1 else table.at(rows[0])
    if len(rows) == 1 or max(lengths) == 1:
        cause = f"{sum(lengths)} numbers make neither a square matrix nor a triangle"
    elif labelled and rows[-1].cells[0] and max(lengths) == len(rows) + 1:
        raise ModelError(
            f"{place}: the labels of the rows repeat, or differ from those above the columns; correct them"
        )
    else:
        cause = f"{len(rows)} rows of up to {max(lengths) - labelled} numbers are not a square matrix or a triangle"
        cause += "" if wanted.layout else ", nor a list of i j value"
    raise ModelError(f"{place}: {cause}; look for a lost or extra row. For a frame on each line, use read_trajectory")
