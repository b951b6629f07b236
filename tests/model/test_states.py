"""The ways to give an initial state."""

import numpy as np
import pytest
import xarray as xr
from scipy import sparse
from systems import close, random_density, refused

import dimerode as dm

NETWORK = dm.Network({("a", "b"): 1, ("b", "c"): 1})
RHO = random_density(0, 3)


@pytest.mark.parametrize(
    "initial",
    [
        {"c": 2j, "a": 1},
        [1, 0, 2j],
        (1, 0, 2j),
        np.array([[1], [0], [2j]]),
        xr.DataArray([2j, 1, 0], coords={"site": ["c", "a", "b"]}),
    ],
)
def test_a_pure_state_is_taken_as_given(initial):
    close(dm.simulate(NETWORK, initial, 0).amplitude[0], [1, 0, 2j], 1e-15)


def test_an_integer_is_a_label_and_not_a_position():
    close(dm.simulate(dm.Network({(1, 2): 1}), 1, 0).population[0], [1, 0], 0)
    close(dm.simulate(dm.Network({(0, 1): 1}, sites=[1, 0]), np.int64(0), 0).population[0], [0, 1], 0)


def test_a_tuple_is_a_label_where_sites_are_tuples():
    close(dm.simulate(dm.Network({((0, 1), (1, 0)): 1}), (0, 1), 0).population[0], [1, 0], 0)


@pytest.mark.parametrize(
    ("initial", "expected"),
    [
        (dm.Mixture({"c": 2, "a": 0.5, "b": 0}), np.diag([0.5, 0, 2])),
        (RHO, RHO),
        (sparse.csr_array(RHO), RHO),
        (xr.DataArray(RHO[::-1], coords={"site": ["c", "b", "a"], "site_col": ["a", "b", "c"]}), RHO),
        (xr.DataArray(RHO.T, coords={"site_col": ["a", "b", "c"], "site": ["a", "b", "c"]}), RHO),
    ],
)
@pytest.mark.parametrize("dephasing", [0, 1])
def test_a_mixed_state_is_taken_as_given(initial, expected, dephasing):
    close(dm.simulate(NETWORK.replace(dephasing=dephasing), initial, 0, record="density").density[0], expected, 1e-14)


def test_a_run_continues_from_its_own_density():
    network = NETWORK.replace(dephasing={"a": 0.01}, scale="cos(t)")
    whole = dm.simulate(network, "a", [0.1, 2], record="density")
    close(dm.simulate(network, whole.density[0], 2, start=0.1, record="density").density, whole.density[1:], 2e-8)


@pytest.mark.parametrize(
    ("initial", "words"),
    [
        ("d", ["site 'd'", "'a', 'b', 'c'"]),
        (0, ["site 0"]),
        (None, ["initial"]),
        ({"a": np.nan}, ["'a'", "finite"]),
        ({"a": [1, 2]}, ["'a'"]),
        ([1, 0], ["shape (2,)", "3 sites"]),
        (["a", "b"], ["initial"]),
        ([0, np.inf, 0], ["'b'", "finite"]),
        ([0, 0, 0], ["zero"]),
        (np.zeros((3, 3)), ["zero"]),
        (np.triu(np.ones((3, 3))), ["not Hermitian", "('a', 'b')"]),
        (np.diag([1, 0.5, -0.01]), ["not positive", "-0.01"]),
        ([[0.5, 1, 0], [1, 0.5, 0], [0, 0, 0]], ["not positive"]),
        (dm.Mixture({"z": 1}), ["site 'z'"]),
        (dm.Mixture({}), ["zero"]),
    ],
)
def test_a_bad_state_is_refused(initial, words):
    with refused(*words):
        dm.simulate(NETWORK, initial, 1)


@pytest.mark.parametrize(("given", "words"), [({"a": -0.1}, ["'a'", "negative"]), ({"a": 1j}, ["real"]), ([1], [])])
def test_a_bad_mixture_is_refused(given, words):
    with refused(*words):
        dm.Mixture(given)
