"""One run of each kind, for the tests that where and how it is computed changes nothing."""

import numpy as np

import dimerode as dm

DRIVEN = dm.Network({("a", "b"): lambda t, J: J * np.cos(2 * t), ("b", "c"): 1}, trap={"c": 1})
DISORDERED = dm.Network({("a", "b"): "J", ("b", "c"): 1}, energy="e", trap={"c": 1}, decay=0.1)
NOISY = DISORDERED.replace(dephasing=0.5)
SWEPT = {"J": np.linspace(0.5, 1, 19)}
RANDOM = {"J": [0.5, 1.0], "e": dm.Normal(0, 1, per="site")}
TIMES = [0.5, 1.0]

RUNS = {
    "single": lambda how: dm.simulate(DRIVEN, "a", TIMES, params={"J": 1}, observe={"<x>": [1, 2, 3]}, execution=how),
    "checked sweep": lambda how: dm.simulate(DRIVEN, "a", TIMES, params=SWEPT, check=True, execution=how),
    "propagator": lambda how: dm.propagator(DRIVEN, TIMES, params=SWEPT, execution=how),
    "floquet": lambda how: dm.floquet(DRIVEN, "pi", params=SWEPT, execution=how),
    "efficiency of samples": lambda how: dm.efficiency(
        DISORDERED, "a", params=RANDOM, ensemble=dm.Ensemble(5000, seed=1), execution=how
    ),
    "means of whole points": lambda how: dm.simulate(
        DISORDERED, "a", TIMES, params=RANDOM | SWEPT, ensemble=dm.Ensemble(5, seed=1, average=True), execution=how
    ),
    "means of trajectories": lambda how: dm.simulate(
        NOISY,
        "a",
        TIMES,
        params=RANDOM,
        record=["population", "ipr"],
        ensemble=dm.Ensemble(300, seed=1, average=True, trajectories=True),
        execution=how,
    ),
}


def assert_same(result, expected):
    """The same to the last bit, with the same types, attributes and order."""
    result = result.compute(scheduler="sync")
    assert result.identical(expected)
    assert list(result.data_vars) == list(expected.data_vars)
    for name, variable in expected.variables.items():
        assert result[name].dtype == variable.dtype
        assert result[name].values.tobytes() == variable.values.tobytes()
