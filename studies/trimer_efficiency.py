"""The trimer's efficiency η₂(β, α) at Γ = 0.01, and each mode's part in it (Feng, Yan and Jiang, arXiv:1701.03311)."""

import matplotlib.pyplot as plt
import numpy as np
from report import Report, letter

import dimerode as dm

trimer = dm.Network({(1, 2): "1 + beta", (2, 3): "alpha", (3, 1): "1 - beta"}, decay=0.01)
axis = np.linspace(-3, 3, 120)  # it avoids (0, ±1), where two modes merge and have no separate parts
grid = {"alpha": axis, "beta": axis}
result = dm.efficiency(trimer, 1, params=grid)[["share"]]
modes = dm.laplace.modes(trimer, 1, params=grid)[["eigenvalue", "non_interfering", "interfering"]]
eta, parts = result.share.sel(site=2), modes.non_interfering.sel(site=2)


def eta_at(beta, alpha, network=trimer):
    return dm.efficiency(network, 1, params={"beta": beta, "alpha": alpha}).share.sel(site=2)


report = Report("trimer_efficiency")
report.compare("η2(1, 0): the direct path, 8/(16 + Γ²)", eta_at(1, 0), 8 / (16 + 0.01**2), 1e-8)
report.compare("η2(−1, 0): site 2 is cut off", eta_at(-1, 0), 0, 1e-8)
report.compare("η2(−1, 2): the indirect path", eta_at(-1, 2), 0.374994141, 1e-8)
report.compare("η2(0, 1): degenerate modes, 2/(9 + Γ²)", eta_at(0, 1), 2 / (9 + 0.01**2), 1e-8, paper=1 / 3)
report.compare("the same as Γ → 0", eta_at(0, 1, trimer.replace(decay=0)), 2 / 9, 1e-6, paper=1 / 3)
report.compare("the map against the sum of its parts", eta, parts.sum("mode") + modes.interfering.sel(site=2), 1e-8)

figure, panels = plt.subplots(2, 2, figsize=(7.6, 6.4), sharex=True, sharey=True, layout="constrained")
# The paper's λ are minus the eigenvalues, so its paths m are the highest, the lowest and the middle mode.
maps = {
    r"$\eta_2$ at $\Gamma = 0.01J$": eta,
    "m = (1, 2, 3): highest mode": parts.sel(mode=2),
    "m = (2, 3, 1): lowest mode": parts.sel(mode=0),
    "m = (3, 1, 2): middle mode": parts.sel(mode=1),
}
for ax, (title, values) in zip(panels.flat, maps.items(), strict=True):
    top, label = (0.5, r"$\eta_2$") if values is eta else (0.25, "$|C_2^{(m)}|^2$")
    figure.colorbar(ax.pcolormesh(axis, axis, values, vmin=0, vmax=top), label=label)
    ax.set(title=title, xlabel=r"asymmetry $\beta$", ylabel=r"trap coupling $\alpha$")
    ax.label_outer()
letter(*panels.flat)
report.finish(figure, share=result, modes=modes)
