"""A Thouless pump: a slow cycle of a chain's bonds and energies moves a filled band by exactly one cell."""

import matplotlib.pyplot as plt
import numpy as np
from report import KNOWN, Report, letter
from scipy.sparse import diags_array

import dimerode as dm

SITES, PERIOD = 600, 100
n = np.arange(SITES)
sign, cell = (-1.0) ** n, n / 2


def bonds(values):
    return diags_array([values[:-1], values[:-1]], offsets=[1, -1])


chain = dm.Network(
    bonds(np.ones(SITES)),
    drives=[(bonds(sign / 2), f"cos(2*pi*t/{PERIOD})"), (diags_array(sign), f"sin(2*pi*t/{PERIOD})")],
)


def berry_shift(t):
    """The adiabatic limit: how far the lower band's Berry phase has moved its centre by each time, in cells."""
    k, phase = np.linspace(0, 2 * np.pi, 401), 2 * np.pi * t[:, None] / PERIOD
    hop = (1 + np.cos(phase) / 2) * np.exp(0.5j * k) + (1 - np.cos(phase) / 2) * np.exp(-0.5j * k)
    mass = np.sin(phase) + 0 * k
    u = np.linalg.eigh(np.moveaxis([[mass, hop], [hop.conj(), -mass]], (0, 1), (2, 3)))[1][..., 0]
    u[:, -1] = u[:, 0] * [1, -1]  # the same state a zone further on
    berry = np.unwrap(-np.angle((u[:, :-1].conj() * u[:, 1:]).sum(axis=2).prod(axis=1)))
    return (berry - berry[0]) / (2 * np.pi)


band = np.linalg.eigh(chain.matrix(0).toarray().real)[1][:, : SITES // 2]
# The band's Wannier states are the eigenvectors of the position within it. Take a central one.
initial = band @ np.linalg.eigh(band.T @ (cell[:, None] * band))[1][:, SITES // 4]
times = np.linspace(0, 2 * PERIOD, 201)
run = dm.simulate(chain, initial, times, record="population", observe={"centre": cell})
moved, adiabatic = run.centre - run.centre[0], berry_shift(times)

report = Report("thouless_pump")
report.compare("cells moved in one period", moved.sel(time=PERIOD), 0.99994, 1e-5)
report.compare("the same against the Chern number", moved.sel(time=PERIOD), adiabatic[100], 1e-3)
report.compare("at all times, against the Berry phase", moved, adiabatic, 1 / PERIOD)

figure, (a, b) = plt.subplots(1, 2, figsize=(9.4, 3.5), layout="constrained")
dm.plot.populations(run, ax=a).set(title="The packet spreads widely", xlabel="time (1/J)")
b.plot(times / PERIOD, moved, linewidth=2, label="centre of the packet")
b.plot(times / PERIOD, adiabatic, label="Berry phase of the band", **KNOWN)
b.set(title="Its centre moves one cell a cycle", xlabel="time (periods)", ylabel="displacement (cells)", xlim=(0, 2))
b.grid(alpha=0.3)
b.legend()
letter(a, b)
report.finish(figure, run=run)
