"""Shaped pulses beat the best Gaussian adiabatic passage through a lossy site, with the same time and peak coupling."""

import matplotlib.pyplot as plt
import numpy as np
from report import Report, letter
from scipy.linalg import expm

import dimerode as dm

UNTIL, DECAY, SAMPLES = 12, 2.0, 48
goal, times = {"population": {3: 1}}, np.linspace(0, UNTIL, 241)

gaussian = dm.Network({(1, 2): "gauss(t, 6 + delay, width)", (2, 3): "gauss(t, 6 - delay, width)"}, decay={2: DECAY})
vary, guess = {"delay": (0, 3), "width": (0.5, 3)}, {"delay": 1.5, "width": 2}
passage = dm.optimize(gaussian, 1, goal, vary=vary, params=guess, until=UNTIL)
timing = {"delay": passage.delay, "width": passage.width}

grid = np.linspace(0, UNTIL, SAMPLES + 1)
shaped = dm.Network({(1, 2): dm.Pulse("near", grid), (2, 3): dm.Pulse("far", grid)}, decay={2: DECAY})
middles = (grid[:-1] + grid[1:]) / 2
near, far = np.array([gaussian.matrix(t, timing).diagonal(1).real for t in middles]).T
best = dm.optimize(
    shaped, 1, goal, vary={"near": (0, 1), "far": (0, 1)}, params={"near": near, "far": far}, until=UNTIL
)
before = dm.simulate(gaussian, 1, times, params=timing)
after = dm.simulate(shaped, 1, times, params={"near": best.near, "far": best.far})

state = np.array([1, 0, 0], complex)
for one, other in zip(best.near.values, best.far.values, strict=True):
    state = expm(-1j * grid[1] * np.array([[0, one, 0], [one, -0.5j * DECAY, other], [0, other, 0]])) @ state

report = Report("shaped_passage")
report.compare("Gaussian pulses, against a fresh run", passage.goal, before.population.sel(time=UNTIL, site=3), 1e-8)
report.compare("shaped pulses, against SciPy's expm", best.goal, abs(state[2]) ** 2, 1e-8)
report.compare(
    "their shortfall from gaining 0.08 on the Gaussians", max(0.08 - float(best.goal - passage.goal), 0), 0, 0
)

figure, (a, b, c) = plt.subplots(1, 3, figsize=(10.4, 3.3), layout="constrained")
for colour, label, found, first in (("C0", "$J_{12}$", best.near, near), ("C1", "$J_{23}$", best.far, far)):
    a.stairs(found, grid, baseline=None, color=colour, linewidth=1.5, label=label)
    a.plot(middles, first, color=colour, linestyle=":")
a.set(title="Shaped, and Gaussian (dotted)", xlabel="time (1/J)", ylabel="coupling (J)", ylim=(0, 1.2))
a.legend(ncols=2, loc="upper center")
for colour, site in zip(("C0", "C2", "C1"), (1, 2, 3), strict=True):
    b.plot(times, after.population.sel(site=site), color=colour, label=f"site {site}")
    b.plot(times, before.population.sel(site=site), color=colour, linestyle=":")
b.set(title="More arrives", xlabel="time (1/J)", ylabel="population")
b.legend()
c.plot(best.history, label="shaped")
c.axhline(passage.goal, color="C0", linestyle=":", label="the best Gaussians")
c.set(title="The search", xlabel="iteration", ylabel="final population of site 3")
c.legend()
letter(a, b, c)
report.finish(figure, gaussian=passage, shaped=best, run=after)
