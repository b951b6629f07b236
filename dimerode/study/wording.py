"""Remedies in the words of a study file, where a message gives them in Python's."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dimerode.model.errors import ModelError

_WORDS: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"give it in params": "give it under [params]",
    r"dm\.Normal or dm\.Uniform": "{ mean = 0, sigma = 1 } or { low = 0, high = 1 }",
    r"ensemble=dm\.Ensemble\(samples, .*\)": "an [ensemble] that has samples = N, average=True and trajectories=True",
    r"dm\.Execution\(store=\.\.\.\)": "a store under [execution]",
    r" with network\.replace\(.*\)": " from [network]",
    r"dm\.Samples( or a callable)?|(?<=or use )a callable": "samples",
    r"use read_trajectory": "use trajectory and timestep in place of file",
    r"\{label: amplitude\}": "{ label = amplitude }",
    r"(dm\.laplace\.transform) or invert": r"\1 or dm.laplace.invert",
    r"dm\.(?:laplace\.)?(simulate|efficiency|propagator|floquet|modes|transform|invert)\b": r'task = "\1"',
    r"\b([Pp])ass (?=\w+=)": lambda found: "Set " if found[1] == "P" else "set ",
    r"\b(\w+)=(True|False)\b": lambda found: f"{found[1]} = {found[2].lower()}",
}


@contextmanager
def study_words() -> Iterator[None]:
    """Reword any complaint for someone who has written no Python."""
    try:
        yield
    except ModelError as error:
        message, *quoted = re.split(r"(?=, in ['\"])", error.cause, maxsplit=1)  # a quoted line stays as it was typed
        for python, toml in _WORDS.items():
            message = re.sub(python, toml, message)
        raise type(error)("".join([message, *quoted]), error.remedy.study) from None
