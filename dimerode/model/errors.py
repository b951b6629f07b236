"""The errors that dimerode raises."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class ModelError(ValueError):
    """The input is wrong. The message says what was given, where, and what to do."""


class SolverError(RuntimeError):
    """A run cannot go on."""


class CannotCheck(ModelError):
    """The run is sound, but no independent solution of it can be had in reasonable time."""


@contextmanager
def within(where: str) -> Iterator[None]:
    """Put a place before any complaint."""
    try:
        yield
    except ModelError as error:
        raise type(error)(f"{where}: {error}") from None


def suggest(word: object, choices: Iterable[object]) -> str:
    """A clause that offers the choice nearest to a misspelt word, or nothing."""
    near = get_close_matches(str(word), [str(choice) for choice in choices], n=1)
    return f"; did you mean {near[0]!r}?" if near else ""
