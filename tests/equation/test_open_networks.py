"""Gain, collective decay, collapse operators and pumps, as terms of the one equation; and books that balance."""

import numpy as np
import pytest
import qutip
from open_systems import open_system
from scipy import sparse
from systems import DIMER, chain, close, close_in_size, refused

import dimerode as dm

TIMES = np.array([0.4, 1.0, 2.5])


def test_a_pt_symmetric_dimer():
    run = dm.simulate(DIMER.replace(gain={0: 1}, decay={1: 1}), 0, 2, record=["population", "decayed"], check=True)
    close(run.population[0], [0.16752940, 1.29896213])
    assert run.decayed[0, 0] < 0
    close(run.population.sum() + run.decayed.sum(), 1)


@pytest.mark.parametrize(
    "network",
    [
        dm.Network({}, sites=[0, 1], decay=[[1, 0.9], [0.9, 1]]),
        dm.Network(-0.5j * np.array([[1, 0.9], [0.9, 1]]), hermitian=False),
    ],
)
def test_a_subradiant_state_decays_slowly_and_is_booked_so(network, form):
    run = dm.simulate(network, np.array([1, -1]) / np.sqrt(2), 50, record=["norm", "decayed"], form=form, check=True)
    close(run.norm, np.exp(-5))
    close(run.decayed[0], [(1 - np.exp(-5)) / 2] * 2)


def test_jumps_carry_more_than_the_dimer_brings_back():
    run = dm.efficiency(DIMER.replace(jumps={(0, 1): 5}, trap={1: 1}), 0)
    close(run.transferred, -8 / 17)
    close(run.jumped.sel(jump="0>1"), 25 / 17)


@pytest.mark.parametrize(("seed", "size"), [(0, 3), (1, 5), (2, 9)])
@pytest.mark.parametrize("driven", [False, True])
@pytest.mark.parametrize("pumped", [False, True])
def test_random_open_networks_match_qutip_and_their_books_balance(seed, size, driven, pumped, form):
    system = open_system(seed, size, driven=driven, pumped=pumped)
    record = ["density", "norm", "decayed", "trapped", "purity"]
    run = dm.simulate(system.network(), system.initial, TIMES, record=record, form=form, check=size < 5)
    exact = system.densities(TIMES)
    close_in_size(run.density, exact)
    close_in_size(run.norm + (run.decayed + run.trapped).sum("site"), 1 + system.pumped(TIMES))
    close(run.purity, np.einsum("tij,tji->t", exact, exact).real / np.einsum("tii->t", exact).real ** 2)


@pytest.mark.parametrize("size", [3, 6])
@pytest.mark.parametrize("driven", [False, True])
def test_every_rate_sweeps(size, driven):
    system, values = open_system(3, size, driven=driven, pumped=True), [0.0, 0.5, 1.3]
    run = dm.simulate(system.network(swept=True), system.initial, TIMES, params={"g": values}, record="density")
    close_in_size(run.density, [system.densities(TIMES, g) for g in values])


@pytest.mark.parametrize("driven", [False, True])
def test_trajectories_unravel_collapse_operators_and_collective_decay(driven, form):
    system, record = open_system(4, 4, driven=driven), ["density", "decayed", "trapped", "jumped", "purity"]
    ensemble = dm.Ensemble(4000, seed=1, average=True, trajectories=True)
    run = dm.simulate(system.network(), system.initial, TIMES, record=record, form=form, ensemble=ensemble)
    exact = dm.simulate(system.network(), system.initial, TIMES, record=record)
    close(exact.density, system.densities(TIMES))
    for name in record:
        assert run[f"{name}_sem"].max() < 0.03
        assert (abs(run[name] - exact[name]) <= 4.5 * run[f"{name}_sem"] + 1e-3).all(), name


def test_currents_and_jumps_balance_every_site():
    system = open_system(5, 5, driven=True)
    network = system.network().replace(collapse=None)
    run, end = dm.efficiency(network, system.initial, until=3), dm.simulate(network, system.initial, 3)
    change = -(run.decayed + run.trapped).values
    for flux, pairs in ((run.transferred, network.dimers), (run.jumped, np.argwhere(system.jumps))):
        for amount, (source, target) in zip(flux.values, pairs, strict=True):
            change[source] -= amount
            change[target] += amount
    close(end.population[0] - np.abs(system.initial) ** 2, change)


