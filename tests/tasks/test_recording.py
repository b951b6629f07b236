"""What a result holds: record, sites, observe, labels, units and attributes; and what is too large to hold."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from scipy import sparse
from systems import DIMER, chain, close, random_density, random_system, refused

import dimerode as dm

SHARED = {"population", "norm", "ipr", "purity", "current", "decayed", "trapped"}
RESIDUALS = {"matching_residual", "junction_residual"}


def test_the_default_record():
    assert set(dm.simulate(DIMER, 0, 1)) == {"population", "amplitude", "norm"}
    assert set(dm.simulate(DIMER, dm.Mixture({0: 1}), 1)) == {"population", "norm"}


def test_all_is_whatever_applies(form):
    extra = RESIDUALS if form == "dimer" else set()
    pure, mixed = (dm.simulate(DIMER.replace(dephasing=rate), 0, 1, record="all", form=form) for rate in (0, 1))
    assert set(pure) == SHARED | extra | {"amplitude", "dimer_amplitude", "flow"}
    assert set(mixed) == SHARED | extra | {"density"}


def test_dimensions_labels_and_units():
    network = dm.Network({("b", "a"): 1, ("a", (1, 2)): 2}, energy_unit="meV", time_unit="ps")
    run = dm.simulate(network, "a", [0, 1], record=["all", "density"])
    assert run.flow.dims == run.dimer_amplitude.dims == ("time", "dimer", "port")
    assert run.density.dims == ("time", "site", "site_col") and run.current.dims == ("time", "dimer")
    assert run.site.values.tolist() == ["b", "a", "(1, 2)"] and run.dimer.values.tolist() == ["b~a", "a~(1, 2)"]
    assert run.port_site.values.tolist() == [["b", "a"], ["a", "(1, 2)"]]
    assert [run[name].attrs["units"] for name in ("time", "flow", "current")] == ["ps", "1/ps", "1/ps"]
    assert {"form", "tol", "checked_against", "steps", "stages", "numpy_version"} <= set(run.attrs)
    assert run.attrs["dimerode_format"] == 1


def test_current_and_flow_are_per_time_unit(form):
    network = dm.Network({(0, 1): 0.1, (1, 2): 0}, energy_unit="GHz", time_unit="ns")
    run, j = dm.simulate(network, 0, 1, record=["current", "flow"], form=form), 0.2 * np.pi
    close(run.current[0], [j * np.sin(2 * j), 0])
    close(run.flow[0, 0], [0, 0.5j * j * np.cos(j)])  # the idle dimer still counts, so site 1 has two ports


@pytest.mark.parametrize("kind", ["pure", "mixture", "density"])
@pytest.mark.parametrize("g", [1, [0.5, 1, 2]])
@pytest.mark.parametrize("size", [4, 18])
def test_each_variable_alone_on_some_sites_is_part_of_the_whole(kind, g, size, form):
    system, kept = random_system(0, size, driven=True, noisy=kind == "density"), [size - 1, 0, 2]
    given = (system.network(swept=True), system.initial if kind == "pure" else random_density(0, size), [0.02, 0.05])
    whole = dm.simulate(*given, params={"g": g}, record=["all", "density"], form=form)
    for name in set(whole) - RESIDUALS:
        run = dm.simulate(*given, params={"g": g}, record=name, sites=kept, form=form)
        assert list(run) == [name]
        close(run[name], whole.sel(site=kept, site_col=kept)[name], 2e-8)


def test_sites_may_be_one_label_or_any_collection():
    network = dm.Network({((0, 0), (0, 1)): 1, ((0, 1), "ab"): 1})
    for sites, expected in [((0, 1), ["(0, 1)"]), ("ab", ["ab"]), (("ab", (0, 0)), ["ab", "(0, 0)"])]:
        assert dm.simulate(network, "ab", 1, sites=sites).site.values.tolist() == expected
    for sites in (1, [1], np.array([1]), range(1, 2), {1}, {1: "b"}, {1: "b"}.keys(), xr.DataArray([1])):
        close(dm.simulate(DIMER, 0, 1, sites=sites).population, np.sin(1) ** 2)


@pytest.mark.parametrize("kind", ["pure", "mixture", "density"])
def test_observe_is_the_trace_with_the_state_as_it_is(kind, form):
    system, rng = random_system(1, 9, noisy=kind == "density"), np.random.default_rng(0)
    rho = None if kind == "pure" else random_density(0, 9)
    a, x = rng.normal(size=(9, 9)) + 1j * rng.normal(size=(9, 9)), rng.normal(size=9)
    matrices = {"a": a, "hermitian": a + a.conj().T, "one": sparse.coo_array(([1j], ([2], [7])), shape=(9, 9))}
    observe = {**matrices, "x": x, "phase": np.exp(1j * x), "listed": {4: 2.0}, "nothing": np.zeros((9, 9))}
    matrices |= {"one": matrices["one"].toarray(), "x": np.diag(x), "phase": np.diag(np.exp(1j * x))}
    matrices |= {"listed": np.diag(2 * np.eye(9)[4]), "nothing": np.zeros((9, 9))}
    initial, exact = system.initial if rho is None else rho, system.history([1, 2], rho)["density"]
    for name, matrix in matrices.items():
        run = dm.simulate(
            system.network(), initial, [1, 2], record=[], sites=[0], observe={name: observe[name]}, form=form
        )
        close(run[name], np.einsum("ij,tji->t", matrix, exact))
        assert (run[name].dtype == complex) == (name in ("a", "one", "phase"))


def test_sites_that_are_not_kept_take_no_memory():
    network, times = dm.Network(chain(20_000)), np.linspace(0, 1, 2000)
    dm.simulate(network, 0, 1, sites=[0], record="population")
    tracemalloc.start()
    dm.simulate(network, 0, times, sites=[0], record="population")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000 * 2000 * 8 / 10


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"record": "populations"}, ["did you mean 'population'"]),
        ({"record": []}, ["record is empty"]),
        ({"record": 3}, ["record"]),
        ({"record": "matching_residual", "form": "condensed"}, ["dimer form"]),
        ({"sites": [0, 5]}, ["sites", "site 5"]),
        ({"sites": [0, 0]}, ["twice"]),
        ({"observe": [1, 2]}, ["mapping"]),
        ({"observe": {"x": [1, 2, 3]}}, ["'x'", "shape (3,)"]),
        ({"observe": {"x": [1, np.nan]}}, ["'x'", "finite"]),
        ({"observe": {"norm": [1, 2]}}, ["'norm'", "rename"]),
        ({"observe": {"time": [1, 2]}}, ["'time'", "rename"]),
        ({"times": [0, 2, 1]}, ["out of order", "times[2]"]),
        ({"times": [-1, 1]}, ["out of order", "start"]),
        ({"times": [0, 1, 2], "start": 1}, ["out of order", "start"]),
        ({"times": [0, 1e-200, 0]}, ["out of order", "times[2]"]),
        ({"times": []}, ["times"]),
        ({"times": [[1, 2]]}, ["times", "shape"]),
        ({"times": [1, np.inf]}, ["times", "finite"]),
        ({"times": 1j}, ["times", "real"]),
        ({"start": np.nan}, ["start"]),
        ({"tol": 0}, ["tol"]),
        ({"tol": 2}, ["tol"]),
        ({"execution": 4}, ["dm.Execution"]),
        ({"network": np.eye(2)}, ["dm.Network"]),
    ],
)
def test_bad_arguments_are_refused_by_name(keywords, words):
    with refused(*words):
        dm.simulate(**{"network": DIMER, "initial": 0, "times": 1, **keywords})


LONG = dm.Network(chain(300_000))
GRID = {name: np.arange(3000.0) for name in "abcd"}
SWEPT = dm.Network({(0, 1): "a + b + c + d"}, trap=1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: dm.simulate(LONG, 0, np.arange(300_000)), ["2,160", "record=", "sites=", "store="]),
        (lambda: dm.simulate(LONG, 0, 1, record="density"), ["1,440", "sites="]),
        (lambda: dm.simulate(SWEPT, 0, 1, params=GRID), ["store="]),
        (lambda: dm.efficiency(SWEPT, 0, params=GRID), ["store="]),
        (lambda: dm.simulate(SWEPT, 0, 1, params={**GRID, "a": dm.Normal(0, 1)}, ensemble=dm.Ensemble(10**12)), []),
        (lambda: dm.simulate(LONG.replace(dephasing=1), 0, 1), ["density matrix", "trajectories=True"]),
        (lambda: dm.efficiency(LONG.replace(dephasing=1), 0), ["density matrix", "trajectories=True"]),
        (lambda: dm.simulate(LONG, sparse.eye_array(300_000), 1), ["dm.Mixture"]),
        (lambda: dm.propagator(LONG, 1), ["dm.simulate"]),
        (lambda: dm.floquet(LONG, 1), ["dm.simulate"]),
    ],
)
def test_what_would_not_fit_is_refused_before_it_is_allocated(call, words):
    tracemalloc.start()
    try:
        with refused("GB", *words):
            call()
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()


def test_a_pure_state_is_solved_to_half_of_tol_for_its_density_which_doubles_the_error():
    def amplitudes(tol, *others):
        network = dm.Network({(0, 1): "1 + 0.4*cos(0.3*t)"})
        return dm.simulate(network, 0, 30, record=["amplitude", *others], tol=tol).amplitude.values

    assert np.array_equal(amplitudes(1e-3, "density"), amplitudes(5e-4))
    assert not np.array_equal(amplitudes(1e-3, "density"), amplitudes(1e-3))
