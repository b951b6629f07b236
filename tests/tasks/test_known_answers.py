"""Runs whose answers are closed forms, or were computed with SciPy."""

import networkx as nx
import numpy as np
import pytest
from laplace.cases import DIAMOND, trimer
from scipy.special import jv
from systems import DIMER, FMO_ADOLPHS, chain, close, fmo

import dimerode as dm

PRINTED = 1e-8 + 5e-10  # tol, and the last digit of a printed answer


@pytest.mark.parametrize("times", [1, [1], [0, 1], (0, 0, 1, 1), np.float32(1), range(2)])
def test_a_dimer_oscillates(times, form):
    run = dm.simulate(DIMER, 0, times, form=form)
    close(run.amplitude[-1], [np.cos(1), -1j * np.sin(1)])
    assert run.population.dims == ("time", "site")
    assert run.attrs["form"] == form


def test_fmo_in_wavenumbers_and_picoseconds(form):
    run = dm.simulate(dm.Network(FMO_ADOLPHS, energy_unit="1/cm", time_unit="ps"), 0, 0.5, form=form)
    expected = [0.772246006, 0.177749115, 0.005007729, 0.009604140, 0.011921237, 0.017896618, 0.005575154]
    close(run.population[0], expected, PRINTED)


def test_a_long_chain_spreads_as_bessel_functions(form):
    times, x = np.array([0.3, 7, 40]), np.arange(-150, 151)
    run = dm.simulate(dm.Network(chain(301), sites=x), 0, times, form=form)
    close(run.amplitude, (-1j) ** x * jv(x, 2 * times[:, None]))


@pytest.mark.parametrize("size", [2, 9, 70])
def test_a_chain_with_the_couplings_of_a_spin_mirrors_its_state(size, form):
    n, initial = np.arange(1, size), np.random.default_rng(0).normal(size=size) / np.sqrt(size)
    run = dm.simulate(dm.Network(chain(size, np.pi / 2 * np.sqrt(n * (size - n)))), initial, 1, form=form)
    close(run.amplitude[0], (-1j) ** (size - 1) * initial[::-1])


@pytest.mark.parametrize(("a", "b", "c"), [(1.3, 0.5, 0.7), (2, 0, -0.4), (0.2, 1.9, 1)])
def test_the_flows_of_the_trimer_are_the_papers(a, b, c, form):
    times, g = np.linspace(0, 12, 25), 2 * np.array([1, 0, a**2 + b**2 + c**2, -2j * a * b * c])
    s = np.roots(g)
    numerators = [s * (a**2 - c**2), s * c * b - 1j * a * (s**2 + 2 * b**2), -s * a * b + 1j * c * (s**2 + 2 * b**2)]
    expected = np.exp(times[:, None] * s) @ (numerators / np.polyval(np.polyder(g), s)).T
    run = dm.simulate(trimer(a, b, c), 1, times, record="flow", form=form)
    close(run.flow.sel(port=0), expected)
    assert run.port_site.sel(port=0).values.tolist() == [1, 2, 3]


def test_the_diamond_beats_at_the_papers_frequencies(form):
    times, root = np.linspace(0, 10, 11), np.sqrt(17)
    run = dm.simulate(dm.Network(DIAMOND), 1, times, form=form)
    levels, residues = np.array([(1 - root) / 2, 0, (1 + root) / 2]), [(1 + 1 / root) / 4, 0.5, (1 - 1 / root) / 4]
    close(residues, [0.310634, 0.5, 0.189366], 5e-7)
    close(run.amplitude.sel(site=1), np.exp(-1j * times[:, None] * levels) @ residues)


def test_the_levels_of_the_diamond_with_one_stronger_bond():
    levels = np.linalg.eigvalsh(dm.Network({**DIAMOND, (1, 2): 1.5}).matrix().toarray())
    close(levels, [-1.8734871, -1, 0.0472145, 2.8262726], 5e-8)


