"""Choosing among the ways to read a file. A reading wins on evidence; a tie is put to the user."""

import inspect
import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from enum import Enum
from typing import Any, NamedTuple

from dimerode.model.errors import ModelError, suggest, within
from dimerode.model.network import Network
from dimerode.model.numbers import brief


class Evidence(Enum):
    """How well the content bears a reading out."""

    NAMED = "the file says so"
    SOUND = "the content would hardly fit by chance"
    WEAK = "the content fits, as it might by chance"
    GUESS = "as WEAK, but never taken unless the user asks for it"
    OPEN = "the content can neither bear it out nor rule it out"


class Candidate(NamedTuple):
    """One way to read a file. Its `fault` and `warning` are raised only if it is chosen."""

    layout: str
    description: str
    evidence: Evidence
    couplings: Any
    labels: Sequence[Hashable] | None = None  # of a matrix's rows, where the file gives them
    fault: str = ""
    warning: str = ""


class Reading(NamedTuple):
    """A network, the layout that reads it again, and a line on how its file was read."""

    network: Network
    layout: str
    description: str


def check_layout(layout: Any, known: Iterable[str]) -> None:
    """Refuse a layout that does not exist."""
    if layout is not None and layout not in (known := list(known)):
        raise ModelError(f"layout is {brief(layout)}, which is none of {', '.join(known)}{suggest(layout, known)}")


def choose(candidates: list[Candidate], name: str, same: Callable[[Candidate, Candidate], bool]) -> Candidate:
    """The one reading that the content bears out best."""
    tiers = ({Evidence.NAMED}, {Evidence.SOUND, Evidence.OPEN}, set(Evidence))
    best = next((tier for tier in tiers if any(c.evidence in tier - {Evidence.OPEN} for c in candidates)), tiers[-1])
    first, *others = (c for c in candidates if c.evidence in best)
    rivals = [first, *(c for c in others if not same(first, c))]
    if len(rivals) == 1 and first.evidence != Evidence.GUESS:
        return first
    options = "; or ".join(f'layout="{c.layout}" for {c.description}' for c in rivals)
    if len(rivals) == 1:
        raise ModelError(
            f"{name} is ambiguous: it may be a matrix with extra columns, or a larger one that has lost rows. "
            f"Pass {options}; or restore the rows"
        )
    raise ModelError(f"{name} is ambiguous: its content fits {len(rivals)} readings. Pass {options}")


def accept(candidate: Candidate) -> Candidate:
    """Raise what the chosen reading has to say."""
    if candidate.fault:
        raise ModelError(candidate.fault)
    if candidate.warning:
        warnings.warn(candidate.warning, stacklevel=4)
    return candidate


def build_network(couplings: Any, name: str, keywords: dict[str, Any]) -> Network:
    """The network of a file's couplings, with the file named in any complaint."""
    known = list(inspect.signature(Network).parameters)[1:]
    for keyword in keywords.keys() - known:
        raise ModelError(f"reading {name}: a Network takes no {keyword!r} here{suggest(keyword, known)}")
    with within(f"reading {name}"):
        return Network(couplings, **keywords)
