"""Noise-assisted transport: dephasing frees an excitation that disorder has localised, on average over the disorder."""

import matplotlib.pyplot as plt
import numpy as np
from report import KNOWN, Report, letter
from scipy.integrate import quad

import dimerode as dm

SITES, TRAP, DECAY = 7, 1.0, 0.01
rates = np.geomspace(1e-3, 1e3, 37)


def transport(sites, W):
    """From one end of a chain to a trap at the other, with energies drawn from [−W/2, W/2]."""
    bonds = {(i, i + 1): 1 for i in range(1, sites)}
    chain = dm.Network(bonds, energy="W * u", trap={sites: TRAP}, decay=DECAY, dephasing="gamma")
    params = {"W": W, "gamma": rates, "u": dm.Uniform(-0.5, 0.5, per="site")}
    return dm.efficiency(chain, 1, params=params, ensemble=dm.Ensemble(200, seed=1, average=True))


def hopping(sites, gamma, detuning=0.0):
    """The efficiency of classical hops at the golden-rule rate: exact for two sites, and a chain's limit at large γ."""
    loss = np.append(np.full(sites - 1, DECAY), DECAY + TRAP)
    width = gamma + (loss[1:] + loss[:-1]) / 2
    hops = np.diag(2 * width / (width**2 + detuning**2), 1)
    hops += hops.T
    return TRAP * np.linalg.inv(np.diag(loss + hops.sum(axis=0)) - hops)[-1, 0]


result, pair = transport(SITES, [0, 3, 6, 12]), transport(2, 12)
classical = np.array([hopping(SITES, gamma) for gamma in rates])

report = Report("assisted_transport")
for one in (pair.isel(gamma=k) for k in (0, 18, 24, 30)):
    gamma = float(one.gamma)  # the difference of two uniform energies has a triangular distribution
    exact = quad(lambda d, gamma=gamma: hopping(2, gamma, d) * (12 - d) / 72, 0, 12)[0]
    report.compare(f"two sites, γ = {gamma:g}: mean efficiency", one.efficiency, exact, 4 * float(one.efficiency_sem))
report.compare("chain, γ = 1000: ratio to classical hopping", result.efficiency[:, -1] / classical[-1], 1, 1e-3)

figure, (a, b) = plt.subplots(1, 2, figsize=(9.4, 3.6), layout="constrained")
for W in result.W.values:
    one = result.sel(W=W)
    for ax, name in [(a, "efficiency"), (b, "transfer_time")]:
        ax.semilogx(rates, one[name], label=f"W = {W:g} J")
        ax.fill_between(rates, one[name] - one[f"{name}_sem"], one[name] + one[f"{name}_sem"], alpha=0.3, linewidth=0)
        ax.set(xlabel=r"dephasing $\gamma$ (J)", xlim=rates[[0, -1]])
a.semilogx(rates[rates >= 3], classical[rates >= 3], label="classical hopping", **KNOWN)
a.set(title=f"Across {SITES} sites, mean of 200 chains", ylabel="efficiency", ylim=(0, 1))
b.set(title="Mean time of arrival", ylabel="transfer time (1/J)", yscale="log")
figure.legend(*a.get_legend_handles_labels(), loc="outside lower center", ncols=5)
letter(a, b)
report.finish(figure, chain=result, pair=pair)