def test_an_exceptional_point_decays_as_a_polynomial_times_an_exponential(form):
    run = dm.simulate(DIMER.replace(trap={1: 4}), 0, 1, form=form, check=True)
    close(run.norm, 5 * np.exp(-2))
    assert run.check_error < 1e-8


def test_a_non_reciprocal_chain_amplifies(form):
    couplings = {**{(i, i + 1): 1.2 for i in range(9)}, **{(i + 1, i): 0.8 for i in range(9)}}
    close(dm.simulate(dm.Network(couplings, hermitian=False), 5, 3, form=form).norm, 2.725114047, PRINTED)


def test_a_drive_reads_the_time_itself_and_not_the_time_since_the_start(form):
    close(dm.simulate(dm.Network({(0, 1): "t"}), 0, 2, start=1, form=form).population[0, 1], np.sin(1.5) ** 2)


def test_adiabatic_passage(form):
    network = dm.Network({(1, 2): "gauss(t, 115, 20)", (2, 3): "gauss(t, 85, 20)"})
    close(dm.simulate(network, 1, 200, form=form).population[0], [0.000349589, 0.000148409, 0.999502002], PRINTED)


def test_landau_zener(form):
    run = dm.simulate(dm.Network({(0, 1): 0.5}, energy=["t/2", "-t/2"]), 0, 200, start=-200, form=form)
    close(run.population[0, 0], 0.205868459, PRINTED)


