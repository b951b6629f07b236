"""The flows of the trimer, integrated in time, against the closed forms of Feng, Yan and Jiang (arXiv:1701.03311)."""

import matplotlib.pyplot as plt
import numpy as np
from report import KNOWN, Report, letter

import dimerode as dm

Ja, Jb, Jc = 1.3, 0.5, 0.7
trimer = dm.Network({(1, 2): Ja, (2, 3): Jb, (3, 1): Jc})
t, s = np.linspace(0, 10, 401), np.linspace(0.25, 4, 16)
run = dm.simulate(trimer, 1, t, record=["population", "flow", "junction_residual"])
transform = dm.laplace.transform(trimer, 1, s)


def numerators(s):
    """Of the paper's f̃₁, f̃₂ and f̃₃: the flows at port 0 of each dimer. Their denominator is g(s)."""
    return [
        s * (Ja**2 - Jc**2),
        s * Jc * Jb - 1j * Ja * (s**2 + 2 * Jb**2),
        -s * Ja * Jb + 1j * Jc * (s**2 + 2 * Jb**2),
    ]


g = 2 * np.polynomial.Polynomial([-2j * Ja * Jb * Jc, Ja**2 + Jb**2 + Jc**2, 0, 1])
kappa = np.sqrt((Ja**2 + Jb**2 + Jc**2) / 3)
theta = np.arccos(Ja * Jb * Jc / kappa**3)
lam = 2 * kappa * np.array([-np.cos(theta / 3), np.cos((theta - np.pi) / 3), np.cos((theta + np.pi) / 3)])
exact = (np.array(numerators(1j * lam)) / g.deriv()(1j * lam)) @ np.exp(1j * np.outer(lam, t))  # the sum of residues
flows = run.flow.sel(port=0).T.values

report = Report("trimer_flows")
for k in range(3):
    report.compare(f"Re f{k + 1}(t)", flows[k].real, exact[k].real, 1e-7)
    report.compare(f"Im f{k + 1}(t)", flows[k].imag, exact[k].imag, 1e-7)
report.compare("|error| of the flows in s", abs(transform.flow.sel(port=0).T - numerators(s) / g(s)), 0, 1e-12)
report.compare("sum of a junction's flows", run.junction_residual, 0, 1e-12)
printed = ((2j * Ja + Jb * Jc) / g(2)).real  # the paper's port amplitude at site 2 has the wrong sign
port = transform.dimer_amplitude.sel(s=2, dimer="1~2", port=1)
report.compare("Re of the port amplitude c2 at s = 2", port.real, -printed, 1e-12, paper=printed)
highest = dm.laplace.modes(trimer, 1).eigenvalue[-1]
report.compare("highest eigenvalue of H, which is −λ1", highest, -lam[0], 1e-12, paper=lam[0])

figure, panels = plt.subplots(2, 2, figsize=(9, 5.4), sharex=True, layout="constrained")
dm.plot.populations(run, ax=panels[0, 0]).set(title=f"Ja = {Ja}, Jb = {Jb}, Jc = {Jc}", xlabel="")
for k, ax in enumerate(panels.flat[1:]):
    ax.plot(t, flows[k].real, t, flows[k].imag, linewidth=2)
    ax.plot(t, exact[k].real, t, exact[k].imag, **KNOWN)
    ax.set(title=f"Flow at site {k + 1} of dimer {run.dimer.values[k]}", ylabel=f"$f_{k + 1}$ (J)")
figure.legend(ax.lines[:3], ["real part", "imaginary part", "closed form"], loc="outside lower center", ncols=3)
plt.setp(panels[1], xlabel="time (1/J)")
letter(*panels.flat)
report.finish(figure, run=run, transform=transform)
