"""Quick copies of an object in which some of its parts are replaced, by pickle's persistent references.

The pickle never leaves this process.
"""

import io
import pickle
from collections.abc import Sequence

import numpy as np


class Template:
    """An object with gaps in place of some of its parts, which are known by their identity."""

    def __init__(self, whole: object, parts: Sequence[object]) -> None:
        stream = io.BytesIO()
        cutter = _Cutter(stream, parts)
        cutter.dump(whole)
        self.pickled, self.shared = stream.getvalue(), cutter.shared
        self.has_every_gap = cutter.found.issuperset(range(len(parts)))

    def filled(self, parts: Sequence[object]) -> object:
        """A deep copy of the object, which holds these very parts in its gaps."""
        return _Filler(self.pickled, [*parts, *self.shared]).load()


class _Cutter(pickle.Pickler):
    """Leaves out the parts; and classes and dtypes too, which are slow to unpickle and safe to share."""

    def __init__(self, stream: io.BytesIO, parts: Sequence[object]) -> None:
        super().__init__(stream, pickle.HIGHEST_PROTOCOL)
        self.gaps = {id(part): gap for gap, part in enumerate(parts)}
        self.shared: list[object] = []
        self.found: set[int | None] = set()

    def persistent_id(self, part: object) -> int | None:
        if isinstance(part, type | np.dtype) and id(part) not in self.gaps:
            self.gaps[id(part)] = len(self.gaps)
            self.shared.append(part)
        self.found.add(gap := self.gaps.get(id(part)))
        return gap


class _Filler(pickle.Unpickler):
    __slots__ = ("persistent_load",)  # not every version of Python lets it be set otherwise

    def __init__(self, pickled: bytes, parts: list[object]) -> None:
        self.persistent_load = parts.__getitem__  # type: ignore[method-assign]
        super().__init__(io.BytesIO(pickled))
