"""From ballistic to diffusive spreading on a dephased chain, against the Haken-Strobl closed form."""

import matplotlib.pyplot as plt
import numpy as np
from report import KNOWN, Report, letter
from scipy.special import jv

import dimerode as dm

x = np.arange(-80, 81)  # wide enough that the front, at 2t, does not reach the ends
chain = dm.Network({(i, i + 1): 1 for i in x[:-1]}, dephasing="gamma")
t = np.concatenate([np.geomspace(0.03, 0.25, 12, endpoint=False), np.linspace(0.25, 30, 120)])
run = dm.simulate(chain, 0, t, params={"gamma": [0, 0.3, 2, 10]}, record="population", observe={"x2": x**2})


def mean_square(gamma):
    return 4 / gamma**2 * (gamma * t + np.expm1(-gamma * t)) if gamma else 2 * t**2


report = Report("diffusion")
for gamma in run.gamma.values:
    report.compare(f"γ = {gamma:g}: ⟨x²⟩ at t = 30", run.x2.sel(gamma=gamma)[-1], mean_square(gamma)[-1], 1e-4)
    report.compare(f"γ = {gamma:g}: ⟨x²⟩ at all times", run.x2.sel(gamma=gamma), mean_square(gamma), 1e-4)
report.compare("γ = 0: populations against J_x(2t)²", run.population.sel(gamma=0), jv(x, 2 * t[:, None]) ** 2, 2e-8)

figure, (a, b, c) = plt.subplots(1, 3, figsize=(11.5, 3.5), layout="constrained")
even = run.sel(time=slice(0.25, None))
dm.plot.populations(even.sel(gamma=0), ax=a).set(title="No dephasing", xlabel="time (1/J)")
dm.plot.populations(even.sel(gamma=0.3), ax=b).set(title="γ = 0.3 J", xlabel="time (1/J)")
for gamma in run.gamma.values:
    c.loglog(t, run.x2.sel(gamma=gamma), linewidth=2, label=rf"$\gamma/J = {gamma:g}$")
    c.loglog(t, mean_square(gamma), label="closed form" if gamma == 10 else None, **KNOWN)
c.set(
    title="The slope falls from 2 to 1", xlabel="time (1/J)", ylabel=r"$\langle x^2 \rangle$ (sites²)", xlim=t[[0, -1]]
)
c.legend()
letter(a, b, c)
report.finish(figure, run=run)
