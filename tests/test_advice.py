"""A remedy that is followed leads to a result, with the physics that was meant."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import qutip
from systems import DIMER, close, refused

import dimerode as dm

N = dm.Network
DRUDE = dm.bath.Drude(0.02, 1, 1)
UNRAVELLED = dm.Ensemble(4, seed=1, trajectories=True)
DISORDERED, DRAWS = DIMER.replace(energy="e"), {"e": dm.Normal(0, 1, per="site")}
NOISY, ONE_WAY = DIMER.replace(dephasing=1), N({(0, 1): 1, (1, 0): 2}, hermitian=False)


def run(network, initial=0, times=1, **keywords):
    return dm.simulate(network, initial, times, **keywords)


# The words of the remedy; the call that is refused; and the call that follows the remedy.
ADVICE = [
    ("{(1, 2): f}", lambda: N(lambda t: np.eye(2)), lambda: run(N({(1, 2): np.cos}), 1)),
    ("edges as a mapping", lambda: N([(0, 1), (1, 2)]), lambda: run(N({(0, 1): 1, (1, 2): 1}))),
    ("pass its .values", lambda: N(pd.DataFrame(np.eye(2), [*"ab"], [*"cd"])), lambda: run(N(np.eye(2)))),
    ("name the sites in sites=", lambda: N({}), lambda: run(N({}, sites=[0]))),
    ("in a DiGraph", lambda: N(nx.Graph([(0, 1, {"weight": 1j})])), lambda: N(nx.DiGraph([(0, 1, {"weight": 1j})]))),
    (
        "to_directed()",
        lambda: DIMER.replace(jumps=nx.path_graph(2)),
        lambda: run(DIMER.replace(jumps=nx.path_graph(2).to_directed())),
    ),
    ("put phases in the couplings", lambda: DIMER.replace(scale=1j), lambda: run(N({(0, 1): 1j}))),
    (
        "collapse=[L]",
        lambda: DIMER.replace(dephasing=qutip.sigmaz()),
        lambda: run(DIMER.replace(collapse=[qutip.sigmaz()])),
    ),
    (
        "give its diagonal",
        lambda: DIMER.replace(energy=qutip.sigmaz()),
        lambda: run(DIMER.replace(energy=qutip.sigmaz().diag())),
    ),
    (
        "make it a parameter",
        lambda: DIMER.replace(decay=[1, 2, 3]),
        lambda: run(DIMER.replace(decay="g"), params={"g": [1, 2, 3]}),
    ),
    (
        "energy='W*x'",
        lambda: dm.Normal(0, [1, 2]),
        lambda: run(DIMER.replace(energy="W*e"), params={"W": [1, 2], **DRAWS}, ensemble=dm.Ensemble(2)),
    ),
    (
        "give the distribution in params",
        lambda: DIMER.replace(energy=DRAWS["e"]),
        lambda: run(DISORDERED, params=DRAWS, ensemble=dm.Ensemble(2)),
    ),
    (
        "pass ensemble=",
        lambda: dm.propagator(DISORDERED, 1, params=DRAWS),
        lambda: dm.propagator(DISORDERED, 1, params=DRAWS, ensemble=dm.Ensemble(2)),
    ),
    (
        "pass ensemble=",
        lambda: dm.floquet(DISORDERED, 1, params=DRAWS),
        lambda: dm.floquet(DISORDERED, 1, params=DRAWS, ensemble=dm.Ensemble(2, average=True)),
    ),
    (
        "a list of values drawn beforehand",
        lambda: dm.laplace.invert(DISORDERED, 0, 1, params=DRAWS),
        lambda: dm.laplace.invert(DISORDERED, 0, 1, params={"e": [0.3, -1.2]}),
    ),
    ("give it a number", lambda: DISORDERED.matrix(params=DRAWS), lambda: DISORDERED.matrix(params={"e": 1})),
    ("or set trajectories=True", lambda: run(NOISY, ensemble=dm.Ensemble(2)), lambda: run(NOISY, ensemble=UNRAVELLED)),
    (
        "make a parameter dm.Normal",
        lambda: dm.propagator(DIMER, 1, ensemble=dm.Ensemble(2)),
        lambda: dm.propagator(DISORDERED, 1, params=DRAWS, ensemble=dm.Ensemble(2)),
    ),
    ("without trajectories", lambda: run(ONE_WAY, ensemble=UNRAVELLED), lambda: run(ONE_WAY)),
    (
        "without trajectories",
        lambda: run(DIMER.replace(bath=DRUDE), ensemble=UNRAVELLED),
        lambda: run(DIMER.replace(bath=DRUDE)),
    ),
    (
        "average=True",
        lambda: run(NOISY, record="ipr", ensemble=UNRAVELLED),
        lambda: run(NOISY, record="ipr", ensemble=dm.Ensemble(4, average=True, trajectories=True)),
    ),
    (
        "record 'density' or 'current'",
        lambda: run(NOISY, record="flow"),
        lambda: run(NOISY, record=["density", "current"]),
    ),
    (
        "form='auto'",
        lambda: run(DIMER, record="junction_residual", form="condensed"),
        lambda: run(DIMER, record="junction_residual"),
    ),
    ("set start=", lambda: run(DIMER, times=[-1, 1]), lambda: run(DIMER, times=[-1, 1], start=-1)),
    ("dm.Each([...])", lambda: run(N(np.ones((3, 3))), [0, 2]), lambda: run(N(np.ones((3, 3))), dm.Each([0, 2]))),
    (
        "network.replace(dephasing=0, bath=None)",
        lambda: dm.floquet(NOISY.replace(bath=DRUDE), 1),
        lambda: dm.floquet(NOISY.replace(dephasing=0, bath=None), 1),
    ),
    (
        "use dm.simulate",
        lambda: dm.laplace.invert(DIMER.replace(bath=DRUDE), 0, 1),
        lambda: run(DIMER.replace(bath=DRUDE)),
    ),
    (
        "use dm.steady_state",
        lambda: dm.efficiency(DIMER.replace(pump=1, decay=1), 0),
        lambda: dm.steady_state(DIMER.replace(pump=1, decay=1)),
    ),
    (
        "theory='hierarchy'",
        lambda: N({(0, 1): "cos(t)"}, bath=DRUDE, theory="redfield"),
        lambda: run(N({(0, 1): "cos(t)"}, bath=DRUDE, theory="hierarchy")),
    ),
    (
        "until=",
        lambda: dm.efficiency(N({(0, 1): "cos(t)"}), 0),
        lambda: dm.efficiency(N({(0, 1): "cos(t)"}), 0, until=3),
    ),
    (
        "until=",
        lambda: dm.efficiency(DIMER.replace(gain=1), 0),
        lambda: dm.efficiency(DIMER.replace(gain=1), 0, until=3),
    ),
    (
        "'2*pi/w'",
        lambda: dm.floquet(N({(0, 1): "cos(w*t)"}), 3.14, params={"w": 2}),
        lambda: dm.floquet(N({(0, 1): "cos(w*t)"}), "2*pi/w", params={"w": 2}),
    ),
    (
        "small positive real part",
        lambda: dm.laplace.transform(DIMER, 0, 1j),
        lambda: dm.laplace.transform(DIMER, 0, 1e-6 + 1j),
    ),
    (
        "check=False",
        lambda: run(NOISY, ensemble=UNRAVELLED, check=True),
        lambda: run(NOISY, ensemble=UNRAVELLED, check=False),
    ),
]


@pytest.mark.parametrize(("words", "fails", "follows"), ADVICE, ids=[row[0] for row in ADVICE])
def test_following_the_remedy_works(words, fails, follows):
    with refused(words, error=(dm.ModelError, dm.SolverError)):
        fails()
    assert follows() is not None


def test_the_advice_on_gain_keeps_the_couplings_as_they_were():
    with refused("twice that part as gain="):
        DIMER.replace(energy={0: 0.5j, 1: -0.5j})
    meant = N([[0.5j, 1], [1, -0.5j]], hermitian=False)
    close(run(DIMER.replace(energy={1: -0.5j}, gain={0: 1})).amplitude, run(meant).amplitude)


def test_the_advice_on_hermiticity_says_that_both_directions_are_needed():
    couplings = {(0, 1): 1, (1, 0): 2, (1, 2): 1}
    with refused("hermitian=False, and give both directions"):
        N(couplings)
    assert "1 one-way dimer" in repr(N(couplings, hermitian=False))
    assert "0 one-way dimers" in repr(N({**couplings, (2, 1): 1}, hermitian=False))


def test_trajectories_are_offered_only_to_a_run_that_can_take_them():
    with pytest.raises(dm.ModelError, match="nothing to draw") as caught:
        dm.propagator(DIMER, 1, ensemble=dm.Ensemble(2))
    assert "trajectories" not in str(caught.value)


def test_the_advice_on_qutip_s_time_dependent_operators_gives_its_physics():
    theirs = qutip.mesolve(qutip.sigmax(), qutip.basis(2, 0), [0, 1], [[qutip.sigmam(), lambda t: 2 * t]])
    with refused("the rate is |f|²"):
        DIMER.replace(collapse=[[qutip.sigmam(), lambda t: 2 * t]])
    close(run(DIMER.replace(collapse=[(qutip.sigmam(), "(2*t)**2")])).population[0], theirs.states[1].diag().real, 1e-5)
