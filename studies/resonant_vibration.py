"""A vibration that matches the gap between two excitons carries an excitation downhill, and back again."""

import matplotlib.pyplot as plt
import numpy as np
from report import KNOWN, Report, letter

import dimerode as dm

DETUNING, COUPLING, STRENGTH, DAMPING, KELVIN = 300, 60, 10, 10, 77  # in 1/cm, but for the last
gap = np.hypot(DETUNING, 2 * COUPLING)
dimer = dm.Network(
    {("donor", "acceptor"): COUPLING},
    energy={"donor": DETUNING},
    energy_unit="1/cm",
    time_unit="ps",
    bath={"donor": dm.bath.Brownian("lam", "w", DAMPING, KELVIN)},
)
times, frequencies = np.linspace(0, 3, 601), np.linspace(150, 500, 71)
courses = dm.simulate(dimer, "donor", times, params={"lam": STRENGTH, "w": [0.6 * gap, gap, 1.4 * gap]})
scan = dm.simulate(dimer, "donor", times, params={"lam": STRENGTH, "w": frequencies})
arrived = scan.population.sel(site="acceptor").mean("time")

# The same vibration as a quantum oscillator with a damping of Lindblad's form: a network of sites × its levels.
LEVELS, per_ps = 8, 2 * np.pi * 0.0299792458
lower, donor, one = np.diag(np.sqrt(np.arange(1, LEVELS)), 1), np.diag([1.0, 0.0]), np.eye(2)
quanta = 1 / np.expm1(gap / (0.6950348 * KELVIN))
h = np.kron([[DETUNING, COUPLING], [COUPLING, 0]], np.eye(LEVELS)) + gap * np.kron(one, lower.T @ lower)
h += np.sqrt(STRENGTH * gap) * np.kron(donor, lower + lower.T)
damping = [(np.kron(one, lower), DAMPING * per_ps * (quanta + 1)), (np.kron(one, lower.T), DAMPING * per_ps * quanta)]
warm = np.diag((quanta / (quanta + 1)) ** np.arange(LEVELS) / (quanta + 1))
ladder = dm.Network(h, collapse=damping, energy_unit="1/cm", time_unit="ps")
oscillator = dm.simulate(ladder, np.kron(donor, warm), times).population[:, LEVELS:].sum("site")

report = Report("resonant_vibration")
resonant = courses.population.sel(site="acceptor", w=gap)
report.compare("at resonance, against a damped oscillator", resonant, oscillator, 5e-3)
report.compare("the best frequency against the gap less λ, in 1/cm", arrived.idxmax("w"), gap - STRENGTH, 5)
report.compare("estimated error of the truncation", scan.bath_error, 0, 1e-3)

figure, (a, b) = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for frequency in courses.w.values:
    a.plot(times, courses.population.sel(site="acceptor", w=frequency), label=f"ω₀ = {frequency / gap:g} × gap")
a.plot(times, oscillator, label="damped oscillator", **KNOWN)
a.set(
    title="From the donor, at 77 K", xlabel="time (ps)", ylabel="population of the acceptor", xlim=(0, 3), ylim=(0, 1)
)
a.legend(loc="center right")
b.plot(frequencies, arrived)
b.axvline(gap, color="0.6", linewidth=0.8)
b.annotate("gap between the excitons", (gap, 0.95), (4, 0), textcoords="offset points", color="0.4")
b.set(title="Mean over 3 ps", xlabel="frequency ω₀ of the vibration (1/cm)")
letter(a, b)
report.finish(figure, courses=courses, scan=scan)
