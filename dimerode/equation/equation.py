"""The equation of a batch of members, as numbers."""

from typing import Any, NamedTuple

import numpy as np

from dimerode.equation.quantity import Quantity, join
from dimerode.model.errors import ModelError
from dimerode.model.expression import Node, evaluate
from dimerode.model.sweep import Members
from dimerode.model.terms import Conjugacy, Places, fault


class TurnedComplex(Exception):
    """A callable that seemed real has returned a complex number, so the batch must be bound again."""


class Drive(NamedTuple):
    """One tree that reads the time, with each distinct set of its parameters in the batch (a variant).

    Each column of `variant` is a channel. A complex drive has as many again, for its imaginary part.
    """

    node: Node
    params: dict[str, np.ndarray]  # (variants,) each
    variant: np.ndarray  # (members or 1, 1 or the term's places)
    is_complex: bool
    kind: str
    index_of: np.ndarray  # the place of each column, for messages
    offset: np.ndarray | None = None  # (variants,) what its channels leave out, because the constants hold it
    conjugacy: tuple[Conjugacy, float] | None = None  # the condition that it stands for, and the size of its trees

    @property
    def variants(self) -> int:
        return len(next(iter(self.params.values()))) if self.params else 1


class Equation(NamedTuple):
    """A batch of members, with energies in radians per unit of time.

    An imaginary part on the diagonal of H is in `decay`, which is therefore negative where there is gain.
    """

    places: Places
    memo: dict[str, Any]  # the network's own: what later layers derive from its structure alone
    members: Members
    hermitian: bool
    drives: list[Drive]
    energy: Quantity
    forward: Quantity  # H_ij of dimer (i, j)
    backward: Quantity  # H_ji
    decay: Quantity
    trap: Quantity
    dephasing: Quantity
    jump: Quantity

    @property
    def size(self) -> int:
        return len(self.places.labels)

    def curves(self, drive: Drive, t: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """A drive's real curves at `t`: each variant, then each one's imaginary part if it is complex.

        `values`, if the caller has them already, are the tree's values (variant, *t.shape). They are checked here.
        """
        params = {name: column.reshape(-1, *(1,) * t.ndim) for name, column in drive.params.items()}
        if values is None:
            values = evaluate(drive.node, t[None], params)
        if drive.conjugacy:
            conjugacy, size = drive.conjugacy
            conjugacy.require(
                evaluate(conjugacy.node, t[None], params), evaluate(conjugacy.mirror, t[None], params), size
            )
        if found := fault("" if drive.kind == "energy" else drive.kind, values, self.hermitian):
            variant, k = divmod(found[0], t.size)
            raise ModelError(f"{self.blame(drive, variant, t.flat[k], f'is {values.flat[found[0]]:g}')}; {found[1]}")
        if drive.is_complex:
            return np.concatenate([values.real, values.imag])
        if values.dtype == complex and values.imag.any():
            raise TurnedComplex
        return values.real

    def blame(self, drive: Drive, variant: int, t: float, what: str) -> str:
        """Say that a drive does `what`, naming its place, the time and a member that it belongs to."""
        member, column = np.argwhere(drive.variant == variant % drive.variants)[0]
        name = self.places.name("decay" if drive.kind == "gain" else drive.kind, drive.index_of[column])
        return f"{name} {what} at t = {t:.10g}{self.members.describe(member)}"

    def wiring(self) -> np.ndarray:
        """Which curve, counted over all the drives, each channel follows: (members or 1, channel)."""
        columns, first = [], 0
        for drive in self.drives:
            for _ in range(1 + drive.is_complex):
                columns.append(first + drive.variant)
                first += drive.variants
        return join(columns) if columns else np.zeros((1, 0), np.intp)

    def offsets(self) -> np.ndarray:
        """What the channels leave out of each curve."""
        return np.concatenate(
            [np.zeros(d.variants * (1 + d.is_complex)) if d.offset is None else d.offset for d in self.drives]
        )

    def channels(self, t: np.ndarray) -> np.ndarray:
        """The channels at the times `t`, straight from the user's values: (members or 1, time, channel)."""
        if not self.drives:
            return np.zeros((1, t.size, 0))
        curves = np.concatenate([self.curves(drive, t) for drive in self.drives]) - self.offsets()[:, None]
        return curves[self.wiring()].transpose(0, 2, 1)

    def member_channels(self, t: np.ndarray) -> np.ndarray:
        """The channels (member, time, channel), where each member has times (member, time) of its own."""
        parts = []
        for drive in self.drives:
            params = {name: column[drive.variant][:, None] for name, column in drive.params.items()}
            values = np.broadcast_to(evaluate(drive.node, t[..., None], params), (*t.shape, drive.variant.shape[1]))
            parts += [values.real, values.imag] if drive.is_complex else [values.real]
        return np.concatenate(parts, axis=2) - self.offsets()[self.wiring()][:, None]

    def rows(self, member: int) -> "Equation":
        """A constant model with the tables of one member alone."""
        quantities = {
            name: quantity.rows(slice(member, member + 1))
            for name, quantity in self._asdict().items()
            if isinstance(quantity, Quantity)
        }
        return self._replace(**quantities)  # type: ignore[arg-type]

    def loss(self) -> Quantity:
        """The rate at which each site loses population."""
        return self.decay.plus(self.trap)

    def noisy(self) -> bool:
        """Whether any of these members dephases or jumps."""
        return not (self.dephasing.vanishes() and self.jump.vanishes())
