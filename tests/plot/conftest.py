import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import dimerode as dm


@pytest.fixture(autouse=True)
def no_display():
    matplotlib.use("Agg")
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def dimer():
    """P of site 1 is sin²t, and the current is sin 2t."""
    network = dm.Network({(0, 1): 1}, positions=[0, 1])
    return dm.simulate(network, 0, np.linspace(0, 2, 5), record=["population", "current", "flow"])


@pytest.fixture(scope="session")
def trimer():
    return dm.Network({(1, 2): "1 + beta", (2, 3): "alpha", (3, 1): "1 - beta"}, decay=0.1, trap={3: 1})


@pytest.fixture(scope="session")
def arrows_of():
    """Reads the arrows of a collection back, as complex tails and vectors."""

    def read(collection):
        outlines = np.array([path.vertices[:7] @ [1, 1j] for path in collection.get_paths()]).reshape(-1, 7)
        tails = (outlines[:, 0] + outlines[:, 6]) / 2
        return tails, outlines[:, 3] - tails

    return read
