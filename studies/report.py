"""What every study ends with: its numbers beside the known ones, then its datasets and figure. Copy it with a study."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from xarray import Dataset

import dimerode as dm

OUTPUT = Path(__file__).parent / "output"

plt.rcParams.update({"font.size": 9, "axes.titlesize": "medium", "legend.frameon": False})
plt.rcParams["figure.constrained_layout.wspace"] = 0.06
plt.rcParams["axes.prop_cycle"] = plt.cycler(color=["#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7"])
KNOWN = {"color": "black", "linestyle": "--", "linewidth": 0.9}  # how a closed form is drawn


class Report:
    """The checks and files of one study."""

    def __init__(self, name: str) -> None:
        self.name, self.disagreements = name, 0
        print(f"\n{name}\n  {'':60}{'computed':>16}{'expected':>16}{'within':>9}")

    def compare(self, what: str, value: object, expected: object, within: float, paper: float | None = None) -> None:
        """Print a real number beside the one expected; of an array, the entry that is furthest off.

        `paper` is what Feng, Yan and Jiang print, where that is wrong.
        """
        values, known = (array.ravel() for array in np.broadcast_arrays(np.asarray(value), np.asarray(expected)))
        errors = np.abs(values - known)
        worst = errors.argmax()  # a NaN counts as the greatest
        agrees = errors[worst] <= within
        self.disagreements += not agrees
        what += f" (worst of {values.size:,})" * (values.size > 1)
        verdict = ("ok" if agrees else "DISAGREES") + (f"; the paper has {paper:z.6f}" if paper is not None else "")
        print(f"  {what:60}{values[worst]:z16.9f}{known[worst]:z16.9f}{within:9.0e}  {verdict}")

    def finish(self, figure: Figure, **datasets: Dataset) -> None:
        """Write the files, then fail if any number disagreed."""
        OUTPUT.mkdir(exist_ok=True)
        for part, dataset in datasets.items():
            dm.save(dataset, OUTPUT / f"{self.name}_{part}.nc")
        figure.savefig(OUTPUT / f"{self.name}.png", dpi=200)
        plt.close(figure)
        if self.disagreements:
            sys.exit(f"{self.name}: {self.disagreements} of its numbers disagree")


def letter(*panels: Axes) -> None:
    """Put (a), (b), … before the panels' titles."""
    for character, ax in zip("abcdefghijklmnop", panels, strict=False):
        words = ax.get_title()
        ax.set_title("")
        ax.set_title(f"({character}) {words}", loc="left")
