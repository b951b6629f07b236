import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.collections import PolyCollection

import dimerode as dm


@pytest.fixture(scope="module")
def diamond():
    couplings = dict.fromkeys([(1, 2), (2, 3), (3, 4), (4, 1), (2, 4)], 1)
    return dm.laplace.modes(dm.Network(couplings, positions=[(-1, 0), (0, 1), (1, 0), (0, -1)]), 1)


def sets_of(ax):
    """For a mode: the real and imaginary parts of χ/i, then those of iu."""
    return [collection for collection in ax.collections if isinstance(collection, PolyCollection)]


def test_the_decomposition_has_a_capsule_for_each_dimer_and_marks_each_ports_part(diamond):
    ax = dm.plot.decomposition(diamond)
    words = [label.get_text() for label in ax.texts]
    assert len(sets_of(ax)[0].get_paths()) == 5
    assert (words.count("1/2"), words.count("1/3"), words.count("2~4")) == (4, 6, 1)


def test_the_dot_product_of_the_drawn_arrows_is_the_residue(diamond, arrows_of):
    (ax,) = dm.plot.modes(diamond.sel(mode=0))
    chi, chi_rest, u, u_rest = (arrows_of(arrows)[1] for arrows in sets_of(ax))
    assert chi_rest.size == u_rest.size == 0
    lengths = [float(number) for number in re.findall(r"up to ([\d.]+)", ax.get_xlabel())]
    product = (u * chi.conj()).real * np.prod(lengths) / (abs(u).max() * abs(chi).max())
    tip, waist = (1 + 17**-0.5) / 4, -(17**-0.5)
    np.testing.assert_allclose(product[:4], [tip / 2, waist / 3, waist / 3, tip / 2], rtol=3e-3)


@pytest.mark.parametrize("cut", [{}, {"mode": 1}])
def test_a_mode_that_is_not_excited_has_no_flow_arrows(diamond, cut):
    (ax,) = [ax for ax in dm.plot.modes(diamond.sel(cut)) if ax.get_title().endswith("λ = −1")]
    assert [len(arrows.get_paths()) for arrows in sets_of(ax)] == [0, 0, 10, 0]


def test_what_is_not_imaginary_is_drawn_too(trimer):
    modes = dm.laplace.modes(trimer, 1, params={"alpha": 0.5, "beta": 0.2})
    assert all(len(arrows.get_paths()) == 6 for arrows in sets_of(dm.plot.modes(modes.sel(mode=0))[0]))


def test_a_lone_dimers_response_is_said_to_be_singular():
    assert "iu, singular" in dm.plot.modes(dm.laplace.modes(dm.Network({(0, 1): 1}), 0))[0].get_xlabel()


def test_merged_modes_get_no_empty_panel(trimer):
    modes = dm.laplace.modes(trimer.replace(trap=0, decay=0), 1, params={"alpha": [0.5, 1], "beta": 0})
    assert [ax.get_title() for ax in dm.plot.modes(modes.sel(alpha=1))] == ["alpha = 1, λ = −1", "alpha = 1, λ = 2"]
    with pytest.raises(dm.ModelError, match=r"\.isel\(alpha=0\)"):
        dm.plot.modes(modes)


def test_the_axes_must_be_as_many_as_the_modes(diamond):
    panels = plt.subplots(2, 2)[1]
    assert dm.plot.modes(diamond, ax=panels) == list(panels.flat)
    with pytest.raises(dm.ModelError, match="2 axes for 4 modes"):
        dm.plot.modes(diamond, ax=panels[0])


@pytest.mark.parametrize("picture", ["network", "decomposition"])
def test_a_network_is_drawn_before_any_run(picture):
    network = dm.Network({("a", 2): "J*t", (2, "c"): 1}, positions=[[0, 0], [1, 0], [1, 1]])
    names = {text.get_text(): text.get_position() for text in getattr(dm.plot, picture)(network).texts}
    assert [names[name] for name in "a2c"] == [(0, 0), (1, 0), (1, 1)]
