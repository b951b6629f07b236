"""Pictures of results, for what xarray's own `.plot()` cannot draw."""

from dimerode.plot.animation import animate
from dimerode.plot.dimers import decomposition, modes
from dimerode.plot.heatmap import lattice
from dimerode.plot.sites import network
from dimerode.plot.states import density, populations

__all__ = ["animate", "decomposition", "density", "lattice", "modes", "network", "populations"]


def __dir__() -> list[str]:
    return __all__
