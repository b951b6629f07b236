"""Random open networks, with QuTiP's solution of each."""

from dataclasses import dataclass

import numpy as np
import qutip
from scipy import sparse

import dimerode as dm

TIGHT = {"atol": 1e-13, "rtol": 1e-12, "nsteps": 10**6, "normalize_output": False, "progress_bar": False}


def complex_matrix(rng, size, density=1.0):
    mask = rng.random((size, size)) < density
    return mask * (rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size)))


@dataclass
class OpenSystem:
    """Every kind of term at once. If `driven`, H gains cos(1.3 t) v, and each rate is times 1 + 0.7 sin 2t."""

    h: np.ndarray
    v: np.ndarray
    collective: np.ndarray
    trap: np.ndarray
    gain: np.ndarray
    pump: np.ndarray
    dephasing: np.ndarray
    jumps: np.ndarray
    operators: list
    initial: np.ndarray
    driven: bool

    def network(self, swept=False):
        """If `swept`, a parameter g multiplies every rate."""
        factor = ("*(1 + 0.7*sin(2*t))" if self.driven else "") + ("*g" if swept else "")

        def rates(array):
            return np.vectorize(lambda x: f"{x!r}{factor}" if x else 0, otypes=[object])(array.astype(object)).tolist()

        return dm.Network(
            self.h,
            drives=[(self.v, "cos(1.3*t)")] if self.driven else [],
            decay=rates(self.collective),
            **{name: rates(getattr(self, name)) for name in ("trap", "gain", "pump", "dephasing", "jumps")},
            collapse=[(operator, f"0.5{factor}") for operator in self.operators],
        )

    def densities(self, times, g=1.0):
        """ρ(t) by QuTiP. A last level holds the population of 1 that the pump draws on."""
        n = len(self.h)

        def wide(matrix):
            return qutip.Qobj(np.pad(matrix, (0, 1)))

        def unit(i, j):
            return qutip.projection(n + 1, i, j)

        lindblad = [np.sqrt(0.5) * wide(operator) for operator in self.operators]
        lindblad += [np.sqrt(rate) * unit(i, i) for i, rate in enumerate(self.dephasing)]
        lindblad += [np.sqrt(self.jumps[i, j]) * unit(j, i) for i, j in np.argwhere(self.jumps).tolist()]
        loss = wide(self.collective + np.diag(self.trap - self.gain))
        rates = sum(map(qutip.lindblad_dissipator, lindblad)) - (qutip.spre(loss) + qutip.spost(loss)) / 2
        rates += sum(rate * qutip.sprepost(unit(i, n), unit(n, i)) for i, rate in enumerate(self.pump))
        generator = qutip.liouvillian(wide(self.h)) + g * rates
        if self.driven:
            generator = [
                generator,
                [g * rates, lambda t: 0.7 * np.sin(2 * t)],
                [qutip.liouvillian(wide(self.v)), lambda t: np.cos(1.3 * t)],
            ]
        start = wide(np.outer(self.initial, self.initial.conj())) + unit(n, n)
        states = qutip.mesolve(generator, start, [0, *times], options=TIGHT).states[1:]
        return np.array([state.full()[:n, :n] for state in states])

    def pumped(self, times):
        times = np.asarray(times)
        return self.pump.sum() * (times + self.driven * 0.35 * (1 - np.cos(2 * times)))


def open_system(seed, size=5, *, driven=False, pumped=False):
    """It has a dense collapse operator and two sparse ones, none of which commute."""
    rng = np.random.default_rng(seed)
    h, v, root = complex_matrix(rng, size, 0.4), complex_matrix(rng, size, 0.2), complex_matrix(rng, size, 0.4) / 4
    operators = [complex_matrix(rng, size) / size, *(complex_matrix(rng, size, 3 / size**2) / 2 for _ in range(2))]
    trap, gain, pump, dephasing = rng.uniform(0.05, 0.4, (4, size)) * (rng.random((4, size)) < 0.6)
    jumps = sparse.random_array((size, size), density=3 / size**2, rng=rng).toarray()
    initial = rng.normal(size=size) + 1j * rng.normal(size=size)
    collective = root @ root.conj().T
    return OpenSystem(
        h=(h + h.conj().T) / 2,
        v=(v + v.conj().T) / 2,
        collective=(collective + collective.conj().T) / 2,
        trap=trap,
        gain=gain * pumped,
        pump=pump * pumped,
        dephasing=dephasing,
        jumps=jumps,
        operators=operators,
        initial=initial / np.linalg.norm(initial),
        driven=driven,
    )
