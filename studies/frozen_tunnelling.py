"""Coherent destruction of tunnelling: a fast drive scales a dimer's coupling by J₀(A/ω), which can be zero."""

import matplotlib.pyplot as plt
import numpy as np
from report import KNOWN, Report, letter
from scipy.special import j0

import dimerode as dm

J, OMEGA = 0.5, 10
dimer = dm.Network({(0, 1): J}, energy=[f"A/2 * cos({OMEGA}*t)", f"-A/2 * cos({OMEGA}*t)"])
period, amplitudes = 2 * np.pi / OMEGA, np.linspace(0, 90, 91)
spectrum = dm.floquet(dimer, period, params={"A": amplitudes})
gaps = dm.floquet(dimer, period, params={"A": [10, 24.048]}).quasienergy.diff("mode").squeeze()
run = dm.simulate(dimer, 0, np.linspace(0, 20, 1001), params={"A": [0, 10, 20, 24.048]})
bessel = J * j0(amplitudes / OMEGA)

report = Report("frozen_tunnelling")
report.compare("gap at A = 10", gaps.sel(A=10), 0.763477228, 2e-8)
report.compare("gap at A = 24.048, the first zero of J0", gaps.sel(A=24.048), 0.001494018, 2e-8)
# The Bessel function is the first order in J/ω; the next is of size J (2J/ω)².
report.compare("quasienergy against J |J0(A/ω)|", spectrum.quasienergy[:, 1], abs(bessel), J * (2 * J / OMEGA) ** 2)
report.compare("undriven, against sin²Jt", run.population.sel(A=0, site=1), np.sin(J * run.time) ** 2, 2e-8)

figure, (a, b) = plt.subplots(1, 2, figsize=(9.4, 3.4), layout="constrained")
a.plot(amplitudes / OMEGA, spectrum.quasienergy / J, "o", color="C0", markersize=3)
a.plot(amplitudes / OMEGA, np.transpose([bessel, -bessel]) / J, **KNOWN)
a.legend(a.lines[1:3], ["Floquet", r"$\pm J_0(A/\omega)$"])
a.set(title="Quasienergies cross at the zeros", xlabel=r"drive $A/\omega$", ylabel="quasienergy (J)", xlim=(0, 9))
b.plot(J * run.time, run.population.sel(site=1).T, label=[f"{A / OMEGA:.4g}" for A in run.A.values])
b.legend(title=r"$A/\omega$", loc="upper left", bbox_to_anchor=(1, 1))
b.set(title="Tunnelling slows, then stops", xlabel="time (1/J)", ylabel="population of the far site", xlim=(0, 10))
letter(a, b)
report.finish(figure, spectrum=spectrum, run=run)
