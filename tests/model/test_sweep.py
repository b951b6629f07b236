"""How `params` become dimensions, and which values each member gets."""

import numpy as np
import pytest
import xarray as xr
from systems import chain, close, refused

import dimerode as dm

PRODUCT = dm.Network({(0, 1): "a*b"})


def test_lists_make_a_grid_in_the_order_given():
    a, b = np.linspace(0.1, 2, 37), [3, 1, 2]
    run = dm.simulate(PRODUCT, 0, 1, params={"b": b, "a": a})
    assert run.amplitude.dims == ("b", "a", "time", "site") and run.b.values.tolist() == b
    close(run.amplitude[..., 0, 0], np.cos(np.outer(b, a)))


def test_a_number_makes_no_dimension_and_a_list_of_one_does():
    assert dm.simulate(PRODUCT, 0, 1, params={"a": np.array(2.0), "b": [1]}).norm.dims == ("b", "time")


def test_data_arrays_broadcast_by_their_own_dimensions():
    a = xr.DataArray([[1, 2, 3], [4, 5, 6]], coords={"row": ["x", "y"]}, dims=["row", "path"])
    b = xr.DataArray([[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]], dims=["path", "row"])
    run = dm.simulate(PRODUCT, 0, 1, params={"a": a, "b": b})
    assert run.norm.dims == ("row", "path", "time") and run.row.values.tolist() == ["x", "y"]
    close(run.amplitude[..., 0, 0], np.cos(a * b))


@pytest.mark.parametrize("energy", ["e", "e*cos(t)", "cos(e*t)", lambda t, e: np.cos(e * t)])
def test_a_site_dimension_gives_one_value_to_each_site_by_label(energy, form):
    e = xr.DataArray([[3, 6, 9], [1, 4, 7], [2, 5, 8]], coords={"site": ["c", "a", "b"]}, dims=["site", "case"])
    run = dm.simulate(dm.Network({}, sites=["a", "b", "c"], energy=energy), np.ones(3), 1, params={"e": e}, form=form)
    e = np.arange(1, 10).reshape(3, 3)
    close(run.amplitude[:, 0], np.exp(-1j * {"e": e, "e*cos(t)": e * np.sin(1)}.get(energy, np.sin(e) / e)), 2e-8)


def test_a_value_for_each_site_may_be_read_on_some_of_them():
    network = dm.Network({}, sites=range(4), energy={3: "e*t", 1: "e*t", 0: "2*e"})
    close(network.matrix(10, {"e": xr.DataArray([1, 2, 3, 4], dims="site")}).diagonal(), [2, 20, 0, 40], 0)


@pytest.mark.parametrize("labelled", [False, True])
def test_a_dimer_dimension_gives_one_value_to_each_dimer(labelled):
    j = xr.DataArray([2, 3], coords={"dimer": ["2~1", "0~1"]})
    network, j = dm.Network({(2, 1): "J", (0, 1): "J*cos(J*t)"}), j[::-1] if labelled else j.drop_vars("dimer")
    close(network.matrix(1, {"J": j}).diagonal(1), [3 * np.cos(3), 2], 1e-15)


def test_a_complex_parameter_is_a_phase(form):
    j = np.array([1, 1j, 0.6 - 0.8j])
    run = dm.simulate(dm.Network({(0, 1): "J*2*t"}), 0, 1, params={"J": j}, form=form)
    close(run.amplitude[:, 0, 1], -1j * j.conj() * np.sin(1))


def test_a_result_does_not_share_its_arrays_with_the_caller():
    a, times = np.array([1.0, 2.0]), np.array([1.0])
    run = dm.simulate(PRODUCT, 0, times, params={"a": a, "b": 1})
    a[:], times[:] = 0, 0
    assert run.a.values.tolist() == [1, 2] and run.time.values.tolist() == [1]


@pytest.mark.parametrize("name", ["time", "site", "population", "norm", "method", "tolerance", "drop"])
def test_a_swept_name_must_be_free_but_a_fixed_one_need_not(name):
    network = dm.Network({(0, 1): name})
    with refused(repr(name), "rename"):
        dm.simulate(network, 0, 1, params={name: [1, 2]})
    close(dm.simulate(network, 0, 1, params={name: 1}).amplitude[0, 0], np.cos(1))


def test_a_swept_name_cannot_be_that_of_an_observable():
    with refused("'a'", "rename"):
        dm.simulate(PRODUCT, 0, 1, params={"a": [1, 2], "b": 1}, observe={"a": [0, 1]})


def along(dim, values, labels=None):
    return xr.DataArray(values, dims=dim, coords=None if labels is None else {dim: labels})


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"a": 1}, ["'b'", "no value"]),
        ({"a": 1, "b": 1, "c": 1}, ["'c'", "not used"]),
        ({"a": 1, "b": np.nan}, ["'b'", "finite"]),
        ({"a": 1, "b": []}, ["'b'", "empty"]),
        ({"a": 1, "b": "t"}, ["'b'"]),
        ({"a": 1, "b": None}, ["'b'"]),
        ({"a": 1, "b": np.ones((2, 2))}, ["'b'", "DataArray"]),
        ({"a": along("x", [1, 2]), "b": along("x", [1, 2, 3])}, ["'b'", "'x'"]),
        ({"a": along("x", [1, 2], [0, 1]), "b": along("x", [1, 2], [1, 0])}, ["'b'", "'x'"]),
        ({"a": 1, "b": along("dimer", [1, 2, 3])}, ["'b'", "2 dimers"]),
        ({"a": 1, "b": along("dimer", [1, 2], ["0~1", "0~2"])}, ["'b'", "'1~2'"]),
        ({"a": 1, "b": along("site", [1, 2, 3])}, ["'b'", "each site"]),
        ({"a": 1, "b": along("time", [1, 2])}, ["'time'"]),
        ([1, 2], ["params", "mapping"]),
    ],
)
def test_bad_parameters_are_refused_by_name(params, words):
    with refused(*words):
        dm.simulate(dm.Network(chain(3), scale="a*b"), 0, 1, params=params)


@pytest.mark.parametrize("law", [dm.Normal, dm.Uniform])
@pytest.mark.parametrize("width", ["W", [1, 2], np.arange(3)])
def test_a_swept_width_of_disorder_is_shown_the_way(law, width):
    with pytest.raises(dm.ModelError, match="multiply the draw by a swept parameter"):
        law(0, width)


@pytest.mark.parametrize(("value", "remedy"), [("exp(i*t)", "1j"), ("e**-t", "exp"), ("cos(π*t)", "pi")])
def test_a_constant_taken_for_a_parameter_gets_its_spelling(value, remedy):
    with pytest.raises(dm.ModelError, match=f"give it in params, or write {remedy}"):
        dm.Network({(0, 1): value}).matrix()
