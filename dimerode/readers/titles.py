"""The lines above a table: which are only text, which hold data, and what the names in a header mean."""

import re
from collections.abc import Sequence

from dimerode.readers.cells import NO_NUMBER, to_number

# Names of columns, as `stem` spells them.
QUANTITIES = re.compile(
    r"[etxyz]|\w*(?:energy|energies|time)|eps|epsilon|omega|freq|frequency|wavelength|gamma|rates?|decay|dephasing|"
    r"width|sigma|shift|offset|scale|factor|population|amplitude|intensity|position|degree|value"
)
_COUNTERS = re.compile(r"|[ikn]|id|idx|index|no|row|(?:time)?step|frame|snapshot|sample|unnamed")

# With spaces for separators, only its words tell a title of N words from a header of N names.
TITLE_WORDS = re.compile(
    r"\b(hamiltonian|matrix|couplings?|energies|network|model|table|data|dimer|trimer|chain|ring|triangle|"
    r"trajectory|sites|units?|of|the|for|with|from|my)\b|[:=]|^>|\bcm\b",
    re.IGNORECASE,
)

_SITES = r"(?:sites|nodes|vertices)"
_SIZE = re.compile(
    rf"(?:^(?:n|size|rows)|\b{_SITES}) ?[:=] ?([0-9]{{1,9}})\b|^{_SITES} ([0-9]{{1,9}})$"
    rf"|(?<![\w.])([0-9]{{1,9}}) {_SITES}\b(?! (?:per|in each|each))",
    re.IGNORECASE,
)
_NUMBERING = re.compile(r"[0-9]{1,2}")
_YEAR = re.compile(r"(?:19|20)[0-9]{2}")
_SHORTEST_WORD = 3  # "Fig 2" is a caption, but "A 2" and "E1 2" give values
_LONGEST_TITLE = 2000  # characters that are looked at


def stem(name: str) -> str:
    """The first letters of a column's name, without its number or unit: "Time (fs)" and "time_2" are "time"."""
    letters = re.search(r"[^\W\d_]++", name)
    return letters[0].lower() if letters else ""


def is_counter(name: str) -> bool:
    """Whether a column of this name only counts the lines."""
    return bool(_COUNTERS.fullmatch(stem(name)))


def is_header(cells: Sequence[str]) -> bool:
    """Whether a line is plainly one of column names, such as step, time, J: most are quantities or symbols."""
    known = [cell for cell in cells if stem(cell) and (QUANTITIES.fullmatch(stem(cell)) or is_counter(cell))]
    symbols = [cell for cell in cells if cell not in known and len(stem(cell)) == 1]
    return bool(known) and len(cells) > 1 and 2 * len(known + symbols) > len(cells)


def stated_size(text: str, whole: bool = False) -> int | None:
    """The number of sites that a text such as "N = 7" or "FMO, 7 sites" states, or that is the `whole` of it."""
    text = text[:_LONGEST_TITLE].strip()
    found = _SIZE.fullmatch(text) if whole else _SIZE.search(text)
    return int(next(filter(None, found.groups()))) if found else None


def _pieces(text: str) -> list[str]:
    pieces = re.split(r"[\s=;|]++|(?<![0-9])[:,]|[:,](?![0-9])", text[:_LONGEST_TITLE])
    return [piece for piece in pieces if any(map(str.isalnum, piece)) or NO_NUMBER.fullmatch(piece)]


def _is_number(piece: str) -> bool:
    return to_number(piece) is not None or bool(NO_NUMBER.fullmatch(piece))


def values_in(text: str) -> list[str]:
    """The numbers in a line of text, but for a size, a numbering (Table 1), a year and a temperature."""
    pieces = _pieces(_SIZE.sub("size", text[:_LONGEST_TITLE]))
    values = []
    after_word = False
    for before, piece, after in zip(["", *pieces], pieces, [*pieces[1:], ""], strict=False):
        captioned = len(stem(before)) >= _SHORTEST_WORD and not QUANTITIES.fullmatch(stem(before))
        after_word = after_word or captioned
        incidental = (captioned and _NUMBERING.fullmatch(piece)) or (after_word and _YEAR.fullmatch(piece))
        if _is_number(piece) and not incidental and after != "K":
            values.append(piece)
    return values


def _pattern(text: str) -> str:
    """A line as n for each number and w for each word."""
    return "".join("n" if _is_number(piece) else "w" for piece in _pieces(text))


def is_text(text: str) -> bool:
    """Whether a line holds no values, or is a citation, or a sentence: mostly words, and no two numbers together."""
    pattern = _pattern(text)
    is_citation = any(map(_YEAR.fullmatch, _pieces(text))) and pattern.count("w") > 2 * pattern.count("n")
    is_sentence = pattern.count("w") > pattern.count("n") and "nn" not in pattern and not pattern.startswith("n")
    return is_sentence or is_citation or not values_in(text)


def first_data(lines: Sequence[str]) -> int | None:
    """The position of the first line that holds data. Two with numbers in the same places are rows of a table."""
    seen: dict[str, int] = {}
    for k, line in enumerate(lines):
        if not is_text(line):
            return k
        pattern = _pattern(line)
        if "n" in pattern and stated_size(line) is None and seen.setdefault(pattern, k) != k:
            return seen[pattern]
    return None
