"""From ballistic to diffusive transport along a chain between two leads, against the exact steady current."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import xarray as xr
from report import KNOWN, Report, letter

import dimerode as dm

LEAD = 1.0  # the left lead fills its site at this rate, and the right one empties its own
SIZES, SHOWN = [2, 3, 5, 8, 13, 20, 32, 50, 80, 128], 32
GAMMAS = [0, 0.02, 0.2, 2]


def wire(size):
    return dm.Network(nx.path_graph(size), pump={0: LEAD}, decay={0: LEAD, size - 1: LEAD}, dephasing="gamma")


def exact_current(size, gamma):
    return 1 / (2 / LEAD + LEAD / 2 + (size - 1) * gamma / 2)


runs = {size: dm.steady_state(wire(size), params={"gamma": GAMMAS}) for size in SIZES}
sizes = xr.DataArray(SIZES, dims="length", coords={"length": SIZES})
current = xr.concat([run.current.mean("dimer") for run in runs.values()], sizes)
profile = runs[SHOWN]

report = Report("boundary_driven_chain")
for gamma in GAMMAS:
    report.compare(f"γ = {gamma:g}: current", current.sel(gamma=gamma), exact_current(sizes, gamma), 1e-8)
report.compare("the current is the same on every bond", profile.current.std("dimer"), 0, 1e-8)
drop = -profile.population.diff("site").isel(site=slice(1, -1))
report.compare("Fick's law: each inner bond drops by γ j/2", drop, (profile.gamma * profile.current[:, :1] / 2), 1e-8)

figure, (a, b) = plt.subplots(1, 2, figsize=(8.5, 3.4), layout="constrained")
lengths = np.geomspace(SIZES[0], SIZES[-1])
for gamma in GAMMAS:
    label = rf"$\gamma/J = {gamma:g}$"
    a.plot(profile.site, profile.population.sel(gamma=gamma), "o-", markersize=3, label=label)
    b.loglog(SIZES, current.sel(gamma=gamma), "o", label=label)
    b.loglog(lengths, exact_current(lengths, gamma), label="closed form" if gamma == GAMMAS[-1] else None, **KNOWN)
a.set(title=f"A flat profile turns into a slope ({SHOWN} sites)", xlabel="site", ylabel="population", ylim=(0, 1))
b.set(title="The current falls as 1/N beyond the mean free path", xlabel="sites N", ylabel="current (J)")
b.legend()
letter(a, b)
report.finish(figure, profile=profile, current=current.to_dataset())
