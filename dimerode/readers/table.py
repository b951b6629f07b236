"""Text as rows of cells: comments, separators and decimal marks. Nothing here knows what the rows mean."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple, NoReturn

from dimerode.model.errors import ModelError
from dimerode.model.limits import require_memory
from dimerode.model.numbers import brief
from dimerode.readers.cells import NO_NUMBER, TWO_WAY, UNSIGNED, to_number

_BYTES_PER_CELL = 250
_LINE_END = re.compile("[\n\x0b\x0c\x85\u2028\u2029]")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")
_PLAIN = re.compile(r"[-+0-9.eE \t,;]*+")
_GROUP = r'"[^"]*+"|\([^()]{0,200}+\)'  # separators mean nothing in here
_MARK = r"(?:#(?!N/A|NUM!|REF!|DIV/0|VALUE!|NAME\?)|[%!]|//)"  # a spreadsheet's errors are no comments
_COMMENT = re.compile(rf'"[^"]*+"|(^{_MARK}|(?<=\s){_MARK}|(?<=[0-9])(?<!\.[0-9])#(?=\s)|(?<=[,;])#\s)')
_QUOTED_COMMENT = re.compile(r'"[#%!] [^"]*+"')
_RULE = re.compile(r"[-=_+|:,;\s]*+|```\w*+")
_ATTRIBUTES = re.compile(r"\{(?:'[^{}]*+)?\}$")  # networkx writes 1 2 {'weight': 0.5}
_WEIGHT = re.compile(r"'weight': (?:np\.\w++\()?(\([^()]*+\)|[^,(){}]++)")
# An array as it stands in a program: H = np.array([[0, 1], [1, 0]], dtype=complex), or H = [0 1; 1 0]
_ARRAY_START = re.compile(r"\s*+(?:\w++\s*+=\s*+)?(?:(?:\w++\.)?(?i:array|asarray|matrix|qobj)\(\s*+)?(?=[\[{])")
_ARRAY_END = re.compile(r"(?<=\])(?:,\s*+dtype=[\w.]++)?\)[;\s]*+$")
_BRACKET = re.compile(r"(?<![^\s=*(])\[|\](?!\w)")  # at the edge of an array, not within a label
_ROW_END = re.compile(r";|[]}][,\s]*+[\[{]")
_FACTOR = re.compile(r"\s*+1\.0++e[-+][0-9]++ \*\s*+")  # MATLAB displays it above a matrix
_DECIMAL_COMMA = re.compile(r"[-+−–]?[0-9][0-9.]*+,[0-9][0-9.]*+(?:[eEdD][-+−–]?[0-9]++)?")
_RUN_TOGETHER = re.compile(rf"[-+]?(?=[0-9]*+\.){UNSIGNED}(?:-(?=[0-9]*+\.){UNSIGNED})++")


class Row(NamedTuple):
    """A line's cells, without the empty ones at its end. A word or an empty cell has the value None."""

    line: int
    cells: list[str]
    values: list[complex | None]

    @property
    def numbers(self) -> int:
        return len(self.values) - self.values.count(None)

    @property
    def words(self) -> int:
        return self.values.count(None) - self.cells.count("")

    @property
    def is_prose(self) -> bool:
        """Whether it may be a title, as opposed to a row of numbers with a fault in it."""
        return self.words >= self.numbers and not any(map(NO_NUMBER.fullmatch, self.cells))

    def is_damaged(self, width: int) -> bool:
        """Whether it is as long as the rows below it, and has a number where a title such as "Table 1" has none."""
        fraction = any(
            value is not None and not cell.isdigit() for cell, value in zip(self.cells, self.values, strict=True)
        )
        return len(self.cells) == width and (self.values[0] is not None or fraction)


class Table(NamedTuple):
    """The rows of a file that hold anything."""

    name: str
    rows: list[Row]
    separator: str  # a space stands for any white space
    comments: dict[int, str]

    def at(self, row: Row) -> str:
        """A place, for a message."""
        return f"{self.name}, line {row.line}"

    def comment_above(self, row: Row) -> list[str]:
        """The cells of the last comment before a row, where np.savetxt puts the names of the columns."""
        text = next((text for line, text in reversed(self.comments.items()) if line < row.line), "")
        cells = _split(text, self.separator)
        return cells if len(cells) > 1 else text.split()

    def require_numbers(self, row: Row, first: int = 0) -> None:
        """Refuse a row unless it holds only numbers from column `first` on."""
        if None in row.values[first:]:
            k = row.values.index(None, first)
            what = f"is {brief(row.cells[k])}, which is not a finite number" if row.cells[k] else "is empty"
            raise ModelError(f"{self.at(row)}: cell {k + 1} {what}; correct it, or put # before a line of text")

    def refuse_length(self, row: Row, expected: int) -> NoReturn:
        """Refuse a row that is too long or too short."""
        count = f"{len(row.cells)} cell{'s' * (len(row.cells) != 1)}"
        raise ModelError(
            f"{self.at(row)}: {count} where the other lines call for {expected}; "
            "correct it, or put # before a line that is not part of the table"
        )

    def block(self) -> list[Row]:
        """The rows below any titles, which must be numbers only, and all of one length."""
        start = next((k for k, row in enumerate(self.rows) if not row.is_prose), None)
        if start is None:
            if self.rows[-1].numbers:
                self.require_numbers(self.rows[-1])
            raise ModelError(f"{self.name} holds no rows of numbers")
        width = usual_length(self.rows[start:])
        while start and self.rows[start - 1].is_damaged(width):
            start -= 1
        for row in self.rows[start:]:
            self.require_numbers(row)
            if len(row.cells) != width:
                self.refuse_length(row, width)
        return self.rows[start:]


