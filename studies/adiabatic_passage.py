"""Adiabatic passage from site 1 to site 3 that leaves site 2 empty, and how it bears a wrong delay and dephasing."""

import matplotlib.pyplot as plt
import numpy as np
from report import KNOWN, Report, letter
from scipy.special import erf

import dimerode as dm

WIDTH, DELAY = 20, 15  # each pulse is DELAY from the middle; if positive, the far pulse comes first
chain = dm.Network({(1, 2): f"gauss(t, 100 + delay, {WIDTH})", (2, 3): f"gauss(t, 100 - delay, {WIDTH})"})
noisy = chain.replace(dephasing="gamma")
times, rates = np.linspace(0, 200, 401), np.geomspace(1e-4, 1, 25)
run = dm.simulate(chain, 1, times, params={"delay": DELAY})
by_delay = dm.simulate(noisy, 1, 200, params={"gamma": [0, 0.01, 0.1], "delay": np.linspace(-50, 50, 401)})
by_rate = dm.simulate(noisy, 1, 200, params={"gamma": rates, "delay": DELAY})
arrived = by_rate.population.sel(time=200, site=3)

# Slow dephasing mixes the dark state with the two bright ones: dP/dt = −3γ sin²θ cos²θ (P − 1/3), tan θ = J12/J23.
adiabatic = 1 / 3 + 2 / 3 * np.exp(-3 * rates * WIDTH**2 / (4 * DELAY))

report = Report("adiabatic_passage")
for site, known in {1: 0.000349589, 2: 0.000148409, 3: 0.999502002}.items():
    report.compare(f"final population of site {site}", run.population.sel(time=200, site=site), known, 2e-8)
area = WIDTH * np.sqrt(2 * np.pi) * erf(100 / WIDTH / np.sqrt(2))
together = by_delay.population.sel(gamma=0, delay=0, time=200, site=3)
report.compare("no delay: sin⁴(area/√2)", together, np.sin(area / np.sqrt(2)) ** 4, 2e-8)
report.compare("dephased, against the adiabatic limit", arrived, adiabatic, 1e-2)

figure, ((a, b), (c, d)) = plt.subplots(2, 2, figsize=(9.4, 5.8), layout="constrained")
pulses = np.array([chain.matrix(t, {"delay": DELAY}).diagonal(1).real for t in times])
a.plot(times, pulses, label=["$J_{12}$", "$J_{23}$"])
a.set(title="The far pulse comes first", xlabel="time (1/J)", ylabel="coupling (J)", xlim=(0, 200))
a.legend()
dm.plot.populations(run, ax=b).set(title="Site 2 stays empty", xlabel="time (1/J)")
for gamma in by_delay.gamma.values:
    c.plot(
        by_delay.delay, by_delay.population.sel(gamma=gamma, time=200, site=3), label=rf"$\gamma/J = {gamma:g}$", lw=1.2
    )
c.set(title="Against delay", xlabel="delay of each pulse (1/J)", ylabel="final population of site 3")
c.set(xlim=(-50, 50), ylim=(0, 1.25), yticks=np.linspace(0, 1, 6))
c.legend(ncols=3, loc="upper center")
d.semilogx(rates, arrived, "o", markersize=4, label="master equation")
d.semilogx(rates, adiabatic, label="adiabatic limit", **KNOWN)
d.set(title="Against dephasing", xlabel=r"dephasing $\gamma$ (J)", ylabel="final population of site 3", ylim=(0, 1.05))
d.legend()
letter(a, b, c, d)
report.finish(figure, run=run, delay=by_delay, dephasing=by_rate)
