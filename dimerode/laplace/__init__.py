"""The paper's solution of a constant network in the Laplace domain: the transform, its inverse, and its poles."""

from dimerode.laplace.runs import invert, modes, transform

__all__ = ["invert", "modes", "transform"]
