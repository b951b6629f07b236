"""From a network's terms to an equation, by binding them to the parameters of a batch of members."""

import numpy as np

from dimerode.equation.equation import Drive, Equation
from dimerode.equation.quantity import Quantity, add_at, join
from dimerode.model.errors import ModelError
from dimerode.model.expression import NEED_REAL, ONE, Node, apply, evaluate, is_complex, number, walk
from dimerode.model.model import KINDS, Model
from dimerode.model.sweep import Members
from dimerode.model.terms import RATES, Conjugacy, Term

# Where in the run a tree is tried out. The fractions are irrational, so no drive has its zeros on all of them.
PROBES = np.sort(np.arange(1, 18) * 0.6180339887498949 % 1)


def bind(model: Model, members: Members, span: tuple[float, float], assume_complex: bool = False) -> Equation:
    """The numbers of some members, for a run over the times in `span`.

    Callables count as real if they are so at a few times, unless `assume_complex`.
    """
    for samples in model.samples:
        samples(np.array(span))
    binding = _Binding(model, members, span[0] + (span[1] - span[0]) * PROBES, assume_complex)
    for term in model.terms:
        binding.add(term)
    for conjugacy in model.conjugacies:
        binding.test(conjugacy)
    return binding.equation()


class _Binding:
    """Gathers the terms of a batch into tables."""

    def __init__(self, model: Model, members: Members, probes: np.ndarray, assume_complex: bool) -> None:
        self.model, self.members, self.probes, self.assume_complex = model, members, probes, assume_complex
        self.constants: dict[str, np.ndarray] = {}
        self.driven: dict[str, list[tuple[np.ndarray, np.ndarray, np.ndarray]]] = {kind: [] for kind in KINDS}
        self.drives: list[Drive] = []
        self.shared: dict[tuple[Node, bool], tuple[int, Drive]] = {}
        self.channels = 0
        self.complex_names = {name for name, values in members.params.items() if values.dtype == complex}

    def probe(self, node: Node) -> np.ndarray:
        """A tree's values at a few times, for a few members and places."""
        rows = sorted({0, self.members.size // 2, self.members.size - 1}) if node.timed else slice(None)
        params = {name: self.members.params[name] for name in node.names if name in self.members.params}
        params = {name: (column[rows] if len(column) > 1 else column)[:, :1, None] for name, column in params.items()}
        return np.asarray(evaluate(node, self.probes, params))

    def is_complex(self, node: Node) -> bool:
        return is_complex(node, self.leaf_is_complex)

    def leaf_is_complex(self, node: Node) -> bool:
        if node.op == "callable":
            return self.assume_complex or self.probe(node).dtype == complex
        if node.op == "samples":
            return bool(node.leaf.function.values.dtype == complex)
        return node.leaf in self.complex_names if node.names else isinstance(node.leaf, complex)

    def test(self, conjugacy: Conjugacy) -> None:
        """Try a condition now. One that reads the time also becomes a drive of no weight, tested all along the run."""
        node, mirror, _ = conjugacy
        if node == mirror and not self.is_complex(node):
            return
        names = sorted((node.names | mirror.names) & self.members.params.keys())
        params, variant = _distinct({name: self.members.params[name] for name in names})
        shaped = {name: column[:, None] for name, column in params.items()}
        value, mirrored = (evaluate(tree, self.probes[None], shaped) for tree in (node, mirror))
        size = float(np.abs(np.nan_to_num(value)).max())
        conjugacy.require(value, mirrored, size)
        if node.timed or mirror.timed:
            both = apply("add", node, apply("conj", mirror))  # its pieces show the pulses of either
            where = np.zeros(variant.shape[1], np.int32)
            self.drives.append(Drive(both, params, variant, True, "coupling", where, conjugacy=(conjugacy, size)))

    def add(self, term: Term) -> None:
        node, model = term.node, self.model
        for name in node.names & self.complex_names:
            try:
                self.is_complex(node)
            except TypeError:
                place = model.places.name(term.kind, term.where[0])
                raise ModelError(f"{place} reads the complex parameter {name!r}, but {NEED_REAL}") from None
        if term.weight.dtype == complex and not term.weight.imag.any():
            term = term._replace(weight=term.weight.real)
        if not node.timed:
            values = self.static(node, term)
            if node.op != "number":
                model.require_valid(term, values, self.members)
            self.add_constant(term.kind, term.where, values)
        elif term.kind in RATES:
            # Kept whole, so that the sign of the drive is the sign of the rate.
            self.add_drive(term, term.weight[None], node, term.kind, False)
        elif term.kind == "energy" and (self.is_complex(node) or term.weight.dtype == complex):
            for weight in np.unique(term.weight):
                part = Term("energy", term.where[term.weight == weight], term.weight, node)
                value, ones = apply("mul", number(weight), node), np.ones((1, part.where.size))
                self.add_drive(part, ones, apply("real", value), "energy", False)
                loss = apply("mul", number(-2), apply("imag", value))
                guard = "gain" if model.hermitian else "energy"
                self.add_drive(part._replace(kind="decay"), ones * model.frequency, loss, guard, False)
        else:
            parts = model.parts[node]
            # A coupling that shares no drive is cheaper whole: its constant part then needs no entries of its own.
            alone = all(model.users[drive] == 1 for _, drive in parts if drive != ONE)
            if len(parts) > 1 and term.kind != "energy" and alone and not node.names & self.members.sweep.per.keys():
                parts = [(ONE, node)]
            for factor, drive in parts:
                values = self.static(factor, term)
                if factor != ONE:
                    model.require_valid(term, values, self.members)
                if drive == ONE:
                    self.add_constant(term.kind, term.where, values)
                else:
                    self.add_drive(term, values, drive, term.kind, self.is_complex(drive))

    def static(self, node: Node, term: Term) -> np.ndarray:
        if node == ONE:
            return term.weight[None]
        with np.errstate(all="ignore"):
            values = term.weight[None] * evaluate(node, None, self.model.parameters(node, term, self.members))
        return values.real if values.dtype == complex and not values.imag.any() else values

    def add_constant(self, kind: str, index: np.ndarray, values: np.ndarray) -> None:
        if kind == "energy" and values.dtype == complex:
            decay = -2 * self.model.frequency * values.imag
            self.add_constant("decay", index, np.maximum(decay, 0) if self.model.hermitian else decay)
            values = values.real
        total = self.constants.get(kind)
        if total is None:
            total = np.zeros((len(values), self.model.places.count(kind)), values.dtype)
        elif len(values) > len(total) or values.dtype != total.dtype:
            total = total + np.zeros((len(values), 1), values.dtype)
        add_at(total, index, np.broadcast_to(values, (len(total), index.size)) if len(total) > len(values) else values)
        self.constants[kind] = total

    def add_drive(self, term: Term, weight: np.ndarray, node: Node, guard: str, is_complex: bool) -> None:
        key = (node, guard in (*RATES, "gain"))
        if key in self.shared:
            first, drive = self.shared[key]
        else:
            params, variant = _distinct(self.model.parameters(node, term, self.members))
            first, drive = self.channels, Drive(node, params, variant, is_complex, guard, term.where)
            if term.kind == "energy" and any(leaf.op in ("callable", "samples") for leaf in walk(node)):
                drive = drive._replace(offset=self.offset(drive))
            self.drives.append(drive)
            self.channels += variant.shape[1] * (1 + is_complex)
            if not node.names & self.members.sweep.per.keys():
                self.shared[key] = first, drive
        if drive.offset is not None:
            self.add_constant(term.kind, term.where, weight * drive.offset[drive.variant])
        columns = drive.variant.shape[1]
        channel = np.arange(first, first + columns, dtype=np.int32).repeat(term.where.size // columns)
        self.driven[term.kind].append((term.where, channel, weight))
        if drive.is_complex:
            self.driven[term.kind].append((term.where, channel + columns, 1j * weight))

    def offset(self, drive: Drive) -> np.ndarray | None:
        """The level of each variant that stays far from 0. As a constant, it can be taken out with the mean energy."""
        values = evaluate(drive.node, self.probes[None], {name: p[:, None] for name, p in drive.params.items()})
        values = np.nan_to_num(values.real, posinf=0, neginf=0)
        level = np.median(values, axis=1)
        far = np.abs(level) > np.ptp(values, axis=1)
        return level * far if far.any() else None

    def quantity(self, kind: str) -> Quantity:
        constant = self.constants.get(kind)
        quantity = Quantity(np.zeros((1, self.model.places.count(kind)))) if constant is None else Quantity(constant)
        if self.driven[kind]:
            index, channel, weight = zip(*self.driven[kind], strict=True)
            quantity = Quantity(quantity.constant, np.concatenate(index), np.concatenate(channel), join(weight))
        return quantity if kind in RATES or self.model.frequency == 1 else quantity.times(self.model.frequency)

    def equation(self) -> Equation:
        forward = self.quantity("coupling")
        backward = forward.conj() if complex in (forward.constant.dtype, forward.weight.dtype) else forward
        if not self.model.hermitian:
            forward, backward = forward.plus(self.quantity("forward")), backward.plus(self.quantity("backward"))
        quantities = (self.quantity("energy"), forward, backward, *map(self.quantity, RATES))
        return Equation(
            self.model.places, self.model.memo, self.members, self.model.hermitian, self.drives, *quantities
        )


def _distinct(params: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The distinct sets among parameters of shape (members or 1, places or 1), and which set each element is."""
    if all(column.size == 1 for column in params.values()):
        return {name: column.ravel() for name, column in params.items()}, np.zeros((1, 1), np.intp)
    columns = np.broadcast_arrays(*params.values())
    _, first, variant = np.unique(columns[0].ravel(), return_index=True, return_inverse=True)
    for column in columns[1:]:
        code = np.unique(column.ravel(), return_inverse=True)[1]
        _, first, variant = np.unique(variant * column.size + code, return_index=True, return_inverse=True)
    distinct = {name: column.ravel()[first] for name, column in zip(params, columns, strict=True)}
    return distinct, variant.reshape(columns[0].shape)
