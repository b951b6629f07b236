"""Search by quantum walk on networkx graphs: H = −γA − |w⟩⟨w| gathers a uniform state on the marked site w."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from report import KNOWN, Report, letter
from scipy.special import comb

import dimerode as dm

DIMENSION = 8
N, t = 2**DIMENSION, np.linspace(0, 80, 161)


def search(graph, gamma):
    """The run on any graph, whose first node is the marked one."""
    marked = next(iter(graph))
    network = dm.Network(graph, scale="-gamma", energy={marked: -1})
    uniform = np.full(len(graph), len(graph) ** -0.5)
    return dm.simulate(network, uniform, t, params={"gamma": gamma}, record="population", sites=[marked])


# The critical hopping rate is the mean of 1/E over the Laplacian's other modes: E = 2k, (n choose k) times.
k = np.arange(1, DIMENSION + 1)
critical = np.sum(comb(DIMENSION, k) / (2 * k)) / N
complete = search(nx.complete_graph(N), 1 / N)
cube = search(nx.hypercube_graph(DIMENSION), critical * np.linspace(0.6, 1.4, 81))
found = cube.population.squeeze("site")

grover = np.sin(t / np.sqrt(N)) ** 2 + np.cos(t / np.sqrt(N)) ** 2 / N
# By symmetry the hypercube is a chain, of the shells at each distance from the marked site.
shells = np.diag(-critical * np.sqrt(k * (DIMENSION + 1 - k)), -1)
shells[0, 0] = -1
energies, states = np.linalg.eigh(shells)
weights = states[0] * (np.sqrt(comb(DIMENSION, [0, *k]) / N) @ states)
reduced = abs(np.exp(-1j * np.outer(t, energies)) @ weights) ** 2

report = Report("spatial_search")
report.compare("complete graph: success at t = 25 ≈ π√N/2", complete.population.sel(time=25), grover[50], 2e-8)
report.compare("complete graph: at all times", complete.population.squeeze(), grover, 2e-8)
report.compare("hypercube: best success at the critical rate", found[40].max(), reduced.max(), 2e-8)
report.compare("hypercube: at all times", found[40], reduced, 2e-8)

figure, (a, b) = plt.subplots(1, 2, figsize=(9.4, 3.6), layout="constrained")
a.plot(t, complete.population, linewidth=2, label="complete graph")
a.plot(t, found[40], linewidth=2, label="hypercube")
a.plot(t, np.transpose([grover, reduced]), label=["exact", None], **KNOWN)
a.set(title=f"One marked site among {N}", xlabel="time (1/depth of the mark)", ylabel="probability of success")
a.set(xlim=(0, 80), ylim=(0, 1.2), yticks=np.linspace(0, 1, 6))
a.legend(ncols=3, loc="upper center", columnspacing=1)
figure.colorbar(b.pcolormesh(t, found.gamma / critical, found, vmin=0), label="probability of success")
b.set(title="The hypercube needs the critical rate", xlabel=a.get_xlabel(), ylabel=r"hopping rate $\gamma/\gamma_c$")
letter(a, b)
report.finish(figure, complete=complete, hypercube=cube)
