"""The modes of a Hermitian network with loss: the dark ones, which never decay, and the rest."""

import numpy as np
from scipy import linalg

from dimerode.methods.lifetimes.resolvent import hermitian_part, sylvester

THRESHOLD = 1e-13  # of the size of H: a slower rate counts as none, and closer levels as one
SURELY_DARK = 1e-22  # rounding alone gives a dark state a rate below this
SURELY_EQUAL, SURELY_APART = 2e-14, 1e-10  # between these, a gap may be real or be rounding


class DarkStates:
    """A = −iH − Γ/2 in an orthonormal basis that makes it triangular, split into its dark and bright parts.

    A mode's rate is taken as ⟨q|Γ|q⟩, and not from its eigenvalue, in which rounding would swamp a slow one.
    """

    def __init__(self, h: np.ndarray, drain: np.ndarray, scale: float) -> None:
        """`drain` is the diagonal of Γ, and `scale` the size of H."""
        self.scale, common = scale, drain.min()
        if drain.max() > common:
            t, q = linalg.schur(-1j * h - np.diag(drain - common) / 2, "complex")
            levels = -t.diagonal().imag
        else:
            levels, q = linalg.eigh(h)
        is_dark = drain @ np.abs(q) ** 2 < THRESHOLD * scale
        dark, bright = q[:, is_dark].astype(complex), q[:, ~is_dark].astype(complex)
        overlaps = bright.conj().T @ ((drain - common)[:, None] * bright)
        self.triangle = -np.triu(overlaps, 1) - np.diag(1j * levels[~is_dark] + (overlaps.diagonal().real + common) / 2)
        self.levels = levels[is_dark]
        self.doubtful = bool((drain @ np.abs(dark) ** 2 > SURELY_DARK * scale).any())
        if dark.size and bright.size:
            # Rounding mixes a dark state with any slow mode at its level. What it then loses shows by how much.
            mixing = sylvester(self.triangle, np.diag(-1j * self.levels), bright.conj().T @ (drain[:, None] * dark) / 2)
            if np.abs(mixing).max() < 1e-4:
                dark, bright = dark + bright @ mixing, bright - dark @ mixing.conj().T
                self.doubtful = bool((drain @ np.abs(dark) ** 2 > SURELY_DARK * scale).any())
        if dark.size and drain.max() > common:
            self.levels, turn = linalg.eigh(hermitian_part(dark.conj().T @ h @ dark))
            dark = dark @ turn
        self.dark, self.bright = dark, bright
        self.level = np.append(0, np.diff(self.levels) > THRESHOLD * scale).cumsum()[: self.levels.size]

    def within(self, rho: np.ndarray) -> np.ndarray:
        """The part of ρ among the dark states, in their basis."""
        return self.dark.conj().T @ rho @ self.dark

    def on_sites(self, block: np.ndarray) -> np.ndarray:
        """A matrix among the dark states, in the sites' basis."""
        return self.dark @ block @ self.dark.conj().T

    def mean(self, block: np.ndarray) -> np.ndarray:
        """The mean of a dark density over infinite time. Degenerate modes add as amplitudes."""
        return self.on_sites(block * (self.level[:, None] == self.level))

    def later(self, block: np.ndarray, t: float) -> np.ndarray:
        """A dark density after a time."""
        phases = np.exp(-1j * self.levels * t)
        return self.on_sites(phases[:, None] * block * phases.conj())

    def uncertain(self, block: np.ndarray, least: float) -> bool:
        """Whether a dark density above `least` may in truth decay, or lie on levels too close to tell apart."""
        weights, gaps = block.diagonal().real, np.diff(self.levels) / self.scale
        close = (gaps > SURELY_EQUAL) & (gaps < SURELY_APART) & (weights[1:] + weights[:-1] > least)
        return bool(close.any() or (self.doubtful and weights.sum() > least))

    def integrate(self, b: np.ndarray) -> np.ndarray:
        """∫ e^(At) b e^(A†t) dt, leaving out the part of b that lies among the dark states."""
        bright, t, half = self.bright, self.triangle, b @ self.bright
        across = sylvester(np.diag(-1j * self.levels), t, -self.dark.conj().T @ half)
        x = (bright @ sylvester(t, t, -bright.conj().T @ half) + 2 * self.dark @ across) @ bright.conj().T
        return hermitian_part(x)
