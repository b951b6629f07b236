"""Thermal baths for `dm.Network(bath=...)`, and the theories by which they act.

Baths add with `+`. Each number of a bath may be an expression in the parameters, and so be swept. Every bath has the
method `.spectral_density(energies, params=None)`, which gives J for plotting.
"""

from dimerode.model.bath import Brownian, Drude, Noise, Ohmic, Tabulated
from dimerode.model.theory import Hierarchy, Redfield

__all__ = ["Brownian", "Drude", "Hierarchy", "Noise", "Ohmic", "Redfield", "Tabulated"]


def __dir__() -> list[str]:
    return __all__
