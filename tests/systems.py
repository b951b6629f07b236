"""Networks that know their own solution. The references use NumPy and SciPy alone, and nothing of dimerode."""

import re
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pytest
from laplace.cases import liouvillian
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import dimerode as dm

TOL = 1e-8
DIMER = dm.Network({(0, 1): 1})
# The paper's trimer, started on site 1: β, α, the decay, and the share of site 2.
TRIMER_SHARES = [
    (1, 0, 0.01, 0.499996875),
    (0, 1, 0.01, 0.222219753),
    (-1, 0, 0.01, 0),
    (-1, 2, 0.01, 0.374994141),
    (0.5, 0.5, 1, 0.388278388),
    (3, 0, 4, 1 / 3),
    (1, 0, 50, 0.003179650),
]


def close(actual, expected, tol=TOL):
    """Assert that every entry is within an absolute `tol`. A NaN is never close."""
    np.testing.assert_allclose(np.asarray(actual), np.asarray(expected), rtol=0, atol=tol, equal_nan=False)


def close_in_size(actual, expected, tol=TOL):
    """Assert that the error is within `tol` × max(1, the size of what is expected)."""
    close(actual, expected, tol * max(1, np.abs(expected).max(initial=0)))


@contextmanager
def refused(*words, error=dm.ModelError):
    """Expect an error whose message holds all these words."""
    with pytest.raises(error, match="(?s)" + "".join(f"(?=.*{re.escape(word)})" for word in words)):
        yield


def chain(size, coupling=1.0):
    """The sparse H of an open chain."""
    bonds = np.broadcast_to(coupling, size - 1)
    return sparse.diags_array([bonds, bonds.conj()], offsets=[1, -1], format="csr")


def lattice(side):
    """The sparse H of a square lattice."""
    return sparse.csr_array(sparse.kronsum(chain(side), chain(side)))


def integrate(derivative, initial, times, start=0.0):
    """The solution of dy/dt = derivative(t, y) at each time. Every time ends a step, so nothing is interpolated."""
    states, y = [], np.asarray(initial, complex)
    for t in times:
        if t != start:
            y = solve_ivp(derivative, (start, t), y, "DOP853", rtol=3e-14, atol=1e-15).y[:, -1]
        states.append(y)
        start = t
    return np.array(states)


def area_of(value, stop, start=0.0, **keywords):
    """∫ value dt as a dimer measures it, modulo 2π: its amplitudes are the cosine and −i × the sine of the area."""
    c = dm.simulate(dm.Network({(0, 1): value}), 0, [start, stop], start=start, **keywords).amplitude.values[..., -1, :]
    close(np.abs(c[..., 0].real - 1j * c[..., 1].imag), 1)
    return np.arctan2(-c[..., 1].imag, c[..., 0].real)


def leak(h, rho):
    """Re (Γρ)_ii, where Γ = i(H − H†) is what a non-Hermitian H loses."""
    return (1j * (h - h.conj().T) @ rho).diagonal().real


@dataclass
class System:
    """H(t) = h + cos(wt) v, with every rate times 1 + depth × sin(wt). If w is None, nothing depends on time."""

    h: np.ndarray
    v: np.ndarray
    decay: np.ndarray
    trap: np.ndarray
    dephasing: np.ndarray
    jumps: dict
    initial: np.ndarray
    w: float | None = None
    depth: float = 0.0
    hermitian: bool = True
    hurry: float = 1.0  # multiplies the frequency in H alone

    @property
    def size(self):
        return len(self.h)

    def network(self, swept=False):
        """The same as a dm.Network. If `swept`, it reads a parameter g, as `at` does."""

        def rate(value):
            text = f"{float(value)!r}" + "*g" * swept + f"*(1 + {self.depth}*sin({self.w}*t))" * bool(self.depth)
            return text if value else 0

        return dm.Network(
            self.h,
            scale="g" if swept else 1,
            drives=[] if self.w is None else [(self.v, f"cos({self.w}{'*g' * swept}*t)")],
            **{name: [rate(value) for value in getattr(self, name)] for name in ("decay", "trap", "dephasing")},
            jumps={pair: rate(value) for pair, value in self.jumps.items()},
            hermitian=self.hermitian,
        )

    def at(self, g):
        """One member of the sweep: g scales the couplings, the rates, and the frequency in H."""
        diagonal = np.diag(self.h.diagonal())
        rates = {name: g * getattr(self, name) for name in ("decay", "trap", "dephasing")}
        jumps = {pair: g * value for pair, value in self.jumps.items()}
        return replace(self, h=diagonal + g * (self.h - diagonal), jumps=jumps, hurry=g, **rates)

    def hamiltonian(self, t):
        return self.h if self.w is None else self.h + np.cos(self.hurry * self.w * t) * self.v

    def envelope(self, t):
        return 1 + self.depth * np.sin((self.w or 0) * t)

    def operators(self):
        """The Lindblad operators of dephasing and jumps."""
        one = np.eye(self.size)
        hops = [*(((i, i), rate) for i, rate in enumerate(self.dephasing)), *self.jumps.items()]
        return [np.sqrt(rate) * np.outer(one[target], one[source]) for (source, target), rate in hops]

    def amplitudes(self, times, start=0.0, initial=None):
        """c(time, site), or U(time, site, source) if `initial` is a matrix."""
        initial = self.initial if initial is None else initial

        def generator(t):
            return -1j * self.hamiltonian(t) - np.diag(self.envelope(t) * (self.decay + self.trap)) / 2

        if self.w is None:
            return np.array([expm(generator(0) * (t - start)) @ initial for t in times])
        flat = integrate(lambda t, c: (generator(t) @ c.reshape(initial.shape)).ravel(), initial.ravel(), times, start)
        return flat.reshape(-1, *initial.shape)

    def history(self, times, rho=None, start=0.0):
        """ρ, and the integrals that `simulate` and `efficiency` report, at each time."""
        n, rho = self.size, np.outer(self.initial, self.initial.conj()) if rho is None else rho
        hops = sum(np.abs(operator) ** 2 for operator in self.operators())
        drain = self.decay + self.trap + hops.sum(axis=0)

        def derivative(t, y):
            rho, h, envelope = y[: n * n].reshape(n, n), self.hamiltonian(t), self.envelope(t)
            p, drained = rho.diagonal(), h - 0.5j * envelope * np.diag(drain)
            change = -1j * (drained @ rho - rho @ drained.conj().T) + envelope * np.diag(hops @ p)
            integrands = [2 * (h.T * rho).imag.ravel(), p, envelope * p, t * envelope * p, leak(h, rho)]
            return np.concatenate([change.ravel(), *integrands])

        y = integrate(derivative, np.concatenate([rho.ravel(), np.zeros(n * n + 4 * n)]), times, start)
        dwell, exposure, moment, leaked = np.split(y[:, 2 * n * n :].real, 4, axis=1)
        return {
            "density": y[:, : n * n].reshape(-1, n, n),
            "transferred": y[:, n * n : 2 * n * n].real.reshape(-1, n, n),
            "dwell": dwell,
            "decayed": self.decay * exposure + leaked,
            "trapped": self.trap * exposure,
            "moment": moment @ self.trap,
        }

    def liouvillian(self):
        return liouvillian(self.h, self.decay + self.trap, self.operators())

    def limits(self, rho=None):
        """The same integrals to infinite time, for a constant system in which everything decays."""
        rho = np.outer(self.initial, self.initial.conj()) if rho is None else rho
        x = np.linalg.solve(-self.liouvillian(), rho.ravel())
        moment = np.linalg.solve(-self.liouvillian(), x)[:: self.size + 1].real
        dwell = x[:: self.size + 1].real
        return {
            "transferred": 2 * (self.h.T * x.reshape(rho.shape)).imag,
            "dwell": dwell,
            "decayed": self.decay * dwell + leak(self.h, x.reshape(rho.shape)),
            "trapped": self.trap * dwell,
            "moment": moment @ self.trap,
        }


