"""The errors that dimerode raises."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import NamedTuple


class Remedy(NamedTuple):
    """What to do about an error, for someone who writes Python and for someone who writes a study file."""

    python: str
    study: str


class _Explained(Exception):
    """An error that keeps its cause and its remedy apart, so that a study can give the remedy in its own words."""

    def __init__(self, cause: str, remedy: Remedy | str = "") -> None:
        self.cause = cause
        self.remedy = Remedy(remedy, remedy) if isinstance(remedy, str) else remedy
        joint = ". " if self.remedy.python[:1].isupper() else "; "
        super().__init__(cause + joint + self.remedy.python if self.remedy.python else cause)


class ModelError(_Explained, ValueError):
    """The input is wrong. The message says what was given, where, and what to do."""


class SolverError(_Explained, RuntimeError):
    """A run cannot go on."""


class CannotCheck(ModelError):
    """The run is sound, but no independent solution of it can be had in reasonable time."""


@contextmanager
def within(where: str) -> Iterator[None]:
    """Put a place before any complaint."""
    try:
        yield
    except ModelError as error:
        raise type(error)(f"{where}: {error.cause}", error.remedy) from None


@contextmanager
def study_words() -> Iterator[None]:
    """Give any remedy in the words of a study file."""
    try:
        yield
    except (ModelError, SolverError) as error:
        raise type(error)(error.cause, error.remedy.study) from error.__cause__


def suggest(word: object, choices: Iterable[object]) -> str:
    """A clause that offers the choice nearest to a misspelt word, or nothing."""
    near = get_close_matches(str(word), [str(choice) for choice in choices], n=1)
    return f"; did you mean {near[0]!r}?" if near else ""
