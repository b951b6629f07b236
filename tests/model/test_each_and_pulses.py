"""Swept initial states, pulses, and how a network shows itself."""

import numpy as np
import pytest
from systems import DIMER, close, random_density, random_system, refused

import dimerode as dm

TRIMER = dm.Network({(1, 2): 1, (2, 3): "J"}, trap={3: 1}, decay=0.1)
PARAMS = {"J": [0.5, 1.0]}
RUNS = {
    "pure": lambda initial: dm.simulate(TRIMER, initial, [1, 2], params=PARAMS, record="density", check=True),
    "dephased": lambda initial: dm.simulate(TRIMER.replace(dephasing=1), initial, 1, params=PARAMS, record="density"),
    "efficiency": lambda initial: dm.efficiency(TRIMER, initial, params=PARAMS, check=True),
    "until": lambda initial: dm.efficiency(TRIMER, initial, params=PARAMS, until=2),
    "invert": lambda initial: dm.laplace.invert(TRIMER, initial, 1, params=PARAMS)[["population"]],
    "trajectories": lambda initial: dm.simulate(
        TRIMER, initial, 1, params=PARAMS, ensemble=dm.Ensemble(20, seed=1, trajectories=True)
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_each_state_gives_what_it_gives_alone(name):
    states = {"site": 2, "vector": [0.6, 0.8j, 0], "mixture": dm.Mixture({1: 1, 3: 2}), "rho": random_density(0, 3)}
    together = RUNS[name](dm.Each(states))
    assert together.initial.values.tolist() == list(states)
    for label, state in states.items():
        alone = RUNS[name](state)
        for variable in set(alone) - {"check_error"}:
            close(together[variable].sel(initial=label), alone[variable], 2e-8)


def test_sites_name_themselves_and_other_states_are_numbered():
    def names(states):
        return dm.simulate(TRIMER, dm.Each(states), 0, params={"J": 1}).initial.values.tolist()

    assert names(TRIMER.sites) == names(np.arange(1, 4)) == [1, 2, 3]
    assert names([[1, 0, 0], {2: 1}]) == [0, 1]
    with refused("same name", "{name: state}"):
        names([1, [0, 1, 0]])
    with refused("state 1 of Each", "site 7"):
        names([1, 7])


def test_a_vector_that_is_the_labels_stays_a_vector_and_is_told_of():
    with pytest.warns(UserWarning, match="dm.Each"):
        close(dm.simulate(TRIMER, [1, 2, 3], 0, params={"J": 1}).norm, 14)
    close(dm.simulate(TRIMER, [1.0, 2.0, 3.0], 0, params={"J": 1}).norm, 14)
    close(dm.simulate(DIMER, [0, 1], 0).norm, 1)


@pytest.mark.parametrize("kind", ["hold", "linear", "cubic"])
def test_a_pulse_is_samples_whose_values_are_a_parameter(kind):
    times, values = np.linspace(0, 2, 5), np.array([0.3, 1.0, 0.2, 0.7, 0.7])
    own = values[:-1] if kind == "hold" else values

    def network(value):
        return dm.Network({(0, 1): value}, drives=[(np.diag([1, -1]), value)], decay={1: value})

    run = dm.simulate(network(dm.Pulse("u", times, kind)), 0, times, params={"u": own}, check=True)
    close(run.amplitude, dm.simulate(network(dm.Samples(times, values, kind)), 0, times).amplitude)
    close(run.u, own, 0)
    close(run.u_time, times[: own.size], 0)
    close(network(dm.Pulse("u", times, kind)).matrix(0.6, {"u": 2}).toarray(), [[2, 2], [2, -2]])


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({}, ("'u' has no value",)),
        ({"u": [1, 2, 3]}, ("2 samples", "each interval")),
        ({"u": dm.Normal(0, 1)}, ("random",)),
    ],
)
def test_a_pulse_needs_its_samples(params, words):
    with refused(*words):
        dm.simulate(dm.Network({(0, 1): dm.Pulse("u", [0, 1, 2])}), 0, 1, params=params)


@pytest.mark.parametrize("kind", ["hold", "linear"])
def test_frames_that_share_a_grid_are_the_same_as_one_by_one(kind):
    times, frames = np.linspace(0, 1, 4), np.array([random_system(k, 9).h for k in range(4)])
    entries = [(i, j) for i in range(9) for j in range(i, 9)]
    columns = {(i, j): frames[:, i, j].real + 50 if i == j else frames[:, i, j] for i, j in entries}
    together = dm.Network({entry: dm.Samples(times, values, kind) for entry, values in columns.items()})
    scaled = dm.simulate(together.replace(scale="g"), 0, times, params={"g": [0.5, 1]}, check=True)
    assert (scaled.check_error < 1e-8).all()
    close(dm.simulate(together, 0, times).amplitude, scaled.amplitude.sel(g=1))


def test_a_network_shows_what_it_has():
    network = dm.Network(
        {("<a>", "b"): "J*cos(t)"},
        decay=0.5,
        trap={"b": "k"},
        bath=dm.bath.Drude(35, 106, 300),
        hermitian=False,
        energy_unit="1/cm",
        time_unit="ps",
    )
    for text in (repr(network), network._repr_html_()):
        for part in (
            "1 one-way dimer",
            "0.5 on 2 sites",
            "by k on 1 site",
            "Drude(35, 106, 300)",
            "1/cm and ps",
            "J, k",
        ):
            assert part in text
    assert repr(DIMER) == "<Network of 2 sites and 1 dimer>"
