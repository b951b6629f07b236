"""A batch of members as numbers: every quantity is a constant plus weights on real functions of time."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from dimerode.model.errors import ModelError
from dimerode.model.expression import Node, evaluate
from dimerode.model.sweep import Members
from dimerode.model.terms import Demand, Places, fault

NO_INDEX = np.zeros(0, np.int32)
NO_WEIGHT = np.zeros((1, 0))


def join(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Concatenate arrays of shape (members or 1, n) along n."""
    if len(arrays) == 1:
        return arrays[0]
    rows = max(map(len, arrays))
    return np.concatenate([a if len(a) == rows else np.broadcast_to(a, (rows, a.shape[1])) for a in arrays], axis=1)


def add_at(total: np.ndarray, index: np.ndarray, parts: np.ndarray) -> None:
    """total[..., index] += parts, where an index may repeat. `total` is contiguous."""
    if total.size > total.shape[-1]:  # NumPy is quick at this only on flat arrays
        index = np.arange(0, total.size, total.shape[-1])[:, None] + index.ravel()
    np.add.at(total.reshape(-1), index.ravel(), parts.ravel())


class Table(NamedTuple):
    """A quantity on sites, dimers or jumps: constant[i] + Σ weight[e] × channel[e](t) over e with where[e] = i.

    `constant` and `weight` have a row for each member, or one row for all.
    """

    constant: np.ndarray
    where: np.ndarray = NO_INDEX
    channel: np.ndarray = NO_INDEX
    weight: np.ndarray = NO_WEIGHT

    def vanishes(self) -> bool:
        """Whether it is zero everywhere and always."""
        return not (self.where.size or self.constant.any())

    def at(self, channels: np.ndarray) -> np.ndarray:
        """The values (member, time, place), from the channels' values (member, time, channel). Axes may be 1."""
        if not self.where.size:
            return self.constant[:, None]
        parts = self.weight[:, None] * channels[:, :, self.channel]
        total = np.add(self.constant[:, None], np.zeros((*parts.shape[:2], 1), parts.dtype), order="C")
        add_at(total, self.where, np.broadcast_to(parts, (*total.shape[:2], self.where.size)))
        return total

    def times(self, factor: complex | np.ndarray) -> "Table":
        """The quantity scaled, by one factor or by one for each place."""
        driven = factor[self.where] if isinstance(factor, np.ndarray) else factor
        return Table(self.constant * factor, self.where, self.channel, self.weight * driven)

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The place, channel and weight of every part that is not zero. A constant has the channel -1."""
        fixed = np.flatnonzero(self.constant.any(axis=0))
        return (
            np.concatenate([fixed, self.where]),
            np.concatenate([np.full(fixed.size, -1), self.channel]),
            join([self.constant[:, fixed], self.weight]),
        )

    def all_parts(self) -> np.ndarray:
        """The constants, then the weights: (members or 1, places + entries)."""
        return join([self.constant, self.weight])

    def conj(self) -> "Table":
        """Its complex conjugate."""
        return Table(self.constant.conj(), self.where, self.channel, self.weight.conj())

    def plus(self, other: "Table") -> "Table":
        """The sum of two quantities on the same places."""
        return _merge(self.constant + other.constant, [self, other], [0, 0])

    def take(self, source: np.ndarray) -> "Table":
        """The quantity on new places, where place k has the value of place source[k]."""
        if not self.where.size:
            return Table(self.constant[:, source])
        order = np.argsort(self.where, kind="stable")
        counts = np.bincount(self.where, minlength=self.constant.shape[1])
        first, repeats = (np.cumsum(counts) - counts)[source], counts[source]
        place = np.repeat(np.arange(source.size), repeats)
        entry = order[np.arange(place.size) + (first - np.cumsum(repeats) + repeats)[place]]
        return Table(self.constant[:, source], place, self.channel[entry], self.weight[:, entry])

    def onto(self, target: np.ndarray, size: int) -> "Table":
        """The quantity summed onto `size` new places, where place k goes to target[k]."""
        constant = np.zeros((len(self.constant), size), self.constant.dtype)
        add_at(constant, target, self.constant)
        return Table(constant, target[self.where], self.channel, self.weight)

    def rows(self, members: np.ndarray | slice) -> "Table":
        """The quantity for some of the members."""
        constant, weight = (a[members] if len(a) > 1 else a for a in (self.constant, self.weight))
        return Table(constant, self.where, self.channel, weight)


def stack(tables: Sequence[Table]) -> Table:
    """One quantity on the places of several, in turn."""
    offsets = list(accumulate((table.constant.shape[1] for table in tables[:-1]), initial=0))
    return _merge(join([table.constant for table in tables]), tables, offsets)


def _merge(constant: np.ndarray, tables: Sequence[Table], offsets: list[int]) -> Table:
    driven = [(table, offset) for table, offset in zip(tables, offsets, strict=True) if table.where.size]
    if not driven:
        return Table(constant)
    return Table(
        constant,
        np.concatenate([table.where + offset for table, offset in driven]),
        np.concatenate([table.channel for table, _ in driven]),
        join([table.weight for table, _ in driven]),
    )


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
    demand: tuple[Demand, float] | None = None  # the condition that it stands for, and the size of its trees

    @property
    def variants(self) -> int:
        return len(next(iter(self.params.values()))) if self.params else 1


class Model(NamedTuple):
    """A batch of members, with energies in radians per unit of time.

    An imaginary part on the diagonal of H is in `decay`, which is therefore negative where there is gain.
    """

    places: Places
    memo: dict[str, Any]  # the network's own: what later layers derive from its structure alone
    members: Members
    hermitian: bool
    drives: list[Drive]
    energy: Table
    forward: Table  # H_ij of dimer (i, j)
    backward: Table  # H_ji
    decay: Table
    trap: Table
    dephasing: Table
    jump: Table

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
        if drive.demand:
            demand, size = drive.demand
            demand.require(evaluate(demand.node, t[None], params), evaluate(demand.mirror, t[None], params), size)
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

    def rows(self, member: int) -> "Model":
        """A constant model with the tables of one member alone."""
        tables = {
            name: table.rows(slice(member, member + 1))
            for name, table in self._asdict().items()
            if isinstance(table, Table)
        }
        return self._replace(**tables)  # type: ignore[arg-type]

    def loss(self) -> Table:
        """The rate at which each site loses population."""
        return self.decay.plus(self.trap)

    def noisy(self) -> bool:
        """Whether any of these members dephases or jumps."""
        return not (self.dephasing.vanishes() and self.jump.vanishes())
