"""Redraw the tutorial's figures by running its own examples: `python docs/make_figures.py`."""

import re
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n!\[[^]]*\]\(([^)]*)\))?", re.DOTALL)  # and any image right below it
STYLE = {"figure.figsize": (6, 3.2), "figure.constrained_layout.use": True, "savefig.dpi": 100}


def main() -> None:
    """Run the examples in order. What an example draws is saved as the image that follows it."""
    plt.switch_backend("agg")
    plt.rcParams.update(STYLE)
    namespace: dict[str, object] = {}
    for example, image in EXAMPLE.findall((DOCS / "tutorial.md").read_text(encoding="utf-8")):
        exec(example, namespace)
        if image:
            plt.savefig(DOCS / image)
        plt.close("all")


if __name__ == "__main__":
    with TemporaryDirectory() as scratch, chdir(scratch):  # the examples write files
        main()
