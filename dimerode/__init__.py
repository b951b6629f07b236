"""One quantum excitation on a graph, by the dimerized decomposition.

Names are imported on first use, so that `dimerode --help` loads no numerical library.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from dimerode import laplace, plot
    from dimerode.model.ensemble import Ensemble, Normal, Uniform
    from dimerode.model.errors import ModelError, SolverError
    from dimerode.model.network import Network
    from dimerode.model.states import Mixture
    from dimerode.model.values import Samples
    from dimerode.readers import read_network, read_trajectory
    from dimerode.results.files import load, save
    from dimerode.solve.efficiency import efficiency
    from dimerode.solve.execution import Execution
    from dimerode.solve.floquet import floquet, propagator
    from dimerode.solve.simulate import simulate
    from dimerode.study import run_study

__all__ = [
    "Ensemble",
    "Execution",
    "Mixture",
    "ModelError",
    "Network",
    "Normal",
    "Samples",
    "SolverError",
    "Uniform",
    "efficiency",
    "floquet",
    "laplace",
    "load",
    "plot",
    "propagator",
    "read_network",
    "read_trajectory",
    "run_study",
    "save",
    "simulate",
]

_HOMES = {
    "model.ensemble": ("Ensemble", "Normal", "Uniform"),
    "model.errors": ("ModelError", "SolverError"),
    "model.network": ("Network",),
    "model.states": ("Mixture",),
    "model.values": ("Samples",),
    "readers": ("read_network", "read_trajectory"),
    "results.files": ("load", "save"),
    "solve.efficiency": ("efficiency",),
    "solve.execution": ("Execution",),
    "solve.floquet": ("floquet", "propagator"),
    "solve.simulate": ("simulate",),
    "study": ("run_study",),
}


def __getattr__(name: str) -> Any:
    if name in ("laplace", "plot"):
        return import_module(f"dimerode.{name}")
    for home, names in _HOMES.items():
        if name in names:
            value = globals()[name] = getattr(import_module(f"dimerode.{home}"), name)
            return value
    raise AttributeError(f"module 'dimerode' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
