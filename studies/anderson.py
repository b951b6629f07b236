"""Anderson localisation: on a chain with energies drawn from [−W/2, W/2], a packet stops spreading."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from report import KNOWN, Report, letter

import dimerode as dm

x = np.arange(-200, 201)
chain = dm.Network({(i, i + 1): 1 for i in x[:-1]}, energy="W * u")
params = {"W": [2, 3, 5, 8], "u": dm.Uniform(-0.5, 0.5, per="site")}
t = np.geomspace(0.1, 1000, 41)
ensemble = dm.Ensemble(200, seed=1, average=True)
run = dm.simulate(chain, 0, t, params=params, record="population", observe={"x2": x**2}, ensemble=ensemble)

# At s = −iE the transform is the Green's function, whose logarithm falls by 1/ξ with each site.
W, energies = 1.5, np.array([0.25, 0.5, 0.75, 1.25, 1.5])
draws = xr.DataArray(np.random.default_rng(1).uniform(-0.5, 0.5, (300, x.size)), dims=("draw", "site"))
green = dm.laplace.transform(chain, -200, -1j * energies, params={"W": W, "u": draws}).amplitude
inner = np.log(abs(green.sel(site=slice(-180, 180))))
slopes = -(inner * inner.site).sum("site") / (inner.site**2).sum()  # of the least-squares line
inverse, error = slopes.mean("draw"), slopes.std("draw") / np.sqrt(slopes.sizes["draw"] - 1)


def weak_disorder(energy):
    """1/ξ to second order in W."""
    return W**2 / (24 * (4 - energy**2))


def transfer_matrix(energy):
    """ln|ψ(first site) / ψ(last site)| in the last draw, by recursion from the far end."""
    beyond, wave = 0.0, 1.0
    for u in draws.values[-1, :0:-1]:
        beyond, wave = wave, (energy - W * u) * wave - beyond
    return np.log(abs(wave))


report = Report("anderson")
early = run.isel(time=0)  # ⟨x²⟩ = 2t² − W²t⁴/36 + O(t⁶), on average
z = (early.x2 - (2 * t[0] ** 2 - early.W**2 * t[0] ** 4 / 36)) / early.x2_sem
report.compare("early ⟨x²⟩ off its series, in standard errors", z, 0, 4)
fall = np.log(abs(green[-1, :, 0] / green[-1, :, -1]))
report.compare("one chain's fall in ln|G|, by transfer matrix", fall, transfer_matrix(energies), 1e-8)
# The formula's next order is worth up to 4%, and the standard error of the draws is 2%.
for energy, measured in zip(energies, inverse.values, strict=True):
    report.compare(f"1/ξ at E = {energy}, W = {W}", measured, weak_disorder(energy), 0.08 * weak_disorder(energy))
late = run.x2.sel(W=8).values
report.compare("W = 8: exponent of ⟨x²⟩ from t = 100 to 1000", np.log10(late[-1] / late[-11]), 0, 0.1)

figure, (a, b, c) = plt.subplots(1, 3, figsize=(11.5, 3.5), layout="constrained")
for strength in run.W.values:
    one = run.sel(W=strength)
    a.loglog(t, one.x2, label=f"W = {strength:g} J")
    a.fill_between(t, one.x2 - one.x2_sem, one.x2 + one.x2_sem, alpha=0.3, linewidth=0)
    b.semilogy(x, one.population[-1], linewidth=1)
a.loglog(t, 2 * t**2, label="no disorder", **KNOWN)
a.set(title="Spreading stops (200 chains)", xlabel="time (1/J)", ylabel=r"$\langle x^2 \rangle$ (sites²)")
a.set(xlim=(0.1, 1000), ylim=(0.01, 5000))
a.legend(loc="lower right")
b.set(title="Profiles at t = 1000/J", xlabel="site", ylabel="mean population", xlim=(-200, 200), ylim=(1e-12, 1))
b.set_xticks(range(-200, 201, 100))
band = np.linspace(0, 1.6, 81)
c.errorbar(energies, inverse, error, fmt="o", markersize=4, color="0.35", label="Laplace solution")
c.plot(band, weak_disorder(band), label="$W^2 / [24(4J^2 - E^2)]$", **KNOWN)
c.set(title=f"Localisation length at W = {W} J", xlabel="energy E (J)", ylabel=r"$1/\xi$ (1/site)", xlim=(0, 1.6))
c.legend()
letter(a, b, c)
lengths = xr.Dataset({"inverse_length": inverse, "inverse_length_sem": error}).assign_coords(energy=("s", energies))
report.finish(figure, run=run, lengths=lengths)
