"""A sampled value from a table whose first column is the time."""

from dimerode.model.errors import ModelError, suggest
from dimerode.model.numbers import brief
from dimerode.model.values import Samples
from dimerode.readers.table import Row, Table, split_tables
from dimerode.readers.text import decode


def parse_samples(data: bytes, name: str, column: int | str | None = None, kind: str = "linear") -> Samples:
    """One column in the bytes of the file `name`, given by its header or by its number, the time being number 1."""
    table = split_tables(decode(data, name), name)[0]
    rows = table.block()
    if len(rows) < 2 or len(rows[0].cells) < 2:
        raise ModelError(f"{name} needs two rows or more, each with a time and then a value")
    names = _column_names(table, rows[0])
    if names[:1] == [""]:
        raise ModelError(f"{name} begins with an unnamed column, such as an index; save it with the time first")
    k = _find_column(column, names, len(rows[0].cells), name)
    times: list[float] = []
    for row in rows:
        time = row.values[0]
        if not isinstance(time, float) or (times and time <= times[-1]):
            raise ModelError(f"{table.at(row)}: the time is {row.cells[0]}; times must be real, and must increase")
        times.append(time)
    return Samples(times, [row.values[k] for row in rows], kind)


def _column_names(table: Table, first: Row) -> list[str]:
    """The header, which may have a line of units below it, or may be a comment."""
    above = [row.cells for row in table.rows[:100] if row.line < first.line and len(row.cells) == len(first.cells)]
    named = [cells for cells in above if not all(cell[:1] in "([" for cell in cells)]
    cells = named[-1] if named else table.comment_above(first)
    return cells if len(cells) == len(first.cells) else []


def _find_column(column: int | str | None, names: list[str], width: int, name: str) -> int:
    choices = f"a number from 2 to {width}" + (f", or one of {brief(names[1:])}" if names else "")
    if column is None:
        if width > 2:
            raise ModelError(f"{name} has {width - 1} columns beside the time; give column: {choices}")
        return 1
    if isinstance(column, str) and names[1:].count(column) == 1:
        return names.index(column, 1)
    if type(column) is int and 2 <= column <= width:
        return column - 1
    if column in names[1:]:
        raise ModelError(f"{name} has several columns called {column!r}; give a number from 2 to {width}")
    raise ModelError(f"{name} has no column {brief(column)} of values; give {choices}{suggest(column, names[1:])}")
