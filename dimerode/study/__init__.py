"""Study files: a run written in TOML, in the words of the Python interface."""

import os

import xarray as xr

from dimerode.study.source import Source
from dimerode.study.study import Study

__all__ = ["run_study"]


def run_study(path: str | os.PathLike[str]) -> xr.Dataset:
    """Run a study file, and return its result, which carries the study and its inputs. Nothing is saved or drawn.

    The run is cross-checked where it can be, unless the study sets `check`.
    """
    plan = Study(Source.from_file(path))
    return plan.run(plan.execution({}))
