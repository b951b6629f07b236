"""Random parameters, and averages over them."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm
from systems import DIMER, System, chain, close, close_in_size, refused

import dimerode as dm

NETWORK = dm.Network(chain(4), energy="e", scale="J", trap={3: "k"}, decay="loss")
PARAMS = {
    "e": dm.Normal(0, 1, per="site"),
    "J": dm.Uniform(0.5, 1.5, per="dimer"),
    "k": dm.Uniform(1, 2),
    "loss": [0.05, 0.2],
}


def system_of(sample, dephasing=0.0):
    """One sample of NETWORK, from the draws that its result records."""
    h, rates = chain(4, sample.J.values).toarray() + np.diag(sample.e), np.ones(4)
    trap = np.eye(4)[3] * sample.k.item()
    return System(h, 0 * h, sample.loss.item() * rates, trap, dephasing * rates, {}, np.eye(4)[0])


def test_each_sample_is_the_run_of_its_draws(form):
    run = dm.simulate(NETWORK, 0, [1, 3], params=PARAMS, ensemble=dm.Ensemble(21, seed=1), form=form)
    assert run.amplitude.dims == ("loss", "sample", "time", "site")
    for k in range(21):
        sample = run.isel(loss=k % 2, sample=k)
        close(sample.amplitude, system_of(sample).amplitudes([1, 3]))


@pytest.mark.parametrize("dephasing", [0, 0.7])
def test_each_samples_efficiency_is_that_of_its_draws(dephasing):
    run = dm.efficiency(NETWORK.replace(dephasing=dephasing), 0, params=PARAMS, ensemble=dm.Ensemble(9, seed=1))
    for k in range(9):
        sample = run.isel(loss=k % 2, sample=k)
        close_in_size(sample.dwell, system_of(sample, dephasing).limits()["dwell"])


def test_a_drive_may_be_random_on_every_site(form):
    network = dm.Network({}, sites=range(3), energy="a*cos(w*t)", decay="(1 + sin(w*t))/4")
    params = {"w": dm.Uniform(1, 2, per="site"), "a": dm.Normal(0, 1)}
    run = dm.simulate(network, np.ones(3), 2, params=params, ensemble=dm.Ensemble(11, seed=0), form=form)
    w = run.w.values
    close(
        run.amplitude[:, 0], np.exp(-1j * run.a.values[:, None] * np.sin(2 * w) / w - (2 + (1 - np.cos(2 * w)) / w) / 8)
    )


def draws(params, samples, seed=5):
    network = dm.Network(chain(5), energy=" + ".join(params))
    return dm.simulate(network, 0, 0, params=params, record="norm", ensemble=dm.Ensemble(samples, seed=seed))


def test_draws_depend_only_on_the_seed_the_sample_and_the_name():
    law = dm.Normal(0, 1, per="site")
    few, many = draws({"a": law}, 7), draws({"b": law, "x": [1, 2], "a": law}, 300)
    assert (few.a == many.a[:7]).all()
    assert not np.isin(many.a, many.b).any() and not np.isin(few.a, draws({"a": law}, 7, seed=6).a).any()


def test_draws_follow_their_laws_and_are_independent():
    run = draws({"a": dm.Normal(2, 3, per="site"), "b": dm.Uniform(-1, 4)}, 4000)
    assert stats.kstest(run.a.values.ravel(), stats.norm(2, 3).cdf).pvalue > 1e-3
    assert stats.kstest(run.b.values, stats.uniform(-1, 5).cdf).pvalue > 1e-3
    close(np.corrcoef([*run.a.values.T, run.b.values, np.roll(run.b, 1)]), np.eye(7), 4 / np.sqrt(4000))


def test_every_point_of_a_sweep_sees_the_same_samples():
    network, params = dm.Network({(0, 1): "J + 0*x"}), {"J": dm.Normal(1, 0.3), "x": np.arange(13)}
    run = dm.simulate(network, 0, 1, params=params, ensemble=dm.Ensemble(5, seed=0))
    close(run.amplitude[..., 0, 0], np.tile(np.cos(run.J), (13, 1)))


def test_a_fresh_seed_is_recorded_and_repeats_the_run():
    first, second = (dm.efficiency(NETWORK, 0, params=PARAMS, ensemble=dm.Ensemble(3)) for _ in range(2))
    assert first.attrs["seed"] != second.attrs["seed"]
    assert dm.efficiency(NETWORK, 0, params=PARAMS, ensemble=dm.Ensemble(3, first.attrs["seed"])).identical(first)


@pytest.mark.parametrize("samples", [2, 5, 301])
@pytest.mark.parametrize("task", ["simulate", "efficiency"])
def test_an_average_is_the_plain_mean_with_its_standard_error(samples, task):
    extra = {"times": [0.5, 2], "record": "all"} if task == "simulate" else {}
    whole, mean = (
        getattr(dm, task)(NETWORK, 0, params=PARAMS, ensemble=dm.Ensemble(samples, 3, average), **extra)
        for average in (False, True)
    )
    assert "sample" not in mean.dims
    for name, values in whole.items():
        close(mean[name], values.mean("sample"), 1e-12)
        close(mean[f"{name}_sem"], np.std(values.values, axis=1, ddof=1) / np.sqrt(samples), 1e-12)


def test_an_average_does_not_depend_on_the_threads():
    ensemble = dm.Ensemble(700, seed=2, average=True)
    one, three = (
        dm.simulate(NETWORK, 0, 2, params=PARAMS, ensemble=ensemble, execution=dm.Execution(workers=k)) for k in (1, 3)
    )
    assert one.identical(three)


def test_static_disorder_damps_an_oscillation_as_a_gaussian():
    times, params = np.linspace(0.5, 4, 8), {"J": dm.Normal(1, 0.2)}
    run = dm.simulate(dm.Network({(0, 1): "J"}), 0, times, params=params, ensemble=dm.Ensemble(5000, 0, average=True))
    exact = (1 + np.cos(2 * times) * np.exp(-2 * (0.2 * times) ** 2)) / 2
    assert (np.abs(run.population[:, 0] - exact) < 4 * run.population_sem[:, 0]).all()


def test_an_average_does_not_hold_its_samples():
    network, times, params = dm.Network(chain(50), energy="e"), np.linspace(0, 0.1, 100), {"e": PARAMS["e"]}
    dm.simulate(network, 0, times, params=params, ensemble=dm.Ensemble(40))
    tracemalloc.start()
    ensemble = dm.Ensemble(4000, average=True)
    dm.simulate(network, 0, times, params=params, ensemble=ensemble, execution=dm.Execution(workers=1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000 * 100 * 50 * 24 / 5


def test_disorder_in_a_large_network():
    network, params = dm.Network(chain(700), energy="e"), {"e": dm.Uniform(-1, 1, per="site")}
    run = dm.simulate(network, 0, 3, params=params, ensemble=dm.Ensemble(9, seed=0), sites=range(40))
    for k in range(9):
        close(run.amplitude[k, 0], expm(-3j * (chain(40).toarray() + np.diag(run.e[k])))[0])


def test_a_draw_that_is_not_a_rate_names_its_sample():
    with refused("decay on site 0", "sample = ", "seed = 4", "negative"):
        dm.simulate(DIMER.replace(decay="k"), 0, 1, params={"k": dm.Normal(1, 1)}, ensemble=dm.Ensemble(50, seed=4))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: dm.Normal(0, -1), ["sigma", "negative"]),
        (lambda: dm.Normal(np.nan, 1), ["mean", "finite"]),
        (lambda: dm.Uniform(2, 1), ["low", "high"]),
        (lambda: dm.Uniform(0, 1, per="bond"), ["'bond'", "'dimer'"]),
        (lambda: dm.Ensemble(0), ["samples"]),
        (lambda: dm.Ensemble(2.5), ["samples"]),
        (lambda: dm.Ensemble(2, seed=-1), ["seed"]),
        (lambda: dm.Network({(0, 1): dm.Normal(0, 1)}), ["params"]),
        (lambda: dm.simulate(NETWORK, 0, 1, params=PARAMS), ["'e'", "dm.Ensemble"]),
        (lambda: dm.simulate(NETWORK, 0, 1, params=PARAMS, ensemble=10), ["dm.Ensemble"]),
        (lambda: dm.simulate(DIMER, 0, 1, ensemble=dm.Ensemble(3)), ["nothing to draw"]),
        (
            lambda: dm.efficiency(NETWORK, 0, params={**PARAMS, "J": PARAMS["e"]}, ensemble=dm.Ensemble(2)),
            ["'J'", "each site"],
        ),
    ],
)
def test_bad_ensembles_are_refused(call, words):
    with refused(*words):
        call()
