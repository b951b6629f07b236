"""How decay lowers the trimer's efficiency, by interference between modes (Feng, Yan and Jiang, arXiv:1701.03311)."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
from report import Report, letter

import dimerode as dm

trimer = dm.Network({(1, 2): "1 + beta", (2, 3): "alpha", (3, 1): "1 - beta"}, decay="Gamma")
axis, rates = np.linspace(-4, 4, 90), [1, 4, 50]
grid = {"Gamma": rates, "alpha": axis, "beta": axis}
result = dm.efficiency(trimer, 1, params=grid)[["share"]]
modes = dm.laplace.modes(trimer, 1, params=grid)[["non_interfering", "interfering"]]
eta, interfering = result.share.sel(site=2), modes.interfering.sel(site=2)

report = Report("trimer_interference")
for beta, alpha, gamma, known in [(0.5, 0.5, 1, 0.388278388), (3, 0, 4, 1 / 3), (1, 0, 50, 8 / (16 + 50**2))]:
    point = dm.efficiency(trimer, 1, params={"beta": beta, "alpha": alpha, "Gamma": gamma})
    report.compare(f"η2({beta}, {alpha}) at Γ = {gamma}", point.share.sel(site=2), known, 1e-8)
total = modes.non_interfering.sel(site=2).sum("mode") + interfering
report.compare("the maps against the sum of their parts", eta, total, 1e-8)
point = {"beta": 1, "alpha": 0}
residues = dm.laplace.modes(trimer, 1, params={**point, "Gamma": 1}).amplitude_residue.sel(site=2).values
limit = dm.efficiency(trimer, 1, params={**point, "Gamma": 1e5}).share.sel(site=2)
printed = sum(abs(a + b) ** 2 for a, b in combinations(residues, 2))
report.compare("η2(1, 0) as Γ → ∞, against |ΣC|²", limit, abs(residues.sum()) ** 2, 1e-8, paper=printed)

figure, panels = plt.subplots(2, 3, figsize=(9.6, 5.8), sharex=True, sharey=True, layout="constrained")
for (upper, lower), gamma in zip(panels.T, rates, strict=True):
    factor = 25 if gamma == 50 else 1
    whole = upper.pcolormesh(axis, axis, factor * eta.sel(Gamma=gamma), vmin=0, vmax=0.5)
    part = lower.pcolormesh(axis, axis, interfering.sel(Gamma=gamma), vmin=-0.5, vmax=0.5, cmap="RdBu_r")
    upper.set_title(rf"$\Gamma/J = {gamma}$" + f", multiplied by {factor}" * (factor > 1))
    lower.set(title=rf"$\Gamma/J = {gamma}$", xlabel=r"asymmetry $\beta$")
figure.colorbar(whole, ax=panels[0], label=r"$\eta_2$", pad=0.02)
figure.colorbar(part, ax=panels[1], label=r"interfering part of $\eta_2$", pad=0.02)
plt.setp(panels[:, 0], ylabel=r"trap coupling $\alpha$")
letter(*panels.flat)
report.finish(figure, share=result, modes=modes)
