"""The solution in the s-domain, against the resolvent of the undecomposed H."""

import pickle

import networkx as nx
import numpy as np
import pytest
from laplace.cases import DIAMOND, flows_of, graph_of, random_case

import dimerode as dm
from dimerode.laplace.system import solve


def assert_is_resolvent(graph, initial, s, tol=1e-13):
    s = np.asarray(s, complex)
    solution = solve(graph, initial, s)
    exact = np.array([np.linalg.solve(z * np.eye(graph.size) + 1j * graph.dense()[0], initial) for z in s])
    size = np.abs(exact).max(axis=1)[:, None, None]
    assert (np.abs(solution.amplitude - exact) <= tol * size[:, 0]).all()
    assert (np.abs(solution.dimer_amplitude - exact[:, graph.pairs] / graph.ports()[graph.pairs]) <= tol * size).all()
    assert (np.abs(solution.flow - flows_of(graph, exact)) <= 10 * tol * size).all()


@pytest.mark.parametrize("seed", range(30))
def test_random_graphs_give_the_resolvent(seed):
    graph, initial = random_case(seed)
    assert_is_resolvent(graph, initial, [0.3 + 1j, 2, -0.7 - 0.2j, 1e-3j, 1e8, -1e15j], tol=1e-12)


@pytest.mark.parametrize("size", [3, 20])
@pytest.mark.parametrize("offset", [0, 1e-16, 1e-12, 1e-8, 1e-4, 1e-3])
def test_a_dimers_own_pole_is_regular(size, offset):
    # In a ring, the dimer of coupling J has its own poles at ±2iJ.
    couplings = {(k, (k + 1) % size): 0.5 + 0.07 * k for k in range(size)}
    s = [sign * 2j * coupling + offset for coupling in couplings.values() for sign in (1, -1)]
    assert_is_resolvent(graph_of(dm.Network(couplings)), np.eye(size)[0], s, tol=1e-12)


@pytest.mark.parametrize("size", [4, 30])
def test_very_small_s_is_accurate_beside_a_zero_coupling(size):
    couplings = {**{(k, k + 1): 1 for k in range(size - 1)}, (0, 2): 0}
    assert_is_resolvent(graph_of(dm.Network(couplings)), np.eye(size)[0], [0, 1e-300, 1e-30, 1e-14, 1e-8j])


def test_small_s_finds_the_dark_state_beside_a_trap():
    graph = graph_of(dm.Network(nx.complete_graph(6), trap={0: 2}, energy=1))
    solution = solve(graph, np.eye(6)[1], np.array([1e-7]))
    np.testing.assert_allclose(1e-7 * solution.amplitude[0], [0, 0.8, -0.2, -0.2, -0.2, -0.2], atol=1e-6)


def test_a_one_way_chain_is_huge_but_not_at_a_pole():
    graph = graph_of(dm.Network({(k + 1, k): 1 for k in range(29)}, hermitian=False))
    amplitude = solve(graph, np.eye(30)[0], np.array([0.1])).amplitude[0]
    np.testing.assert_allclose(amplitude, (-1j) ** np.arange(30) * 10.0 ** np.arange(1, 31), rtol=1e-12)


@pytest.mark.parametrize(
    ("network", "pole"),
    [
        (dm.Network({(0, 1): 1}), 1j),
        (dm.Network({(0, 1): 1}, trap={1: 4}), -1),
        (dm.Network({}, sites=[0], decay=2), -1),
        (dm.Network(nx.path_graph(3)), 0),
        (dm.Network(nx.path_graph(3)), -1j * np.sqrt(2)),
        (dm.Network(nx.path_graph(40)), -2j * np.cos(np.pi * 7 / 41)),
        (dm.Network(nx.cycle_graph(40)), 0),
        (dm.Network(DIAMOND), 1j),  # a mode that the initial state does not excite
    ],
)
def test_a_pole_is_refused(network, pole):
    graph = graph_of(network)
    with pytest.raises(dm.ModelError, match="is a pole of the network") as caught:
        solve(graph, np.eye(graph.size)[0], np.array([1, 2, pole, 3]))
    assert pickle.loads(pickle.dumps(caught.value)).index == 2
    assert np.isfinite(solve(graph, np.eye(graph.size)[0], np.array([pole + 1e-6])).amplitude).all()


@pytest.mark.parametrize("seed", [24, 96, 99, 105, 117])
def test_tiny_pivots_on_uniform_graphs_cost_no_digits(seed):
    network = dm.Network(nx.gnp_random_graph(20, 0.35, seed=seed), energy={0: 0.37})
    assert_is_resolvent(graph_of(network), np.eye(20)[-1], [1e-12, 1e-14, 2**0.5 * 1j, 6**0.5 * 1j], tol=1e-12)