def test_a_thouless_pump_moves_one_cell_in_a_period(form):
    size, sign = 600, (-1.0) ** np.arange(600)
    drives = [(chain(size, 0.5 * sign[:-1]), "cos(2*pi*t/100)"), (np.diag(sign), "sin(2*pi*t/100)")]
    network, cell = dm.Network(chain(size), drives=drives), np.arange(size) // 2
    band = np.linalg.eigh(chain(size, 1 + 0.5 * sign[:-1]).toarray())[1][:, : size // 2]
    wannier = band @ np.linalg.eigh(band.T @ (cell[:, None] * band))[1][:, size // 4]
    run = dm.simulate(network, wannier, [0, 100], record="norm", observe={"cell": cell}, form=form)
    close(abs(run.cell[1] - run.cell[0]), 0.99994, 5e-6)


def test_dephasing_turns_ballistic_spreading_into_diffusion():
    x, t, gamma = np.arange(-30, 31), np.linspace(0, 6, 4), np.array([[0.3], [2], [10]])
    network = dm.Network(chain(61), dephasing="gamma")
    run = dm.simulate(network, 30, t, params={"gamma": gamma[:, 0]}, observe={"x2": x**2}, tol=1e-11)
    close(run.x2, 4 / gamma**2 * (gamma * t + np.exp(-gamma * t) - 1))


def test_dephased_fmo_after_a_picosecond(form):
    run = dm.simulate(*fmo(dephasing=30), 1, record=["population", "trapped"], form=form)
    close([run.population[0, 0], run.trapped.sum()], [0.198840473, 0.113003795], PRINTED)


@pytest.mark.parametrize("offset", [1e5, "1e5", "1e5 + 0*t", lambda t: 1e5])
@pytest.mark.parametrize("coupling", [1, "1 + 0*sin(t)"])
def test_an_offset_of_all_energies_costs_no_steps(offset, coupling, form):
    plain = dm.simulate(dm.Network({(0, 1): "1 + 0*sin(t)"}), 0, 10, form=form)
    run = dm.simulate(dm.Network({(0, 1): coupling}, energy=offset), 0, 10, form=form)
    close(run.amplitude[0], np.exp(-1e6j) * np.array([np.cos(10), -1j * np.sin(10)]))
    assert run.attrs["stages"] <= 3 * plain.attrs["stages"]


def test_sampled_energies_far_from_zero_cost_no_steps(form):
    times, noise = np.arange(51.0), np.random.default_rng(0).normal(size=(2, 51))
    plain, run = (
        dm.simulate(DIMER.replace(energy=[dm.Samples(times, offset + row, "hold") for row in noise]), 0, 50, form=form)
        for offset in (0, 1e4)
    )
    close(run.amplitude, np.exp(-5e5j) * plain.amplitude, 2e-8)
    assert run.attrs["stages"] < 1.5 * plain.attrs["stages"]


def test_one_callable_as_an_energy_and_a_coupling(form):
    def value(t, a):
        return a + np.cos(t)

    a, network = np.array([0, 30, -7]), dm.Network({(0, 0): value, (1, 1): value, (0, 1): value})
    run, area = dm.simulate(network, 0, 2, params={"a": a}, record="all", form=form, check=True), 2 * a + np.sin(2)
    close(run.amplitude[:, 0, 0], np.exp(-1j * area) * np.cos(area))
    close(run.current[:, 0, 0], value(2, a) * np.sin(2 * area), 30e-8)


@pytest.mark.parametrize("rate", ["decay", "trap"])
def test_a_rate_is_a_rate_of_population(rate, form):
    run = dm.simulate(dm.Network({}, sites=["only"], **{rate: 1}), "only", 1, record="all", form=form)
    close(run.population, np.exp(-1))
    close(run["decayed" if rate == "decay" else "trapped"], 1 - np.exp(-1))
    assert run.sizes["dimer"] == 0


@pytest.mark.parametrize(
    ("coupling", "energy_unit", "time_unit", "transfer"),
    [(100, "1/cm", "fs", 83.391), (12.39842, "meV", "fs", 83.391), (0.01239842, "eV", "ps", 0.083391)],
)
def test_the_time_of_a_full_transfer_in_units(coupling, energy_unit, time_unit, transfer):
    network, times = dm.Network({(0, 1): coupling}, energy_unit=energy_unit, time_unit=time_unit), [0.5, 1]
    close(dm.simulate(network, 0, np.multiply(times, transfer)).population[:, 1], [0.5, 1], 1e-5)


@pytest.mark.parametrize("initial", [0, np.diag([1, 0, 0])])
@pytest.mark.parametrize("dephasing", [0, 1e-14])
def test_a_phase_sets_the_direction_round_a_triangle(initial, dephasing, form):
    network = dm.Network({((j + 1) % 3, j): 1j for j in range(3)}, dephasing=dephasing)
    close(dm.simulate(network, initial, 2 * np.pi / 27**0.5, form=form).population[0], [0, 1, 0])


@pytest.mark.parametrize("label", [lambda k: 7 - 3 * k, lambda k: "dbeac"[k], lambda k: (k % 2, k)])
@pytest.mark.parametrize("seed", range(3))
def test_results_depend_on_neither_labels_nor_the_order_of_edges(label, seed):
    edges = [(0, 1, 1.0), (1, 2, 0.4), (2, 0, -0.7), (2, 3, 1.3), (3, 4, 0.2)]
    plain = dm.simulate(dm.Network({(i, j): w for i, j, w in edges}, decay={3: 0.5}), 1, 2.0)
    graph = nx.Graph()
    for k in np.random.default_rng(seed).permutation(5):
        graph.add_edge(label(edges[k][1]), label(edges[k][0]), weight=edges[k][2])
    run = dm.simulate(dm.Network(graph, decay={label(3): 0.5}), label(1), 2.0)
    names = [label(k) if isinstance(label(k), int) else str(label(k)) for k in range(5)]
    close(run.amplitude.sel(site=names), plain.amplitude)


def test_a_driven_dimer_run_there_and_back_returns(form):
    network = dm.Network({(0, 1): "1 + 0.5*cos(3*t) + box(t, 1, 2)"}, energy={0: "sin(t)"})
    there = dm.simulate(network, 0, 3, form=form).amplitude[0]
    assert abs(there[1]) > 0.1
    close(dm.simulate(network, there, 0, start=3, form=form).amplitude[0], [1, 0], 2e-8)