def test_every_way_to_write_an_operator_is_the_same():
    lower = np.array([[0, 0], [1j, 0.5]])
    written = [[2 * lower], [(lower, 4)], (lower, "4"), qutip.Qobj(2 * lower), [sparse.csr_array(2 * lower)]]
    written += [[{(1, 0): 2j, (1, 1): 1}], [(lower.tolist(), lambda t: 4)], np.array([2 * lower])]
    expected = qutip.mesolve(qutip.sigmax(), qutip.basis(2, 0), [0, 1], [qutip.Qobj(2 * lower)]).states[1].full()
    for collapse in written:
        network = DIMER.replace(collapse=collapse).replace(trap=0)
        close(dm.simulate(network, 0, 1, record="density").density[0], expected, 1e-5)


@pytest.mark.parametrize("rate", [0.3, 1e8])
def test_a_projector_is_dephasing_however_fast(rate):
    lossy, times = DIMER.replace(decay=1e-7), [1, 1e7]
    projectors = [np.sqrt(rate) * qutip.projection(2, k, k) for k in range(2)]
    expected = dm.simulate(lossy.replace(dephasing=rate), 0, times)
    close(dm.simulate(lossy.replace(collapse=projectors), 0, times).population, expected.population)
    close(expected.norm[-1], np.exp(-1))


def test_a_pump_fills_an_empty_site():
    site = dm.Network({}, sites=["a"], pump=0.3, decay=0.5)
    close(dm.simulate(site, None, TIMES, check=True).norm, 0.6 * (1 - np.exp(-0.5 * TIMES)))
    close(dm.laplace.invert(site, None, TIMES).population[:, 0], 0.6 * (1 - np.exp(-0.5 * TIMES)))


def test_an_operator_on_each_bond_of_a_long_chain_stays_sparse():
    size, bond = 300, {(0, 0): 0.5, (0, 1): 0.5, (1, 0): -0.5, (1, 1): -0.5}

    def bonds(count):
        return [({(n + i, n + j): value for (i, j), value in bond.items()}, 0.1) for n in range(count - 1)]

    long = dm.simulate(dm.Network(chain(size), collapse=bonds(size)), 0, 2)
    short = dm.laplace.invert(dm.Network(chain(14), collapse=bonds(14)), 0, 2)
    close(long.population[0, :8], short.population[0, :8])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"collapse": [np.eye(3)]}, ("collapse[0]", "shape (3, 3)", "2 sites")),
        ({"collapse": [(np.eye(2), -1)]}, ("rate of collapse[0]", "negative")),
        ({"collapse": [[qutip.sigmaz(), "cos(t)"]]}, ("QuTiP", "(operator, rate)")),
        ({"collapse": [{(0, 1): "g"}]}, ("not a number", "rate")),
        ({"decay": [[1, 2], [2, 1]]}, ("positive semidefinite", "gain")),
        ({"decay": [[1, 0.5], [0.2, 1]]}, ("decay is not Hermitian",)),
        ({"gain": -1}, ("gain on site 0", "negative")),
        ({"pump": {1: -1}}, ("pump on site 1", "negative")),
        ({"jumps": [[0, -1], [0, 0]]}, ("jump (0, 1)", "negative")),
        ({"dephasing": qutip.sigmaz()}, ("matrix", "collapse=")),
        ({"trap": np.eye(2)}, ("matrix", "collapse=")),
        ({"energy": {0: 0.5j, 1: -0.5j}}, ("gain=",)),
    ],
)
def test_bad_terms_are_refused_with_the_remedy(arguments, words):
    with refused(*words):
        DIMER.replace(**arguments)


def test_a_decay_matrix_is_tested_in_every_member_and_through_the_run():
    with refused("positive semidefinite", "x = 1.5"):
        dm.simulate(DIMER.replace(decay=[[1, "x"], ["x", 1]]), 0, 1, params={"x": [0.5, 1.5]})
    with refused("positive semidefinite", "at t ="):
        dm.simulate(DIMER.replace(decay=[[1, "t"], ["t", 1]]), 0, 2)


@pytest.mark.parametrize(
    ("run", "words"),
    [
        (lambda: dm.efficiency(DIMER.replace(pump=1, decay=1), 0), ("a pump", "steady_state")),
        (lambda: dm.propagator(DIMER.replace(collapse=[np.eye(2)]), 1), ("collapse operators", "collapse=None")),
        (lambda: dm.floquet(DIMER.replace(pump=1), 1), ("a pump", "pump=0")),
        (lambda: dm.simulate(DIMER.replace(gain=1), 0, 1, ensemble=dm.Ensemble(2, trajectories=True)), ("gain",)),
        (lambda: dm.simulate(DIMER, None, 1), ("only a pumped network",)),
    ],
)
def test_a_run_refuses_by_name_what_it_cannot_take(run, words):
    with refused(*words):
        run()
