"""The workloads: each one's matrices, and dimerode's call for it, with its network built beforehand."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse, spatial
from scipy.sparse import csgraph

import dimerode as dm

Call = Callable[..., xr.Dataset]

# The FMO complex in 1/cm: Cho et al. and Brixner et al. (2005).
FMO = np.array(
    [
        [12420, -106, 8, -5, 6, -8, -4],
        [-106, 12560, 28, 6, 2, 13, 1],
        [8, 28, 12140, -62, -1, -9, 17],
        [-5, 6, -62, 12315, -70, -19, -57],
        [6, 2, -1, -70, 12460, 40, -2],
        [-8, 13, -9, -19, 40, 12500, 32],
        [-4, 1, 17, -57, -2, 32, 12400],
    ],
    float,
)
FMO_RATES = np.geomspace(1e-3, 1e5, 200)
TRIMER_AXIS, TRIMER_DECAY = np.linspace(-2, 2, 201), 0.01
AMPLITUDES, FREQUENCIES = np.linspace(0.1, 0.9, 32), np.linspace(1, 3, 32)
CHAIN_TIMES, LATTICE_TIMES, DEPHASING_TIMES = (np.linspace(0, 50, count) for count in (101, 11, 51))
DEPHASING, BOND_RATE = 0.2, 0.1


def chain(size: int, bonds: Any = 1.0) -> sparse.csr_array:
    bonds = np.broadcast_to(bonds, size - 1)
    return sparse.diags_array([bonds, bonds], offsets=[1, -1], format="csr")


def square(rows: int, columns: int | None = None) -> sparse.csr_array:
    return sparse.csr_array(sparse.kronsum(chain(columns or rows), chain(rows)))


def centre(rows: int, columns: int | None = None) -> int:
    return rows // 2 * (columns or rows) + (columns or rows) // 2


def disorder(size: int) -> np.ndarray:
    return np.random.default_rng(1).uniform(-1, 1, size)


def power_grid(size: int = 5300, phases: bool = False) -> sparse.csr_array:
    """An irregular graph like a power grid: a spanning tree of random points, some short links more, and a few hubs."""
    rng = np.random.default_rng(2)
    points = rng.random((size, 2))
    distance, near = spatial.KDTree(points).query(points, 13)
    links = (np.arange(size).repeat(12), near[:, 1:].ravel())
    tree = csgraph.minimum_spanning_tree(sparse.csr_array((distance[:, 1:].ravel(), links)))
    chance = np.where(rng.random(size) < 0.02, 0.8, 0.035).repeat(12)
    extra = sparse.csr_array((rng.random(12 * size) < chance, links))
    upper = sparse.triu(sparse.csr_array(tree + tree.T + extra + extra.T) > 0, 1, format="csr").astype(float)
    upper.eliminate_zeros()
    if phases:
        upper = upper.astype(complex)
        upper.data = np.exp(2j * np.pi * rng.random(upper.nnz))
    return sparse.csr_array(upper + upper.conj().T)


def one_thread(function: Call, *args: Any, **fixed: Any) -> Call:
    def call(workers: int = 1, **changes: Any) -> xr.Dataset:
        return function(*args, execution=dm.Execution(workers=workers), **{**fixed, **changes})

    return call


def driven_chain(a: Any = 0.6, w: Any = 1.7, times: np.ndarray = CHAIN_TIMES) -> Call:
    network = dm.Network({(n, n + 1): f"1 {'+-'[n % 2]} A*cos(w*t)" for n in range(15)})
    return one_thread(dm.simulate, network, 0, times, params={"A": a, "w": w})


def walk(couplings: sparse.csr_array, start: int, scale: Any = 1, times: np.ndarray = LATTICE_TIMES) -> Call:
    network = dm.Network(couplings, energy=disorder(couplings.shape[0]), scale=scale)
    return one_thread(dm.simulate, network, start, times)


def dephased_chain(size: int = 100) -> Call:
    network = dm.Network(chain(size), energy=disorder(size), dephasing=DEPHASING)
    return one_thread(dm.simulate, network, size // 2, DEPHASING_TIMES)


def bond_operators(size: int) -> list[sparse.csr_array]:
    """√0.1 (|i⟩ − |i+1⟩)(⟨i| + ⟨i+1|)/2 on each bond of a chain."""
    entries = np.sqrt(BOND_RATE) / 2 * np.array([1, 1, -1, -1])
    ends = [([i, i, i + 1, i + 1], [i, i + 1, i, i + 1]) for i in range(size - 1)]
    return [sparse.csr_array((entries, own), (size, size)) for own in ends]


def collapsing_chain(size: int = 100) -> Call:
    network = dm.Network(chain(size), energy=disorder(size), collapse=bond_operators(size))
    return one_thread(dm.simulate, network, size // 2, DEPHASING_TIMES)


def trimer_map() -> Call:
    network = dm.Network({(1, 2): "1 + beta", (2, 3): "alpha", (3, 1): "1 - beta"}, decay=TRIMER_DECAY)
    return one_thread(dm.efficiency, network, 1, params={"beta": TRIMER_AXIS, "alpha": TRIMER_AXIS})


def fmo(energy: Any = 0) -> dm.Network:
    return dm.Network(
        FMO, energy=energy, trap={2: 2}, decay=0.002, dephasing="gamma", energy_unit="1/cm", time_unit="ps"
    )


def fmo_curve() -> Call:
    return one_thread(dm.efficiency, fmo(), dm.Mixture({0: 0.5, 5: 0.5}), params={"gamma": FMO_RATES})
