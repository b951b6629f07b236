"""The Fenna-Matthews-Olson complex in its protein, at 77 K and at 300 K: beats, and then a drift downhill.

The Hamiltonian is that of Adolphs and Renger (2006), from fmo.toml.
"""

import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from report import Report, letter

import dimerode as dm

matrix = tomllib.loads(Path(__file__).with_name("fmo.toml").read_text())["network"]["matrix"]
fmo = dm.Network(matrix, sites=range(1, 8), energy_unit="1/cm", time_unit="ps", bath=dm.bath.Drude(35, 106.18, "T"))
times, params = np.linspace(0, 1, 201), {"T": [77, 300]}
exact = dm.simulate(fmo, 1, times, params=params)
weak = dm.simulate(fmo.replace(theory="redfield"), 1, times, params=params)

report = Report("fmo_thermal")
# From hierarchies that were converged to about 3e-4.
known = {
    77: [0.4377, 0.1123, 0.2791, 0.1109, 0.0303, 0.0059, 0.0240],
    300: [0.2958, 0.1658, 0.2133, 0.1372, 0.0738, 0.0381, 0.0759],
}
figure, panels = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for ax, (kelvin, populations) in zip(panels, known.items(), strict=True):
    run = exact.sel(T=kelvin)
    report.compare(f"{kelvin} K: populations at 1 ps", run.population[-1], populations, 1e-3)
    report.compare(f"{kelvin} K: estimated error of the truncation", run.bath_error, 0, 1e-3)
    for site in (1, 2, 3, 4):
        (line,) = ax.plot(times, run.population.sel(site=site), label=f"site {site}")
        ax.plot(times, weak.population.sel(T=kelvin, site=site), ":", color=line.get_color())
    ax.set(title=f"{kelvin} K, with {run.hierarchy_size.item():,.0f} matrices", xlabel="time (ps)", xlim=(0, 1))
panels[0].set(ylabel="population", ylim=(0, 1))
panels[1].plot([], "k-", label="hierarchy")
panels[1].plot([], "k:", label="Redfield")
panels[1].legend(ncols=3)
letter(*panels)
report.finish(figure, hierarchy=exact, redfield=weak)
