"""The paper's solution of a constant network in the Laplace domain: the transform, its inverse, and its poles."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dimerode.tasks.laplace import invert, modes, transform

__all__ = ["invert", "modes", "transform"]


def __getattr__(name: str) -> object:
    """The public functions are tasks, which import this room, so they are fetched on first use."""
    if name in __all__:
        return getattr(import_module("dimerode.tasks.laplace"), name)
    raise AttributeError(f"module 'dimerode.laplace' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
