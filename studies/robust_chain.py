"""A chain whose couplings are designed for the mean over disorder, against the one that is perfect without any.

The sender and the receiver are tuned to each other. The sites between them have random energies.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from report import Report, letter

import dimerode as dm

SITES, STRONGEST, DISORDER = 6, 15.0, 3.0
chain = dm.Network({(n, n + 1): "J" for n in range(SITES - 1)}, energy=dict.fromkeys(range(1, SITES - 1), "W*x"))
goal, bonds = {"population": {SITES - 1: 1}}, np.arange(1, SITES)
perfect = xr.DataArray(np.pi / 2 * np.sqrt(bonds * (SITES - bonds)), dims="dimer")  # a spin, turned by π at t = 1

noise, training = {"x": dm.Normal(0, 1, per="site")}, dm.Ensemble(64, seed=1, average=True)
params = {"J": perfect, "W": DISORDER, **noise}
best = dm.optimize(
    chain, 0, goal, vary={"J": (0, STRONGEST)}, params=params, until=1, starts=10, seed=1, ensemble=training
)


def arrived(couplings, strength, ensemble):
    params = {"J": couplings, "W": strength, **noise}
    return dm.simulate(chain, 0, 1, params=params, record="population", sites=[SITES - 1], ensemble=ensemble).squeeze()


strengths, unseen = np.linspace(0, 6, 13), dm.Ensemble(1000, seed=2, average=True)
plain, robust = (arrived(couplings, strengths, unseen) for couplings in (perfect, best.J))
gain = float((robust.population - plain.population).sel(W=DISORDER))

report = Report("robust_chain")
report.compare("the perfect chain without disorder", plain.population.sel(W=0), 1, 1e-8)
report.compare(
    "the design, against a fresh run of its samples", best.goal, arrived(best.J, DISORDER, training).population, 1e-8
)
report.compare(
    "the same on 1,000 other samples", robust.population.sel(W=DISORDER), best.goal, 3 * float(best.goal_sem)
)
report.compare("its shortfall there from gaining 0.15", max(0.15 - gain, 0), 0, 0)

figure, (a, b) = plt.subplots(1, 2, figsize=(9.4, 3.5), layout="constrained")
for name, couplings, run in (("perfect without disorder", perfect, plain), ("designed", best.J, robust)):
    a.plot(bonds, couplings, "o-", label=name)
    b.errorbar(strengths, run.population, run.population_sem, marker=".", label=name)
a.axhline(STRONGEST, color="0.6", linewidth=0.8)
a.set(
    title="The couplings, under their bound",
    xlabel="bond",
    xticks=bonds,
    ylabel="coupling (1/T)",
    ylim=(0, 1.1 * STRONGEST),
)
a.legend()
b.axvline(DISORDER, color="0.6", linewidth=0.8)
b.set(title="On samples that the design has not seen", xlabel="disorder W (1/T)", ylabel="population of the last site")
letter(a, b)
report.finish(figure, design=best, perfect=plain, robust=robust)
