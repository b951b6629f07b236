"""Thermal baths for `dm.Network(bath=...)`, and the theories by which they act."""

from dimerode.model.bath import Brownian, Drude, Noise, Ohmic, Tabulated
from dimerode.model.theory import Hierarchy, Redfield

__all__ = ["Brownian", "Drude", "Hierarchy", "Noise", "Ohmic", "Redfield", "Tabulated"]


def __dir__() -> list[str]:
    return __all__