def usual_length(rows: list[Row]) -> int:
    """The commonest number of cells; in a tie, the largest."""
    return max(Counter(len(row.cells) for row in rows).items(), key=lambda item: item[::-1])[0]


def split_tables(text: str, name: str) -> list[Table]:
    """The table in a text. If each line reads like 1,5 there is a second: one column, with decimal commas."""
    cells = sum(map(text.count, "\n\t,;|")) + min(text.count(" "), len(text) // 8)
    require_memory(cells * _BYTES_PER_CELL, f"reading {name} as text", "save it as .npy, .npz or Matrix Market")
    comments: dict[int, str] = {}
    lines = list(_content(text, name, comments))
    if not lines:
        raise ModelError(f"{name} is empty, or holds only comments")
    first, *others = _separators([line for _, line in lines[-100:]])
    tables = [_table(name, lines, first, comments)]
    for separator in others:
        with suppress(ModelError):
            tables.append(_table(name, lines, separator, comments))
    return tables


def _content(text: str, name: str, comments: dict[int, str]) -> Iterator[tuple[int, str]]:
    """The numbered lines that hold anything, without comments and trailing separators."""
    for number, line in enumerate(_LINE_END.split(_INVISIBLE.sub("", text)), 1):
        rows = [line]
        if not _PLAIN.fullmatch(line):
            if mark := next((match for match in _COMMENT.finditer(line) if match[1]), None):
                line, comment = line[: mark.start()], line[mark.end() :]
                if not line.strip():
                    comments[number] = comment.lstrip("#%! ")
            if _FACTOR.fullmatch(line):
                raise ModelError(
                    f"{name}, line {number}: {line.strip()} is the common factor of a MATLAB display, which drops "
                    "digits; save the numbers with writematrix"
                )
            rows = _without_brackets(line, f"{name}, line {number}")
        for row in rows:
            row = row.rstrip().rstrip(",;| \t")
            if row.replace('""', "").strip(",; \t") and not (_QUOTED_COMMENT.fullmatch(row) or _is_rule(row)):
                yield number, row


def _is_rule(line: str) -> bool:
    return len(line) > 2 and bool(_RULE.fullmatch(line))


def _without_brackets(line: str, place: str) -> list[str]:
    """The rows in a line, without the punctuation of a printed array, or of networkx's edge attributes."""
    if attributes := _ATTRIBUTES.search(line.rstrip()):
        weight = _WEIGHT.search(attributes[0])
        return [line[: attributes.start()] + (weight[1] if weight else "1")]
    start = _ARRAY_START.match(line)
    array = _ARRAY_END.sub("", line[start.end() if start else 0 :])
    if not re.search(r"[][{}]", array):
        return [line]
    array = re.sub(r"\(([^()]*+)\)", lambda m: f"[{m[1]}]" if "," in m[1] else m[1], array)  # a tuple, or (1+2j)
    if not re.fullmatch(r"(?:[-+−0-9.eE,;\s[\]{}]|(?<=[0-9.])(?:im|[ijJ]))*+", array):
        unquoted = re.sub(_GROUP, "", line) if '"' in line else line
        if unquoted.count("[") != unquoted.count("]") and _BRACKET.search(unquoted):
            raise ModelError(
                f"{place}: {brief(line.strip())} is part of an array, but holds more than numbers; "
                "write the numbers out, or put # before a line of text"
            )
        return [line]
    if "," not in array and "." in array:  # NumPy pads the real part: [1. +0.5j  0.5+0.j ]
        array = re.sub(r"(?<=[0-9.]) ++(?=[-+][0-9.e+-]{1,40}+j)", "", array)
    return [re.sub(r"[][{}]", " ", row) for row in _ROW_END.split(array)]


def _separators(lines: list[str]) -> list[str]:
    """The separator that most of the lines use. Lines of numbers outvote titles."""
    votes: Counter[str] = Counter()
    lone_commas = 0
    for whole in lines:
        line = re.sub(_GROUP, "0", whole[:2000])
        pieces = line.split()
        weight = 1 + 3 * sum(to_number(piece) is not None for piece in re.split(r"[\s,;|]", line))
        commas = [piece for piece in pieces[: -1 if len(whole) > 2000 and len(pieces) > 1 else None] if "," in piece]
        if ";" in line or "|" in line:
            votes[";" if ";" in line else "|"] += weight
        elif "\t" in line.strip() and not re.search(r", *+\t|\t *+,", line):
            # In "A B<tab>1" the space separates too.
            votes[" " if re.fullmatch(r"\S++ ++\S++\t++[-+0-9.,]++", line) else "\t"] += weight
        elif not all(_DECIMAL_COMMA.fullmatch(piece) for piece in commas):
            votes[","] += weight
        elif len(pieces) > 1:
            votes[" "] += weight
        elif commas:
            lone_commas += weight
    best, count = votes.most_common(1)[0] if votes else (" ", 0)
    if lone_commas and lone_commas >= count and len(lines[-1].split()) == 1:
        return [",", " "]
    return [best]


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        if _PLAIN.fullmatch(line):
            return line.split()
        line = re.sub(r"(?<=[0-9.]) ([-+−]) (?=[0-9.eE+-]{1,40}+[ij])", r"\1", line)  # 1.0 + 2.0i
        return [_unquote(cell) for cell in re.findall(rf"(?:{_GROUP}|\S)++", line)]
    if '"' in line or "(" in line:
        cells = re.findall(rf"((?:{_GROUP}|[^{separator}])*+)[{separator}]", line + separator)
    else:
        cells = line.split(separator)
    cells = [cell.strip() for cell in cells]
    if '"' in line or "'" in line:
        cells = [_unquote(cell) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _unquote(cell: str) -> str:
    if len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "\"'":
        return cell[1:-1].replace(cell[0] * 2, cell[0]).strip()
    return cell


def _row(number: int, line: str, separator: str) -> Row:
    cells = _split(line, separator)
    if _PLAIN.fullmatch(line):
        try:
            floats = list(map(float, cells))
            if math.isfinite(sum(floats)):
                return Row(number, cells, [*floats])
        except ValueError:
            pass
    if separator in " \t":
        cells = [piece for cell in cells for piece in _pieces(cell)]
    return Row(number, cells, list(map(to_number, cells)))


def _pieces(cell: str) -> list[str]:
    """The numbers in a cell where spaces are mixed with tabs, or where fixed columns touch: 12410.0-106.0."""
    if _RUN_TOGETHER.fullmatch(cell):
        return re.findall(rf"[-+]?{UNSIGNED}", cell)
    if " " in cell and all(to_number(piece) is not None for piece in cell.split()):
        return cell.split()
    return [cell]


def _table(name: str, lines: list[tuple[int, str]], separator: str, comments: dict[int, str]) -> Table:
    rows = [row for number, line in lines if (row := _row(number, line, separator)).cells]
    if not rows:
        raise ModelError(f"{name} is empty, or holds only comments")
    table = Table(name, _without_padding(rows, separator), separator, comments)
    if separator != "," or any('"' in line for _, line in lines):
        _check_decimal_marks(table)
    return table


def _without_padding(rows: list[Row], separator: str) -> list[Row]:
    """Drop empty columns, and the empty cells left by tabs that only align the text. Others keep their meaning."""
    start = next((k for k, row in enumerate(rows) if len(row.cells) > 1), 0)  # titles may stand in the margin
    body = rows[start:]
    if not any("" in row.cells for row in body):
        return rows
    data = [row for row in body if row.numbers] or body
    filled = {len(row.cells) - row.cells.count("") for row in data}
    if separator == "\t" and len(filled) == 1 and (len(data) != max(len(row.cells) for row in data)):
        keep = None
    else:
        keep = {k for row in body for k, cell in enumerate(row.cells) if cell}
        if data[0].cells[0] == "" and not data[-1].words and data[-1].cells.count("") > data[0].cells.count(""):
            return rows  # an upper triangle whose first column is empty may lack its diagonal
    trimmed = []
    for row in body:
        columns = [k for k, cell in enumerate(row.cells) if (cell if keep is None else k in keep)]
        trimmed.append(Row(row.line, [row.cells[k] for k in columns], [row.values[k] for k in columns]))
    return rows[:start] + trimmed


def _check_decimal_marks(table: Table) -> None:
    """Refuse 12,410 or 12.410 unless the rest of the table shows that its mark is a decimal one."""
    rows = [row for row in table.rows if row.values[-1] is not None]
    if not any("," in "".join(row.cells) for row in rows):
        return
    marks: set[str] = set()
    unclear: dict[str, tuple[Row, str]] = {}
    for row in rows:
        for cell, value in zip(row.cells, row.values, strict=True):
            if isinstance(value, float) and ("," in cell or "." in cell):
                mark = max(",.", key=cell.rfind)
                if TWO_WAY.fullmatch(cell):
                    unclear.setdefault(mark, (row, cell))
                else:
                    marks.add(mark if cell.count(mark) == 1 else ",.".replace(mark, ""))
    for mark, (row, cell) in unclear.items():
        if (marks | unclear.keys()) - {mark} or not (marks or mark == "." or table.separator == ";"):
            raise ModelError(
                f"{table.at(row)}: {cell} may mean {cell.replace(mark, '')} or {float(cell.replace(',', '.')):g}; "
                "save the table without thousands separators, and with decimal points"
            )