def random_system(seed, size=None, *, driven=False, noisy=False, lossy=True, hermitian=True):
    """A sparse complex network. Every other seed has an isolated site and a lone dimer beside the rest."""
    rng = np.random.default_rng(seed)
    size = size or int(rng.integers(5, 11))
    linked = np.triu(rng.random((size, size)) < 2.5 / size, 1) | np.eye(size, k=1, dtype=bool)
    if seed % 2 and size > 4:
        linked[:3] = False
        linked[1, 2] = True
    order = rng.permutation(size)

    def matrix(mask):
        upper, lower = (mask * (rng.normal(size=mask.shape) + 1j * rng.normal(size=mask.shape)) / 2 for _ in range(2))
        whole = upper + (upper if hermitian else lower).conj().T + np.diag(rng.normal(size=size))
        return whole[np.ix_(order, order)]

    def rates(on):
        return on * rng.uniform(0.05, 0.6, size) * ((rng.random(size) < 0.6) | (np.arange(size) == seed % size))

    h, v = matrix(linked), matrix(linked & (rng.random((size, size)) < 0.6))
    jumps = {tuple(rng.integers(size, size=2).tolist()): rng.uniform(0.1, 0.5) for _ in range(3 * noisy)}
    initial = rng.normal(size=size) + 1j * rng.normal(size=size)
    w, depth = (round(rng.uniform(1, 3), 3), 0.8) if driven else (None, 0.0)
    initial /= np.linalg.norm(initial)
    return System(h, v, rates(lossy), rates(lossy), rates(noisy), jumps, initial, w, depth, hermitian)


def random_density(seed, size, rank=3):
    rng = np.random.default_rng(seed)
    vectors = rng.normal(size=(size, rank)) + 1j * rng.normal(size=(size, rank))
    return vectors @ vectors.conj().T / np.linalg.norm(vectors) ** 2


def on_dimers(network, matrices):
    """The entries (…, i, j) of each dimer (i, j) of a network whose sites are 0…N−1."""
    i, j = np.array(network.dimers).T
    return matrices[..., i, j]


def _symmetric(diagonal, upper):
    h = np.diag(np.array(diagonal, float))
    h[np.triu_indices(len(h), 1)] = upper
    return h + np.triu(h, 1).T


# The FMO complex in 1/cm. Adolphs and Renger, Biophys. J. 91, 2778 (2006):
FMO_ADOLPHS = _symmetric(
    [12410, 12530, 12210, 12320, 12480, 12630, 12440],
    [
        *(-87.7, 5.5, -5.9, 6.7, -13.7, -9.9),
        *(30.8, 8.2, 0.7, 11.8, 4.3),
        *(-53.5, -2.2, -9.6, 6.0),
        *(-70.7, -17.0, -63.3),
        *(81.1, -1.3),
        39.7,
    ],
)
# Cho et al. and Brixner et al. (2005):
FMO_CHO = _symmetric(
    [12420, 12560, 12140, 12315, 12460, 12500, 12400],
    [-106, 8, -5, 6, -8, -4, 28, 6, 2, 13, 1, -62, -1, -9, 17, -70, -19, -57, 40, -2, 32],
)


def fmo(**rates):
    """Cho's FMO complex with a trap on its third site, and the state that an antenna leaves it in."""
    network = dm.Network(FMO_CHO, **{"trap": {2: 2}, "decay": 0.002, **rates}, energy_unit="1/cm", time_unit="ps")
    return network, dm.Mixture({0: 0.5, 5: 0.5})
